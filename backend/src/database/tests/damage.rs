//! Stores with a flipped bit or a lost file: what notices, and what a salvage gets out.

use std::fs;
use std::path::PathBuf;

use super::*;
use crate::store::STORES;

const KEYS: usize = 6000;

pub fn value(number: usize) -> Vec<u8> {
    format!("<value {number}>").repeat(if number.is_multiple_of(500) { 900 } else { 25 }).into_bytes()
}

/// A database that was stopped cleanly. Unless it `keeps_journal`, only the store has the keys.
pub fn stopped(path: &Path, kind: &'static StoreKind, keys: usize, keeps_journal: bool) -> Catalog {
    let mut fixture = Fixture::open(path, kind);
    fixture.write(Change::Epoch { number: 1, id: 1, version_floor: 0 });
    fixture.write(assign(0));
    for number in 0..keys {
        let (key, value) = (number.to_string(), value(number));
        fixture.write(Change::Stored {
            keyspace: KeyspaceId(0),
            key: key.as_bytes(),
            record: Some(Record::new(&value)),
        });
    }
    fixture.settle();
    let Fixture { mut database, .. } = fixture;
    while database.is_store_congested() || database.is_store_congested() {
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
    if !keeps_journal {
        database.journal.repair(&database.directory).unwrap();
        while database.drop_segment(false).unwrap() {}
    }
    let catalog = database.catalog().clone();
    database.close().unwrap();
    catalog
}

/// Writes records through fjall's own journal, as release 1.0.0 did, and then a stamp.
pub fn write_through_journal(path: &Path, numbers: std::ops::Range<usize>, stamp: Sequence) {
    let database = fjall::Database::builder(path.join("store-0")).open().unwrap();
    let records = database.keyspace("records", Default::default).unwrap();
    for number in numbers {
        let key = StoredKey::new(KeyspaceId(0), number.to_string().as_bytes());
        records.insert(key.as_bytes(), Record::new(&value(number)).to_vec()).unwrap();
    }
    records.insert([0], stamp.0.to_le_bytes()).unwrap();
}

/// As `stopped`, with all records in fjall's own journal.
pub fn stopped_with_fjalls_journal(path: &Path, keys: usize) {
    stopped(path, &STORES[1], keys, false);
    fs::remove_dir_all(path.join("store-0")).unwrap();
    write_through_journal(path, 0..keys, Sequence(keys as u64 + 2));
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|file| file.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

fn is_fjalls_journal(file: &Path) -> bool {
    file.extension().is_some_and(|suffix| suffix == "jnl")
}

/// Flips a bit in each copy of a value in the store's files that `picks` accepts.
pub fn flip(path: &Path, number: usize, picks: impl Fn(&Path) -> bool) {
    let mut flips = 0;
    for file in files(&path.join("store-0")).into_iter().filter(|file| picks(file)) {
        let mut bytes = fs::read(&file).unwrap();
        let places: Vec<_> = memchr::memmem::find_iter(&bytes, &value(number)[..250]).collect();
        places.iter().for_each(|place| bytes[place + 20] ^= 4);
        flips += places.len();
        fs::write(&file, bytes).unwrap();
    }
    assert!(flips > 0);
}

/// Why the store does not open. One that was just dropped may hold its lock a moment longer.
pub fn refusal(path: &Path, kind: &'static StoreKind) -> String {
    let open = || Database::open(path, settings(kind)).and_then(|database| database.store_opener()().map(drop));
    let error = patiently(|| match open() {
        Err(error @ Error::Corrupt(_)) => Ok(error),
        Err(error) => Err(error),
        Ok(()) => panic!("the damaged {} store opens", kind.name),
    });
    error.to_string()
}

/// Scrubs until a pass ends or finds something.
fn scrub(database: &mut Database) -> Option<String> {
    let mut times = (1..100_000).map(|second| 1000 * second);
    while database.scrubs() == 0 && database.damage().is_none() {
        database.sweep_slice(times.next().unwrap()).unwrap();
    }
    database.damage().map(str::to_owned)
}

/// The keys that are gone. All others have their values, and the store is whole.
pub fn lost_keys(path: &Path, kind: &'static StoreKind, keys: usize) -> Vec<usize> {
    let Fixture { mut database, .. } = Fixture::open(path, kind);
    assert_eq!(scrub(&mut database), None);
    let is_lost = |number: &usize| {
        let record = database.load(KeyspaceId(0), number.to_string().as_bytes()).unwrap();
        record.map(|record| assert_eq!(Record::decode(&record).unwrap().value, value(*number))).is_none()
    };
    (0..keys).filter(is_lost).collect()
}

#[test]
fn a_whole_store_passes_a_scrub_under_writes_and_a_salvage_leaves_it_alone() {
    for kind in STORES {
        let folder = tempfile::tempdir().unwrap();
        stopped(folder.path(), kind, 3000, false);
        assert!(patiently(|| salvage(folder.path(), 0)).store.is_none());
        let (mut fixture, mut rng) = (Fixture::open(folder.path(), kind), Rng::with_seed(1));
        for second in 1..10 {
            fixture.database.sweep_slice(1000 * second).unwrap();
            for _ in 0..100 {
                let (key, record) = (rng.u32(..6000).to_string(), rng.bool().then(|| Record::new(b"v")));
                fixture.write(Change::Stored { keyspace: KeyspaceId(0), key: key.as_bytes(), record });
            }
            fixture.settle();
        }
        assert_eq!((fixture.database.damage(), fixture.database.scrubs()), (None, 1));
    }
}

#[test]
fn a_scrub_finds_a_flipped_bit_and_a_salvage_gets_out_all_that_can_be_read() {
    for (kind, flipped) in STORES.iter().flat_map(|kind| [(kind, 77), (kind, 1500)]) {
        let folder = tempfile::tempdir().unwrap();
        let catalog = stopped(folder.path(), kind, KEYS, false);
        flip(folder.path(), flipped, |file| !is_fjalls_journal(file));
        let Fixture { mut database, .. } = Fixture::open(folder.path(), kind);
        let found = scrub(&mut database).expect("the scrub finds it");
        assert!(found.contains("--salvage") && !found.contains(['{', '(']), "{found}");
        let is_unreadable = |number: &usize| database.load(KeyspaceId(0), number.to_string().as_bytes()).is_err();
        let unreadable: Vec<_> = (0..KEYS).filter(is_unreadable).collect();
        assert!(unreadable.contains(&flipped) && unreadable.len() < 200, "{unreadable:?}");
        drop(database);

        let report = patiently(|| salvage(folder.path(), 0)).store.unwrap();
        let lost = lost_keys(folder.path(), kind, KEYS);
        // fjall may have had a key of the damaged stretch in another file too, where only its name would find it.
        let place = |number: &usize| StoredKey::new(KeyspaceId(0), number.to_string().as_bytes());
        let stretch = unreadable.iter().map(place).min()..=unreadable.iter().map(place).max();
        assert!(lost.contains(&flipped) && lost.iter().all(|key| stretch.contains(&Some(place(key)))), "{lost:?}");
        assert_eq!((report.records_kept as usize, report.records_expected), (KEYS - lost.len(), Some(KEYS as u64)));
        assert!(!report.losses.is_empty() && report.original.is_dir());
        let epochs = Fixture::open(folder.path(), kind).database.catalog().epochs().to_vec();
        assert_eq!((epochs[0], epochs[1].first), (catalog.epochs()[0], Sequence(2)));
    }
}

#[test]
fn a_count_after_a_crash_gets_past_damage() {
    for kind in STORES {
        let folder = tempfile::tempdir().unwrap();
        stopped(folder.path(), kind, KEYS, false);
        flip(folder.path(), 77, |file| !is_fjalls_journal(file));
        let mut fixture = Fixture::open(folder.path(), kind);
        let store = fixture.database.store().unwrap();
        fixture.database.close_store();
        fixture.database.adopt_store(store);
        assert!((KEYS - 200..KEYS).contains(&(fixture.count(0)[&KeyspaceId(0)] as usize)));
        assert!(fixture.database.damage().is_some());
    }
}

#[test]
fn a_store_that_has_lost_its_largest_file_or_half_of_it_does_not_open_and_the_journal_makes_up_for_it() {
    for (kind, is_removed) in STORES.iter().flat_map(|kind| [(kind, true), (kind, false)]) {
        let folder = tempfile::tempdir().unwrap();
        let catalog = stopped(folder.path(), kind, 1000, true);
        let used = |file: &PathBuf| fs::read(file).unwrap().iter().rposition(|byte| *byte != 0).unwrap_or(0);
        let largest = files(&folder.path().join("store-0")).into_iter().max_by_key(used).unwrap();
        if is_removed {
            fs::remove_file(largest).unwrap();
        } else {
            fs::File::options().write(true).open(&largest).unwrap().set_len(used(&largest) as u64 / 2).unwrap();
        }
        for _ in 0..2 {
            assert!(refusal(folder.path(), kind).contains("--salvage"));
        }
        assert_eq!(patiently(|| salvage(folder.path(), 0)).store.unwrap().losses, [""; 0]);
        assert_eq!(lost_keys(folder.path(), kind, 1000), [0; 0]);
        assert_eq!(Fixture::open(folder.path(), kind).database.catalog().epochs(), catalog.epochs());
    }
}

#[test]
fn a_flipped_bit_in_fjalls_journal_or_sleds_snapshot_costs_at_most_its_own_record() {
    for kind in STORES {
        let folder = tempfile::tempdir().unwrap();
        match kind.name {
            "fjall" => stopped_with_fjalls_journal(folder.path(), 1000),
            _ => drop(stopped(folder.path(), kind, 1000, false)),
        }
        let is_snapshot = |file: &PathBuf| file.file_name().unwrap().to_string_lossy().starts_with("snap.");
        let expected = match files(&folder.path().join("store-0")).into_iter().find(is_snapshot) {
            Some(snapshot) => {
                let mut bytes = fs::read(&snapshot).unwrap();
                bytes[20] ^= 1;
                fs::write(snapshot, bytes).map(|()| vec![]).unwrap()
            }
            None => {
                flip(folder.path(), 77, is_fjalls_journal);
                vec![77]
            }
        };
        assert!(refusal(folder.path(), kind).contains("--salvage"));
        assert!(!patiently(|| salvage(folder.path(), 0)).store.unwrap().losses.is_empty());
        assert_eq!(lost_keys(folder.path(), kind, 1000), expected);
    }
}

#[test]
fn a_scrub_misses_records_that_went_without_a_trace() {
    let folder = tempfile::tempdir().unwrap();
    stopped(folder.path(), &STORES[1], 1000, false);
    let Fixture { mut database, .. } = Fixture::open(folder.path(), &STORES[1]);
    database.store().unwrap().put(&StoredKey::new(KeyspaceId(0), b"5"), None).unwrap();
    assert!(scrub(&mut database).unwrap().contains("it has 999 records, and should have 1000"));
}

#[test]
fn fjall_is_not_let_cut_its_journal_or_delete_its_keyspace_over_damage() {
    // The first byte of a batch and the top of its value's length, from its key; and a file of descriptions.
    for before_key in [Some(40), Some(7), None] {
        let (folder, kind) = (tempfile::tempdir().unwrap(), &STORES[1]);
        stopped_with_fjalls_journal(folder.path(), 1000);
        let (store, journal) = (folder.path().join("store-0"), folder.path().join("store-0/0.jnl"));
        if let Some(distance) = before_key {
            let mut bytes = fs::read(&journal).unwrap();
            let stored = StoredKey::new(KeyspaceId(0), b"777");
            let key = memchr::memmem::find(&bytes, stored.as_bytes()).unwrap() + StoredKey::PREFIX_BYTES;
            bytes[key - distance] ^= 0x40;
            fs::write(journal, bytes).unwrap();
        } else {
            fs::remove_file(store.join("keyspaces/0/current")).unwrap();
        }
        assert!(refusal(folder.path(), kind).contains(store.to_str().unwrap()));
        patiently(|| salvage(folder.path(), 0));
        assert_eq!(lost_keys(folder.path(), kind, 1000), Vec::from_iter(before_key.map(|_| 777)));
    }
}
