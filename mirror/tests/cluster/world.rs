//! Real reconcilers on a simulated etcd, with daemons reduced to what they hold.
//!
//! A daemon holds a count of writes for each slot. A primary's write reaches every mirror that its layout
//! makes it wait for, or does not happen. It deletes the slots that its layout does not give it, and overwrites
//! whatever its mirrors hold. Managers act on states of any age, and etcd can be put back or emptied.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use nmdb_backend::Slot;
use nmdb_mirror::cluster::{self, Duty, Key, Layout, Member, MoveState, Partition, Plan, Proposal, Reason, Usage};
use nmdb_mirror::cluster::{Doubt, Holding, Memory, Rebuilt, Tenure};
use nmdb_mirror::cluster::{Reconciler, Registration, Rejected, Report, Settings, SlotLoad, Stage, State, Survey};
use nmdb_mirror::replication::{NodeId, Term};

const ROUND: Duration = Duration::from_millis(250);
/// Writes are tracked for every this-manyth slot.
const SAMPLE: usize = 128;
const HOSTS: usize = 5;

type Data = Vec<u32>;

#[derive(Default)]
pub struct Node {
    id: NodeId,
    is_up: bool,
    has_manager: bool,
    pub cannot_write: bool,
    data: Data,
    /// The length of its log.
    sequence: u64,
    tenure: Option<Rc<Tenure>>,
    /// The highest that it has led or followed in.
    epoch: u64,
    /// The revision of the layout that it has last brought its tenure in line with.
    noted: u64,
    /// Of its manager's connection to etcd.
    writer: u64,
    pub doubt: Option<Doubt>,
    layout: Rc<Layout>,
    /// The move whose slots it has frozen and sent.
    sent: Option<u64>,
    reconciler: Reconciler,
    pub load: Usage,
}

/// What a backup of etcd holds.
#[derive(Default)]
pub struct Snapshot {
    state: State,
    pub revision: u64,
}

pub struct World {
    /// Managers hand over any layout that has a high enough revision, as those of release 1.0.0 do.
    pub is_credulous: bool,
    /// A primary that lacks an acknowledged write may take more. Otherwise that is a failure.
    pub may_fork: bool,
    pub state: State,
    pub nodes: Vec<Node>,
    pub survey: Survey,
    pub events: Vec<String>,
    /// What the managers have handed their daemons, and the size of each change that was among that.
    pub layout_bytes: usize,
    change_bytes: BTreeMap<(cluster::Mark, cluster::Mark), usize>,
    revision: u64,
    acknowledged: Data,
    now: Duration,
    random: fastrand::Rng,
    /// The state and layout that slow managers still see.
    old: (Rc<State>, Rc<Layout>),
}

fn address(index: usize) -> String {
    format!("node-{index}")
}

pub fn index(node: &Member) -> usize {
    node.address["node-".len()..].parse().unwrap()
}

fn samples(slots: &cluster::Slots) -> Vec<usize> {
    (0..Slot::COUNT / SAMPLE).filter(|sample| slots.contains(Slot((sample * SAMPLE) as u16))).collect()
}

impl Node {
    fn memory(&self) -> Memory {
        Memory::new(self.tenure.as_deref(), &self.layout, self.tenure.is_some())
    }
}

