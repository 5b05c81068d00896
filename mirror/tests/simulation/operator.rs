//! Histories without a manager: any N mirrors acknowledge, and an operator promotes at will.

use nmdb_mirror::replication::{Promotion, Role};

use crate::Flaw;
use crate::world::{Checked, Coverage, Crash, Level, World};

pub fn run(seed: u64, flaw: Option<Flaw>, coverage: &mut Coverage) -> Checked {
    let mut world = World::new(seed, flaw, false, coverage);
    while world.settled_primary().is_none() || !world.has_acknowledged_stored_data() {
        world.tick()?;
    }
    // A quorum is counted in the roster, which must have reached everyone.
    (0..10).try_for_each(|_| world.tick())?;
    let history = world.machines[0].server.contents.epochs[0];
    let mut calm_ticks = 0;
    for _ in 0..500 {
        calm_ticks = if world.settled_primary().is_some() { calm_ticks + 1 } else { 0 };
        world.disturb();
        let index = world.any_machine();
        match world.network.random.u32(..300) {
            // Nothing protects cache-only writes from the restart of a primary.
            0..3 if world.protected == Level::Async => world.crash(index, Crash::Kill),
            0..4 if world.protected == Level::Sync => world.crash(index, Crash::PowerCut),
            4..24 => world.start(index),
            24..28 => promote(
                &mut world,
                index,
                if flaw == Some(Flaw::SkipsQuorum) { Promotion::Forced } else { Promotion::Safe },
            ),
            28 => promote(&mut world, index, Promotion::Switchover),
            // A wiped disk forgets its promises too, so this is safe only as the sole fault of its time.
            29..35 if calm_ticks > 10 && world.protected > Level::Cache => {
                world.machines[index].mirror_of = world.settled_primary().filter(|primary| *primary != index);
                world.wipe(index);
            }
            35 if world.protected == Level::Sync => black_out(&mut world, index),
            _ => {}
        }
        world.tick()?;
    }
    world.heal();
    for _ in 0..12 {
        (0..220).try_for_each(|_| world.tick())?;
        if let Some(primary) = world.settled_primary() {
            return world.finish(primary);
        }
        // A mirror that missed a restart of its primary cannot tell whether its own tail was acknowledged.
        let objectors = world.objectors();
        if !objectors.is_empty() {
            objectors.into_iter().for_each(|index| overrule(&mut world, index));
            continue;
        }
        // The operator promotes whoever has promised most, and repoints a primary that came back empty.
        let standings: Vec<_> = (0..world.machines.len()).filter_map(|index| world.standing(index)).collect();
        let is_heir = |index: &usize| standings[*index].epochs.first() == Some(&history) && standings[*index].intact;
        // Such a mirror cannot be promoted without force either.
        let is_in_conflict = |index: &usize| {
            let ours = &standings[*index];
            let mut longer = standings.iter().filter(|other| other.rank() > ours.rank());
            longer.any(|other| other.has_lost_writes_of(ours) && !other.can_take_back_from(ours))
        };
        let best = (0..standings.len())
            .filter(|index| is_heir(index) && !is_in_conflict(index))
            .max_by_key(|&index| (standings[index].promised, standings[index].role == Role::Primary));
        let best = best.ok_or("lost: no server has the history")?;
        promote(&mut world, best, Promotion::Safe);
        for index in (0..standings.len()).filter(|index| !is_heir(index) || is_in_conflict(index)) {
            world.with(index, |node, host| node.follow(host, best.to_string(), true));
        }
    }
    Err(format!("stuck: the healed servers do not agree on a primary: {:?}", world.statuses()))
}

/// `follow --force`, to the primary that a mirror has.
pub fn overrule(world: &mut World<'_>, index: usize) {
    world.with(index, |node, host| {
        if let Role::Mirror { of: Some(primary) } = node.role().clone() {
            node.follow(host, primary, true);
        }
    });
}

/// Every host loses power, the primaries come back last, and the operator does not wait for them.
fn black_out(world: &mut World<'_>, successor: usize) {
    for index in 0..world.machines.len() {
        let was_primary = world.with(index, |node, _| node.is_primary()) == Some(true);
        world.crash(index, Crash::PowerCut);
        if !was_primary {
            world.start(index);
        }
    }
    promote(world, successor, Promotion::Safe);
}

fn promote(world: &mut World<'_>, index: usize, promotion: Promotion) {
    // A mirror that is copying the cache afresh has let go of the cache-only writes that it acknowledged.
    let is_whole = |world: &mut World<'_>, index| {
        world.standing(index).is_some_and(|standing| standing.cache_is_whole) && !world.machines[index].is_promoting
    };
    if world.protected == Level::Cache && !(0..world.machines.len()).all(|index| is_whole(world, index)) {
        world.protected = Level::Async;
    }
    let now = world.network.now;
    world.machines[index].is_promoting |= world.with(index, |node, host| node.promote(now, host, promotion)).is_some();
}
