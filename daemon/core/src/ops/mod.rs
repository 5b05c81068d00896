//! The [`Core`], with one file for each group of its operations. This one has its start, its turn and its end.

mod cache;
mod confirm;
mod definitions;
mod follow;
mod format;
mod marking;
mod pages;
mod read;
mod shortcut;
mod sites;
mod space;
mod wait;
mod write;

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use nmdb_backend::{Catalog, Definition, KeyHasher, KeyspaceId, Sequence, Watermarks};
use nmdb_base::{Counters, Histogram, Now};
use nmdb_disk::{Contents, Disk, DiskEvent};

pub use self::cache::KeyCount;
use self::follow::Following;
use self::pages::Paging;
pub use self::pages::{Building, WholePages};
pub use self::read::{Location, Reads};
pub use self::shortcut::{Freshness, Shortcut};
use self::sites::Sharing;
pub use self::sites::{CLOCK_NOTE, SiteRole};
use crate::admission::Admission;
use crate::bucket::{Bucket, BucketSettings, DATABASES, Shared};
use crate::budget::Budget;
use crate::coding::Coding;
use crate::gauges::Gauges;
use crate::group::Group;
use crate::key::Key;
use crate::log::Log;
use crate::mailbox::Mailbox;
use crate::observers::Observers;
use crate::parking::Parking;
use crate::recent::RecentKeys;
use crate::unconfirmed::Unconfirmed;

/// A new epoch's versions start this far above the highest known one, as cache-only writes that
/// nobody remembers may have used those between.
const VERSION_GAP: u64 = 1 << 40;
/// They also start above the time multiplied by this, which no server can keep up with, for one
/// that has kept nothing at all.
const VERSIONS_PER_MS: u64 = 1 << 16;

pub struct CoreSettings {
    pub budget: Budget,
    /// The default bucket comes first.
    pub buckets: Vec<BucketSettings>,
    /// For each bucket's cache.
    pub cache_items_max: usize,
    /// How long a reply waits for the disk and the mirrors.
    pub write_timeout: Duration,
    /// Leases are checked on this clock after each read. All other time comes with the turn.
    pub lease_clock: fn() -> Duration,
}

pub struct Core {
    buckets: Vec<Bucket>,
    hasher: KeyHasher,
    catalog: Catalog,
    revisions: [u64; Definition::ALL.len()],
    coding: Coding,
    log: Log,
    /// The running command's writes.
    group: Group,
    paging: Paging,
    /// The log and the directory are both known to have it.
    has_newest_format: bool,
    /// Some bucket has its changed keys marked.
    is_marking: bool,
    observers: Observers,
    admission: Admission,
    unconfirmed: Unconfirmed,
    /// As of the last look at the log: replies that need no more than this may leave.
    acknowledged: Watermarks,
    write_timeout: Duration,
    holds: Histogram,
    parking: Parking,
    /// Only if a service has asked for that.
    loaded_lately: Option<RecentKeys>,
    mailbox: Mailbox,
    following: Following,
    sharing: Sharing,
    budget: Budget,
    now: Now,
    started: Instant,
    counters: Counters,
    gauges: Gauges,
}

impl Core {
    /// Without a disk it is a cache alone. Call [`open_epoch`](Self::open_epoch) before the first write.
    pub fn new(settings: CoreSettings, mut disk: Option<Disk>, now: Now) -> Result<Self> {
        let Contents { catalog, last, empty_keyspaces } = disk.as_mut().map(Disk::take_contents).unwrap_or_default();
        let hasher = KeyHasher::default();
        let shared = Shared {
            hasher: &hasher,
            cache_bytes: settings.budget.caches(0),
            items_max: settings.cache_items_max,
            typical_version: version_floor(&catalog, now),
            has_store: disk.is_some(),
        };
        let buckets = settings.buckets.into_iter().enumerate().map(|(index, it)| Bucket::new(index, it, &shared));
        let mut core = Self {
            buckets: buckets.collect::<Result<_>>()?,
            hasher,
            catalog,
            revisions: Default::default(),
            coding: Coding::default(),
            log: Log::new(last, disk),
            group: Group::default(),
            paging: Paging::default(),
            has_newest_format: false,
            is_marking: false,
            observers: Observers::default(),
            admission: Admission::new(settings.lease_clock),
            unconfirmed: Unconfirmed::default(),
            acknowledged: Watermarks::all(last),
            write_timeout: settings.write_timeout,
            holds: Histogram::default(),
            parking: Parking::default(),
            loaded_lately: None,
            mailbox: Mailbox::default(),
            following: Following::default(),
            sharing: Sharing::default(),
            budget: settings.budget,
            now,
            started: now.instant,
            counters: Counters::default(),
            gauges: Gauges::default(),
        };
        core.follow_catalog(&empty_keyspaces);
        core.begin_turn(now);
        Ok(core)
    }

