use super::*;
use crate::KeyspaceId;

/// Keys in the store's order.
fn keys(count: u32) -> Vec<StoredKey> {
    let mut keys: Vec<_> = (0..count).map(|number| StoredKey::new(KeyspaceId(0), &number.to_le_bytes())).collect();
    keys.sort();
    keys
}

/// Each key with its record's first byte.
fn contents(store: &Sled) -> Vec<(StoredKey, u8)> {
    let mut found = Vec::new();
    let mut visit = |head: Head<'_>| {
        found.push((head.key, head.start[0]));
        ControlFlow::Continue(())
    };
    store.scan(&StoredKey::start_of(KeyspaceId(0)), &mut visit).unwrap();
    found
}

#[test]
fn a_split_does_not_sync_the_disk() {
    let folder = tempfile::tempdir().unwrap();
    let store = open(folder.path(), 256 << 20).unwrap();
    // From the highest key down, every write is an edit of its own, and about every other one splits a pack.
    keys(4000).iter().rev().for_each(|key| _ = store.put(key, Some(&[0; 1000])).unwrap());
    store.sync().unwrap();
    let syncs = sync::tests::calls_in(folder.path());
    assert!((1..400).contains(&syncs), "{syncs} syncs");
}

#[test]
fn a_split_that_a_crash_cut_short_leaves_each_key_once_and_deletions_for_good() {
    let keys = keys(12);
    for written in 0.. {
        let db = sled::Config::new().temporary(true).open().unwrap();
        let store = Sled::new(db.clone()).unwrap();
        keys.iter().for_each(|key| _ = store.put(key, Some(&[1; 10])).unwrap());
        store.sync().unwrap();
        keys.iter().for_each(|key| _ = store.put(key, Some(&[2; 1000])).unwrap());
        let packs = store.lock_edit().take().unwrap().finish();
        let done = store.begin_split(&packs).map(|()| &packs[..written]).unwrap();
        done.iter().for_each(|(bound, pack)| store.write_pack(bound, pack).unwrap());

        let store = Sled::new(db).unwrap();
        let is_new = |key: &StoredKey| done.last().is_some_and(|(bound, _)| key.as_bytes() <= &bound[..]);
        let expected: Vec<_> = keys.iter().map(|key| (key.clone(), 1 + u8::from(is_new(key)))).collect();
        assert_eq!(contents(&store), expected, "after {written} packs");
        for (index, key) in keys.iter().enumerate() {
            store.put(key, None).unwrap();
            assert_eq!(contents(&store), expected[index + 1..], "after {written} packs");
        }
        if written == packs.len() {
            assert!(written > 2);
            break;
        }
    }
}

#[test]
fn a_scan_does_not_run_away_from_a_read_that_keeps_its_pages_from_being_freed() {
    let store = Sled::new(sled::Config::new().temporary(true).open().unwrap()).unwrap();
    keys(2000).iter().for_each(|key| _ = store.put(key, Some(&[0; 1000])).unwrap());
    store.sync().unwrap();
    std::thread::scope(|scope| {
        let scan = store.garbage.beside_others(|| {
            let scan = scope.spawn(|| contents(&store).len());
            std::thread::sleep(std::time::Duration::from_millis(200));
            assert!(!scan.is_finished());
            scan
        });
        assert_eq!(scan.join().unwrap(), 2000);
    });
}
