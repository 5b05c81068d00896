//! Three sites of one to three partitions, and what happens to them.

use std::time::{Duration, Instant};

use nmdb_backend::{Catalog, Change, Record, Slot};
use nmdb_base::Now;
use nmdb_mirror::cluster::Slots;
use nmdb_mirror::sites::{Mode, SiteOptions, SiteSettings};
use nmdb_transport::Level;
use tempfile::TempDir;

use super::network::{Place, Wires, address};
use super::node::{BUCKET, Node};
use crate::sites::message::NodeAddress;
use crate::sites::{ClusterSite, carry, take_carried};

pub const SITES: usize = 3;
const START_MS: u64 = 1_800_000_000_000;
/// Each clock is off by up to this.
const SKEW_MS: i64 = 20_000;

pub struct World {
    pub random: fastrand::Rng,
    pub wires: Wires,
    pub sites: [Vec<Node>; SITES],
    /// The sites from this index on are standbys.
    pub writers: usize,
    start: Instant,
    _directory: TempDir,
}

impl World {
    pub fn new(seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        // A sync costs nothing in memory.
        let directory = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let now = Now { instant: Instant::now(), unix_ms: START_MS };
        let sites = std::array::from_fn(|site| {
            let node =
                |index| Node::start(directory.path().join(address((site, index))), now, random.i64(-SKEW_MS..SKEW_MS));
            (0..[1, 2, 3][(site + seed as usize % SITES) % SITES]).map(node).collect()
        });
        let (wires, writers) = (Wires::new(random.fork()), [1, 2, 3, 3, 3][random.usize(..5)]);
        let mut world = Self { random, wires, sites, writers, start: now.instant, _directory: directory };
        world.places().into_iter().for_each(|it| world.assign(it, Slots::share(it.1, world.sites[it.0].len())));
        world
    }

    pub fn places(&self) -> Vec<Place> {
        (0..SITES).flat_map(|site| (0..self.sites[site].len()).map(move |index| (site, index))).collect()
    }

    pub fn node(&mut self, (site, index): Place) -> &mut Node {
        &mut self.sites[site][index]
    }

    pub fn owner(&self, site: usize, key: &str) -> Place {
        (site, self.sites[site].iter().position(|node| node.slots.contains(Slot::of(key.as_bytes()))).unwrap())
    }

    fn now(&self) -> Now {
        Now { instant: self.start + Duration::from_millis(self.wires.now_ms), unix_ms: START_MS + self.wires.now_ms }
    }

    fn assign(&mut self, place @ (site, _): Place, slots: Slots) {
        let follows = (0..self.writers).filter(|&other| other != site).map(|other| address((other, 0))).collect();
        let mode = if site < self.writers { Mode::Active } else { Mode::Standby };
        let options = SiteOptions { name: format!("site{site}"), mode, follows, ..SiteOptions::default() };
        let settings = Some(SiteSettings { options, id: (site as u32 + 1) << 28, ..SiteSettings::default() });
        let nodes =
            (0..self.sites[site].len()).map(|index| NodeAddress { tcp: address((site, index)), tls: None }).collect();
        self.node(place).assign(ClusterSite { settings, slots: Some(slots), partition: place.1 as u32, nodes });
    }

    /// Every node has a turn, in which `clients` do something.
    pub fn turn(&mut self, clients: impl FnOnce(&mut Self)) {
        self.wires.now_ms += self.random.u64(1..100);
        let (now, places) = (self.now(), self.places());
        places.iter().for_each(|&place| self.sites[place.0][place.1].begin_turn(now, &mut self.wires, place));
        clients(self);
        for place in places {
            let node = &mut self.sites[place.0][place.1];
            node.end_turn(&mut self.wires, place);
            match self.random.u8(..8) {
                0 => {}
                1..4 => node.work_disk(),
                _ => node.tell_mirror(),
            }
        }
    }

    /// The node starts again with another clock. After a failover its log ends where its mirror's did.
    pub fn kill(&mut self, place: Place, fails_over: bool) {
        let mut old = self.sites[place.0].remove(place.1);
        if fails_over {
            old.engine.core.cut(old.at_mirror);
            old.work_disk();
            assert_eq!(old.engine.core.sequence(), old.at_mirror);
        }
        let (directory, slots) = (old.directory.clone(), old.slots.clone());
        drop(old);
        self.wires.close_all(place);
        let node = Node::start(directory, self.now(), self.random.i64(-SKEW_MS..SKEW_MS));
        self.sites[place.0].insert(place.1, node);
        self.assign(place, slots);
    }

    /// Logs on both sides what a real move does.
    pub fn move_slots(&mut self, from: Place, to: Place) {
        let (first, length) = (self.random.u16(..Slot::COUNT as u16), self.random.u16(1..6000));
        let source = self.node(from);
        let slots: Slots = source.slots.iter().filter(|slot| (first..first + length).contains(&slot.0)).collect();
        let (records, left, mut carried) = (source.records(&slots), source.slots.without(&slots), Vec::new());
        carry(&source.engine.core, &mut carried);
        let floor = source.engine.core.catalog().highest_version();
        for (place, is_target) in [(to, true), (from, false)] {
            let node = self.node(place);
            let core = &mut node.engine.core;
            for (number, key, record) in &records {
                if core.bucket(0).keyspace(*number).is_none() {
                    let id = core.catalog().unused_keyspace();
                    core.write(&[Change::Keyspace { bucket: BUCKET, number: *number, id }], Level::Async);
                }
                let (keyspace, record) = (core.bucket(0).keyspace(*number).unwrap(), Record::decode(record));
                core.write(&[Change::Stored { keyspace, key, record: record.filter(|_| is_target) }], Level::Async);
            }
            if is_target {
                take_carried(core, &carried, &slots, node.slots.is_empty());
                assert!(core.noted_site_clock() >= core.site_clock(), "a restart would set the clock back");
                core.write(
                    &[Change::Note { name: Catalog::VERSION_NOTE, value: Some(&floor.to_le_bytes()) }],
                    Level::Sync,
                );
            }
            node.tell_mirror();
            let owned = if is_target { node.slots.union(&slots) } else { left.clone() };
            self.assign(place, owned);
        }
    }
}