    /// Takes the keyspaces and dictionaries from a catalog that is new as a whole.
    fn follow_catalog(&mut self, empty: &[KeyspaceId]) {
        for (name, number, keyspace) in self.catalog.keyspaces() {
            let named = self.buckets.iter_mut().find(|bucket| bucket.name() == name);
            named.into_iter().for_each(|bucket| bucket.assign(number, Some(keyspace), empty.contains(&keyspace)));
        }
        for bucket in 0..self.buckets.len() {
            (0..DATABASES as u8).for_each(|number| self.observers.tell(|it| it.database_changed(bucket, number)));
        }
        self.coding.follow(&self.catalog);
        self.follow_definitions();
        self.follow_marking();
        self.has_newest_format = false;
    }

    #[inline]
    pub fn begin_turn(&mut self, now: Now) {
        self.now = now;
        self.buckets.iter_mut().for_each(|bucket| bucket.cache.set_time(now.unix_ms));
        self.parking.wake_overdue(now.instant);
    }

    /// Takes in what the database thread has to tell.
    pub fn hear_disk(&mut self) -> Result<()> {
        for event in self.log.disk.as_mut().map(Disk::receive).unwrap_or_default() {
            match event {
                DiskEvent::Staged { bytes, failure } => self.note_staged(bytes, failure),
                DiskEvent::Rewritten(rewritten) => self.finish_rewrite(rewritten),
                DiskEvent::Fatal(error) => bail!(error),
            }
        }
        self.take_loads();
        self.refresh_watermarks();
        Ok(())
    }

    /// Writes the entries so far to the journal.
    pub fn end_batch(&mut self) {
        self.log.end_batch();
    }

    /// Writes the entries so far to the journal, and hands them and the questions so far on.
    pub fn flush(&mut self, is_tick: bool) {
        self.request_loads();
        self.log.end_batch();
        self.log.send(is_tick);
        self.refresh_watermarks();
    }

    pub fn check_disk(&mut self) -> Result<()> {
        if self.disk().is_some_and(Disk::has_ended) {
            self.hear_disk()?;
            bail!("the database thread has ended");
        }
        Ok(())
    }

    /// Waits until everything is synced and the store is closed.
    pub fn close(mut self) -> Result<()> {
        self.flush(true);
        self.log.disk.map_or(Ok(()), Disk::stop)
    }

    #[inline]
    pub fn now(&self) -> Now {
        self.now
    }

    pub fn uptime(&self) -> Duration {
        self.now.instant - self.started
    }

    #[inline]
    pub fn budget(&self) -> &Budget {
        &self.budget
    }

    #[inline]
    pub fn buckets(&self) -> &[Bucket] {
        &self.buckets
    }

    #[inline]
    pub fn bucket(&self, index: usize) -> &Bucket {
        &self.buckets[index]
    }

    pub fn bucket_named(&self, name: &str) -> Option<usize> {
        self.buckets.iter().position(|bucket| bucket.name() == name)
    }

    /// `None` for a keyspace that was flushed, or whose bucket this server's config lacks.
    #[inline]
    pub fn bucket_of(&self, keyspace: KeyspaceId) -> Option<usize> {
        self.buckets.iter().position(|bucket| bucket.cache.tally(keyspace).is_some())
    }

    #[inline(always)]
    pub fn key<'k>(&self, keyspace: KeyspaceId, bytes: &'k [u8]) -> Key<'k> {
        Key { keyspace, bytes, hash: self.hasher.hash(keyspace, bytes) }
    }

    #[inline]
    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// That of the log's last group.
    #[inline]
    pub fn sequence(&self) -> Sequence {
        self.log.sequence()
    }

    #[inline]
    pub fn has_store(&self) -> bool {
        self.log.disk.is_some()
    }

    pub fn disk(&self) -> Option<&Disk> {
        self.log.disk.as_ref()
    }

    #[inline]
    pub fn admission(&self) -> &Admission {
        &self.admission
    }

    #[inline]
    pub fn admission_mut(&mut self) -> &mut Admission {
        &mut self.admission
    }

    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    #[inline]
    pub fn counters_mut(&mut self) -> &mut Counters {
        &mut self.counters
    }

    pub fn gauges(&self) -> &Gauges {
        &self.gauges
    }

    #[inline]
    pub fn gauges_mut(&mut self) -> &mut Gauges {
        &mut self.gauges
    }
}

fn version_floor(catalog: &Catalog, now: Now) -> u64 {
    (catalog.highest_version() + VERSION_GAP).max(now.unix_ms * VERSIONS_PER_MS)
}
