//! Finding the keys whose reads this node forwards most, and holding their copies.

use std::time::Duration;

use foldhash::HashMap;
use nmdb_backend::Slot;
use nmdb_base::since_boot;
use nmdb_transport::{Item, Reply};
use nmdb_view::write_lock_name;

use super::{COPY_BYTES_MAX, LEASE, Value};

/// Reads are counted for this long at a time.
const WINDOW: Duration = Duration::from_millis(250);
/// One read in this many is a sample, until a window has enough of them.
const SAMPLE_GAP: u8 = 8;
const SAMPLES_MAX: usize = 1024;
/// A key becomes hot with this many samples in a window, and stays so with this many reads.
const SAMPLES_OF_HOT: u8 = 6;
const READS_OF_HOT: u32 = 12;
/// A longer key is never hot.
const KEY_BYTES_MAX: usize = 1024;

struct Hot {
    slot: Slot,
    /// In this window.
    reads: u32,
    /// With the time at which it was asked for.
    copy: Option<(Duration, Option<Value>)>,
}

#[derive(Default)]
pub struct HotKeys {
    count_max: usize,
    hot: HashMap<Vec<u8>, Hot>,
    samples: HashMap<Vec<u8>, u8>,
    sample_count: usize,
    window_ends: Duration,
    random: fastrand::Rng,
    /// That of the key at hand.
    name: Vec<u8>,
}

impl HotKeys {
    pub fn new(count_max: usize) -> Self {
        Self { count_max, ..Self::default() }
    }

    /// Counts a read, and answers it if there is a copy.
    pub fn read(&mut self, bucket: &str, database: u8, key: &[u8]) -> Option<Reply<'_>> {
        let has_room = self.hot.len() < self.count_max && self.sample_count < SAMPLES_MAX;
        let is_sample = has_room && self.random.u8(..SAMPLE_GAP) == 0;
        if self.hot.is_empty() && !is_sample || key.len() > KEY_BYTES_MAX {
            return None;
        }
        write_lock_name(&mut self.name, bucket, database, key);
        if is_sample && !self.hot.contains_key(&self.name) {
            self.sample(key);
        }
        let hot = self.hot.get_mut(&self.name)?;
        hot.reads = hot.reads.saturating_add(1);
        let (asked_at, value) = hot.copy.as_ref()?;
        // The turn's time would not do: this process may have been stopped since.
        let age = Some(since_boot().saturating_sub(*asked_at)).filter(|age| *age < LEASE)?;
        Some(value.as_ref().map_or(Reply::NotFound, |Value { bytes, flags, version, ttl_ms }| {
            let ttl_ms = ttl_ms.map(|ttl_ms| ttl_ms.saturating_sub(age.as_millis() as u64));
            Reply::Item(Item { value: bytes, flags: *flags, version: *version, ttl_ms, cached: true })
        }))
    }

    fn sample(&mut self, key: &[u8]) {
        self.sample_count += 1;
        let samples = self.samples.entry(self.name.clone()).or_default();
        *samples += 1;
        if *samples == SAMPLES_OF_HOT {
            self.hot.insert(self.name.clone(), Hot { slot: Slot::of(key), reads: READS_OF_HOT, copy: None });
        }
    }

    /// Forgets the keys that have cooled down, once in a window.
    pub(super) fn age(&mut self, now: Duration) {
        if now >= self.window_ends {
            (self.window_ends, self.sample_count) = (now + WINDOW, 0);
            self.samples.clear();
            self.hot.retain(|_, hot| std::mem::take(&mut hot.reads) >= READS_OF_HOT);
        }
    }

    pub(super) fn all(&self) -> impl Iterator<Item = (&[u8], Slot)> {
        self.hot.iter().map(|(name, hot)| (&name[..], hot.slot))
    }

    pub(super) fn set_copy(&mut self, name: &[u8], copy: Option<(Duration, Option<Value>)>) {
        if let Some(hot) = self.hot.get_mut(name) {
            hot.copy = copy;
        }
    }

    pub fn copy_count(&self) -> usize {
        let now = since_boot();
        self.hot.values().filter(|hot| hot.copy.as_ref().is_some_and(|(asked_at, _)| now < *asked_at + LEASE)).count()
    }

    pub fn memory_bytes(&self) -> usize {
        self.hot.values().filter(|hot| hot.copy.is_some()).count() * COPY_BYTES_MAX
    }
}