impl World {
    pub fn create(seed: u64, nodes: usize, mirrors: usize) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let load = |slot| (slot, SlotLoad { bytes: random.u64(1..200_000), keys: 100, heat: random.u64(..20) });
        let (survey, acknowledged) = ((0..Slot::COUNT as u16).map(load).collect(), vec![0; Slot::COUNT / SAMPLE]);
        let (state, events, now, old) = Default::default();
        let mut world = Self {
            is_credulous: false,
            may_fork: false,
            state,
            nodes: Vec::new(),
            survey,
            events,
            layout_bytes: 0,
            change_bytes: BTreeMap::new(),
            revision: 0,
            acknowledged,
            now,
            random,
            old,
        };
        world.add_nodes(nodes);
        let mut settings = Settings::new(1, mirrors);
        (settings.triggers.added_s, settings.replace_after_s) = (Some(1), 3);
        world.operate(|state| cluster::create(state, &settings));
        world
    }

    pub fn add_nodes(&mut self, count: usize) {
        for _ in 0..count {
            let id = NodeId { disk: self.random.u64(..), run: self.random.u64(..) };
            let (data, load) =
                (vec![0; self.acknowledged.len()], Usage { capacity_bytes: 1 << 40, ..Usage::default() });
            let writer = self.random.u64(1..);
            self.nodes.push(Node { id, writer, is_up: true, has_manager: true, data, load, ..Node::default() });
            self.register(self.nodes.len() - 1);
        }
    }

    pub fn operate(&mut self, propose: impl FnOnce(&State) -> Result<Proposal, Rejected>) {
        let proposal = propose(&self.state).unwrap();
        let writer = self.random.u64(1..);
        self.commit(self.state.sign(proposal, writer));
    }

    pub fn snapshot(&self) -> Snapshot {
        Snapshot { state: self.state.clone(), revision: self.revision }
    }

    /// The registrations come back too. Every manager connects anew.
    pub fn restore(&mut self, snapshot: Snapshot) {
        (self.state, self.revision) = (snapshot.state, snapshot.revision);
        self.old = (Rc::new(self.state.clone()), Rc::new(self.state.layout().unwrap_or_default()));
        for node in &mut self.nodes {
            (node.writer, node.reconciler) = (self.random.u64(1..), Reconciler::default());
        }
    }

    pub fn stop(&mut self, at: usize) {
        self.nodes[at].is_up = false;
    }

    pub fn stop_manager(&mut self, at: usize) {
        (self.nodes[at].has_manager, self.nodes[at].reconciler) = (false, Reconciler::default());
    }

    pub fn wipe(&mut self, at: usize) {
        let node = &mut self.nodes[at];
        (node.is_up, node.id.disk, node.sequence, node.tenure, node.epoch) = (false, self.random.u64(..), 0, None, 0);
        node.data.fill(0);
    }

    pub fn run(&mut self, rounds: usize) {
        (0..rounds).for_each(|_| self.round());
    }

    /// What `cluster recover` would write.
    pub fn rebuild(&self) -> Result<Rebuilt, Rejected> {
        let holding = |(at, node): (usize, &Node)| {
            let leads_in = if let Duty::Lead(led) = self.duty(at, &node.layout) { Some(led.epoch) } else { None };
            let (tenure, log) = (node.tenure.as_deref().cloned(), (Term::default(), 0, node.sequence));
            let (id, epoch, is_primary) = (node.id, node.epoch, leads_in.is_some());
            (address(at), Holding { id, tenure, memory: node.memory(), epoch, log, is_primary, leads_in })
        };
        let holdings: BTreeMap<_, _> = self.nodes.iter().enumerate().filter(|(_, it)| it.is_up).map(holding).collect();
        cluster::rebuild(&self.state, &holdings)
    }

    /// Whether the last acknowledged write to each slot is on some disk.
    pub fn has_every_write(&self) -> bool {
        let is_kept = |(sample, count): (usize, &u32)| self.nodes.iter().any(|node| node.data[sample] == *count);
        self.acknowledged.iter().enumerate().all(is_kept)
    }

    /// Whether a write is acknowledged in the next few rounds.
    pub fn takes_writes(&mut self) -> bool {
        let before = self.acknowledged.clone();
        self.run(4);
        self.acknowledged != before
    }

    pub fn data_of(&self, at: usize) -> Data {
        self.nodes[at].data.clone()
    }

    pub fn rebalance(&mut self, reason: Reason) -> Plan {
        let plan = self.plan(reason);
        self.settle();
        plan
    }

    pub fn plan(&mut self, reason: Reason) -> Plan {
        let (_, plan, proposal) = cluster::rebalance(&self.state, &self.survey, reason).unwrap();
        self.operate(|_| Ok(proposal));
        plan
    }

    pub fn count_events(&self, word: &str) -> usize {
        self.events.iter().filter(|event| event.contains(word)).count()
    }

    pub fn bytes(&self, partition: &Partition) -> u64 {
        partition.slots.iter().map(|slot| self.survey[&slot.0].bytes).sum()
    }

    pub fn assert_even(&self) {
        let mean = self.survey.values().map(|load| load.bytes).sum::<u64>() / self.state.partitions.len() as u64;
        for partition in self.state.partitions.values() {
            assert!(self.bytes(partition).abs_diff(mean) < mean / 10, "partition {} is uneven", partition.id);
        }
    }

    fn commit(&mut self, proposal: Proposal) {
        assert!(proposal.writes.len() + 2 <= 128, "etcd would refuse so many operations");
        self.revision += 1;
        for (key, value) in proposal.writes {
            self.state.apply(key, value.as_deref(), self.revision).unwrap();
        }
        self.events.extend(proposal.event);
    }

    /// No disk is wiped while it may be the last with a write.
    pub fn disturb(&mut self) {
        for _ in 0..self.nodes.len().div_ceil(40) {
            let at = self.random.usize(..self.nodes.len());
            let has_others = |partition: &Partition| {
                let mut members = std::iter::once(&partition.primary).chain(partition.in_sync());
                members.any(|member| index(member) != at && self.is_alive(member))
                    && partition
                        .nodes()
                        .all(|node| index(node) == at || self.nodes[index(node)].id.disk == node.id.disk)
            };
            let may_wipe = self.state.partition_of(&address(at)).is_none_or(|partition| {
                has_others(partition)
                    && partition.primary.address != address(at)
                    && partition.in_sync().all(|it| index(it) != at)
            });
            match self.random.u8(..12) {
                0 => self.stop(at),
                1 => self.stop_manager(at),
                2 if may_wipe => self.wipe(at),
                3 => self.nodes[at].cannot_write = true,
                _ => self.revive(at),
            }
        }
    }

    pub fn revive(&mut self, at: usize) {
        let node = &mut self.nodes[at];
        node.cannot_write = false;
        if !std::mem::replace(&mut node.is_up, true) {
            (node.id.run, node.layout, node.sent, node.noted) = (self.random.u64(..), Rc::default(), None, 0);
        }
        if !std::mem::replace(&mut node.has_manager, true) {
            node.writer = self.random.u64(1..);
        }
    }

    pub fn heal(&mut self) {
        (0..self.nodes.len()).for_each(|at| self.revive(at));
    }

    /// Runs until nothing has changed for a few seconds, by when every partition must be whole.
    pub fn settle(&mut self) {
        let (start, mut changed) = (self.now, (0, self.now));
        while self.now < changed.1 + Duration::from_secs(5) {
            assert!(
                self.now < start + Duration::from_secs(600),
                "it does not settle: {:?}",
                self.events.last_chunk::<8>()
            );
            self.round();
            changed = if changed.0 == self.revision { changed } else { (self.revision, self.now) };
        }
        assert!(!self.state.is_rebalancing(), "it is stuck: {:?} {:?}", self.state.plan, self.state.partitions);
        for partition in self.state.partitions.values() {
            let mirrors = self.state.settings.as_ref().unwrap().mirrors;
            assert!(self.state.is_serving(partition) && partition.in_sync().count() == mirrors, "{partition:?}");
        }
    }

    pub fn round(&mut self) {
        self.now += ROUND;
        let fresh = (Rc::new(self.state.clone()), Rc::new(self.state.layout().unwrap_or_default()));
        for at in 0..self.nodes.len() {
            let (state, layout) = if self.random.u8(..8) == 0 { self.old.clone() } else { fresh.clone() };
            self.manage(at, &state, layout);
            self.work(at);
        }
        self.old = fresh;
        if self.state.settings.is_none() {
            return;
        }
        let all = self.state.partitions.values().map(|partition| &partition.slots);
        let (count, union) =
            all.fold((0, cluster::Slots::default()), |(count, union), it| (count + it.len(), union.union(it)));
        assert_eq!((count, union.len()), (Slot::COUNT, Slot::COUNT), "every slot has one owner");
        let mut used: Vec<_> = self.state.partitions.values().flat_map(Partition::nodes).map(index).collect();
        used.sort_unstable();
        assert!(used.windows(2).all(|pair| pair[0] != pair[1]), "a node is in two partitions");
    }

    fn is_alive(&self, member: &Member) -> bool {
        let node = &self.nodes[index(member)];
        node.is_up && node.id == member.id
    }

    fn duty<'a>(&self, at: usize, layout: &'a Layout) -> Duty<'a> {
        if self.nodes[at].is_up { layout.duty(&address(at), self.nodes[at].id) } else { Duty::Idle }
    }

    /// The partition as the node at `at` leads it, if it does so in this epoch.
    fn is_leading(&self, partition: &Partition) -> bool {
        let at = index(&partition.primary);
        matches!(self.duty(at, &self.nodes[at].layout), Duty::Lead(led) if (led.id, led.epoch) == (partition.id, partition.epoch))
    }

    /// The mirrors that are up, and follow this very primary.
    fn followers(&self, partition: &Partition) -> Vec<usize> {
        let follows = |&at: &usize| matches!(self.duty(at, &self.nodes[at].layout), Duty::Follow { partition: it, .. } if (it.id, it.epoch) == (partition.id, partition.epoch));
        partition.mirrors.iter().map(|mirror| index(&mirror.node)).filter(follows).collect()
    }

    /// Changes a primary's data if it can write, and all the mirrors that it waits for follow it and can write too.
    /// One that cannot write still sends its mirrors the log that it has, with its tenure.
    fn write(&mut self, partition: &Partition, change: impl FnOnce(&mut Data)) -> bool {
        let (mut followers, at) = (self.followers(partition), index(&partition.primary));
        followers.retain(|&follower| !self.nodes[follower].cannot_write);
        let mut awaited = partition.mirrors.iter().filter(|mirror| mirror.stage >= Stage::Awaited);
        let can_write = !self.nodes[at].cannot_write;
        if can_write {
            if !awaited.all(|mirror| self.is_alive(&mirror.node) && followers.contains(&index(&mirror.node))) {
                return false;
            }
            change(&mut self.nodes[at].data);
            self.nodes[at].sequence = self.now.as_millis() as u64;
        }
        for follower in followers {
            let Node { data, sequence, tenure, .. } = &self.nodes[at];
            let (log, follower) = ((data.clone(), *sequence, tenure.clone()), &mut self.nodes[follower]);
            (follower.data, follower.sequence, follower.tenure) = log;
        }
        can_write
    }

    /// A primary, deposed or not, takes a write for each slot that it believes to be its own.
    fn work(&mut self, at: usize) {
        let layout = Rc::clone(&self.nodes[at].layout);
        let Duty::Lead(partition) = self.duty(at, &layout) else { return };
        let closing = partition.outgoing.as_ref().filter(|outgoing| outgoing.is_closing);
        let served = samples(&closing.map_or(partition.slots.clone(), |it| partition.slots.without(&it.slots)));
        let kept =
            layout.incoming(partition).map_or(partition.slots.clone(), |(_, it)| partition.slots.union(&it.slots));
        let node = &mut self.nodes[at];
        if std::mem::replace(&mut node.noted, layout.revision) != layout.revision {
            node.tenure = Tenure::next(node.tenure.as_deref(), &layout, partition).map(Rc::new).or(node.tenure.take());
            let kept = kept.union(&node.tenure.as_ref().unwrap().withheld());
            samples(&cluster::Slots::share(0, 1).without(&kept)).into_iter().for_each(|sample| node.data[sample] = 0);
        }
        if !self.write(partition, |data| served.iter().for_each(|&sample| data[sample] += 1)) {
            return;
        }
        for sample in served {
            let (count, acknowledged) = (self.nodes[at].data[sample], &mut self.acknowledged[sample]);
            assert!(self.may_fork || count == *acknowledged + 1, "{} has lost a write", address(at));
            *acknowledged = count;
        }
        if let Some(outgoing) = closing.filter(|outgoing| self.nodes[at].sent != Some(outgoing.id))
            && let Some(target) = layout.partition(outgoing.to)
        {
            let (theirs, ours) = (Rc::clone(&self.nodes[index(&target.primary)].layout), self.nodes[at].data.clone());
            if let Duty::Lead(target) = self.duty(index(&target.primary), &theirs)
                && theirs
                    .incoming(target)
                    .is_some_and(|(from, incoming)| (from, incoming.id) == (partition.id, outgoing.id))
                && self.write(target, |data| samples(&outgoing.slots).into_iter().for_each(|it| data[it] = ours[it]))
            {
                self.nodes[at].sent = Some(outgoing.id);
            }
        }
    }

    fn report(&self, at: usize) -> Report {
        let node = &self.nodes[at];
        let member =
            Member { address: address(at), host: format!("host-{}", at % HOSTS), id: node.id, listeners: Vec::new() };
        let (has_data, epoch, load) = (node.tenure.is_some(), node.epoch, node.load);
        let cluster = node.tenure.as_ref().filter(|_| node.doubt != Some(Doubt::LeftOut)).map(|it| it.mark().cluster);
        let registration =
            Registration { node: member, stores: true, has_data, cluster, epoch, load, ..Registration::default() };
        let mut report = Report { registration, revision: node.layout.revision, is_quiet: true, ..Report::default() };
        report.registration.cannot_write = node.cannot_write;
        match self.duty(at, &node.layout) {
            Duty::Lead(partition) => {
                report.registration.is_serving = true;
                let followers = self.followers(partition);
                // A mirror counts only once it has caught up with the log, which has the tenure too.
                let has_all =
                    |&at: &usize| (&self.nodes[at].data, &self.nodes[at].tenure) == (&node.data, &node.tenure);
                let mut awaited = partition.mirrors.iter().filter(|mirror| mirror.stage >= Stage::Awaited);
                report.rule_holds = awaited.all(|it| self.is_alive(&it.node) && has_all(&index(&it.node)));
                report.answering = followers.into_iter().map(|mirror| self.nodes[mirror].id).collect();
                report.outgoing = partition.outgoing.as_ref().map(|outgoing| {
                    let target = node.layout.partition(outgoing.to).map(|to| &self.nodes[index(&to.primary)]);
                    match target.is_some_and(|target| target.noted > outgoing.id) {
                        _ if node.sent == Some(outgoing.id) => MoveState::Ready,
                        true => MoveState::Copied,
                        false => MoveState::Copying,
                    }
                });
            }
            Duty::Follow { partition, .. } if self.is_leading(partition) => report.is_linked = true,
            _ => report.registration.log = Some((Term::default(), 0, node.sequence)),
        }
        report
    }

    fn register(&mut self, at: usize) -> Option<Report> {
        let report = (self.nodes[at].is_up && self.nodes[at].has_manager).then(|| self.report(at));
        let registration = report.as_ref().map(|report| &report.registration);
        if self.state.nodes.get(&address(at)) != registration {
            self.commit(Proposal {
                writes: vec![(Key::Node(address(at)), registration.map(State::encode))],
                ..Proposal::default()
            });
        }
        report
    }

    fn manage(&mut self, at: usize, seen: &State, layout: Rc<Layout>) {
        let node = &mut self.nodes[at];
        let (memory, is_managed) = (node.memory(), node.is_up && node.has_manager);
        // A doubt is checked against etcd itself.
        let is_doubted = seen.doubt(&memory).is_some() && !self.is_credulous;
        node.doubt = self.state.doubt(&memory).filter(|_| is_doubted);
        if is_managed && node.doubt == Some(Doubt::LeftOut) {
            node.layout = Rc::default();
        } else if is_managed && !is_doubted && layout.revision != 0 && memory.accepts(&layout, Some(&memory)) {
            if let Duty::Lead(partition) | Duty::Follow { partition, .. } = layout.duty(&address(at), node.id) {
                node.epoch = partition.epoch;
            }
            let name = (node.layout.mark(), layout.mark());
            self.layout_bytes += *self.change_bytes.entry(name).or_insert_with(|| {
                let json = serde_json::to_vec(&layout.change_since(&node.layout)).unwrap();
                assert_eq!(node.layout.changed(serde_json::from_slice(&json).unwrap()).as_ref(), Some(&*layout));
                json.len()
            });
            node.layout = layout;
        }
        let Some(report) = self.register(at) else { return };
        if self.nodes[at].doubt == Some(Doubt::OlderRecords) {
            return self.state.report_rollback(&address(at), &memory).into_iter().for_each(|it| self.commit(it));
        }
        // A manager's view never goes back.
        let current;
        let seen = if seen.layout_revision() < report.revision {
            current = self.state.clone();
            &current
        } else {
            seen
        };
        let reconciler = &mut self.nodes[at].reconciler;
        let proposal = reconciler.decide(self.now, seen, &report);
        let planned = || cluster::rebalance(seen, &self.survey, reconciler.due()?).ok().map(|(.., proposal)| proposal);
        let is_current = |it: &Proposal| it.keys().all(|key| self.state.revision_of(key) == seen.revision_of(key));
        let is_unchanged = |proposal: &Proposal| is_current(proposal) && seen.rollback == self.state.rollback;
        if let Some(proposal) = proposal.or_else(planned).filter(is_unchanged) {
            self.commit(self.state.sign(proposal, self.nodes[at].writer));
        }
    }
}
