//! Real reconcilers on a simulated etcd, with daemons reduced to what they hold.
//!
//! A daemon holds a count of writes for each slot. A primary's write reaches every mirror that its layout
//! makes it wait for, or does not happen. Managers act on states of any age.

use std::rc::Rc;
use std::time::Duration;

use nmdb_backend::Slot;
use nmdb_mirror::cluster::{self, Duty, Key, Layout, Member, MoveState, Partition, Plan, Proposal, Reason, Usage};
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
    data: Data,
    /// The length of its log.
    sequence: u64,
    layout: Rc<Layout>,
    /// The move whose slots it has frozen and sent.
    sent: Option<u64>,
    reconciler: Reconciler,
    pub load: Usage,
}

pub struct World {
    pub state: State,
    pub nodes: Vec<Node>,
    pub survey: Survey,
    pub events: Vec<String>,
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

fn index(node: &Member) -> usize {
    node.address["node-".len()..].parse().unwrap()
}

impl World {
    pub fn create(seed: u64, nodes: usize, mirrors: usize) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let load = |slot| (slot, SlotLoad { bytes: random.u64(1..200_000), keys: 100, heat: random.u64(..20) });
        let (survey, acknowledged) = ((0..Slot::COUNT as u16).map(load).collect(), vec![0; Slot::COUNT / SAMPLE]);
        let (state, events, now, old) = Default::default();
        let mut world = Self { state, nodes: Vec::new(), survey, events, revision: 0, acknowledged, now, random, old };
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
            self.nodes.push(Node { id, is_up: true, has_manager: true, data, load, ..Node::default() });
            self.register(self.nodes.len() - 1);
        }
    }

    pub fn operate(&mut self, propose: impl FnOnce(&State) -> Result<Proposal, Rejected>) {
        let proposal = propose(&self.state).unwrap();
        self.commit(proposal);
    }

    pub fn rebalance(&mut self, reason: Reason) -> Plan {
        let (_, plan, proposal) = cluster::rebalance(&self.state, &self.survey, reason).unwrap();
        self.commit(proposal);
        self.settle();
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
            let node = &mut self.nodes[at];
            match self.random.u8(..12) {
                0 => node.is_up = false,
                1 => (node.has_manager, node.reconciler) = (false, Reconciler::default()),
                2 if may_wipe => {
                    (node.is_up, node.id.disk, node.sequence) = (false, self.random.u64(..), 0);
                    node.data.fill(0);
                }
                _ => self.revive(at),
            }
        }
    }

    fn revive(&mut self, at: usize) {
        let node = &mut self.nodes[at];
        if !std::mem::replace(&mut node.is_up, true) {
            (node.id.run, node.layout, node.sent) = (self.random.u64(..), Rc::default(), None);
        }
        node.has_manager = true;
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
        let fresh = (Rc::new(self.state.clone()), Rc::new(self.state.layout().unwrap()));
        for at in 0..self.nodes.len() {
            let (state, layout) = if self.random.u8(..8) == 0 { self.old.clone() } else { fresh.clone() };
            self.manage(at, &state, layout);
            self.work(at);
        }
        self.old = fresh;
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

    /// Changes a primary's data if all the mirrors that it waits for follow it.
    fn write(&mut self, partition: &Partition, change: impl FnOnce(&mut Data)) -> bool {
        let (followers, at) = (self.followers(partition), index(&partition.primary));
        let mut awaited = partition.mirrors.iter().filter(|mirror| mirror.stage >= Stage::Awaited);
        if !awaited.all(|mirror| self.is_alive(&mirror.node) && followers.contains(&index(&mirror.node))) {
            return false;
        }
        change(&mut self.nodes[at].data);
        self.nodes[at].sequence = self.now.as_millis() as u64;
        for follower in followers {
            (self.nodes[follower].data, self.nodes[follower].sequence) =
                (self.nodes[at].data.clone(), self.nodes[at].sequence);
        }
        true
    }

    /// A primary, deposed or not, takes a write for each slot that it believes to be its own.
    fn work(&mut self, at: usize) {
        let layout = Rc::clone(&self.nodes[at].layout);
        let Duty::Lead(partition) = self.duty(at, &layout) else { return };
        let closing = partition.outgoing.as_ref().filter(|outgoing| outgoing.is_closing);
        let samples = |slots: &cluster::Slots| -> Vec<_> {
            (0..Slot::COUNT / SAMPLE).filter(|sample| slots.contains(Slot((sample * SAMPLE) as u16))).collect()
        };
        let served = samples(&closing.map_or(partition.slots.clone(), |it| partition.slots.without(&it.slots)));
        if !self.write(partition, |data| served.iter().for_each(|&sample| data[sample] += 1)) {
            return;
        }
        for sample in served {
            self.acknowledged[sample] += 1;
            assert_eq!(self.nodes[at].data[sample], self.acknowledged[sample], "{} has lost a write", address(at));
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
        let registration = Registration { node: member, stores: true, load: node.load, ..Registration::default() };
        let mut report = Report { registration, revision: node.layout.revision, is_quiet: true, ..Report::default() };
        match self.duty(at, &node.layout) {
            Duty::Lead(partition) => {
                (report.registration.is_serving, report.registration.epoch) = (true, partition.epoch);
                let followers = self.followers(partition);
                let has_all = |mirror: &usize| self.nodes[*mirror].data == node.data;
                let mut awaited = partition.mirrors.iter().filter(|mirror| mirror.stage >= Stage::Awaited);
                report.rule_holds = awaited.all(|it| self.is_alive(&it.node) && has_all(&index(&it.node)));
                report.answering = followers.into_iter().map(|mirror| self.nodes[mirror].id).collect();
                let state = |id| if node.sent == Some(id) { MoveState::Ready } else { MoveState::Copied };
                report.outgoing = partition.outgoing.as_ref().map(|outgoing| state(outgoing.id));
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
        if node.is_up && node.has_manager && layout.revision > node.layout.revision {
            node.layout = layout;
        }
        let Some(report) = self.register(at) else { return };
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
        if let Some(proposal) = proposal.or_else(planned).filter(is_current) {
            self.commit(proposal);
        }
    }
}
