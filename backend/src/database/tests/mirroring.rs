//! Reading, cutting and replacing the log, as mirrors do.

use super::*;
use crate::entry::entries;

fn open(path: &Path) -> Fixture {
    Fixture::open(path, &crate::store::STORES[0])
}

fn run_of(sequences: impl Iterator<Item = u64>, run: &mut Vec<u8>) {
    for sequence in sequences {
        let record = Some(Record::new(&[0; 1000]));
        let change = Change::Stored { keyspace: KeyspaceId(0), key: &sequence.to_be_bytes(), record };
        Entry { sequence: Sequence(sequence), change }.encode(run);
    }
}

/// A keyspace, then a key for each even sequence up to 400, five to a batch, over several segments.
fn filled(path: &Path) -> Fixture {
    let mut fixture = open(path);
    fixture.write(assign(0));
    for last in (10..=400).step_by(10) {
        let Fixture { database, appender } = &mut fixture;
        database
            .journal
            .prepare_spare(&database.directory)
            .unwrap()
            .into_iter()
            .for_each(|spare| appender.add_spare(spare));
        let mut bytes = Batch::buffer(0);
        run_of((last - 8..=last).step_by(2), &mut bytes);
        let (batch, _) = appender.append(bytes, Sequence(last), database.journal.synced());
        database.take_in(batch.entries()).unwrap();
        database.journal.record(batch);
        database.journal.sync().unwrap();
    }
    assert!(fixture.database.journal.segments() > 2);
    fixture
}

fn keys(fixture: &mut Fixture) -> usize {
    fixture.rows(KeyspaceId(0), 100, 0).len()
}

#[test]
fn the_journal_is_read_from_any_sequence_until_that_is_dropped() {
    let folder = tempfile::tempdir().unwrap();
    let mut fixture = filled(folder.path());
    for start in [1, 2, 15, 130, 399, 400] {
        let (mut position, mut seen) = (Sequence(start), Vec::new());
        while position < Sequence(400) {
            let (run, through) = fixture.database.journal.read(position, Sequence(400), 20_000).unwrap().unwrap();
            seen.extend(entries(&run).map(|(entry, _)| entry.sequence.0));
            position = through;
        }
        assert_eq!(seen, (start + 1..=400).filter(|sequence| sequence % 2 == 0).collect::<Vec<_>>());
    }
    while fixture.database.checkpoint().applied < Sequence(400) {
        fixture.round_slice(0);
    }
    assert!(!fixture.database.drop_segment(true).unwrap() && fixture.database.drop_segment(false).unwrap());
    assert_eq!(fixture.database.journal.read(Sequence(1), Sequence(400), 20_000).unwrap(), None);
    assert!(fixture.database.cut(Sequence(399)).is_err());
}

#[test]
fn a_cut_at_any_sequence_lasts_and_the_log_goes_on_from_it() {
    for keep in [1, 5, 120, 131, 399] {
        let folder = tempfile::tempdir().unwrap();
        let mut fixture = filled(folder.path());
        fixture.database.cut(Sequence(keep)).unwrap();
        assert_eq!((fixture.database.last().0, keys(&mut fixture)), ((keep & !1).max(1), keep as usize / 2));
        fixture.appender = fixture.database.journal.repair(&fixture.database.directory).unwrap();
        fixture.write(Change::Stored { keyspace: KeyspaceId(0), key: b"later", record: Some(Record::new(b"v")) });
        drop(fixture);
        assert_eq!(keys(&mut open(folder.path())), keep as usize / 2 + 1);
    }
}

#[test]
fn a_crash_leaves_the_old_data_or_the_whole_copy() {
    enum Crash {
        WhileStaging,
        AtTheSwitch,
        Afterwards,
    }
    for (crash, expected) in
        [(Crash::WhileStaging, (400, 200)), (Crash::AtTheSwitch, (30, 3)), (Crash::Afterwards, (30, 3))]
    {
        let folder = tempfile::tempdir().unwrap();
        let Fixture { mut database, .. } = filled(folder.path());
        let (mut staging, mut run) = (database.begin_copy(database.catalog().clone()).unwrap(), Vec::new());
        run_of([7, 9, 11].into_iter(), &mut run);
        database.stage(&mut staging, &run).unwrap();
        match crash {
            Crash::WhileStaging => drop(staging),
            Crash::AtTheSwitch => {
                // With the journal out of reach, the install stops right after its commit point.
                let (journal, aside) = (database.directory.journal(), folder.path().join("aside"));
                std::fs::rename(&journal, &aside).unwrap();
                assert!(database.install(staging, Sequence(30)).is_err());
                std::fs::rename(&aside, &journal).unwrap();
            }
            Crash::Afterwards => database.install(staging, Sequence(30)).unwrap(),
        }
        drop(database);
        let mut fixture = open(folder.path());
        assert_eq!((fixture.database.last().0, keys(&mut fixture)), expected);
        assert_eq!([0, 1].iter().filter(|number| fixture.database.directory.store(**number).exists()).count(), 1);
    }
}

