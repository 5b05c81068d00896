//! Runs the real replication nodes on a simulated clock, network and disk. A seed picks the whole history.
//!
//! `SEED=n cargo test -p nmdb-mirror --test simulation` replays one.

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
}

type History = fn(u64, Option<Flaw>, &mut Coverage) -> Checked;

fn assert_holds(history: History, seeds: Range<u64>) {
    let replayed = std::env::var("SEED").ok().map(|seed| seed.parse::<u64>().expect("SEED is a number"));
    let mut coverage = Coverage::default();
    for seed in replayed.map_or(seeds, |seed| seed..seed + 1) {
        history(seed, None, &mut coverage).unwrap_or_else(|broken| panic!("seed {seed}: {broken}"));
    }
    let Coverage { acknowledged, promotions, cuts, copies, journal_reads, repairs } = coverage;
    let reached = [acknowledged, promotions, cuts, copies, journal_reads, repairs];
    assert!(replayed.is_some() || reached.iter().all(|count| *count > 100), "too tame: {coverage:?}");
    println!("{coverage:?}");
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
#[ignore = "a soak"]
fn many_more_histories_hold() {
    assert_holds(operator::run, 1500..100_000);
    assert_holds(manager::run, 1500..100_000);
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
}
