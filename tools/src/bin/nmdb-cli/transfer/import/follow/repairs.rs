//! Keys that may have expired here although the source has kept them.
//!
//! The server expires keys by its own clock, so a write that renews a key may come too late. Such a key is read from the
//! source again, together with the source's offset, and is replaced when the writes have been applied up to there.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};

use anyhow::{Context, Result, bail, ensure};

use super::upstream::offset_in;
use crate::transfer::now_ms;
use crate::transfer::redis_client::{Redis, Reply};

const DOUBTED_BYTES_MAX: usize = 256 << 20;
/// What a doubted key takes beside its name.
const KEY_OVERHEAD_BYTES: usize = 64;
const FETCH_KEYS_MAX: usize = 256;
const FILTER_WORDS: usize = 1 << 20;

/// A database's number, and a key.
type Place = (Vec<u8>, Vec<u8>);

pub struct Repair {
    pub offset: u64,
    /// Each with its payload and expiry, unless it is gone.
    pub keys: Vec<(Place, Option<(Vec<u8>, u64)>)>,
}

pub struct Repairs {
    /// A bit for each hash of a key that has had an expiry.
    filter: Vec<u64>,
    hasher: RandomState,
    doubted: BTreeSet<Place>,
    doubted_bytes: usize,
    pub fetched: Option<Repair>,
}

impl Repairs {
    pub fn new() -> Self {
        let (filter, hasher) = (vec![0; FILTER_WORDS], RandomState::new());
        Self { filter, hasher, doubted: BTreeSet::new(), doubted_bytes: 0, fetched: None }
    }

    fn bit(&self, key: &[u8]) -> (usize, u64) {
        let hash = self.hasher.hash_one(key);
        ((hash >> 6) as usize % FILTER_WORDS, 1 << (hash % 64))
    }

    pub fn note_expiry(&mut self, key: &[u8]) {
        let (word, bit) = self.bit(key);
        self.filter[word] |= bit;
    }

    pub fn may_have_expired(&self, key: &[u8]) -> bool {
        let (word, bit) = self.bit(key);
        self.filter[word] & bit != 0
    }

    pub fn is_empty(&self) -> bool {
        self.doubted.is_empty() && self.fetched.is_none()
    }

    pub fn doubt(&mut self, database: &[u8], key: &[u8]) -> Result<()> {
        if self.doubted.insert((database.into(), key.into())) {
            self.doubted_bytes += key.len() + KEY_OVERHEAD_BYTES;
        }
        ensure!(self.doubted_bytes < DOUBTED_BYTES_MAX, "keys expire here faster than they can be read again");
        Ok(())
    }

    /// What was fetched over a link that has broken may be of writes that the source no longer has.
    pub fn forget_fetched(&mut self) -> Result<()> {
        let keys = self.fetched.take().into_iter().flat_map(|repair| repair.keys);
        keys.into_iter().try_for_each(|((database, key), _)| self.doubt(&database, &key))
    }

    /// Reads some of the doubted keys in one transaction, unless the last ones still wait for their offset.
    pub fn fetch(&mut self, source: &mut Redis) -> Result<()> {
        if self.fetched.is_some() || self.doubted.is_empty() {
            return Ok(());
        }
        let places: Vec<_> = self.doubted.iter().take(FETCH_KEYS_MAX).cloned().collect();
        let major = source.info().find_map(|(name, it)| it.split('.').next().filter(|_| name == "redis_version"));
        let tells_time = major.and_then(|major| major.parse().ok()).is_some_and(|major: u32| major >= 7);
        source.queue(&[b"MULTI"]);
        source.queue(&[b"INFO", b"replication"]);
        for (database, key) in &places {
            source.queue(&[b"SELECT", database]);
            source.queue(&[b"DUMP", key]);
            source.queue(&[if tells_time { b"PEXPIRETIME" } else { b"PTTL" }, key]);
        }
        source.queue(&[b"EXEC"]);
        (0..2 + 3 * places.len()).try_for_each(|_| source.reply()?.into_bytes().map(drop))?;
        let mut replies = source.reply()?.into_list()?.into_iter();
        let (offset, mut keys) = (offset_in(replies.next().context("Redis gave an empty reply")?)?, Vec::new());
        let origin_ms = if tells_time { 0 } else { now_ms() };
        for place in &places {
            let value = match [(); 3].map(|()| replies.next()) {
                [_, Some(Reply::Nil), _] | [_, _, Some(Reply::Integer(-2))] => None,
                [_, Some(payload), Some(Reply::Integer(time))] => {
                    Some((payload.into_bytes()?, u64::try_from(time).map_or(0, |time| origin_ms + time)))
                }
                _ => bail!("Redis gave an unexpected reply"),
            };
            keys.push((place.clone(), value));
        }
        for place in &places {
            self.doubted.remove(place);
            self.doubted_bytes -= place.1.len() + KEY_OVERHEAD_BYTES;
        }
        self.fetched = Some(Repair { offset, keys });
        Ok(())
    }
}
