//! Streams that keep order but stall in a partition, and datagrams that are lost, repeated and reordered.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use nmdb_mirror::replication::{LinkId, Message};

pub const SERVERS_MAX: usize = 4;

pub enum Arrival {
    Opened,
    Frame(Vec<u8>),
    Closed,
}

/// One direction of a stream. Its two ends have the link ids `2n` and `2n + 1`.
struct Pipe {
    from: usize,
    to: usize,
    queue: VecDeque<(Duration, Arrival)>,
}

pub struct Network {
    pub random: fastrand::Rng,
    pub now: Duration,
    /// Whether nothing gets from one server to another.
    pub blocked: [[bool; SERVERS_MAX]; SERVERS_MAX],
    pub datagram_loss: f32,
    /// By the link id at the receiving end. A pipe goes when that end closes.
    pipes: BTreeMap<LinkId, Pipe>,
    datagrams: Vec<(Duration, usize, Vec<u8>)>,
    links_made: u64,
}

impl Network {
    pub fn new(mut random: fastrand::Rng) -> Self {
        Self {
            datagram_loss: random.f32() / 3.0,
            random,
            now: Duration::from_secs(1),
            blocked: Default::default(),
            pipes: BTreeMap::new(),
            datagrams: Vec::new(),
            links_made: 0,
        }
    }

    pub fn connect(&mut self, from: usize, to: usize) -> LinkId {
        self.links_made += 1;
        let (near, far) = (LinkId(2 * self.links_made), LinkId(2 * self.links_made + 1));
        self.pipes.insert(near, Pipe { from: to, to: from, queue: VecDeque::new() });
        self.pipes.insert(far, Pipe { from, to, queue: VecDeque::new() });
        self.push(near, Arrival::Opened);
        near
    }

    pub fn send(&mut self, link: LinkId, message: &Message<'_>) {
        self.push(link, Arrival::Frame(frame(message)));
    }

    pub fn close(&mut self, link: LinkId) {
        self.pipes.remove(&link);
        self.push(link, Arrival::Closed);
    }

    /// Ends a server's links. Its peers are told unless its host went down with it.
    pub fn unplug(&mut self, server: usize, peers_are_told: bool) {
        let links: Vec<_> = self.pipes.extract_if(.., |_, pipe| pipe.to == server).map(|(link, _)| link).collect();
        links.into_iter().filter(|_| peers_are_told).for_each(|link| self.push(link, Arrival::Closed));
    }

    pub fn multicast(&mut self, from: usize, message: &Message<'_>) {
        for to in (0..SERVERS_MAX).filter(|&to| to != from && !self.blocked[from][to]) {
            let copies = if self.random.f32() < self.datagram_loss { 0 } else { 1 + self.random.u8(..10) / 9 };
            for _ in 0..copies {
                let due = self.now + Duration::from_millis(self.random.u64(..60));
                self.datagrams.push((due, to, frame(message)));
            }
        }
    }

    pub fn next_arrival(&mut self, server: usize) -> Option<(LinkId, Arrival)> {
        let mut open = self.pipes.iter_mut().filter(|(_, pipe)| pipe.to == server && !self.blocked[pipe.from][server]);
        open.find_map(|(link, pipe)| Some((*link, pipe.queue.pop_front_if(|(due, _)| *due <= self.now)?.1)))
    }

    pub fn next_datagram(&mut self, server: usize) -> Option<Vec<u8>> {
        self.datagrams.retain(|(due, ..)| *due + Duration::from_secs(1) > self.now);
        let index = self.datagrams.iter().position(|(due, to, _)| *to == server && *due <= self.now)?;
        Some(self.datagrams.swap_remove(index).2)
    }

    fn push(&mut self, from_link: LinkId, arrival: Arrival) {
        let due = self.now + Duration::from_millis(self.random.u64(..30));
        if let Some(pipe) = self.pipes.get_mut(&LinkId(from_link.0 ^ 1)) {
            pipe.queue.push_back((due, arrival));
        }
    }
}

fn frame(message: &Message<'_>) -> Vec<u8> {
    let mut frame = Vec::new();
    message.encode(&mut frame);
    frame
}
