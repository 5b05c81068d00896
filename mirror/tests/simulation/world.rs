//! The servers, their clients and the clock, with the checks that hold whoever decides the roles.

use std::collections::HashMap;
use std::time::Duration;

use nmdb_backend::{Sequence, Watermarks};
use nmdb_mirror::replication::{
    Admission, Host, Message, MirrorState, Node, Objection, Options, Role, Standing, Status,
};

use crate::Flaw;
use crate::network::{Arrival, Network};
use crate::server::{Disk, Plugged, Server, Table, encode};

const TICK: Duration = Duration::from_millis(20);
/// Keys below this are overwritten and deleted. Each write also sets a key of its own above it.
const SHARED_KEYS: u32 = 6;

/// A rule that a history broke.
pub type Checked<T = ()> = Result<T, String>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Level {
    Cache,
    Async,
    Sync,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Crash {
    Kill,
    PowerCut,
}

/// How often the histories reached each mechanism.
#[derive(Debug, Default)]
pub struct Coverage {
    pub acknowledged: usize,
    pub promotions: usize,
    pub cuts: usize,
    pub copies: usize,
    pub journal_reads: usize,
    pub repairs: usize,
    /// Disks that went back past an acknowledged write, and what came of the histories that had one.
    pub setbacks: usize,
    pub mended: usize,
    pub objections: usize,
}

pub struct Machine {
    pub server: Server,
    pub node: Option<Node>,
    pub mirror_of: Option<usize>,
    pub is_promoting: bool,
    /// Writes whose replies wait.
    held: Vec<(Sequence, Level, u32)>,
    stopped_until: Duration,
}

pub struct World<'a> {
    pub machines: Vec<Machine>,
    pub network: Network,
    pub flaw: Option<Flaw>,
    pub has_clients: bool,
    /// Acknowledged writes at this level and above must survive the history's faults.
    pub protected: Level,
    /// No server may give up an acknowledged write that it has stored.
    pub forbids_dropping: bool,
    options: Options,
    acknowledged: Vec<(Level, u32)>,
    /// What each primary held at each position, by epoch id and sequence.
    truth: HashMap<(u64, Sequence), (u64, u64)>,
    writes: u32,
    pub coverage: &'a mut Coverage,
}

impl<'a> World<'a> {
    pub fn new(seed: u64, flaw: Option<Flaw>, managed: bool, coverage: &'a mut Coverage) -> Self {
        let mut network = Network::new(fastrand::Rng::with_seed(seed));
        let random = &mut network.random;
        let count = random.usize(2..=4);
        let protected = [Level::Cache, Level::Async, Level::Sync][random.usize(..3)];
        let options = Options {
            run: 0,
            address: String::new(),
            mirror_of: None,
            min_mirrors: random.usize(1..count),
            managed,
            stores: true,
            multicast: random.bool(),
            backlog_bytes: if protected == Level::Cache { 1 << 20 } else { 1 << random.u8(9..16) },
        };
        let machine = |index| Machine {
            server: Server::start(Disk::new(random.u64(..))),
            node: None,
            mirror_of: (index > 0).then_some(0),
            is_promoting: false,
            held: Vec::new(),
            stopped_until: Duration::ZERO,
        };
        let machines = (0..count).map(machine).collect();
        let (acknowledged, truth) = Default::default();
        let mut world = Self {
            machines,
            network,
            flaw,
            has_clients: true,
            protected,
            forbids_dropping: false,
            options,
            acknowledged,
            truth,
            writes: 0,
            coverage,
        };
        (0..count).for_each(|index| world.start(index));
        world
    }

    pub fn one_in(&mut self, chances: u32) -> bool {
        self.network.random.u32(..chances) == 0
    }

    pub fn any_machine(&mut self) -> usize {
        self.network.random.usize(..self.machines.len())
    }

