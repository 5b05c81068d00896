//! The tree of records, and how it is tuned. None of the tuning is stored, so it follows `--memory` at each start.

use std::fs::{File, TryLockError};
use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use lsm_tree::compaction::filter::Context;
use lsm_tree::compaction::{CompactionFilter, Factory, ItemAccessor, Leveled, Verdict};
use lsm_tree::config::{BlockSizePolicy, BloomConstructionPolicy, FilterPolicy, FilterPolicyEntry, PinningPolicy};
use lsm_tree::{AbstractTree, AnyTree, Cache, Config, DescriptorTable, SequenceNumberCounter};
use nix::sys::resource::{Resource, getrlimit};

use super::{NEWEST, journal};
use crate::error::{Doing, Error, Result};
use crate::{Catalog, KeyspaceId, StoredKey};

/// By level. A store with a third level has over ten times the first, and the cache would not hold an index of small blocks.
const BLOCK_BYTES: [u32; 4] = [4 << 10, 4 << 10, 4 << 10, 16 << 10];
/// The bits of a filter for each key. A read asks every fresh table, so theirs must be wrong more rarely.
const FILTER_BITS: [f32; 2] = [16.0, 10.0];
/// The fresh tables are merged into the first level once they have about as many bytes as that may hold.
const FIRST_LEVEL_BYTES_MIN: u64 = 2 << 20;
const FIRST_LEVEL_BYTES_MAX: u64 = 128 << 20;
/// Fewer fresh tables mean more merging, and more mean slower reads.
const FRESH_TABLES_MIN: u64 = 4;
const FRESH_TABLES_MAX: u64 = 32;
/// Beyond this, tables grow with the store, since each takes a little memory.
const TABLES_MAX: u64 = 4096;
const LEVEL_RATIO_MAX: f64 = 10.0;
/// Asking a fresh table for a key takes about as long as merging this many bytes.
const BYTES_PER_PROBE: u64 = 256;

pub struct Tree {
    pub records: AnyTree,
    pub compactions: Arc<Compactions>,
    sequence: SequenceNumberCounter,
    /// It has room for a round, which takes half of what the cache does, so that each round becomes one table.
    memtable_bytes_max: u64,
    /// A compaction opens them all at once.
    fresh_tables_max: u64,
    /// In the memtable that takes writes, and in those that wait to be flushed.
    active_bytes: AtomicU64,
    sealed_bytes: AtomicU64,
    /// Of the whole disk, or of the limit on it.
    pub disk_bytes: AtomicU64,
    _lock: File,
}

/// What a compaction is for.
#[derive(Clone, Copy)]
pub enum Aim {
    /// To keep the levels in shape with little merging.
    Writes,
    /// To be rid of the fresh tables.
    Reads,
    /// To take all records down to the last level, where deletions take effect.
    Space,
}

/// What every compaction looks at while it runs.
#[derive(Default)]
pub struct Compactions {
    flushed: Mutex<Flushed>,
    pub must_stop: Arc<AtomicBool>,
}

/// The keyspaces whose records are garbage, as stretches of ids in rising order.
#[derive(Clone, Default, PartialEq)]
pub struct Flushed(Vec<std::ops::Range<KeyspaceId>>);

impl Flushed {
    fn of(catalog: &Catalog) -> Self {
        let mut live: Vec<_> = catalog.keyspaces().map(|(.., id)| id).collect();
        live.sort();
        let starts = std::iter::once(KeyspaceId(0)).chain(live.iter().map(|id| KeyspaceId(id.0 + 1)));
        Self(starts.zip(&live).map(|(start, &end)| start..end).filter(|stretch| !stretch.is_empty()).collect())
    }

    /// For a flushed keyspace, the next that is not.
    pub fn end_of_stretch(&self, keyspace: KeyspaceId) -> Option<KeyspaceId> {
        self.0.iter().find(|stretch| stretch.contains(&keyspace)).map(|stretch| stretch.end)
    }
}

