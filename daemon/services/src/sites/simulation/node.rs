//! One partition's primary: the real core, view, database and site, on a clock and in turns that the test gives it.

use std::path::PathBuf;
use std::time::Duration;

use nmdb_backend::cache::Policy;
use nmdb_backend::database::{Database, Settings};
use nmdb_backend::store::STORES;
use nmdb_backend::{Sequence, Slot, StoredKey, Watermarks};
use nmdb_base::Now;
use nmdb_core::{BucketSettings, Budget, Core, CoreSettings, Halt, Pace, Part, SlotPermit, SlotState, Values, Walk};
use nmdb_disk::Worker;
use nmdb_mirror::cluster::Slots;
use nmdb_transport::{Level, Scope};
use nmdb_view::{Engine, Origin, View};

use super::network::{Place, Port, Wires};
use crate::sites::site::{Authority, ClusterSite, Site};

pub const BUCKET: &str = "default";

pub struct Node {
    pub engine: Engine,
    pub site: Site,
    worker: Worker,
    pub directory: PathBuf,
    pub slots: Slots,
    /// How far the partition's mirror has got. A failover loses the rest.
    pub at_mirror: Sequence,
    pub skew_ms: i64,
}

impl Node {
    /// Its cache is so small that most keys must be loaded.
    pub fn start(directory: PathBuf, now: Now, skew_ms: i64) -> Self {
        let kind = STORES.last().unwrap();
        let budget = Budget::new(16 << 20, 64 << 10, Some(kind));
        let (store_memory_bytes, pending_bytes_max, journal_bytes_max) = (budget.store, 256 << 10, 1 << 20);
        let settings = Settings {
            kind,
            store_memory_bytes,
            pending_bytes_max,
            journal_bytes_max,
            disk_bytes_max: None,
            has_quota: false,
        };
        let (disk, worker) = nmdb_disk::open(Database::open(&directory, settings).unwrap(), budget.queue).unwrap();
        let (name, durability, eviction) = (BUCKET.into(), Level::Async, Policy::Lru);
        let buckets = vec![BucketSettings {
            name,
            durability,
            share: 1.0,
            eviction,
            evicts_stored: false,
            idle_s: None,
            has_source: false,
        }];
        let (write_timeout, lease_clock) = (Duration::MAX, Duration::default);
        let settings = CoreSettings { budget, buckets, cache_items_max: 64, write_timeout, lease_clock };
        let mut core = Core::new(settings, Some(disk), skewed(now, skew_ms)).unwrap();
        core.open_epoch(core.catalog().epochs().len() as u64 + 1, None);
        core.retain_journal(false);
        let (site, engine) = (Site::new(Authority::Cluster(ClusterSite::default())), Engine::new(core));
        let mut node =
            Self { engine, site, worker, directory, slots: Slots::default(), at_mirror: Sequence(0), skew_ms };
        node.tell_mirror();
        node
    }

    pub fn assign(&mut self, cluster: ClusterSite) {
        self.slots = cluster.slots.clone().unwrap();
        let state = |slot| if self.slots.contains(slot) { SlotState::Served } else { SlotState::Elsewhere };
        let permit = |slot| SlotPermit { state: state(slot), is_mirrored: false };
        self.engine.core.admission_mut().set_slots(permit, false, false, String::new());
        self.site.hear_cluster(cluster);
    }

    /// The mirror gets all that there is.
    pub fn tell_mirror(&mut self) {
        self.at_mirror = self.engine.core.sequence();
        self.engine.core.set_mirrored(Some(Watermarks::all(self.at_mirror)));
        self.work_disk();
    }

    pub fn work_disk(&mut self) {
        let core = &mut self.engine.core;
        core.flush(true);
        while self.worker.step(core.now()).unwrap() || self.worker.has_side_work() {
            std::thread::yield_now();
        }
        core.hear_disk().unwrap();
        core.take_woken().into_iter().for_each(|ticket| self.site.wake(ticket));
    }

    pub fn begin_turn(&mut self, now: Now, wires: &mut Wires, place: Place) {
        self.engine.core.begin_turn(skewed(now, self.skew_ms));
        self.site.refresh(&mut self.engine.core, &mut Port(wires, place));
    }

    pub fn end_turn(&mut self, wires: &mut Wires, place: Place) {
        let (now, incoming) = (self.engine.core.now().instant, wires.incoming.extract_if(.., |(to, _)| *to == place));
        for (_, link) in incoming.collect::<Vec<_>>() {
            self.site.accept(link, String::new(), now, &mut Port(wires, place));
        }
        self.site.serve(&mut self.engine, &mut Port(wires, place));
        self.engine.core.flush(false);
    }

    /// Takes a client's command to its end.
    pub fn run<T>(&mut self, database: u8, command: impl Fn(&mut View<'_>) -> Result<T, Halt>) -> T {
        let mut ticket = None;
        for _ in 0..1000 {
            let before = self.engine.core.sequence();
            let mut view = self.engine.view(&mut ticket, Origin::local(0, database, Scope::Async));
            match command(&mut view).inspect(|_| _ = view.commit()) {
                Ok(result) => {
                    let core = &mut self.engine.core;
                    assert!(
                        core.sequence() == before || core.noted_site_clock() >= core.site_clock(),
                        "a mirror could take over with a slow clock"
                    );
                    core.release(&mut ticket);
                    return result;
                }
                Err(Halt::Park) => self.work_disk(),
                Err(Halt::Stall) => self.tell_mirror(),
                Err(halt) => panic!("{halt:?}"),
            }
        }
        panic!("a command does not end");
    }

    /// The stored records of these slots: each with its keyspace's number and its key, and encoded.
    pub fn records(&mut self, slots: &Slots) -> Vec<(u8, Vec<u8>, Vec<u8>)> {
        let mut all = Vec::new();
        for (number, keyspace) in self.engine.core.catalog().keyspaces().map(|(_, it, id)| (it, id)).collect::<Vec<_>>()
        {
            let part = Part::stored_from(StoredKey::start_of(keyspace));
            let mut walk = Walk::new([part], Pace { records: 4096, bytes: 1 << 20 }, Values::Decompressed);
            while !walk.is_done() {
                let step = walk.advance(&mut self.engine.core, |it| {
                    all.extend(slots.contains(Slot::of(it.key)).then(|| (number, it.key.into(), it.record.to_vec())));
                });
                step.unwrap();
                self.work_disk();
            }
        }
        all
    }
}

fn skewed(now: Now, skew_ms: i64) -> Now {
    Now { unix_ms: now.unix_ms.saturating_add_signed(skew_ms), ..now }
}
