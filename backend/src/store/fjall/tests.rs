use std::time::{Duration, Instant};

use super::*;
use crate::store::bytes_on_disk;
use crate::{Change, Entry, KeyspaceId};

fn key(keyspace: u32, number: u32) -> StoredKey {
    StoredKey::new(KeyspaceId(keyspace), &number.to_be_bytes())
}

fn keys_in(store: &dyn Store) -> Vec<StoredKey> {
    let mut keys = Vec::new();
    let mut keep = |head: Head<'_>| {
        keys.push(head.key);
        ControlFlow::Continue(())
    };
    store.scan(&StoredKey::start_of(KeyspaceId(0)), &mut keep).unwrap();
    keys
}

fn trim_to(store: &dyn Store, folder: &Path, live: Amount, free_bytes: u64, bytes_max: u64) {
    let start = Instant::now();
    while bytes_on_disk(folder) > bytes_max {
        assert!(start.elapsed() < Duration::from_secs(60), "{} bytes are left", bytes_on_disk(folder));
        store.trim(live, free_bytes, false).unwrap();
        std::thread::sleep(Duration::from_millis(5));
    }
}

#[test]
fn a_writer_that_never_waits_is_still_held_to_the_memory() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path(), 1 << 20).unwrap();
    for number in 0..20_000 {
        store.put_blind(&key(0, number), Some(&[7; 1000])).unwrap();
        assert!(store.buffered_bytes() < 3 << 20);
    }
    store.sync().unwrap();
    drop(store);
    assert_eq!(keys_in(&*open(folder.path(), 1 << 20).unwrap()).len(), 20_000);
}

#[test]
fn flushed_keyspaces_vanish_at_once_and_give_their_space_back_and_the_others_stay() {
    let folder = tempfile::tempdir().unwrap();
    let (store, mut catalog) = (open(folder.path(), 1 << 20).unwrap(), Catalog::default());
    for (keyspace, keys) in [(0, 5000), (1, 10), (2, 5000), (3, 1), (4, 10), (5, 10)] {
        (0..keys).for_each(|number| store.put_blind(&key(keyspace, number), Some(&[7; 1000])).unwrap());
    }
    store.set_stamp(Sequence(9)).and_then(|()| store.sync()).unwrap();
    // The store may be ahead of the catalog, which does not know keyspace 5 yet.
    for (number, id) in [(0, KeyspaceId(1)), (1, KeyspaceId(4))] {
        catalog.apply(&Entry { sequence: Sequence(1), change: Change::Keyspace { bucket: "default", number, id } });
    }
    assert!(store.drop_flushed(&catalog));
    let keyspaces = |store: &dyn Store| keys_in(store).iter().map(|key| key.keyspace().0).collect::<Vec<_>>();
    assert_eq!(keyspaces(&*store), [[1; 10], [4; 10], [5; 10]].concat());
    trim_to(&*store, folder.path(), Amount { keys: 30, bytes: 30_120 }, u64::MAX, 2 << 20);
    assert_eq!((keyspaces(&*store).len(), store.stamp().unwrap()), (30, Sequence(9)));
}

#[test]
fn a_few_deletions_of_large_records_give_their_space_back() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path(), 1 << 20).unwrap();
    (0..200).for_each(|number| store.put_blind(&key(0, number), Some(&vec![7; 100_000])).unwrap());
    (10..200).for_each(|number| store.put_blind(&key(0, number), None).unwrap());
    store.sync().unwrap();
    trim_to(&*store, folder.path(), Amount { keys: 10, bytes: 1_000_040 }, u64::MAX, 3 << 20);
    assert_eq!(keys_in(&*store).len(), 10);
}

#[test]
fn fjall_itself_and_this_store_see_each_others_writes() {
    let folder = tempfile::tempdir().unwrap();
    for turn in 0..3u8 {
        let store = open(folder.path(), 1 << 20).unwrap();
        assert_eq!(store.get(&key(0, 1)).unwrap(), turn.checked_sub(1).map(|last| vec![last, 1]));
        store.put(&key(0, 1), Some(&[turn, 0])).and_then(|_| store.sync()).unwrap();
        drop(store);
        let database = fjall::Database::builder(folder.path()).open().unwrap();
        let records = database.keyspace("records", Default::default).unwrap();
        assert_eq!(records.get(key(0, 1).as_bytes()).unwrap().as_deref(), Some(&[turn, 0][..]));
        records.insert(key(0, 1).as_bytes(), [turn, 1]).unwrap();
    }
}
