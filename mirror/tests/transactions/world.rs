//! Real participants and attempts, with messages that are late or lost, and logs that are synced late or never.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use nmdb_mirror::transactions::{Attempt, Event, Id, Link, Message, Participant};

use crate::client::{ACCOUNTS, Client, Outcomes};
use crate::server::{Flaw, Primary};

const PARTITIONS: usize = 3;
const CLIENTS: usize = 3;
const TICK: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// The successor has any part of what was not acknowledged.
    Kill,
    /// It has none of that.
    PowerCut,
    /// The old primary goes on without its lease, and nobody is told.
    Failover,
    CutLink,
    MoveSlot,
    KillClient,
}

pub const FAULTS: [Fault; 6] =
    [Fault::Kill, Fault::PowerCut, Fault::Failover, Fault::CutLink, Fault::MoveSlot, Fault::KillClient];

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Node {
    Server(usize),
    Client(usize),
}

#[derive(Default)]
struct Server {
    primary: Primary,
    participant: Participant,
    is_dead: bool,
}

struct Connection {
    ends: [Node; 2],
    /// Towards each end.
    queues: [VecDeque<Message>; 2],
}

pub struct World {
    /// Every primary that there has been, and the index of each partition's present one.
    servers: Vec<Server>,
    leaders: [usize; PARTITIONS],
    clients: Vec<Client>,
    connections: BTreeMap<Link, Connection>,
    made: u64,
    outcomes: Outcomes,
    now: Duration,
    random: fastrand::Rng,
    flaw: Option<Flaw>,
    is_quiet: bool,
    /// A fault, and how many messages are delivered before it.
    pub planned: Option<(Fault, usize)>,
}

impl World {
    pub fn new(seed: u64, flaw: Option<Flaw>) -> Self {
        let server = |partition| {
            let slots = (0..ACCOUNTS).filter(|slot| usize::from(*slot) % PARTITIONS == partition).collect();
            Server { primary: Primary { slots, flaw, ..Primary::default() }, ..Server::default() }
        };
        Self {
            servers: (0..PARTITIONS).map(server).collect(),
            leaders: std::array::from_fn(|partition| partition),
            clients: (0..CLIENTS).map(|_| Client::default()).collect(),
            connections: BTreeMap::new(),
            made: 0,
            outcomes: Outcomes::new(),
            now: Duration::ZERO,
            random: fastrand::Rng::with_seed(seed),
            flaw,
            is_quiet: false,
            planned: None,
        }
    }

    fn owner(&self, slot: u16) -> usize {
        self.leaders.into_iter().find(|leader| self.servers[*leader].primary.slots.contains(&slot)).unwrap()
    }

    fn link(&mut self, from: Node, slot: u16) -> Link {
        let ends = [from, Node::Server(self.owner(slot))];
        let known = self.connections.iter().find(|(_, connection)| connection.ends == ends).map(|(link, _)| *link);
        known.unwrap_or_else(|| {
            self.made += 1;
            self.connections.insert(Link(self.made), Connection { ends, queues: Default::default() });
            Link(self.made)
        })
    }

    fn send(&mut self, from: Node, link: Link, message: Message) {
        let connection = self.connections.get_mut(&link);
        connection.into_iter().for_each(|it| it.queues[usize::from(it.ends[0] == from)].push_back(message.clone()));
    }

    fn with_attempt(&mut self, at: usize, act: impl FnOnce(&mut Attempt, Id) -> Option<Event>) -> Result<(), String> {
        let client = &mut self.clients[at];
        let Some(event) = client.attempt.as_mut().zip(client.id).map(|(attempt, id)| act(attempt, id)) else {
            return Ok(());
        };
        let has_ended = event.map_or(Ok(false), |event| client.follow(event, self.now, &mut self.outcomes))?;
        let outbox = std::mem::take(&mut client.attempt.as_mut().unwrap().outbox);
        client.attempt.take_if(|_| has_ended);
        outbox.into_iter().for_each(|(link, message)| self.send(Node::Client(at), link, message));
        Ok(())
    }

