//! The core's part in a site: the clock, stamps in the log, and how far other sites have got.
//!
//! In a shared bucket, the entry of every stored write comes directly after that of its stamp.

use nmdb_backend::page::{OWNERS_NUMBER, PAGES_NUMBER};
use nmdb_backend::stamp::{Moment, STAMPS_NUMBER, SiteId, Stamp, Time, stamp_key};
use nmdb_backend::{Change, Entry, KeyspaceId, Kind, Record, Sequence, Watermarks};
use nmdb_transport::Level;

use super::Core;
use crate::key::Key;
use crate::log::Mix;

/// No stamp in the log is later than the time in this note.
pub const CLOCK_NOTE: &str = "site/clock";
/// That time is this far ahead, and is renewed halfway there.
const CLOCK_LEAD_MS: u64 = 200;

/// What a service has said of this server's site.
#[derive(Clone, Debug, Default)]
pub struct SiteRole {
    pub id: SiteId,
    pub name: String,
    /// It refuses clients' writes to its shared buckets.
    pub is_standby: bool,
    /// The sites whose collections it may change, beside its own.
    pub inherited: Vec<SiteId>,
    /// The other sites that it knows.
    pub names: Vec<(SiteId, String)>,
}

#[derive(Default)]
pub struct Sharing {
    role: SiteRole,
    /// No stamp in the log is later.
    clock: Time,
    /// Of the stamps since this was last taken: whether any is a tombstone, and the first expiry.
    written: (bool, Option<u64>),
    /// Whatever other sites had when records up to the first version were written has arrived. That is wanted up to the second.
    settled: (u64, u64),
    /// How far the sites that must acknowledge have got, if any must.
    at_sites: Option<Sequence>,
    lacks_sites: bool,
    /// How far all mirrors that are in sync have got, if there are any.
    at_mirrors: Option<Sequence>,
    key: Vec<u8>,
    value: Vec<u8>,
}

impl Core {
    /// Writes to the `shared` buckets are stamped from now on. Each must have a keyspace for its stamps.
    pub fn set_site(&mut self, role: SiteRole, shared: &[usize]) {
        self.sharing.role = role;
        self.buckets.iter_mut().enumerate().for_each(|(index, bucket)| bucket.is_shared = shared.contains(&index));
        self.tell_retention();
    }

    #[inline]
    pub fn site(&self) -> &SiteRole {
        &self.sharing.role
    }

    /// Whether a collection may be changed and reclaimed here. `home` is its owner record's flags.
    pub fn is_home_of(&self, bucket: usize, home: SiteId) -> bool {
        !self.buckets[bucket].is_shared || [0, self.site().id].contains(&home) || self.site().inherited.contains(&home)
    }

    /// Whether another site may still send the head of a collection, given its owner record's flags and version.
    pub fn may_be_arriving(&self, bucket: usize, home: SiteId, version: u64) -> bool {
        let is_foreign = self.buckets[bucket].is_shared && ![0, self.site().id].contains(&home);
        is_foreign && version > self.sharing.settled.0
    }

    /// Has the site find out that all has arrived which the others had when this version was written.
    pub fn await_settling(&mut self, version: u64) {
        self.sharing.settled.1 = self.sharing.settled.1.max(version);
    }

    pub fn awaits_settling(&self) -> bool {
        self.sharing.settled.0 < self.sharing.settled.1
    }

    pub fn set_settled(&mut self, version: u64) {
        self.sharing.settled = (version, 0);
    }

    pub fn noted_site_clock(&self) -> Time {
        Time::of_note(self.catalog.note(CLOCK_NOTE))
    }

    /// Renews the clock's note if that is due. It must be in the group of the stamps that it covers, since a mirror may
    /// take over after any group.
    pub fn stage_site_clock(&mut self) {
        let clock_ms = self.sharing.clock.ms();
        if clock_ms > 0 && clock_ms + CLOCK_LEAD_MS / 2 > self.noted_site_clock().ms() {
            self.stage_note(CLOCK_NOTE, Some(&Time::from_ms(clock_ms + CLOCK_LEAD_MS).0.to_le_bytes()));
        }
    }

    pub fn site_clock(&self) -> Time {
        self.sharing.clock
    }

    pub fn raise_site_clock(&mut self, time: Time) {
        self.sharing.clock = self.sharing.clock.max(time);
    }

    /// It is later than all that this server has seen.
    #[inline]
    pub fn next_moment(&mut self) -> Moment {
        self.sharing.clock = Time(self.sharing.clock.0 + 1).max(Time::from_ms(self.now.unix_ms));
        Moment { time: self.sharing.clock, site: self.sharing.role.id }
    }

    /// Of the stamps since the last call: whether any is a tombstone, and the first expiry.
    pub fn take_stamped(&mut self) -> (bool, Option<u64>) {
        std::mem::take(&mut self.sharing.written)
    }