fn kept_aside(path: &Path) -> Vec<Vec<serde_json::Value>> {
    let mut files: Vec<_> =
        std::fs::read_dir(path.join("cut")).into_iter().flatten().map(|file| file.unwrap().path()).collect();
    files.sort();
    let lines = |file| std::fs::read_to_string(file).unwrap().lines().map(|line| line.parse().unwrap()).collect();
    files.into_iter().map(lines).collect()
}

#[test]
fn what_a_cut_removes_is_kept_aside_in_the_newest_four_files() {
    let folder = tempfile::tempdir().unwrap();
    let mut fixture = filled(folder.path());
    fixture.database.cut(Sequence(400)).unwrap();
    assert!(kept_aside(folder.path()).is_empty());
    for keep in [390, 380, 370, 360, 125] {
        fixture.database.cut(Sequence(keep)).unwrap();
    }
    let files = kept_aside(folder.path());
    let ends = files.iter().map(|lines| lines.last().unwrap());
    let ends: Vec<_> = ends.map(|end| serde_json::json!([end["after"], end["writes"], end["complete"]])).collect();
    assert_eq!(
        serde_json::json!(ends),
        serde_json::json!([[380, 5, true], [370, 5, true], [360, 5, true], [125, 118, true]])
    );
    let expected = serde_json::json!({
        "sequence": 128, "op": "set", "keyspace": 0, "bucket": "default", "db": 0,
        "key": { "hex": "0000000000000080" }, "value": "\0".repeat(1000),
    });
    assert_eq!(files[3][1], expected);
}

#[test]
fn a_full_copy_keeps_aside_only_what_its_log_lacks() {
    let epoch = |number, id| Change::Epoch { number, id, version_floor: 0 };
    for parts in [false, true] {
        let folder = tempfile::tempdir().unwrap();
        let mut fixture = open(folder.path());
        [epoch(1, 1), assign(0)].into_iter().for_each(|change| fixture.write(change));
        let mut catalog = fixture.database.catalog().clone();
        fixture.write(Change::Stored { keyspace: KeyspaceId(0), key: b"tail", record: None });
        fixture.settle();
        catalog.apply(&Entry { sequence: Sequence(if parts { 3 } else { 4 }), change: epoch(2, 2) });
        let staging = fixture.database.begin_copy(catalog).unwrap();
        fixture.database.install(staging, Sequence(9)).unwrap();
        let first_keys: Vec<_> = kept_aside(folder.path()).iter().map(|lines| lines[0]["key"].clone()).collect();
        assert_eq!(first_keys, if parts { vec!["tail"] } else { vec![] });
    }
}

#[test]
fn a_flushed_keyspace_stays_in_the_store_while_the_flush_can_be_cut() {
    let folder = tempfile::tempdir().unwrap();
    let mut fixture = filled(folder.path());
    fixture.settle();
    fixture.write(assign(1));
    fixture.database.journal.sync().unwrap();
    fixture.database.begin_round().unwrap();
    assert!(matches!(fixture.database.apply_slice(Sequence(400), 0), Ok(Step::Waiting)));
    while fixture.database.sweep_slice(0).unwrap() {}
    fixture.database.cut(Sequence(400)).unwrap();
    assert_eq!(keys(&mut fixture), 200);
}

#[test]
fn no_segment_is_dropped_before_the_checkpoint_has_passed_it() {
    let folder = tempfile::tempdir().unwrap();
    let mut fixture = filled(folder.path());
    fixture.database.begin_round().unwrap();
    while !matches!(fixture.database.apply_slice(Sequence(400), 0).unwrap(), Step::Sync(_)) {}
    assert!(!fixture.database.drop_segment(false).unwrap());
    fixture.database.finish_round().unwrap();
    assert!(fixture.database.drop_segment(false).unwrap());
}
