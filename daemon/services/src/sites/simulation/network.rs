//! Streams between the simulated nodes, which are delayed and can be cut.

use std::collections::{BTreeMap, VecDeque};

use crate::sites::channel::{LinkId, Network};

/// A site's index, and that of its partition.
pub type Place = (usize, usize);

pub fn address((site, partition): Place) -> String {
    format!("{site}:{partition}")
}

/// The two ends of a stream have the ids 2n and 2n + 1.
struct End {
    owner: Place,
    /// Frames on their way here, each with the time at which it comes.
    frames: VecDeque<(u64, u8, Vec<u8>)>,
}

pub struct Wires {
    pub now_ms: u64,
    pub random: fastrand::Rng,
    /// Pairs of sites that cannot reach each other, the lower first.
    pub cuts: Vec<[usize; 2]>,
    /// New streams, for the nodes to take.
    pub incoming: Vec<(Place, LinkId)>,
    ends: BTreeMap<u64, End>,
    next_id: u64,
}

impl Wires {
    pub fn new(random: fastrand::Rng) -> Self {
        Self { now_ms: 0, random, cuts: Vec::new(), incoming: Vec::new(), ends: BTreeMap::new(), next_id: 0 }
    }

    /// A node has died. What it has sent may still come.
    pub fn close_all(&mut self, place: Place) {
        self.ends.retain(|_, end| end.owner != place);
        self.incoming.retain(|(to, _)| *to != place);
    }

    fn is_cut(&self, one: Place, other: Place) -> bool {
        self.cuts.contains(&[one.0.min(other.0), one.0.max(other.0)])
    }
}

/// The network as one node has it.
pub struct Port<'a>(pub &'a mut Wires, pub Place);

impl Network for Port<'_> {
    fn connect(&mut self, address: &str) -> Option<Result<LinkId, String>> {
        let (Self(wires, from), (site, partition)) = (self, address.split_once(':').unwrap());
        let (to, id) = ((site.parse().unwrap(), partition.parse().unwrap()), wires.next_id);
        if wires.is_cut(*from, to) {
            return Some(Err("it is cut".into()));
        }
        wires.ends.extend([(id, *from), (id + 1, to)].map(|(id, owner)| (id, End { owner, frames: VecDeque::new() })));
        wires.incoming.push((to, LinkId(id + 1)));
        wires.next_id += 2;
        Some(Ok(LinkId(id)))
    }

    fn send(&mut self, link: LinkId, kind: u8, payload: &[u8]) {
        let is_lost = self.0.random.u8(..30) == 0;
        let at_ms = self.0.now_ms + self.0.random.u64(..if is_lost { 2000 } else { 60 });
        self.0.ends.entry(link.0 ^ 1).and_modify(|end| end.frames.push_back((at_ms, kind, payload.into())));
    }

    /// A cut holds frames back, so a short one only delays them.
    fn receive(&mut self, link: LinkId) -> Result<Option<(u8, Vec<u8>)>, String> {
        let (other, now_ms) = (self.0.ends.get(&(link.0 ^ 1)).map(|end| end.owner), self.0.now_ms);
        if other.is_some_and(|other| self.0.is_cut(self.1, other)) {
            return Ok(None);
        }
        let frames = &mut self.0.ends.get_mut(&link.0).expect("the link is open").frames;
        if frames.is_empty() && other.is_none() {
            return Err("it has ended".into());
        }
        Ok(frames.pop_front_if(|(at_ms, ..)| *at_ms <= now_ms).map(|(_, kind, payload)| (kind, payload)))
    }

    fn queued(&mut self, link: LinkId) -> (usize, usize) {
        let frames = self.0.ends.get(&(link.0 ^ 1)).into_iter().flat_map(|end| &end.frames);
        (frames.map(|(.., payload)| payload.len()).sum(), 0)
    }

    fn close(&mut self, link: LinkId) {
        self.0.ends.remove(&link.0);
    }
}
