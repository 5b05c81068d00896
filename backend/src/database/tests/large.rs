//! Stores of some size: rounds that guess, and moving from one kind to the other.

use std::fs;

use super::damage::{flip, lost_keys, stopped};
use super::*;
use crate::store::STORES;

const SLED: &StoreKind = &STORES[0];
const FJALL: &StoreKind = &STORES[1];

fn change(fixture: &mut Fixture, numbers: std::ops::Range<u32>, value: Option<&[u8]>) {
    for key in numbers.map(u32::to_be_bytes) {
        fixture.write(Change::Stored { keyspace: KeyspaceId(0), key: &key, record: value.map(Record::new) });
        if fixture.database.pending_bytes() > 512 << 10 {
            fixture.settle();
        }
    }
    fixture.settle();
}

#[test]
fn blind_rounds_guess_and_a_count_a_pause_or_a_restart_settles_that() {
    let folder = tempfile::tempdir().unwrap();
    let mut fixture = Fixture::open(folder.path(), FJALL);
    fixture.write(assign(0));
    change(&mut fixture, 0..60_000, Some(b"first"));
    let bytes_each = fixture.database.stored_bytes() / 60_000;
    for (way, keys) in ["pause", "restart", "count"].into_iter().zip([58_000, 56_000, 54_000]) {
        change(&mut fixture, 0..2000, Some(b"again"));
        change(&mut fixture, keys..70_000, None);
        assert!(
            fixture.database.is_census_guessed() && fixture.database.counted_keys()[&KeyspaceId(0)] > u64::from(keys)
        );
        match way {
            "pause" => while fixture.database.sweep_slice(0).unwrap() {},
            "restart" => {
                fixture.database.close().unwrap();
                fixture = Fixture::open(folder.path(), FJALL);
            }
            _ => {}
        }
        assert_eq!(fixture.database.is_census_guessed(), way == "count");
        assert_eq!(fixture.count(0)[&KeyspaceId(0)], u64::from(keys), "{way}");
        assert_eq!(fixture.database.stored_bytes(), bytes_each * u64::from(keys), "{way}");
    }
    change(&mut fixture, 0..2000, Some(b"exact"));
    assert!(!fixture.database.is_census_guessed());
    (1..200).for_each(|second| _ = fixture.database.sweep_slice(1000 * second).unwrap());
    assert_eq!((fixture.database.damage(), fixture.database.scrubs()), (None, 1));
}

#[test]
fn a_recount_under_writes_is_exact() {
    let (folder, mut rng) = (tempfile::tempdir().unwrap(), Rng::with_seed(1));
    let (mut fixture, mut model) =
        (Fixture::open(folder.path(), FJALL), (0..60_000).collect::<std::collections::BTreeSet<_>>());
    fixture.write(assign(0));
    change(&mut fixture, 0..60_000, Some(b"first"));
    assert!(fixture.database.is_census_guessed());
    while fixture.database.sweep_slice(0).unwrap() {
        let (first, value) = (rng.u32(..80_000), rng.bool().then_some(&b"again"[..]));
        (first..first + 1100).for_each(|key| _ = if value.is_some() { model.insert(key) } else { model.remove(&key) });
        change(&mut fixture, first..first + 1100, value);
        if !fixture.database.is_census_guessed() {
            break;
        } else if fixture.database.sweep.has_guessed {
            fixture.count(0);
        }
    }
    assert_eq!(fixture.count(0)[&KeyspaceId(0)] as usize, model.len());
}

fn convert_to(path: &Path, kind: &'static StoreKind) -> Result<Option<u64>> {
    convert(path, kind, 0, &mut |_, _| ()).map(|copied| copied.map(|copied| copied.keys))
}

#[test]
fn a_conversion_that_stops_at_any_step_leaves_one_whole_store() {
    for (from, to) in [(SLED, FJALL), (FJALL, SLED)] {
        let [before, after] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        for folder in [&before, &after] {
            stopped(folder.path(), from, 2000, false);
        }
        assert_eq!(patiently(|| convert_to(after.path(), to)), Some(2000));
        assert_eq!(convert_to(after.path(), to).unwrap(), None);
        let (old, new) = (before.path().join("store-0"), after.path().join("store-0"));

        // The new store is whole, and the format file does not name it yet.
        let draft = old.with_extension(to.name);
        super::salvage::copy_folder(&new, &draft).unwrap();
        assert_eq!((lost_keys(before.path(), from, 2000), draft.exists()), (vec![], false));

        // It does, and the old one is still there, or half gone, or gone.
        for left in 0..3 {
            let draft = new.with_extension(to.name);
            fs::rename(&new, &draft).unwrap();
            match left {
                0 => patiently(|| super::salvage::copy_folder(&old, &new)),
                1 => fs::create_dir(&new).unwrap(),
                _ => {}
            }
            assert_eq!((lost_keys(after.path(), to, 2000), draft.exists()), (vec![], false));
        }
    }
}

#[test]
fn a_conversion_refuses_damage_and_keys_that_are_too_long_and_changes_nothing() {
    for fault in ["--salvage", "has 70000 bytes, and fjall holds at most 65529"] {
        let folder = tempfile::tempdir().unwrap();
        stopped(folder.path(), SLED, 1000, false);
        if fault == "--salvage" {
            flip(folder.path(), 77, |_| true);
        } else {
            let (key, record) = (&[b'k'; 70_000], Some(Record::new(b"v")));
            let mut fixture = Fixture::open(folder.path(), SLED);
            fixture.write(Change::Stored { keyspace: KeyspaceId(0), key, record });
            fixture.database.journal.sync().unwrap();
        }
        let attempt = || match convert_to(folder.path(), FJALL).unwrap_err() {
            error @ Error::Store(_) => Err(error),
            error => Ok(error.to_string()),
        };
        let error = patiently(attempt);
        assert!(error.contains(fault), "{error}");
        assert!(Database::open(folder.path(), settings(SLED)).is_ok() && !folder.path().join("store-0.fjall").exists());
    }
}
