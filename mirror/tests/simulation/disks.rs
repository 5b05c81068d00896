//! Histories in which a disk goes back to an earlier copy, or loses the end of what it had synced.
//!
//! No server gives up an acknowledged write by itself. In the end the primary has all of them again,
//! or a mirror that has them objects, and an operator decides.

use nmdb_mirror::replication::Promotion;

use crate::Flaw;
use crate::manager::{self, Record};
use crate::operator::overrule;
use crate::server::Disk;
use crate::world::{Checked, Coverage, Crash, Level, World};

/// Puts `copy` in place of a machine's disk, or spoils the end of its journal. Returns whether acknowledged writes went.
fn set_back(world: &mut World<'_>, index: usize, copy: &Disk) -> bool {
    let mut disk = world.machines[index].server.disk.clone();
    if world.one_in(2) {
        disk = copy.clone();
    } else {
        disk.lose_synced(world.network.random.u64(..30));
    }
    let has_lost = world.replace_disk(index, disk);
    world.coverage.setbacks += usize::from(has_lost);
    has_lost
}

/// The first server is the primary, until perhaps an operator promotes a mirror near the end.
pub fn without_manager(seed: u64, flaw: Option<Flaw>, coverage: &mut Coverage) -> Checked {
    let mut world = World::new(seed, flaw, false, coverage);
    (world.protected, world.forbids_dropping) = (Level::Async, true);
    while world.settled_primary().is_none() || !world.has_acknowledged_stored_data() {
        world.tick()?;
    }
    (0..10).try_for_each(|_| world.tick())?;
    // While all mirrors can be reached, the primary needs no operator to get everything back.
    let is_calm = world.one_in(3);
    let needs_no_mirrors = !is_calm && !world.one_in(3);
    // A later setback often takes away the writes that an earlier one put in conflict.
    let stops_at_first_loss = !world.one_in(3);
    if needs_no_mirrors {
        world.wait_for_no_mirrors();
    }
    let (mut copy, mut has_lost) = (world.machines[0].server.disk.clone(), false);
    for _ in 0..400 {
        let index = world.any_machine();
        match world.network.random.u32(..200) {
            0..2 => copy = world.machines[0].server.disk.clone(),
            2..4 if has_lost && stops_at_first_loss => {}
            2..4 if !is_calm || world.settled_primary().is_some() => {
                has_lost |= set_back(&mut world, 0, &copy);
                // Mirrors that miss the restart let the primary go on without what they have.
                for mirror in 1..world.machines.len() {
                    if !is_calm && !world.one_in(3) {
                        world.pause(mirror, 150);
                    }
                }
            }
            4..6 if !is_calm => world.crash(index, Crash::Kill),
            6..30 => world.start(index),
            _ if !is_calm => world.disturb(),
            _ => {}
        }
        world.tick()?;
    }
    if !is_calm && !needs_no_mirrors {
        let (index, now) = (world.any_machine(), world.network.now);
        world.with(index, |node, host| node.promote(now, host, Promotion::Safe));
        (0..300).try_for_each(|_| world.tick())?;
    }
    world.heal();
    for _ in 0..6 {
        (0..300).try_for_each(|_| world.tick())?;
        if let Some(primary) = world.settled_primary() {
            if needs_no_mirrors {
                world.accept_losses_of_all();
            }
            world.coverage.mended += usize::from(has_lost);
            return world.finish(primary);
        } else if is_calm {
            return Err("stuck: the primary did not take back what it had lost".into());
        }
        let is_primary = |index: &usize| world.machines[*index].node.as_ref().is_some_and(|node| node.is_primary());
        match (0..world.machines.len()).find(is_primary) {
            Some(primary) => has_lost &= !side_with(&mut world, primary),
            // A promotion that found the logs in conflict has left nobody in charge.
            None => {
                let promised =
                    (0..world.machines.len()).max_by_key(|&index| world.standing(index).map(|its| its.promised));
                let (index, now) = (promised.expect("there are machines"), world.network.now);
                world.with(index, |node, host| node.promote(now, host, Promotion::Forced));
                (world.forbids_dropping, has_lost) = (false, false);
                (0..300).try_for_each(|_| world.tick())?;
                world.accept_losses_of(index);
            }
        }
    }
    Err(format!("stuck: the healed servers do not agree on a primary: {:?}", world.statuses()))
}

/// Any server's disk may go back. Where all members have restarted, the longest log takes over.
pub fn with_manager(seed: u64, flaw: Option<Flaw>, coverage: &mut Coverage) -> Checked {
    let mut world = World::new(seed, flaw, true, coverage);
    (world.protected, world.forbids_dropping) = (Level::Async, true);
    let mut record = Record::new(&mut world);
    while !is_whole(&world, &record) || !world.has_acknowledged_stored_data() {
        manage(&mut world, &mut record)?;
    }
    let mut copies: Vec<_> = world.machines.iter().map(|machine| machine.server.disk.clone()).collect();
    let mut has_lost = false;
    for _ in 0..600 {
        world.disturb();
        let index = world.any_machine();
        match world.network.random.u32(..300) {
            0..4 => copies[index] = world.machines[index].server.disk.clone(),
            4..7 => has_lost |= set_back(&mut world, index, &copies[index]),
            7..9 => world.crash(index, Crash::Kill),
            9..30 => world.start(index),
            _ => {}
        }
        manage(&mut world, &mut record)?;
    }
    world.heal();
    for round in 1..3000 {
        manage(&mut world, &mut record)?;
        if is_whole(&world, &record) {
            // The in-sync set may have shrunk to the one disk that went back. Then nobody has those writes.
            world.accept_losses_of_all();
            world.coverage.mended += usize::from(has_lost);
            return world.finish(record.primary.0);
        } else if round % 300 == 0 {
            has_lost &= !side_with(&mut world, record.primary.0);
        }
    }
    Err("stuck: the healed servers do not form a whole set".into())
}

fn is_whole(world: &World<'_>, record: &Record) -> bool {
    world.settled_primary() == Some(record.primary.0) && record.members.len() == world.machines.len() - 1
}

fn manage(world: &mut World<'_>, record: &mut Record) -> Checked {
    let index = world.any_machine();
    if !manager::is_alive(world, record.primary) {
        manager::fail_over(world, record, index);
        manager::recover(world, record);
    }
    manager::apply(world, record, index);
    world.tick()
}

/// The operator overrules the mirrors that object to `primary`. Returns whether there were any.
fn side_with(world: &mut World<'_>, primary: usize) -> bool {
    let objectors = world.objectors();
    if !objectors.is_empty() {
        world.coverage.objections += 1;
        world.accept_losses_of(primary);
    }
    objectors.iter().for_each(|&index| overrule(world, index));
    !objectors.is_empty()
}