    /// Calls `act` on a machine's node, if it is running.
    pub fn with<T>(&mut self, index: usize, act: impl FnOnce(&mut Node, &mut Plugged<'_>) -> T) -> Option<T> {
        let Machine { server, node, .. } = &mut self.machines[index];
        Some(act(node.as_mut()?, &mut Plugged { index, server, network: &mut self.network, flaw: self.flaw }))
    }

    pub fn standing(&mut self, index: usize) -> Option<Standing> {
        self.with(index, |node, host| node.standing(host))
    }

    pub fn statuses(&mut self) -> Vec<Option<Status>> {
        (0..self.machines.len()).map(|index| self.with(index, |node, host| node.status(host.log()))).collect()
    }

    pub fn start(&mut self, index: usize) {
        let machine = &mut self.machines[index];
        if machine.node.is_some() {
            return;
        }
        let (run, mirror_of) = (self.network.random.u64(..), machine.mirror_of.map(|of| of.to_string()));
        let options = Options { run, address: index.to_string(), mirror_of, ..self.options.clone() };
        let (server, now) = (&mut machine.server, self.network.now);
        let saved = server.disk.saved.clone();
        if options.first_role(&saved) == Role::Primary {
            let number = server.contents.epochs.last().map_or(1, |epoch| epoch.number + 1);
            server.log_epoch(number, self.network.random.u64(..), server.contents.term);
            *server = Server::start(server.disk.clone());
        }
        self.network.unplug(index, true);
        let host = Plugged { index, server, network: &mut self.network, flaw: self.flaw };
        machine.node = Some(Node::new(now, &host, options, saved));
    }

    pub fn crash(&mut self, index: usize, crash: Crash) {
        self.count(index);
        let machine = &mut self.machines[index];
        let mut disk = machine.server.disk.clone();
        if crash == Crash::PowerCut {
            disk.lose_power();
        }
        (machine.server, machine.node, machine.is_promoting) = (Server::start(disk), None, false);
        machine.held.clear();
        self.network.unplug(index, crash == Crash::Kill);
    }

    pub fn wipe(&mut self, index: usize) {
        self.crash(index, Crash::Kill);
        self.machines[index].server = Server::start(Disk::new(self.network.random.u64(..)));
    }

    /// Stops a machine and gives it another disk. Returns whether that lacks an acknowledged write that it had.
    pub fn replace_disk(&mut self, index: usize, disk: Disk) -> bool {
        let before = self.machines[index].server.contents.stored.clone();
        self.crash(index, Crash::PowerCut);
        self.machines[index].server = Server::start(disk);
        let after = &self.machines[index].server.contents.stored;
        self.acknowledged.iter().any(|(_, key)| before.contains_key(key) && !after.contains_key(key))
    }

    /// The mirrors that refuse their primary because it lacks writes that they hold.
    pub fn objectors(&mut self) -> Vec<usize> {
        let objects = |node: &mut Node, host: &mut Plugged<'_>| node.status(host.log()).objection;
        (0..self.machines.len())
            .filter(|&index| self.with(index, objects) == Some(Some(Objection::LostWrites)))
            .collect()
    }

    /// An operator gives up the acknowledged writes that a server lacks.
    pub fn accept_losses_of(&mut self, index: usize) {
        let stored = &self.machines[index].server.contents.stored;
        self.acknowledged.retain(|(_, key)| stored.contains_key(key));
    }

    /// Forgets the acknowledged writes that no disk has any more.
    pub fn accept_losses_of_all(&mut self) {
        let is_held = |key| self.machines.iter().any(|machine| machine.server.contents.stored.contains_key(&key));
        self.acknowledged.retain(|(_, key)| is_held(*key));
    }

    /// Now and then starts or ends a partition, in one direction or both, or stops a process for a while.
    pub fn disturb(&mut self) {
        let (one, other) = (self.any_machine(), self.any_machine());
        match self.network.random.u32(..200) {
            0 => self.network.blocked[one][other] = true,
            1 | 2 => (0..self.machines.len()).for_each(|other| {
                (self.network.blocked[one][other], self.network.blocked[other][one]) = (true, true);
            }),
            3..7 => self.network.blocked = Default::default(),
            7 => self.machines[one].stopped_until = self.network.now + TICK * self.network.random.u32(..200),
            _ => {}
        }
    }

    pub fn pause(&mut self, index: usize, ticks: u32) {
        self.machines[index].stopped_until = self.network.now + TICK * ticks;
    }

    /// From their next start on, primaries acknowledge by themselves.
    pub fn wait_for_no_mirrors(&mut self) {
        self.options.min_mirrors = 0;
    }

    pub fn heal(&mut self) {
        self.network.blocked = Default::default();
        for index in 0..self.machines.len() {
            self.machines[index].stopped_until = Duration::ZERO;
            self.start(index);
        }
    }

    pub fn tick(&mut self) -> Checked {
        self.network.now += TICK;
        for index in 0..self.machines.len() {
            if self.machines[index].node.is_none() {
                self.network.unplug(index, true);
            } else if self.network.now >= self.machines[index].stopped_until {
                self.turn(index)?;
            }
        }
        Ok(())
    }

    fn turn(&mut self, index: usize) -> Checked {
        let now = self.network.now;
        if self.has_clients
            && self.one_in(2)
            && self.with(index, |node, _| node.admits_writes(now)) == Some(Admission::Open)
        {
            self.write(index);
            self.check_contents(index)?;
        }
        let wanted = self.machines[index].held.iter().rfind(|(_, level, _)| *level == Level::Sync).map(|held| held.0);
        let outcome = self.with(index, |node, host| {
            let run = std::mem::take(&mut host.server.unpublished);
            node.publish(now, host, &run, wanted.unwrap_or_default());
            let acknowledged = node.acknowledged(host.server.marks());
            for (link, read) in host.server.work(&mut host.network.random, acknowledged) {
                node.handle_read(host, link, read);
            }
            while let Some((link, arrival)) = host.network.next_arrival(index) {
                match arrival {
                    Arrival::Opened => node.handle_accepted(now, link),
                    Arrival::Frame(frame) => node.handle_message(now, host, link, decode(&frame)),
                    Arrival::Closed => node.handle_closed(now, host, link),
                }
            }
            while let Some(frame) = host.network.next_datagram(index) {
                node.handle_datagram(now, host, &decode(&frame));
            }
            node.poll(now, host);
            let run = std::mem::take(&mut host.server.unpublished);
            node.publish(now, host, &run, Sequence(0));
            (node.take_outcome(), node.acknowledged(host.server.marks()))
        });
        let (outcome, acknowledged) = outcome.expect("the machine is running");
        self.machines[index].is_promoting &= outcome.is_none();
        self.coverage.promotions += usize::from(outcome == Some(Ok(())));
        self.release(index, acknowledged);
        self.check_removed(index)?;
        self.check_contents(index)
    }

    fn write(&mut self, index: usize) {
        self.writes += 1;
        let (random, machine) = (&mut self.network.random, &mut self.machines[index]);
        let level = [Level::Cache, Level::Async, Level::Sync][random.usize(..3)];
        let (sequence, own_key, write) = (machine.server.end.next(), SHARED_KEYS + self.writes, u64::from(self.writes));
        let mut run = Vec::new();
        encode(&mut run, sequence, level > Level::Cache, own_key, Some(write));
        encode(&mut run, sequence, level > Level::Cache, random.u32(..SHARED_KEYS), random.bool().then_some(write));
        machine.server.append(&run, sequence);
        machine.server.unpublished.extend(run);
        machine.held.push((sequence, level, own_key));
    }

    fn release(&mut self, index: usize, acknowledged: Watermarks) {
        let machine = &mut self.machines[index];
        if std::mem::take(&mut machine.server.was_cut) {
            machine.held.clear();
        }
        let reached = [acknowledged.cached, acknowledged.written, acknowledged.synced];
        let released = machine.held.extract_if(.., |(sequence, level, _)| *sequence <= reached[*level as usize]);
        self.acknowledged.extend(released.map(|(_, level, key)| (level, key)));
    }

    fn check_removed(&mut self, index: usize) -> Checked {
        let removed = std::mem::take(&mut self.machines[index].server.removed);
        let is_acknowledged =
            |key: &&u32| self.forbids_dropping && self.acknowledged.iter().any(|(_, own)| own == *key);
        match removed.iter().find(is_acknowledged) {
            Some(key) => Err(format!("dropped: server {index} gave up key {key}, which was acknowledged")),
            None => Ok(()),
        }
    }

    /// A mirror that is in sync holds exactly what the primary held at that position.
    fn check_contents(&mut self, index: usize) -> Checked {
        let Machine { server, node: Some(node), .. } = &self.machines[index] else { return Ok(()) };
        let Some(epoch) = server.contents.epochs.last() else { return Ok(()) };
        let position = (epoch.id, server.end);
        let digests = || (digest(&server.contents.stored), digest(&server.cache_only));
        if node.is_primary() {
            self.truth.entry(position).or_insert_with(digests);
        } else if node.state() == MirrorState::InSync && self.truth.get(&position) != Some(&digests()) {
            return Err(format!("drift: mirror {index} differs from its primary at sequence {}", server.end));
        }
        Ok(())
    }

    pub fn check_holds_acknowledged(&self, index: usize, from_level: Level) -> Checked {
        let server = &self.machines[index].server;
        let table = |level| if level == Level::Cache { &server.cache_only } else { &server.contents.stored };
        let mut protected = self.acknowledged.iter().filter(|(level, _)| *level >= from_level);
        match protected.find(|(level, key)| !table(*level).contains_key(key)) {
            Some((level, key)) => Err(format!("lost: server {index} lacks key {key}, acknowledged at level {level:?}")),
            None => Ok(()),
        }
    }

    pub fn has_acknowledged_stored_data(&self) -> bool {
        self.acknowledged.iter().any(|(level, _)| *level == Level::Sync)
    }

    /// The primary, if all the others are in sync with it.
    pub fn settled_primary(&self) -> Option<usize> {
        let feeds_all = |node: &Node| node.is_primary() && node.mirror_marks().count() == self.machines.len() - 1;
        let is_steady = |machine: &Machine| {
            let is_steady = |node: &Node| node.is_primary() || node.state() == MirrorState::InSync;
            !machine.is_promoting && machine.node.as_ref().is_some_and(is_steady)
        };
        let primary = self.machines.iter().position(|machine| machine.node.as_ref().is_some_and(feeds_all));
        primary.filter(|_| self.machines.iter().all(is_steady))
    }

    /// With the faults over and everyone in sync: writes are taken, and then all hold the same.
    pub fn finish(mut self, primary: usize) -> Checked {
        let before = self.acknowledged.len();
        (0..50).try_for_each(|_| self.tick())?;
        self.has_clients = false;
        (0..50).try_for_each(|_| self.tick())?;
        self.check_holds_acknowledged(primary, self.protected)?;
        let end = self.machines[primary].server.end;
        if self.acknowledged.len() == before || self.machines.iter().any(|machine| machine.server.end != end) {
            return Err("stuck: the healed servers do not pass writes on".into());
        }
        self.coverage.acknowledged += self.acknowledged.len();
        (0..self.machines.len()).for_each(|index| self.count(index));
        Ok(())
    }

    fn count(&mut self, index: usize) {
        self.coverage.repairs += self.with(index, |node, host| node.status(host.log()).repairs as usize).unwrap_or(0);
        let server = &self.machines[index].server;
        self.coverage.cuts += server.cuts;
        self.coverage.copies += server.copies_installed;
        self.coverage.journal_reads += server.journal_reads;
    }
}

fn decode(frame: &[u8]) -> Message<'_> {
    Message::decode(frame).expect("the frame is sound").expect("the frame is whole").0
}

fn digest(table: &Table) -> u64 {
    table.iter().fold(0, |sum: u64, (key, write)| (sum ^ u64::from(*key) << 32 ^ write).wrapping_mul(0x100_0000_01b3))
}
