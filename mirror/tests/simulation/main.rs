//! Runs the real replication nodes on a simulated clock, network and disk. A seed picks the whole history.
//!
//! `SEED=n cargo test -p nmdb-mirror --test simulation` replays one.

mod disks;
mod manager;
mod network;
mod operator;
mod server;
mod world;

use std::ops::Range;

use world::{Checked, Coverage};

/// A rule broken on purpose, in the simulated host or operator, to show that the checks notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Flaw {
    AcknowledgesAhead,
    AcknowledgesUnsynced,
    SkipsQuorum,
    CopiesAnyHistory,
    KeepsDivergentTail,
    KeepsStaleCache,
    LeaseOutlastsGrant,
    IgnoresRunId,
    TrustsRestart,
}

type History = fn(u64, Option<Flaw>, &mut Coverage) -> Checked;

/// `reached` picks the mechanisms that the histories must each have reached often.
fn assert_reaches(history: History, seeds: Range<u64>, reached: fn(&Coverage) -> Vec<usize>) {
    let replayed = std::env::var("SEED").ok().map(|seed| seed.parse::<u64>().expect("SEED is a number"));
    let mut coverage = Coverage::default();
    for seed in replayed.map_or(seeds, |seed| seed..seed + 1) {
        history(seed, None, &mut coverage).unwrap_or_else(|broken| panic!("seed {seed}: {broken}"));
    }
    assert!(replayed.is_some() || reached(&coverage).iter().all(|count| *count > 100), "too tame: {coverage:?}");
    println!("{coverage:?}");
}

fn assert_holds(history: History, seeds: Range<u64>) {
    assert_reaches(
        history,
        seeds,
        |&Coverage { acknowledged, promotions, cuts, copies, journal_reads, repairs, .. }| {
            vec![acknowledged, promotions, cuts, copies, journal_reads, repairs]
        },
    );
}

fn assert_holds_through_setbacks(history: History, seeds: Range<u64>) {
    assert_reaches(history, seeds, |coverage| vec![coverage.setbacks, coverage.mended, coverage.objections]);
}

fn assert_caught(history: History, flaw: Flaw, symptom: &str) {
    let mut broken = (0..1500).filter_map(|seed| history(seed, Some(flaw), &mut Coverage::default()).err());
    assert!(broken.any(|broken| broken.starts_with(symptom)), "no history showed {flaw:?} as {symptom:?}");
}

#[test]
fn any_n_mirrors_keep_every_acknowledged_write() {
    assert_holds(operator::run, 0..1500);
}

#[test]
fn an_in_sync_set_keeps_every_acknowledged_write_and_serves_no_stale_read() {
    assert_holds(manager::run, 0..1500);
}

#[test]
fn no_mirror_drops_an_acknowledged_write_for_a_primary_whose_disk_went_back() {
    assert_holds_through_setbacks(disks::without_manager, 0..800);
}

#[test]
fn no_member_drops_an_acknowledged_write_when_disks_go_back_under_a_manager() {
    assert_holds_through_setbacks(disks::with_manager, 0..700);
}

#[test]
#[ignore = "a soak"]
fn many_more_histories_hold() {
    assert_holds(operator::run, 1500..100_000);
    assert_holds(manager::run, 1500..100_000);
    assert_holds_through_setbacks(disks::without_manager, 800..50_000);
    assert_holds_through_setbacks(disks::with_manager, 700..50_000);
}

#[test]
fn broken_acknowledgements_are_caught() {
    assert_caught(operator::run, Flaw::AcknowledgesAhead, "lost");
    assert_caught(operator::run, Flaw::AcknowledgesUnsynced, "lost");
}

#[test]
fn broken_promotions_are_caught() {
    assert_caught(operator::run, Flaw::SkipsQuorum, "lost");
    assert_caught(manager::run, Flaw::IgnoresRunId, "stale read");
    assert_caught(manager::run, Flaw::LeaseOutlastsGrant, "stale read");
}

#[test]
fn broken_repairs_are_caught() {
    assert_caught(operator::run, Flaw::CopiesAnyHistory, "lost");
    assert_caught(operator::run, Flaw::KeepsDivergentTail, "drift");
    assert_caught(operator::run, Flaw::KeepsStaleCache, "drift");
    assert_caught(disks::without_manager, Flaw::TrustsRestart, "dropped");
    assert_caught(disks::with_manager, Flaw::TrustsRestart, "dropped");
}
