//! The database against a plain map, through rounds, flushes, expiry and restarts, from seeds.

mod damage;
mod false_alarms;
mod large;
mod mirroring;

use std::collections::BTreeMap;
use std::path::Path;

use fastrand::Rng;

use super::*;
use crate::journal::{Appender, Batch};
use crate::{Change, Entry, Record, StoredKey};

struct Fixture {
    database: Database,
    appender: Appender,
}

fn settings(kind: &'static StoreKind) -> Settings {
    Settings {
        kind,
        store_memory_bytes: 1 << 20,
        pending_bytes_max: 1 << 20,
        journal_bytes_max: 1 << 20,
        disk_bytes_max: None,
        has_quota: false,
    }
}

fn patiently<T>(act: impl Fn() -> Result<T>) -> T {
    let pause = |_: &Error| std::thread::sleep(std::time::Duration::from_millis(20));
    (0..500).find_map(|_| act().inspect_err(pause).ok()).unwrap_or_else(|| act().unwrap())
}

impl Fixture {
    fn open(path: &Path, kind: &'static StoreKind) -> Self {
        let mut database = Database::open(path, settings(kind)).unwrap();
        // A store that was just dropped may hold its lock a moment longer, on a thread of its own.
        database.adopt_store(patiently(|| database.store_opener()()));
        Self { appender: database.journal.repair(&database.directory).unwrap(), database }
    }

    fn write(&mut self, change: Change<'_>) {
        let (sequence, mut bytes) = (self.database.last().next(), Batch::buffer(0));
        Entry { sequence, change }.encode(&mut bytes);
        let (batch, written) = self.appender.append(bytes, sequence, self.database.journal.synced());
        written.unwrap();
        self.database.take_in(batch.entries()).unwrap();
        self.database.journal.record(batch);
    }

    fn round_slice(&mut self, now_ms: u64) {
        self.database.begin_round().unwrap();
        self.database.journal.sync().unwrap();
        if let Step::Sync(store) = self.database.apply_slice(self.database.last(), now_ms).unwrap() {
            store.sync().unwrap();
            self.database.finish_round().unwrap();
        }
    }

    /// Brings the store up to date.
    fn settle(&mut self) {
        while self.database.is_behind() || self.database.is_in_round() {
            self.round_slice(0);
        }
    }

    fn count(&mut self, now_ms: u64) -> BTreeMap<KeyspaceId, u64> {
        let count = self.database.begin_count();
        std::iter::repeat_with(|| self.database.count_slice(&count, now_ms).unwrap()).flatten().next().unwrap()
    }

    fn rows(&mut self, keyspace: KeyspaceId, rows_max: usize, now_ms: u64) -> BTreeMap<StoredKey, Vec<u8>> {
        let (mut rows, mut next) = (Vec::new(), Some(StoredKey::start_of(keyspace)));
        while let Some(from) = next {
            let scan =
                Scan { from, until: StoredKey::end_of(keyspace), rows_max, bytes_max: 20_000, with_values: true };
            let page = self.database.scan(&scan, now_ms).unwrap();
            assert!(page.rows.len() <= rows_max);
            rows.extend(page.rows.iter().map(|row| (row.key.clone(), row.record().value.to_vec())));
            next = page.next;
        }
        assert!(rows.is_sorted_by(|one, next| one.0 < next.0));
        rows.into_iter().collect()
    }
}

fn assign(id: u32) -> Change<'static> {
    Change::Keyspace { bucket: "default", number: 0, id: KeyspaceId(id) }
}