    fn close(&mut self, is_cut: impl Fn(Link, &Connection) -> bool) -> Result<(), String> {
        let now = self.now;
        for (link, connection) in self.connections.extract_if(.., |link, it| is_cut(*link, it)).collect::<Vec<_>>() {
            for end in connection.ends {
                match end {
                    Node::Client(at) => self.with_attempt(at, |attempt, _| attempt.lose(link, now))?,
                    // A server may not notice.
                    Node::Server(_) if self.random.bool() => {}
                    Node::Server(at) => {
                        let Server { primary, participant, .. } = &mut self.servers[at];
                        participant.lose(primary, link);
                    }
                }
            }
        }
        Ok(())
    }

    pub fn inflict(&mut self, fault: Fault) -> Result<(), String> {
        let (partition, link) =
            (self.random.usize(..PARTITIONS), self.random.choice(self.connections.keys().copied().collect::<Vec<_>>()));
        let leader = self.leaders[partition];
        let old = &mut self.servers[leader];
        let kept = match fault {
            Fault::CutLink => return self.close(|other, _| Some(other) == link),
            Fault::KillClient => {
                (self.clients[partition].attempt, self.clients[partition].id) = (None, None);
                return self.close(|_, it| it.ends[0] == Node::Client(partition));
            }
            Fault::MoveSlot => {
                old.primary.leaving =
                    old.primary.leaving.or(self.random.choice(old.primary.slots.iter().copied().collect::<Vec<_>>()));
                return Ok(());
            }
            Fault::PowerCut => 0,
            Fault::Kill | Fault::Failover => self.random.usize(..=old.primary.log.unsynced.len()),
        };
        let (log, slots) = (old.primary.log.cut(kept), std::mem::take(&mut old.primary.slots));
        let mut new = Server {
            primary: Primary { log, slots, flaw: self.flaw, now: self.now, ..Primary::default() },
            ..Server::default()
        };
        let data = new.primary.log.data.clone();
        for (id, intent) in data.intents.into_iter().filter(|_| self.flaw != Some(Flaw::ForgetsIntents)) {
            new.participant.recover_intent(&mut new.primary, id, intent);
        }
        for (id, (slot, prepared)) in data.decisions.into_iter().filter(|_| self.flaw != Some(Flaw::ForgetsDecisions)) {
            new.participant.recover_decision(id, slot, prepared);
        }
        let is_dead = !matches!(fault, Fault::Failover);
        (old.is_dead, old.primary.leaving) = (is_dead, None);
        self.leaders[partition] = self.servers.len();
        self.servers.push(new);
        self.close(|_, it| is_dead && it.ends.contains(&Node::Server(leader)))
    }

    pub fn tick(&mut self) -> Result<(), String> {
        self.now += TICK;
        let now = self.now;
        for at in 0..CLIENTS {
            if self.clients[at].attempt.is_none() && !self.is_quiet {
                let count = if self.random.u8(..4) == 0 { ACCOUNTS.into() } else { 2 };
                self.made += 1;
                let id = Id { born_ms: now.as_millis() as u64, nonce: self.made, attempt: 0 };
                let (fresh, mut client) =
                    ((id, self.random.choose_multiple(0..ACCOUNTS, count)), std::mem::take(&mut self.clients[at]));
                client.begin(fresh, now, |slot| self.link(Node::Client(at), slot));
                self.clients[at] = client;
            }
            // The daemon's own time limit ends a wait for a primary that is deposed.
            let is_overdue = |id: Id| now.as_millis() as u64 > id.born_ms + 5000 * u64::from(id.attempt + 1);
            self.with_attempt(
                at,
                |attempt, id| if is_overdue(id) { Some(attempt.give_up()) } else { attempt.tick(now) },
            )?;
        }
        for (link, end) in self.connections.keys().flat_map(|link| [(*link, 0), (*link, 1)]).collect::<Vec<_>>() {
            while self.random.u8(..3) > 0 && self.deliver(link, end)? {}
        }
        (0..self.servers.len()).for_each(|at| self.serve(at));
        Ok(())
    }

    fn deliver(&mut self, link: Link, end: usize) -> Result<bool, String> {
        let Some(connection) = self.connections.get_mut(&link) else { return Ok(false) };
        let (Some(message), to, now) = (connection.queues[end].pop_front(), connection.ends[end], self.now) else {
            return Ok(false);
        };
        match to {
            Node::Client(at) => self.with_attempt(at, |attempt, id| {
                (id == message.id).then(|| attempt.hear(link, message.body, now)).flatten()
            })?,
            Node::Server(at) => {
                let Server { primary, participant, .. } = &mut self.servers[at];
                participant.receive(primary, link, message);
            }
        }
        match self.planned.take() {
            Some((fault, 0)) => self.inflict(fault)?,
            planned => self.planned = planned.map(|(fault, later)| (fault, later - 1)),
        }
        Ok(true)
    }