impl Tree {
    pub fn open(path: &Path, memory_bytes: u64) -> Result<Self> {
        std::fs::create_dir_all(path).doing("create", path)?;
        let lock = File::open(path).doing("open", path)?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => return Err(Error::Store("fjall's files are still in use".into())),
            locked => locked.doing("lock", path)?,
        }
        let (sequence, compactions) = (SequenceNumberCounter::default(), Arc::<Compactions>::default());
        let filters = FILTER_BITS.map(|bits| FilterPolicyEntry::Bloom(BloomConstructionPolicy::BitsPerKey(bits)));
        // Indexes and filters are split into blocks that the cache holds, so that they count against it.
        let records = Config::new(journal::take_over(path)?, sequence.clone(), SequenceNumberCounter::default())
            .use_cache(Arc::new(Cache::with_capacity_bytes(memory_bytes)))
            .use_descriptor_table(Some(Arc::new(DescriptorTable::new(files_max()))))
            .data_block_size_policy(BlockSizePolicy::new(BLOCK_BYTES))
            .filter_policy(FilterPolicy::new(filters))
            .index_block_partitioning_policy(PinningPolicy::all(true))
            .filter_block_partitioning_policy(PinningPolicy::all(true))
            .index_block_pinning_policy(PinningPolicy::all(false))
            .filter_block_pinning_policy(PinningPolicy::all(false))
            .with_compaction_filter_factory(Some(compactions.clone()))
            .open()?;
        sequence.set(records.get_highest_persisted_seqno().map_or(0, |highest| highest + 1));
        let memtable_bytes_max = (memory_bytes * 5 / 8).clamp(1 << 20, 64 << 20);
        let (active_bytes, sealed_bytes) = Default::default();
        Ok(Self {
            records,
            compactions,
            sequence,
            memtable_bytes_max,
            fresh_tables_max: (files_max() as u64 / 3).clamp(FRESH_TABLES_MIN, FRESH_TABLES_MAX),
            active_bytes,
            sealed_bytes,
            disk_bytes: u64::MAX.into(),
            _lock: lock,
        })
    }

    /// Returns whether the memtable is full.
    pub fn write(&self, key: &[u8], record: Option<&[u8]>) -> bool {
        let (_, bytes) = match record {
            Some(record) => self.records.insert(key, record, self.sequence.next()),
            None => self.records.remove(key, self.sequence.next()),
        };
        self.active_bytes.store(bytes, Ordering::Relaxed);
        bytes >= self.memtable_bytes_max
    }

    pub fn buffered_bytes(&self) -> u64 {
        self.active_bytes.load(Ordering::Relaxed) + self.sealed_bytes.load(Ordering::Relaxed)
    }

    /// A flush holds its memtables until it ends, which is a while after the tree has let go of them.
    pub fn has_sealed_memtable(&self) -> bool {
        self.sealed_bytes.load(Ordering::Relaxed) > 0 || self.records.sealed_memtable_count() > 0
    }

    pub fn is_memtable_half_full(&self) -> bool {
        self.active_bytes.load(Ordering::Relaxed) >= self.memtable_bytes_max / 2
    }

    pub fn seal_memtable(&self) {
        self.active_bytes.store(0, Ordering::Relaxed);
        self.sealed_bytes.fetch_add(self.records.active_memtable().size(), Ordering::Relaxed);
        self.records.rotate_memtable();
    }

    /// Writes the sealed memtables to a table, which is synced.
    pub fn flush(&self) -> Result<()> {
        let alone = self.records.get_flush_lock();
        let bytes = self.records.flush(&alone, NEWEST)?.unwrap_or(0);
        let less = |sealed: u64| Some(sealed.saturating_sub(bytes));
        let _ = self.sealed_bytes.fetch_update(Ordering::Relaxed, Ordering::Relaxed, less);
        Ok(())
    }

    pub fn flushed(&self) -> Flushed {
        self.compactions.flushed()
    }

    /// Returns whether that is news.
    pub fn note_flushed(&self, catalog: &Catalog) -> bool {
        let (new, mut known) =
            (Flushed::of(catalog), self.compactions.flushed.lock().unwrap_or_else(PoisonError::into_inner));
        std::mem::replace(&mut *known, new) != *known
    }

    /// Removes the tables that hold nothing but flushed records. Compactions take those out of the others.
    pub fn drop_flushed_tables(&self) -> Result<()> {
        for stretch in self.flushed().0 {
            let [start, end] = [stretch.start, stretch.end].map(StoredKey::start_of);
            self.records.drop_range(start.as_bytes()..end.as_bytes())?;
        }
        // The tree keeps its older versions, and so their files, until it is told that nobody reads them.
        self.forget_versions()
    }

    fn forget_versions(&self) -> Result<()> {
        Ok(self.records.get_version_history_lock().maintenance(&self.records.tree_config().path, NEWEST)?)
    }

    /// It grows with the store, so that a small one needs little free space for its compactions.
    fn first_level_bytes(&self) -> u64 {
        let most = (self.memtable_bytes_max * self.fresh_tables_max * 4 / 5).min(FIRST_LEVEL_BYTES_MAX);
        let bytes = self.records.disk_space();
        bytes
            .min(most)
            .min(self.disk_bytes.load(Ordering::Relaxed) / 16)
            .max(FIRST_LEVEL_BYTES_MIN)
            .max(bytes / TABLES_MAX * FRESH_TABLES_MIN)
    }

    fn fresh_tables_wanted(&self) -> u64 {
        (self.first_level_bytes() * 5 / 4)
            .div_ceil(self.memtable_bytes_max)
            .clamp(FRESH_TABLES_MIN, self.fresh_tables_max)
    }

    /// Whether compactions are so far behind that writes should wait for them.
    pub fn is_backlogged(&self) -> bool {
        self.records.l0_run_count() as u64 >= self.fresh_tables_wanted() * 3 / 2
    }

    /// About the most that one compaction writes before it removes its inputs: the fresh tables and the first level.
    pub fn working_bytes(&self) -> u64 {
        (3 * self.first_level_bytes()).min(self.records.disk_space() + self.buffered_bytes())
    }

    fn table_bytes(&self) -> u64 {
        self.first_level_bytes() / self.fresh_tables_wanted()
    }

    /// Whether this many reads have lost more time to the fresh tables than it would take to merge those.
    pub fn are_reads_slowed(&self, reads: u64) -> bool {
        reads * self.records.l0_run_count().saturating_sub(1) as u64 * BYTES_PER_PROBE > self.working_bytes()
    }

    /// Does one compaction, and returns whether one was due.
    pub fn compact(&self, aim: Aim) -> Result<bool> {
        // The levels grow by an even factor from the first to the last, which so holds most of the bytes.
        let span = (self.records.disk_space() as f64 / self.first_level_bytes() as f64).max(1.0);
        let ratio = span.powf(1.0 / span.log(LEVEL_RATIO_MAX).ceil().max(1.0));
        let strategy = Leveled::default().with_table_target_size(self.table_bytes());
        let strategy = match aim {
            Aim::Reads => strategy
                .with_l0_threshold(2)
                .with_table_target_size(self.first_level_bytes() / 2)
                .with_level_ratio_policy(vec![ratio as f32]),
            Aim::Space => strategy.with_l0_threshold(1).with_level_ratio_policy(vec![0.001]),
            Aim::Writes => {
                strategy.with_l0_threshold(self.fresh_tables_wanted() as u8).with_level_ratio_policy(vec![ratio as f32])
            }
        };
        let before = self.records.current_version().id();
        self.records.compact(Arc::new(strategy), NEWEST)?;
        Ok(self.records.current_version().id() != before)
    }

    /// Writes all that is live anew, and removes the old tables only then.
    pub fn rewrite(&self) -> Result<()> {
        Ok(self.records.major_compact(self.table_bytes(), NEWEST)?)
    }
}