#[test]
fn loads_scans_and_counts_agree_with_a_map() {
    for (kind, seed) in crate::store::STORES.iter().flat_map(|kind| (0..3).map(move |seed| (kind, seed))) {
        let (folder, mut rng) = (tempfile::tempdir().unwrap(), Rng::with_seed(seed));
        let mut fixture = Fixture::open(folder.path(), kind);
        let (mut model, mut keyspace) = (BTreeMap::new(), KeyspaceId(0));
        fixture.write(assign(0));
        for step in 0..5000 {
            let key = format!("{}{}", ["", "{one slot}"][rng.usize(..2)], rng.u32(..400)).into_bytes();
            let stored_key = StoredKey::new(keyspace, &key);
            let context = format!("{}, seed {seed}, step {step}", kind.name);
            match rng.u32(..2000) {
                0..1000 => {
                    let longest = if rng.u8(..20) == 0 { 20_000 } else { 4 };
                    let value = vec![rng.u8(..); rng.usize(..longest)];
                    fixture.write(Change::Stored { keyspace, key: &key, record: Some(Record::new(&value)) });
                    model.insert(stored_key, value);
                }
                1000..1300 => {
                    fixture.write(Change::Stored { keyspace, key: &key, record: None });
                    model.remove(&stored_key);
                }
                1300..1900 => {
                    let loaded = fixture.database.load(keyspace, &key).unwrap();
                    let value = loaded.as_deref().map(|bytes| Record::decode(bytes).unwrap().value);
                    assert_eq!(value, model.get(&stored_key).map(Vec::as_slice), "{context}");
                }
                1900..1930 => fixture.round_slice(0),
                1930..1960 => drop(fixture.database.sweep_slice(0).unwrap()),
                1960..1985 => assert_eq!(
                    fixture.count(0).get(&keyspace).map_or(0, |&keys| keys as usize),
                    model.len(),
                    "{context}"
                ),
                1985..1995 => assert!(fixture.rows(keyspace, rng.usize(1..100), 0) == model, "{context}"),
                1995 => {
                    keyspace.0 += 1;
                    fixture.write(assign(keyspace.0));
                    model.clear();
                }
                is_clean => {
                    if is_clean % 2 == 0 {
                        fixture.database.close().unwrap();
                    } else {
                        drop(fixture.database);
                    }
                    fixture = Fixture::open(folder.path(), kind);
                }
            }
        }
        assert!(fixture.database.checkpoint().applied > Sequence(0));
    }
}

#[test]
fn expired_and_flushed_records_leave_the_store_without_being_read() {
    for kind in crate::store::STORES {
        let folder = tempfile::tempdir().unwrap();
        let mut fixture = Fixture::open(folder.path(), kind);
        fixture.write(assign(0));
        for key in 0..600u32 {
            let record = Record { expires_ms: if key < 400 { 5000 } else { 0 }, ..Record::new(&[1; 5000]) };
            fixture.write(Change::Stored { keyspace: KeyspaceId(0), key: &key.to_le_bytes(), record: Some(record) });
        }
        let settle = |fixture: &mut Fixture, now_ms| {
            while fixture.database.is_behind() || fixture.database.is_in_round() {
                fixture.round_slice(now_ms);
            }
            while fixture.database.sweep_slice(now_ms).unwrap() {}
            fixture.database.counted_keys().into_values().sum::<u64>()
        };
        assert_eq!(settle(&mut fixture, 1000), 600);
        assert_eq!(fixture.rows(KeyspaceId(0), 50, 5000).len(), 200);
        assert_eq!(settle(&mut fixture, 5000), 200);
        fixture.write(assign(1));
        assert_eq!(settle(&mut fixture, 5000), 0);
        assert_eq!(fixture.database.stored_bytes(), 0);
    }
}

#[test]
fn the_store_gets_nothing_that_is_unsynced_or_unacknowledged() {
    let folder = tempfile::tempdir().unwrap();
    let mut fixture = Fixture::open(folder.path(), &crate::store::STORES[0]);
    fixture.write(assign(0));
    fixture.write(Change::Stored { keyspace: KeyspaceId(0), key: b"key", record: Some(Record::new(b"value")) });
    let database = &mut fixture.database;
    database.begin_round().unwrap();
    assert!(matches!(database.apply_slice(Sequence(2), 0), Ok(Step::Waiting)));
    database.journal.sync().unwrap();
    assert!(matches!(database.apply_slice(Sequence(1), 0), Ok(Step::Waiting)));
    assert_eq!(database.checkpoint().touched, Sequence(0));
    assert!(matches!(database.apply_slice(Sequence(2), 0), Ok(Step::Sync(_))));
    assert_eq!((database.checkpoint().touched, database.checkpoint().applied), (Sequence(2), Sequence(0)));
}
