//! What the journal makes of each way in which its files can be left.

use std::os::unix::fs::FileExt;

use super::*;
use crate::Error;
use crate::entry::entries;
use crate::{Change, Entry, KeyspaceId, Record};

struct Fixture {
    _folder: tempfile::TempDir,
    directory: Directory,
}

fn buffer(sequence: u64) -> Vec<u8> {
    let change = match sequence {
        1 => Change::Keyspace { bucket: "default", number: 0, id: KeyspaceId(0) },
        _ => Change::Stored { keyspace: KeyspaceId(0), key: b"key", record: Some(Record::new(&[7; 5000])) },
    };
    let mut bytes = Batch::buffer(0);
    Entry { sequence: Sequence(sequence), change }.encode(&mut bytes);
    bytes
}

impl Fixture {
    /// A journal of several segments with the sequences 1 to `last`, synced up to `synced`.
    fn new(last: u64, synced: u64) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let populate = |directory: &Directory| crate::checkpoint::Checkpoint::default().save(directory);
        let directory = Directory::open(folder.path(), &crate::store::STORES[0], populate).unwrap();
        let fixture = Self { _folder: folder, directory };
        let mut journal = fixture.open(0).unwrap().0;
        let mut appender = journal.repair(&fixture.directory).unwrap();
        for sequence in 1..=last {
            fixture.append(&mut journal, &mut appender, sequence);
            if sequence <= synced {
                journal.sync().unwrap();
            }
        }
        fixture
    }

    fn append(&self, journal: &mut Journal, appender: &mut Appender, sequence: u64) {
        journal.prepare_spare(&self.directory).unwrap().into_iter().for_each(|spare| appender.add_spare(spare));
        let (batch, written) = appender.append(buffer(sequence), Sequence(sequence), journal.synced());
        written.unwrap();
        journal.record(batch);
    }

    fn open(&self, applied: u64) -> Result<(Journal, Vec<u64>)> {
        let mut sequences = Vec::new();
        let journal = Journal::open(&self.directory, 0, Sequence(applied), |run| {
            let writes = entries(run).filter(|(entry, _)| !matches!(entry.change, Change::Epoch { .. }));
            sequences.extend(writes.map(|(entry, _)| entry.sequence.0));
            Ok(())
        })?;
        Ok((journal, sequences))
    }

    /// Spoils a byte of a batch, and returns where that batch starts.
    fn damage(&self, sequence: u64, byte: usize) -> (PathBuf, u64) {
        for name in Name::list(&self.directory.journal()).unwrap() {
            let bytes = name.read().unwrap();
            if let Some(batch) = name.batches(&bytes).find(|batch| batch.header.last.0 == sequence) {
                let file = File::options().write(true).open(&name.path).unwrap();
                file.write_all_at(&[!bytes[batch.start + byte]], (batch.start + byte) as u64).unwrap();
                return (name.path.clone(), batch.start as u64);
            }
        }
        panic!("no batch has sequence {sequence}");
    }
}

#[test]
fn everything_after_the_checkpoint_comes_back_in_order() {
    let fixture = Fixture::new(60, 40);
    for applied in [0, 1, 30, 60] {
        let (journal, sequences) = fixture.open(applied).unwrap();
        assert_eq!(sequences, Vec::from_iter(applied + 1..=60));
        assert_eq!(journal.synced(), Sequence(60));
    }
}

#[test]
fn damage_beyond_the_last_sync_is_cut_for_good() {
    for (torn, byte) in [(31, 0), (31, 100), (45, 20), (60, 4000)] {
        let fixture = Fixture::new(60, 30);
        fixture.damage(torn, byte);
        let (mut journal, sequences) = fixture.open(0).unwrap();
        assert_eq!(sequences, Vec::from_iter(1..torn));
        let mut appender = journal.repair(&fixture.directory).unwrap();
        fixture.append(&mut journal, &mut appender, torn);
        assert_eq!(fixture.open(0).unwrap().1, Vec::from_iter(1..=torn));
    }
}

