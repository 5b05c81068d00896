//! What a crash or release 1.0.0 leaves behind is not damage.

use std::fs;

use super::damage::{flip, lost_keys, refusal, stopped, value, write_through_journal};
use super::*;
use crate::store::STORES;

const FJALL: &StoreKind = &STORES[1];

fn set(fixture: &mut Fixture, number: usize) {
    let (key, value) = (number.to_string(), value(number));
    fixture.write(Change::Stored { keyspace: KeyspaceId(0), key: key.as_bytes(), record: Some(Record::new(&value)) });
}

#[test]
fn a_store_that_a_crash_left_half_made_is_used_and_can_be_salvaged() {
    // fjall makes these in the reverse order. Each step takes one more away.
    let parts = ["keyspaces/1", "keyspaces/0/current", "keyspaces/0", "version", "0.jnl"];
    for steps in 1..=parts.len() {
        let folder = tempfile::tempdir().unwrap();
        drop(Database::open(folder.path(), settings(FJALL)).unwrap());
        let store = folder.path().join("store-0");
        drop(fjall::Database::builder(&store).open().unwrap());
        fs::create_dir(store.join(parts[0])).unwrap();
        for path in parts[..steps - 1].iter().map(|part| store.join(part)) {
            if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }.unwrap();
        }
        stopped(folder.path(), FJALL, 50, false);
        assert_eq!(lost_keys(folder.path(), FJALL, 50), [0; 0]);

        write_through_journal(folder.path(), 50..100, Sequence(52));
        flip(folder.path(), 77, |_| true);
        refusal(folder.path(), FJALL);
        patiently(|| salvage(folder.path(), 0));
        assert_eq!(lost_keys(folder.path(), FJALL, 100), [77]);
    }
}

#[test]
fn an_unsynced_batch_of_fjalls_that_lacks_its_middle_is_a_torn_end() {
    for (keys_before, is_stamped) in [(0, false), (100, true), (100, false)] {
        let folder = tempfile::tempdir().unwrap();
        if keys_before > 0 {
            stopped(folder.path(), FJALL, keys_before, false);
        }
        let mut fixture = Fixture::open(folder.path(), FJALL);
        if keys_before == 0 {
            fixture.write(assign(0));
        }
        (keys_before..600).for_each(|number| set(&mut fixture, number));
        fixture.database.begin_round().unwrap();
        fixture.database.journal.sync().unwrap();
        let last = fixture.database.last();
        while !matches!(fixture.database.apply_slice(last, 0).unwrap(), Step::Sync(_)) {}
        if !is_stamped {
            fixture.database.directory.clear_stamped().unwrap();
        }
        drop(fixture);
        write_through_journal(folder.path(), keys_before..600, last);

        let journal = folder.path().join("store-0/0.jnl");
        let mut bytes = fs::read(&journal).unwrap();
        let page = memchr::memmem::find(&bytes, &value(500)).unwrap().next_multiple_of(4096);
        bytes[page..page + 4096].fill(0);
        fs::write(journal, bytes).unwrap();
        assert_eq!(lost_keys(folder.path(), FJALL, 600), [0; 0]);
    }
}

#[test]
fn a_database_opens_after_a_run_that_kept_neither_stamps_nor_a_list_of_segments() {
    for kind in STORES {
        let folder = tempfile::tempdir().unwrap();
        stopped(folder.path(), kind, 100, false);
        let (list, old_list) = (folder.path().join("segments"), folder.path().join("old"));
        let Fixture { mut database, .. } = Fixture::open(folder.path(), kind);
        database.journal.prepare_spare(&database.directory).unwrap().unwrap();
        let stamp = database.checkpoint().applied;
        drop(database);
        fs::rename(&list, &old_list).unwrap();

        let mut fixture = Fixture::open(folder.path(), kind);
        (100..200).for_each(|number| set(&mut fixture, number));
        fixture.settle();
        fixture.database.store().unwrap().set_stamp(stamp).unwrap();
        fixture.database.close().unwrap();
        fs::remove_dir_all(&list).and_then(|()| fs::rename(&old_list, &list)).unwrap();
        for _ in 0..2 {
            assert_eq!(lost_keys(folder.path(), kind, 200), [0; 0]);
        }
    }
}
