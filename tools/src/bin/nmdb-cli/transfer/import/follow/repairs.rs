//! Keys that may differ from the source's, and are read from it again.
//!
//! The server expires keys by its own clock, so a write may come too late for a key that it found on the source. A
//! cluster refuses a write to several partitions. The keys of such a write are read together with the source's offset,
//! and are replaced when the writes have been applied up to there.

use std::collections::{HashSet, VecDeque};
use std::hash::{BuildHasher, RandomState};

use anyhow::{Context, Result, bail, ensure};

use super::upstream::offset_in;
use crate::transfer::now_ms;
use crate::transfer::redis_client::{Redis, Reply};

/// Beyond this, following stops with an error.
const DOUBTED_BYTES_MAX: usize = 256 << 20;
/// What a doubted key takes beside two copies of its name.
const KEY_OVERHEAD_BYTES: usize = 256;
const FETCH_KEYS_MAX: usize = 256;
const FILTER_WORDS: usize = 1 << 20;

/// A database's number, and a key.
type Place = (Vec<u8>, Vec<u8>);
/// A key's `DUMP` payload and its expiry.
type Dumped = (Vec<u8>, u64);

pub struct Repair {
    pub offset: u64,
    /// `None` for one that is gone.
    pub keys: Vec<(Place, Option<Dumped>)>,
}

pub struct Repairs {
    /// A bit for each hash of a key that has had an expiry.
    filter: Vec<u64>,
    hasher: RandomState,
    /// Oldest first, each with an offset up to which it was right. They stay until they are replaced.
    queue: VecDeque<(Place, u64)>,
    doubted: HashSet<Place>,
    doubted_bytes: usize,
    /// Of the first keys of the queue.
    fetched: Option<Repair>,
}

impl Repairs {
    pub fn new() -> Self {
        let (filter, hasher) = (vec![0; FILTER_WORDS], RandomState::new());
        Self { filter, hasher, queue: VecDeque::new(), doubted: HashSet::new(), doubted_bytes: 0, fetched: None }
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

    /// The offset up to which all keys were right, if some are doubted.
    pub fn oldest_doubt(&self) -> Option<u64> {
        self.queue.front().map(|(_, offset)| *offset)
    }

    pub fn is_doubted(&self, database: &[u8], key: &[u8]) -> bool {
        !self.doubted.is_empty() && self.doubted.contains(&(database.into(), key.into()))
    }

    pub fn doubt(&mut self, database: &[u8], key: &[u8], offset: u64) -> Result<()> {
        let place: Place = (database.into(), key.into());
        if self.doubted.insert(place.clone()) {
            self.queue.push_back((place, offset));
            self.doubted_bytes += 2 * key.len() + KEY_OVERHEAD_BYTES;
        }
        ensure!(self.doubted_bytes < DOUBTED_BYTES_MAX, "too many keys wait to be read from the source again");
        Ok(())
    }

    /// For two databases that have been swapped.
    pub fn doubt_in_both(&mut self, databases: [&Vec<u8>; 2], offset: u64) -> Result<()> {
        let keys = self.doubted.iter().filter(|(database, _)| databases.contains(&database));
        let keys: Vec<_> = keys.map(|(_, key)| key.clone()).collect();
        keys.iter().try_for_each(|key| databases.iter().try_for_each(|database| self.doubt(database, key, offset)))
    }

    /// What was fetched over a link that has broken may be of writes that the source no longer has.
    pub fn forget_fetched(&mut self) {
        self.fetched = None;
    }

    /// No write beyond this offset may be applied before the next repair.
    pub fn next_offset(&self) -> Option<u64> {
        self.fetched.as_ref().map(|repair| repair.offset)
    }

    /// The repair that is to be made at this offset. Its keys are no longer doubted.
    pub fn take_due(&mut self, offset: u64) -> Option<Repair> {
        let repair = self.fetched.take_if(|repair| repair.offset <= offset)?;
        for (place, _) in self.queue.drain(..repair.keys.len()) {
            self.doubted.remove(&place);
            self.doubted_bytes -= 2 * place.1.len() + KEY_OVERHEAD_BYTES;
        }
        for ((_, key), _) in repair.keys.iter().filter(|(_, value)| matches!(value, Some((_, 1..)))) {
            self.note_expiry(key);
        }
        Some(repair)
    }

    /// Reads some of the doubted keys in one transaction, unless the last ones still wait for their offset.
    pub fn fetch(&mut self, source: &mut Redis) -> Result<()> {
        if self.fetched.is_some() || self.doubted.is_empty() {
            return Ok(());
        }
        let places: Vec<_> = self.queue.iter().take(FETCH_KEYS_MAX).map(|(place, _)| place.clone()).collect();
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
        self.fetched = Some(Repair { offset, keys });
        Ok(())
    }
}