    fn serve(&mut self, at: usize) {
        let Server { primary, participant, is_dead: false } = &mut self.servers[at] else { return };
        primary.now = self.now;
        participant.advance(primary);
        if self.leaders.contains(&at) {
            primary.log.sync(self.random.usize(..=primary.log.unsynced.len()));
            self.transfer_inside(at);
            self.move_slot(at);
        }
        let primary = &mut self.servers[at].primary;
        let (replies, questions) = (std::mem::take(&mut primary.replies), std::mem::take(&mut primary.questions));
        replies.into_iter().for_each(|(link, message)| self.send(Node::Server(at), link, message));
        for (slot, message) in questions {
            let link = self.link(Node::Server(at), slot);
            self.send(Node::Server(at), link, message);
        }
    }

    /// An ordinary command, which only looks at the locks.
    fn transfer_inside(&mut self, at: usize) {
        let primary = &mut self.servers[at].primary;
        let is_free = |slot: &&u16| !primary.locks.contains_key(slot) || self.flaw == Some(Flaw::WritesPastLocks);
        let free = primary.slots.iter().filter(is_free).filter(|slot| primary.leaving != Some(**slot)).copied();
        if let ([from, to, ..], 0, false) = (&free.collect::<Vec<_>>()[..], self.random.u8(..8), self.is_quiet) {
            self.made += 1;
            self.outcomes.insert(self.made * 1000, None);
            primary.log.write(|data| {
                for (slot, amount) in [(from, -1), (to, 1)] {
                    data.accounts.entry(*slot).or_default().insert(self.made * 1000, amount);
                }
            });
        }
    }

    fn move_slot(&mut self, at: usize) {
        let Server { primary, participant, .. } = &mut self.servers[at];
        let Some(slot) = primary.leaving else { return };
        primary.is_frozen |=
            self.flaw == Some(Flaw::MovesLockedSlots) || participant.vacate(primary, |other| other == slot);
        if primary.is_frozen && primary.log.unsynced.is_empty() {
            let account = primary.log.data.accounts.get(&slot).cloned().unwrap_or_default();
            (primary.leaving, primary.is_frozen) = (None, false);
            primary.slots.remove(&slot);
            let target = &mut self.servers[self.leaders[self.random.usize(..PARTITIONS)]].primary;
            target.log.write(|data| drop(data.accounts.insert(slot, account)));
            target.log.sync(target.log.unsynced.len());
            target.slots.insert(slot);
        }
    }

    pub fn transfers(&self) -> usize {
        self.clients.iter().map(|client| client.transfers).sum()
    }

    pub fn least_transfers(&self) -> usize {
        self.clients.iter().map(|client| client.transfers).min().unwrap()
    }

    /// Lets all that has begun end, and checks what has come of it.
    pub fn finish(mut self) -> Result<(), String> {
        self.is_quiet = true;
        let is_clear = |world: &Self, leader: usize| {
            let Server { primary, participant, .. } = &world.servers[leader];
            participant.is_idle() && primary.locks.is_empty() && primary.leaving.is_none()
        };
        let limit = self.now + Duration::from_secs(60);
        while self.clients.iter().any(|it| it.attempt.is_some()) || !self.leaders.iter().all(|at| is_clear(&self, *at))
        {
            if self.now > limit {
                return Err("a lock or a decision stays".into());
            }
            self.tick()?;
        }
        let mut halves = BTreeMap::<u64, usize>::new();
        for slot in 0..ACCOUNTS {
            let account = self.servers[self.owner(slot)].primary.log.data.accounts.get(&slot);
            account.into_iter().flatten().for_each(|(transfer, _)| *halves.entry(*transfer).or_default() += 1);
        }
        self.outcomes.iter().try_for_each(|(transfer, outcome)| match (halves.get(transfer), outcome) {
            (Some(2), None | Some(true)) | (None, None | Some(false)) => Ok(()),
            (halves, _) => Err(format!("transfer {transfer} has ended as {outcome:?}, and is in {halves:?} accounts")),
        })
    }
}
