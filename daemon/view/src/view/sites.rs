//! Counters that several sites add to, and what a site's own service does to keys and their stamps.

use nmdb_backend::Record;
use nmdb_backend::page::{OWNERS_NUMBER, PAGES_NUMBER};
use nmdb_backend::stamp::{KEY_PREFIX_BYTES, Moment, STAMPS_NUMBER, SiteId, Stamp, State, Time, merge, stamp_key};
use nmdb_core::{Halt, Purpose};
use nmdb_transport::{Level, RefusalKind};

use super::View;
use crate::stamps;
use crate::stored::{new_version, stage, write_at_level};
use crate::workspace::Given;

/// While the catalog has this note, some stamps may still speak of keys that were flushed.
pub const FLUSHED_NOTE: &str = "site/flushed";

/// What has come of another site's state of a key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Arrival {
    Taken,
    Known,
    /// Some other site has written the key later.
    Outdated,
}

impl View<'_> {
    /// As [`put`](Self::put), for a number that a command has added to. What other sites add meanwhile counts too.
    #[inline]
    pub fn put_sum(&mut self, key: &[u8], record: Record<'_>) -> Result<u64, Halt> {
        if !self.run.own_bucket().is_shared() || self.run.level() == Level::Cache || self.is_row(key) {
            return self.put(key, record);
        }
        self.run.admit_written_key(key, record.value.len())?;
        match self.span {
            Some(span) => span.borrow_mut().write_sum(&mut self.run, key, record),
            None => self.write_sum(key, record),
        }
    }

    pub(super) fn write_sum(&mut self, key: &[u8], record: Record<'_>) -> Result<u64, Halt> {
        let given = stamps::counted(&mut self.run, key, &record, true)?;
        self.with_stamp(given, |view| write_at_level(&mut view.run, key, Some(record), true))
    }

    /// For a write that changes nothing which a client can see. It counts as made just after the key's last write, so it
    /// never wins against what another site has done to the key since.
    pub fn tidy(&mut self, key: &[u8], write: impl FnOnce(&mut Self) -> Result<(), Halt>) -> Result<(), Halt> {
        let (database, site) = (self.run.database, self.run.core.site().id);
        let is_shared = self.run.own_bucket().is_shared();
        let stamp = if is_shared { stamps::stamp_of(&mut self.run, database, key)? } else { None };
        let moment = stamp.map(|(stamp, _)| Moment { time: Time(stamp.latest().time.0 + 1), site });
        moment.into_iter().for_each(|moment| self.run.core.raise_site_clock(moment.time));
        self.run.workspace.tidied_at = moment;
        let written = write(self);
        self.run.workspace.tidied_at = None;
        written
    }

    fn with_stamp<T>(
        &mut self,
        given: Option<Given>,
        write: impl FnOnce(&mut Self) -> Result<T, Halt>,
    ) -> Result<T, Halt> {
        self.run.workspace.given = given;
        let written = write(self);
        self.run.workspace.given = None;
        written
    }

    /// Has the keys that a flush removes deleted at the other sites too.
    pub(super) fn share_flush(&mut self) -> Result<(), Halt> {
        if !self.run.own_bucket().is_shared() {
            return Ok(());
        }
        stamps::admit_write(&self.run)?;
        self.run.admit_to_journal(Purpose::Flush)?;
        self.run.core.stage_note(FLUSHED_NOTE, Some(&self.run.core.sequence().0.to_le_bytes()));
        Ok(())
    }

    /// Loads the stamps of these keys in one round trip, and the records of those that say so.
    pub fn preload_stamps<'k>(&mut self, keys: impl Iterator<Item = (u8, &'k [u8], bool)>) -> Result<(), Halt> {
        let (run, mut name, mut are_all_there) = (&mut self.run, Vec::new(), true);
        for (number, key, with_record) in keys {
            for wanted in [Some(STAMPS_NUMBER), with_record.then_some(number)].into_iter().flatten() {
                let bucket = run.own_bucket();
                let Some(keyspace) = bucket.keyspace(wanted).filter(|&it| bucket.may_store_more(it)) else { continue };
                stamp_key(number, key, &mut name);
                let key = run.core.key(keyspace, if wanted == number { key } else { &name });
                are_all_there &= run.own_bucket().cached(key).is_some() || run.core.preload(run.ticket, key)?;
            }
        }
        if are_all_there { Ok(()) } else { Err(Halt::Park) }
    }

    /// A key that a transaction holds is waited for.
    fn admit_stamped(&mut self, number: u8, key: &[u8]) -> Result<(), Halt> {
        if number < PAGES_NUMBER {
            self.select(number);
        }
        self.admit_write_of(key)
    }

    /// Takes in the state that the site `from` has of a key.
    pub fn merge(&mut self, from: SiteId, number: u8, key: &[u8], remote: State<'_>) -> Result<Arrival, Halt> {
        self.admit_stamped(number, key)?;
        let stamp = stamps::stamp_of(&mut self.run, number, key)?.map_or(Stamp::NONE, |(stamp, _)| stamp);
        if number >= PAGES_NUMBER && stamps::are_of_two_homes(self.run.core.site(), &stamp, remote.stamp) {
            let message = "two sites are the home of one large collection, as when both began with copies of the same \
                           data; empty one of the two, and have the others forget it";
            return Err(Halt::refuse(RefusalKind::Malformed, message));
        }
        let joined = stamp.joined(remote.stamp);
        let decides = !self.run.core.site().is_standby;
        let may_be_told = !decides && stamp == *remote.stamp && !stamp.tallies.is_empty() && remote.record.is_some();
        if joined == stamp && !(may_be_told && stamps::stored(&mut self.run, number, key)?.is_none()) {
            let is_outdated = stamp.written.site != remote.stamp.written.site && number < PAGES_NUMBER;
            return Ok(if is_outdated { Arrival::Outdated } else { Arrival::Known });
        }
        let local = if joined == *remote.stamp { None } else { stamps::stored(&mut self.run, number, key)? };
        let local = local.map(|record| record.to_vec());
        let merged = merge(State { stamp: &stamp, record: local.as_deref().and_then(Record::decode) }, remote, decides);
        let mut record = merged.record();
        if let Some(owner) = record.as_mut().filter(|owner| number == OWNERS_NUMBER && owner.flags == 0) {
            owner.flags = merged.stamp.written.site;
        }
        let via = Some(if merged.stamp == *remote.stamp { from } else { 0 });
        self.write_stamped(number, key, record, Given { stamp: merged.stamp.clone(), via }).map(|()| Arrival::Taken)
    }

    fn write_stamped(&mut self, number: u8, key: &[u8], record: Option<Record<'_>>, given: Given) -> Result<(), Halt> {
        self.run.core.raise_site_clock(given.stamp.latest().time);
        let keyspace = self.hidden_keyspace(number)?;
        self.with_stamp(Some(given), |view| {
            if number < PAGES_NUMBER {
                // It is stored even if a table hides it here.
                view.run.check_sizes(key, record.map_or(0, |record| record.value.len()))?;
                return write_at_level(&mut view.run, key, record, true).map(drop);
            }
            let (version, key) = (new_version(&mut view.run), view.run.enter_key(keyspace, key)?);
            stage(&mut view.run, key, record.map(|record| Record { version, ..record }), true)
        })
    }

    /// Gives a key that the server had before it became a site its stamp.
    pub fn stamp_old_key(&mut self, number: u8, key: &[u8]) -> Result<(), Halt> {
        self.admit_stamped(number, key)?;
        self.run.core.require_newest_format(self.run.ticket)?;
        self.run.admit_to_journal(Purpose::Write)?;
        let (written, run) = (Moment { time: Time::EARLIEST, site: self.run.core.site().id }, &mut self.run);
        if key.len() + KEY_PREFIX_BYTES > run.core.budget().key_bytes_max {
            return Err(stamps::too_long(run));
        } else if stamps::stamp_of(run, number, key)?.is_some() {
            return Ok(());
        }
        let Some(record) = stamps::stored(run, number, key)? else { return Ok(()) };
        let stamp = Stamp::of_write(written, Some(record.expires_ms));
        if number == OWNERS_NUMBER && record.flags != 0 {
            // It names a site that this server has left.
            let (about, name) = (Record { flags: 0, ..record.with_value(&[]) }, record.value.to_vec());
            return self.write_stamped(number, key, Some(about.with_value(&name)), Given { stamp, via: Some(0) });
        }
        stamps::stage_alone(run, number, key, &stamp, 0);
        Ok(())
    }

    /// Removes a key's stamp if it is a tombstone, and makes it one if the key is gone. It does neither unless the
    /// stamp's record still has this version.
    pub fn clear_stamp(&mut self, number: u8, key: &[u8], version: u64) -> Result<(), Halt> {
        self.admit_stamped(number, key)?;
        let run = &mut self.run;
        run.admit_to_journal(Purpose::Deletion)?;
        let Some((stamp, _)) = stamps::stamp_of(run, number, key)?.filter(|(_, it)| *it == version) else {
            return Ok(());
        };
        if let Some(keyspace) = run.own_bucket().keyspace(STAMPS_NUMBER).filter(|_| stamp.is_tombstone()) {
            let mut name = Vec::new();
            stamp_key(number, key, &mut name);
            run.core.stage(run.core.key(keyspace, &name), None, true);
        } else if stamps::stored(run, number, key)?.is_none() {
            stamps::stage_alone(run, number, key, &stamp.buried(), 0);
        }
        Ok(())
    }
}
