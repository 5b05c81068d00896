//! Transfers between accounts in several partitions, under faults. No audit sees half of one, each is in both its
//! accounts or in neither, its client's outcome is true, and no lock stays.

mod client;
mod server;
mod world;

use server::Flaw;
use world::{FAULTS, World};

fn under_random_faults(seed: u64, flaw: Option<Flaw>) -> Result<usize, String> {
    let (mut world, mut random) = (World::new(seed, flaw), fastrand::Rng::with_seed(seed));
    for _ in 0..600 {
        world.planned = world.planned.or_else(|| Some((random.choice(FAULTS)?, random.usize(..60))));
        world.tick()?;
    }
    let transfers = world.transfers();
    world.finish().map(|()| transfers)
}

#[test]
fn each_fault_at_each_step_leaves_every_transfer_whole() {
    // The first 80 messages take several transactions through all their steps.
    for (fault, step) in FAULTS.into_iter().flat_map(|fault| (0..80).map(move |step| (fault, step))) {
        for seed in 0..3 {
            let mut world = World::new(seed, None);
            world.planned = Some((fault, step));
            let ran = std::iter::from_fn(|| world.planned.map(|_| world.tick())).collect::<Result<(), _>>();
            assert_eq!(ran.and_then(|()| world.finish()), Ok(()), "{fault:?} at step {step} of seed {seed}");
        }
    }
}

#[test]
fn many_faults_together_do_too() {
    let first = std::env::var("NMDB_SEED").map_or_else(|_| fastrand::u64(..1 << 60), |seed| seed.parse().unwrap());
    let run = |seed| under_random_faults(seed, None).unwrap_or_else(|cause| panic!("NMDB_SEED={seed}: {cause}"));
    assert!((first..first + 100).map(run).sum::<usize>() > 300, "too few transfers have got through");
}

#[test]
fn no_client_starves() {
    let mut world = World::new(1, None);
    for _ in 0..5 {
        let before = world.least_transfers();
        (0..300).try_for_each(|_| world.tick()).unwrap();
        assert!(world.least_transfers() > before);
    }
}

#[test]
fn broken_rules_are_caught() {
    use Flaw::*;
    for flaw in [AnswersBeforeSync, ForgetsIntents, ForgetsDecisions, MovesLockedSlots, WritesPastLocks] {
        assert!((0..300).any(|seed| under_random_faults(seed, Some(flaw)).is_err()), "{flaw:?} goes unnoticed");
    }
}