#[test]
fn damage_before_the_last_sync_is_named_and_can_be_salvaged() {
    for damaged in 2..=30 {
        let fixture = Fixture::new(32, 30);
        let place = fixture.damage(damaged, if damaged % 3 == 0 { 10 } else { 100 });
        match fixture.open(0).map(drop) {
            Err(Error::Journal { path, offset, .. }) => assert_eq!((path, offset), place, "sequence {damaged}"),
            other => panic!("sequence {damaged}: {other:?}"),
        }
        if damaged % 10 == 0 {
            let Fixture { _folder, directory } = fixture;
            drop(directory);
            assert_eq!(salvage(_folder.path()).unwrap().lost, [damaged..=damaged]);
            let fixture = Fixture { directory: Directory::open_existing(_folder.path()).unwrap(), _folder };
            assert_eq!(fixture.open(0).unwrap().1, Vec::from_iter((1..=32).filter(|&kept| kept != damaged)));
        }
    }
}

#[test]
fn a_missing_segment_is_damage() {
    let fixture = Fixture::new(60, 60);
    fs::remove_file(&Name::list(&fixture.directory.journal()).unwrap()[0].path).unwrap();
    assert!(matches!(fixture.open(0), Err(Error::Journal { .. })));
}

#[test]
fn the_newest_segments_are_missed_too_until_a_salvage_gives_them_up() {
    for removed in [1, 2, usize::MAX] {
        let fixture = Fixture::new(60, 60);
        let names = Name::list(&fixture.directory.journal()).unwrap();
        names.iter().rev().take(removed).for_each(|name| fs::remove_file(&name.path).unwrap());
        let first = &names[names.len().saturating_sub(removed)].path;
        assert!(matches!(fixture.open(0), Err(Error::MissingSegment { path, .. }) if path == *first));
        let Fixture { _folder, directory } = fixture;
        drop(directory);
        assert_eq!(salvage(_folder.path()).unwrap().missing.len(), removed.min(names.len()));
        Fixture { directory: Directory::open_existing(_folder.path()).unwrap(), _folder }.open(0).unwrap();
    }
}

#[test]
fn a_segment_that_the_store_has_taken_in_is_not_missed() {
    let fixture = Fixture::new(60, 60);
    fs::remove_file(&Name::list(&fixture.directory.journal()).unwrap()[0].path).unwrap();
    assert_eq!(fixture.open(50).unwrap().1, Vec::from_iter(51..=60));
}

#[test]
fn a_repair_writes_again_what_a_failed_sync_may_have_lost() {
    let fixture = Fixture::new(5, 5);
    let mut journal = fixture.open(0).unwrap().0;
    let mut appender = journal.repair(&fixture.directory).unwrap();
    (6..=9).for_each(|sequence| fixture.append(&mut journal, &mut appender, sequence));
    fixture.damage(7, 100);
    let mut appender = journal.repair(&fixture.directory).unwrap();
    fixture.append(&mut journal, &mut appender, 10);
    assert_eq!(fixture.open(0).unwrap().1, Vec::from_iter(1..=10));
}

#[test]
fn what_is_left_in_a_reused_segment_is_not_read() {
    let fixture = Fixture::new(60, 60);
    let mut journal = fixture.open(0).unwrap().0;
    while journal.drop_oldest_through(Sequence(60)).unwrap() {}
    assert!(journal.dropped_segments() >= 3);
    let mut appender = journal.repair(&fixture.directory).unwrap();
    (61..=75).for_each(|sequence| fixture.append(&mut journal, &mut appender, sequence));
    assert_eq!(fixture.open(60).unwrap().1, Vec::from_iter(61..=75));
}

#[test]
fn a_segment_for_small_syncs_is_filled_in_slices_which_a_repair_may_interrupt() {
    let fixture = Fixture::new(1, 1);
    let mut journal = Journal::open(&fixture.directory, 16 << 20, Sequence(0), |_| Ok(())).unwrap();
    let mut appender = journal.repair(&fixture.directory).unwrap();
    let mut slices = 0;
    for sequence in 2..=700 {
        fixture.append(&mut journal, &mut appender, sequence);
        journal.sync().unwrap();
        slices += usize::from(journal.is_filling());
        if journal.is_filling() && slices == 2 {
            appender = journal.repair(&fixture.directory).unwrap();
        }
    }
    assert!(slices >= 5, "{slices}");
    assert_eq!(fixture.open(0).unwrap().1, Vec::from_iter(1..=700));
}
