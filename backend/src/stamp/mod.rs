//! Stamps: what a site keeps beside each stored key, so that all sites settle on the same value for it.
//!
//! ```text
//! key   = {tag} (255 - number):u8 key
//! stamp = is_deleted:u8 time:u64 site:u32 expiry tally*
//! tally = site:u32 begun:u64 updated:u64 total:i128 expiry_time:u64 expiry
//! ```
//!
//! A stamp is a record of its own, in a hidden keyspace and in its key's slot. It names the key's last write. For a
//! counter it also has what each site has added since. One that says that its key is deleted is a tombstone.

mod merge;
#[cfg(test)]
mod tests;

pub use self::merge::{Merged, State, merge, number};
use crate::Slot;
use crate::bytes::{Reader, put_varint64};
use crate::page::{OWNERS_NUMBER, PageKey};

/// The hidden keyspace of a bucket's stamps.
pub const STAMPS_NUMBER: u8 = 20;
const TAG_BYTES: usize = 4;
/// A stamp's key is this much longer than its key.
pub const KEY_PREFIX_BYTES: usize = TAG_BYTES + 1;

/// Chosen at random when a site is founded, and never 0.
pub type SiteId = u32;

/// A hybrid logical time: Unix milliseconds, and below them a count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub u64);

impl Time {
    /// That of the keys which a server had before it became a site.
    pub const EARLIEST: Self = Self(1);

    pub fn from_ms(unix_ms: u64) -> Self {
        Self(unix_ms << 16)
    }

    /// From the value of a note that holds one.
    pub fn of_note(value: Option<&[u8]>) -> Self {
        Self(value.and_then(|bytes| bytes.try_into().ok()).map_or(0, u64::from_le_bytes))
    }

    pub fn ms(self) -> u64 {
        self.0 >> 16
    }
}

/// Orders all writes of a key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment {
    pub time: Time,
    pub site: SiteId,
}

/// What one site has done to a counter. It counts if it began after the key's last write.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub site: SiteId,
    pub begun: Time,
    pub updated: Time,
    pub total: i128,
    /// When the site last set the counter's expiry, and to what.
    pub expiry: Option<(Time, u64)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stamp {
    pub written: Moment,
    pub is_deleted: bool,
    /// The expiry that the write gave the key, or 0.
    pub expires_ms: u64,
    /// In the order of their sites.
    pub tallies: Vec<Tally>,
}

impl Stamp {
    /// That of a key which nobody has written.
    pub const NONE: Self = Self::of_write(Moment { time: Time(0), site: 0 }, None);

    /// `expires_ms` is `None` for a deletion.
    pub const fn of_write(written: Moment, expires_ms: Option<u64>) -> Self {
        let (is_deleted, expires_ms) = match expires_ms {
            Some(expires_ms) => (false, expires_ms),
            None => (true, 0),
        };
        Self { written, is_deleted, expires_ms, tallies: Vec::new() }
    }

    pub fn is_tombstone(&self) -> bool {
        self.is_deleted && self.tallies.is_empty()
    }

    /// The last thing that it knows of.
    pub fn latest(&self) -> Moment {
        self.tallies.iter().map(|it| Moment { time: it.updated, site: it.site }).fold(self.written, Moment::max)
    }

    /// The tombstone for a key that has expired or was flushed. It outranks this stamp, and no later write.
    #[must_use]
    pub fn buried(&self) -> Self {
        Self::of_write(self.latest(), None)
    }

    /// When its key expires, or 0.
    pub fn current_expires_ms(&self) -> u64 {
        let set = self.tallies.iter().filter_map(|tally| tally.expiry).max();
        set.map_or(self.expires_ms, |(_, expires_ms)| expires_ms)
    }

    /// Notes that a site has added to the counter, and left it with this expiry.
    pub fn count(&mut self, Moment { time, site }: Moment, delta: i128, expires_ms: u64) {
        let expiry = (expires_ms != self.current_expires_ms()).then_some((time, expires_ms));
        let index = self.tallies.binary_search_by_key(&site, |tally| tally.site).unwrap_or_else(|index| {
            self.tallies.insert(index, Tally { site, begun: time, ..Tally::default() });
            index
        });
        let tally = &mut self.tallies[index];
        (tally.updated, tally.total, tally.expiry) = (time, tally.total.wrapping_add(delta), expiry.or(tally.expiry));
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.push(self.is_deleted.into());
        out.extend_from_slice(&self.written.time.0.to_le_bytes());
        out.extend_from_slice(&self.written.site.to_le_bytes());
        put_varint64(out, self.expires_ms);
        for tally in &self.tallies {
            let (set_at, expires_ms) = tally.expiry.unwrap_or_default();
            out.extend_from_slice(&tally.site.to_le_bytes());
            out.extend([tally.begun, tally.updated].iter().flat_map(|time| time.0.to_le_bytes()));
            out.extend_from_slice(&tally.total.to_le_bytes());
            out.extend_from_slice(&set_at.0.to_le_bytes());
            put_varint64(out, expires_ms);
        }
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let reader = &mut Reader(bytes);
        let is_deleted = reader.u8().filter(|&bits| bits <= 1)? == 1;
        let written = Moment { time: Time(reader.u64()?), site: reader.u32()? };
        let mut stamp = Self { written, is_deleted, expires_ms: reader.varint64()?, tallies: Vec::new() };
        while !reader.0.is_empty() {
            let (site, begun, updated) = (reader.u32()?, Time(reader.u64()?), Time(reader.u64()?));
            let total = i128::from_le_bytes(reader.array()?);
            let expiry = Some((Time(reader.u64()?), reader.varint64()?)).filter(|(set_at, _)| set_at.0 != 0);
            stamp.tallies.push(Tally { site, begun, updated, total, expiry });
        }
        stamp.tallies.is_sorted_by(|one, other| one.site < other.site).then_some(stamp)
    }
}

/// Whether the keys of a keyspace with this number have stamps: those of clients, and the pages and owners.
pub fn is_stamped(number: u8) -> bool {
    number <= OWNERS_NUMBER
}

/// Puts the key of a stamp in `out`. In the store's order, a slot's pages come before their heads.
pub fn stamp_key(number: u8, key: &[u8], out: &mut Vec<u8>) {
    out.clear();
    out.extend_from_slice(&PageKey { slot: Slot::of(key), collection: 0, number: 0 }.encode()[..TAG_BYTES]);
    out.push(!number);
    out.extend_from_slice(key);
}

/// The keyspace's number and the key that a stamp is for.
pub fn stamped_key(stamp_key: &[u8]) -> Option<(u8, &[u8])> {
    let (number, key) = stamp_key.get(TAG_BYTES..)?.split_first()?;
    is_stamped(!number).then_some((!number, key))
}

/// The same in every release, so that sites can compare theirs.
pub fn checksum(parts: &[&[u8]]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    parts.iter().for_each(|part| hasher.update(part));
    hasher.finalize()
}
