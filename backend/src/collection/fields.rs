//! Large hashes. An entry's value is `0x00 value`, or `0x01 expiry:u64 value`. The second tree has a key of expiry
//! (big-endian) and name for each field that expires, so the expired ones are counted without being read.

use super::members::{Key, hashed, joined, unhashed};
use super::{Collection, Element};
use crate::hash::Field;
use crate::page::{PageStore, Result, Stop};
use crate::tree::{Entry, Spot, Tree};

fn field<'a>(name: &'a [u8], stored: &'a [u8]) -> Option<Field<'a>> {
    match stored.split_first()? {
        (0, value) => Some(Field { name, value, expires_ms: 0 }),
        (_, rest) => {
            rest.split_first_chunk().map(|(at, value)| Field { name, value, expires_ms: u64::from_le_bytes(*at) })
        }
    }
}

pub fn by_name(entry: Entry<'_>) -> Option<Element<'_>> {
    let Field { name, value, expires_ms } = field(unhashed(entry.key)?, entry.value)?;
    Some(Element { name, value, score: 0.0, expires_ms })
}

fn timed(expires_ms: u64, name: &[u8]) -> Key {
    joined(&expires_ms.to_be_bytes(), name)
}

/// A hash as it is at one moment.
pub struct Fields<'a> {
    collection: &'a mut Collection,
    store: &'a mut dyn PageStore,
    now_ms: u64,
}

impl<'a> Fields<'a> {
    #[inline]
    pub fn of(collection: &'a mut Collection, store: &'a mut dyn PageStore, now_ms: u64) -> Self {
        Self { collection, store, now_ms }
    }

    /// Builds the hash from fields whose names differ.
    pub fn fill<'f>(&mut self, fields: impl Iterator<Item = Field<'f>>) -> Result {
        let mut fields: Vec<_> = fields.collect();
        fields.sort_by_cached_key(|field| hashed(field.name).first_chunk::<2>().copied());
        fields.into_iter().try_for_each(|field| self.set(field).map(drop))
    }

    #[inline]
    fn names(&mut self) -> Tree<'_> {
        self.collection.tree(0, self.store)
    }

    fn times(&mut self) -> Tree<'_> {
        self.collection.tree(1, self.store)
    }

    #[inline]
    pub fn get(self, name: &'a [u8]) -> Result<Option<Field<'a>>> {
        let Some(stored) = self.collection.tree(0, self.store).get(&hashed(name))? else { return Ok(None) };
        Ok(Some(field(name, stored).ok_or(Stop::Damaged)?).filter(|field| field.is_live(self.now_ms)))
    }

    /// Whether the second tree has exactly the fields that expire.
    pub(super) fn check_times(&mut self) -> Result {
        let mut expiring = 0;
        for rank in 0..self.collection.count() {
            let Element { name, expires_ms, .. } = self.collection.element(self.store, rank)?;
            if expires_ms != 0 {
                let key = timed(expires_ms, name);
                expiring += self.times().get(&key)?.map(|_| 1).ok_or(Stop::Damaged)?;
            }
        }
        if expiring == self.times().count() { Ok(()) } else { Err(Stop::Damaged) }
    }

    /// Takes the field at `spot`, if there is one, out of the second tree. Returns whether it was live.
    fn retire(&mut self, spot: &Spot, name: &[u8]) -> Result<bool> {
        if !spot.is_entry() || self.collection.roots[1].size.count == 0 {
            return Ok(spot.is_entry());
        }
        match by_name(self.names().entry(spot)?).ok_or(Stop::Damaged)?.expires_ms {
            0 => Ok(true),
            expires_ms => self.times().remove(&timed(expires_ms, name)).map(|_| expires_ms > self.now_ms),
        }
    }

    /// Returns whether the field is new.
    pub fn set(&mut self, Field { name, value, expires_ms }: Field<'_>) -> Result<bool> {
        let (key, mut front) = (hashed(name), [u8::from(expires_ms != 0); 9]);
        let spot = self.names().seek(&key)?;
        let was_live = self.retire(&spot, name)?;
        front[1..].copy_from_slice(&expires_ms.to_le_bytes());
        self.names().put(&spot, &key, [&front[..if expires_ms == 0 { 1 } else { 9 }], value])?;
        if expires_ms != 0 {
            self.times().insert(&timed(expires_ms, name), &[])?;
        }
        Ok(!was_live)
    }

    /// Returns whether the field was there.
    pub fn remove(&mut self, name: &[u8]) -> Result<bool> {
        let spot = self.names().seek(&hashed(name))?;
        let was_live = self.retire(&spot, name)?;
        if spot.is_entry() { self.names().remove_at(&spot).map(|()| was_live) } else { Ok(false) }
    }

    /// The fields that have expired, and are not purged yet.
    pub fn expired(&mut self) -> Result<u64> {
        let after = timed(self.now_ms.saturating_add(1), &[]);
        Ok(self.times().rank_of(&after)?.min(self.collection.count()))
    }

    /// Removes up to `most` expired fields, and returns how many.
    pub fn purge(&mut self, most: u64) -> Result<u64> {
        let (count, mut keys) = (self.expired()?.min(most), Vec::new());
        self.times().walk(0..count, false, &mut |entry| keys.push(hashed(entry.key.get(8..).unwrap_or_default())))?;
        self.names().preload_keys(&mut keys.iter().map(Key::as_slice))?;
        keys.iter().try_for_each(|key| self.names().remove(key).map(drop))?;
        self.times().remove_ranks(0..count).map(|()| count)
    }

    /// When the first field expires, and when the last does if all do.
    pub(super) fn times_ms(&mut self) -> Result<[u64; 2]> {
        let (timed, all) = (self.times().count(), self.collection.count());
        let mut at =
            |rank| Ok(u64::from_be_bytes(*self.times().into_entry(rank)?.key.first_chunk().ok_or(Stop::Damaged)?));
        if timed == 0 { Ok([0; 2]) } else { Ok([at(0)?, if timed == all { at(timed - 1)? } else { 0 }]) }
    }
}