    /// Has `write` enter the record of a stamp. `via` is the site that has this very stamp, or 0.
    #[inline]
    fn with_stamp(
        &mut self,
        (bucket, number, key): (usize, u8, &[u8]),
        (stamp, via, version): (&Stamp, SiteId, u64),
        write: impl FnOnce(&mut Self, Key<'_>, Record<'_>),
    ) {
        let Some(keyspace) = self.buckets[bucket].keyspace(STAMPS_NUMBER) else { return };
        let (mut name, mut value) = (std::mem::take(&mut self.sharing.key), std::mem::take(&mut self.sharing.value));
        stamp_key(number, key, &mut name);
        value.clear();
        stamp.encode(&mut value);
        let (has_tombstone, expires_ms) = self.sharing.written;
        let expiries_ms = [Some(stamp.current_expires_ms()).filter(|&at_ms| at_ms != 0), expires_ms];
        self.sharing.written = (has_tombstone || stamp.is_tombstone(), expiries_ms.into_iter().flatten().min());
        write(self, self.key(keyspace, &name), Record { kind: Kind::Page, flags: via, version, ..Record::new(&value) });
        (self.sharing.key, self.sharing.value) = (name, value);
    }

    /// Adds the stamp of a bucket's key, under a keyspace's number, to the running command's writes.
    #[inline]
    pub fn stage_stamp(&mut self, key: (usize, u8, &[u8]), stamp: &Stamp, via: SiteId, version: u64) {
        self.with_stamp(key, (stamp, via, version), |core, key, record| core.stage(key, Some(record), true));
    }

    /// Ends a command's writes to a shared bucket. Its pages get their stamps later in this turn.
    #[inline(never)]
    pub(super) fn end_shared_group(&mut self, has_pages: bool) {
        if has_pages {
            self.next_moment();
        }
        self.stage_site_clock();
    }

    /// Logs the stamp of a page whose entry comes next.
    pub(super) fn log_page_stamp(&mut self, bucket: usize, key: &[u8], exists: bool, version: u64, mix: &mut Mix) {
        let stamp = Stamp::of_write(self.next_moment(), exists.then_some(0));
        self.with_stamp((bucket, PAGES_NUMBER, key), (&stamp, 0, version), |core, key, record| {
            let change = Change::Stored { keyspace: key.keyspace, key: key.bytes, record: Some(record) };
            let entry = Entry { sequence: core.log.sequence().next(), change };
            entry.encode(&mut core.log.buffer);
            mix.add(&entry);
            core.apply(&entry, &mut std::iter::once(key.hash));
        });
    }

    /// Deletes stored pages or owners as one group, here and at the other sites.
    pub fn delete_pages(&mut self, keyspace: KeyspaceId, keys: &[impl AsRef<[u8]>]) {
        let shared = self.bucket_of(keyspace).filter(|&bucket| self.buckets[bucket].is_shared);
        let (sequence, version) = (self.log.sequence().next(), self.catalog.highest_version() + 1);
        let log = |core: &mut Self, keyspace, key: &[u8], record: Option<Record<'_>>| {
            Entry { sequence, change: Change::Stored { keyspace, key, record } }.encode(&mut core.log.buffer);
        };
        for key in keys.iter().map(AsRef::as_ref) {
            if let Some(bucket) = shared {
                let is_page = self.buckets[bucket].keyspace(PAGES_NUMBER) == Some(keyspace);
                let place = (bucket, if is_page { PAGES_NUMBER } else { OWNERS_NUMBER }, key);
                let stamp = Stamp::of_write(self.next_moment(), None);
                self.with_stamp(place, (&stamp, 0, version), |core, it, record| {
                    log(core, it.keyspace, it.bytes, Some(record))
                });
            }
            log(self, keyspace, key, None);
        }
        if shared.is_some() {
            self.stage_site_clock();
        }
        self.commit(std::iter::empty(), Level::Async);
    }

    /// Says how far the sites that must acknowledge have got, or that none must. It counts from the next flush.
    pub fn set_at_sites(&mut self, sequence: Option<Sequence>, are_lacking: bool) {
        (self.sharing.at_sites, self.sharing.lacks_sites) = (sequence, are_lacking);
    }

    /// Whether too few sites follow to acknowledge a write.
    #[inline]
    pub fn lacks_sites(&self) -> bool {
        self.sharing.lacks_sites
    }

    /// Says how far all mirrors that are in sync have got, whether or not they must acknowledge.
    pub fn set_at_mirrors(&mut self, sequence: Option<Sequence>) {
        self.sharing.at_mirrors = sequence;
    }

    /// Neither a power cut nor the promotion of a mirror that is in sync takes back an entry up to here.
    pub fn lasting(&self) -> Sequence {
        let here = self.log.local().synced.min(self.log.acknowledged().written).min(self.journaled());
        self.sharing.at_mirrors.map_or(here, |at_mirrors| here.min(at_mirrors))
    }

    /// Holds watermarks back to what enough other sites have. Cache-only entries never get there.
    #[inline]
    pub(super) fn held_for_sites(&self, marks: Watermarks) -> Watermarks {
        match self.sharing.at_sites.filter(|&at_sites| at_sites < self.journaled()) {
            Some(at_sites) => marks.min(Watermarks { cached: marks.cached, ..Watermarks::all(at_sites) }),
            None => marks,
        }
    }
}