/// The upper levels hold up to about half as much as the last, in which as much is garbage.
pub fn capacity(disk_bytes: u64) -> u64 {
    (disk_bytes - 3 * (disk_bytes / 10).min(FIRST_LEVEL_BYTES_MAX)) * 3 / 5
}

/// Tables that are kept open: half of the files that the daemon keeps from its connections.
fn files_max() -> usize {
    getrlimit(Resource::RLIMIT_NOFILE).map_or(u64::MAX, |(soft, _)| soft / 32).clamp(16, 1024) as usize
}

impl Compactions {
    fn flushed(&self) -> Flushed {
        self.flushed.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

impl Factory for Compactions {
    fn name(&self) -> &str {
        "flushed"
    }

    fn make_filter(&self, _: &Context) -> Box<dyn CompactionFilter> {
        Box::new(Filter { flushed: self.flushed(), must_stop: self.must_stop.clone() })
    }
}

struct Filter {
    flushed: Flushed,
    must_stop: Arc<AtomicBool>,
}

impl CompactionFilter for Filter {
    fn filter_item(&mut self, item: ItemAccessor<'_>, _: &Context) -> lsm_tree::Result<Verdict> {
        if self.must_stop.load(Ordering::Relaxed) {
            return Err(io::Error::other("the store is closing").into());
        }
        // The stamp's key is too short to have a keyspace.
        let keyspace = item.key().first_chunk().map(|id| KeyspaceId(u32::from_be_bytes(*id)));
        let is_flushed = keyspace.and_then(|keyspace| self.flushed.end_of_stretch(keyspace)).is_some();
        Ok(if is_flushed { Verdict::Destroy } else { Verdict::Keep })
    }
}
