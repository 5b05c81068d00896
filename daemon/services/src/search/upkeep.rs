//! Bringing a bucket's trees up to date, on the primary: with the marked keys, with all keys for a new tree, and with
//! those that have expired.

use std::rc::Rc;
use std::time::{Duration, Instant};

use nmdb_backend::page::{INDEXES_NUMBER, MARKS_NUMBER};
use nmdb_backend::{Slot, StoredKey, Watermarks};
use nmdb_core::{Core, Halt, Pace, Part, Purpose, Step, Ticket, Values, Walk};
use nmdb_search::{Index, Indexed, Schema};
use nmdb_transport::{Level, RefusalKind};
use nmdb_view::halt;

use super::loading::{Loading, Pages};
use super::order::Schemas;
use super::records::Records;
use super::trees::{IndexTree, Trees};
use crate::service::Turn;

/// Fewer marked keys wait for a tick or a query, since the keys of one batch share the pages that they change.
const BATCH_KEYS: usize = 256;
/// A batch changes up to this many entries. If pages must be loaded, it is one for every so many bytes of the cache, so
/// that its pages do not push each other out.
const BATCH_ENTRIES: usize = 1024;
const CACHE_BYTES_PER_ENTRY: usize = 16 << 10;
const PACE: Pace = Pace { records: 1024, bytes: 256 << 10 };
/// A build says in the log how far it is whenever it has got this many slots further.
const NOTED_SLOTS: u16 = 128;
/// After the store has failed, and before a key that could not be read is tried again.
const PAUSE: Duration = Duration::from_secs(1);

/// What a tree had of a key before its upkeep.
pub struct Changed {
    pub tree: u64,
    pub key: Rc<[u8]>,
    pub old: Indexed,
}

/// The walk over all keys for a new tree.
struct Build {
    tree: u64,
    walk: Walk,
    keys: Vec<Rc<[u8]>>,
}

/// Keys that are being indexed.
struct Batch {
    keys: Vec<Rc<[u8]>>,
    /// `None` for marked keys, which are for all trees.
    tree: Option<u64>,
}

pub struct Upkeep {
    bucket: usize,
    /// The id of the epoch in which this server is the primary.
    epoch_id: Option<u64>,
    pub trees: Trees,
    /// Reads the marks that an earlier primary has left.
    recovery: Option<Walk>,
    build: Option<Build>,
    batch: Option<Batch>,
    /// About as many keys as the last batches have had room for.
    batch_keys: usize,
    /// So many trees are still to be looked at for keys that have expired.
    unswept: usize,
    /// A query wants even a few marked keys indexed, or waits for a tree.
    pub is_hurried: bool,
    pub is_awaited: bool,
    paused_until: Option<Instant>,
    pub loading: Loading,
}

impl Upkeep {
    pub fn new(bucket: usize) -> Self {
        let (recovery, build, batch, paused_until, loading) = Default::default();
        let trees = Trees::none(bucket);
        Self {
            bucket,
            epoch_id: None,
            trees,
            recovery,
            build,
            batch,
            batch_keys: BATCH_KEYS,
            unswept: 0,
            is_hurried: false,
            is_awaited: false,
            paused_until,
            loading,
        }
    }

    /// Whether all keys that the trees are behind on are among the core's marks.
    pub fn knows_marks(&self) -> bool {
        self.epoch_id.is_some() && self.recovery.is_none()
    }

    fn follow_role(&mut self, core: &mut Core) {
        let epoch_id = core.catalog().epochs().last().filter(|_| core.admission().is_primary()).map(|epoch| epoch.id);
        if self.epoch_id != epoch_id {
            self.loading.give_up(core);
            core.marks_mut(self.bucket).clear();
            *self = Self { epoch_id, ..Self::new(self.bucket) };
            if epoch_id.is_some() {
                let marks = core.bucket(self.bucket).keyspace(MARKS_NUMBER);
                self.recovery =
                    marks.map(|marks| Walk::new([Part::stored(marks)], PACE, Values::Unwanted).only_current());
                self.trees = Trees::read(core, self.bucket);
            }
        }
    }

    /// Does a slice of its work. Returns what that has changed in the trees.
    pub fn serve(&mut self, core: &mut Core, schemas: &Schemas, turn: &mut Turn) -> Vec<Changed> {
        self.follow_role(core);
        if turn.is_tick {
            (self.is_hurried, self.is_awaited) = (true, true);
            self.unswept = if self.unswept == 0 { self.trees.live.len() } else { self.unswept };
        }
        self.paused_until.take_if(|until| core.now().instant >= *until);
        if self.epoch_id.is_none() || self.paused_until.is_some() || self.loading.is_parked() {
            return Vec::new();
        }
        let mut changed = Vec::new();
        match self.advance(core, schemas, &mut changed) {
            Ok(true) => turn.wake_within(Duration::ZERO),
            Ok(false) => {}
            Err(cause) => {
                log::warn!("the indexes of the bucket {} must wait: {cause}", core.bucket(self.bucket).name());
                (self.paused_until, self.batch) = (Some(core.now().instant + PAUSE), None);
            }
        }
        changed
    }

    /// Returns whether it has more to do at once.
    fn advance(&mut self, core: &mut Core, schemas: &Schemas, changed: &mut Vec<Changed>) -> Result<bool, String> {
        if let Some(walk) = &mut self.recovery {
            let mut keys = Vec::new();
            let step = walk.advance(core, |mark| keys.push(mark.key.to_vec()))?;
            keys.iter().for_each(|key| _ = core.marks_mut(self.bucket).add(key));
            self.recovery.take_if(|_| step == Step::Done);
            return Ok(step != Step::Waiting);
        } else if !core.admission().role_admits_writes() || core.admit_to_journal(Purpose::Deletion).is_err() {
            return Ok(false);
        }
        if std::mem::take(&mut self.is_awaited) {
            self.trees.retire(core, schemas);
            // What cannot be made now is tried again at the next tick.
            let mut ticket = None;
            self.is_awaited = self.trees.create(core, &mut ticket, schemas) == Err(Halt::Park);
            core.discard_staged();
            core.release(&mut ticket);
        }
        let mut has_more = self.trees.reclaim(core) || self.is_awaited;
        if self.batch.is_none() {
            has_more |= self.choose_batch(core)?;
        }
        let Some(batch) = &self.batch else { return Ok(has_more) };
        let (keys, only) = (&batch.keys[..batch.keys.len().min(self.loading.keys(self.batch_keys))], batch.tree);
        let outcome = index_keys((core, &mut self.loading.ticket), self.bucket, &mut self.trees.live, keys, only);
        let Some((done, olds)) = self.loading.end_try(core, outcome).map_err(|refusal| refusal.to_string())? else {
            return Ok(!self.loading.is_parked());
        };
        self.batch_keys = if done < keys.len() { done } else { BATCH_KEYS.min(self.batch_keys + done.div_ceil(8)) };
        match (only, &mut self.build) {
            (None, _) => core.marks_mut(self.bucket).remove_first(done),
            (Some(tree), Some(build)) if build.tree == tree => drop(build.keys.drain(..done)),
            _ => {}
        }
        (self.batch, *changed) = (None, olds);
        Ok(true)
    }

    /// Marked keys come first, since writers wait if there are too many. Returns whether it has more to do at once.
    fn choose_batch(&mut self, core: &mut Core) -> Result<bool, String> {
        let marks = core.marks(self.bucket);
        if marks.len() >= BATCH_KEYS || marks.is_full() || std::mem::take(&mut self.is_hurried) && !marks.is_empty() {
            self.batch = Some(Batch { keys: marks.keys().take(BATCH_KEYS).cloned().collect(), tree: None });
            return Ok(true);
        } else if let Some(index) = self.trees.live.iter().position(|tree| !tree.is_built())
            && core.admit_to_disk(self.bucket, Purpose::Write).is_ok()
        {
            return self.continue_build(core, index);
        }
        let Some(tree) = self.unswept.checked_sub(1).and_then(|index| self.trees.live.get_mut(index)) else {
            self.unswept = 0;
            return Ok(false);
        };
        let now_ms = core.now().unix_ms;
        let due = Pages::open(core, &mut self.loading.ticket, self.bucket, INDEXES_NUMBER).and_then(|mut pages| {
            Index::open(&tree.schema, tree.home, &mut pages)?.due_keys(now_ms, BATCH_KEYS as u64)
        });
        match self.loading.end_try(core, due.map_err(halt)) {
            Ok(Some(keys)) if keys.is_empty() => self.unswept -= 1,
            Ok(Some(keys)) => {
                self.batch = Some(Batch { keys: keys.into_iter().map(Rc::from).collect(), tree: Some(tree.home.id) })
            }
            Ok(None) => {}
            Err(refusal) => {
                tree.is_damaged = true;
                return Err(format!("the index {:?} is built anew; {refusal}", tree.name));
            }
        }
        Ok(self.unswept > 0 && !self.loading.is_parked())
    }

    fn continue_build(&mut self, core: &mut Core, index: usize) -> Result<bool, String> {
        let IndexTree { home, keyspace, built_slots, ref schema, .. } = self.trees.live[index];
        self.build.take_if(|build| build.tree != home.id);
        let build = self.build.get_or_insert_with(|| {
            let rest = Part::stored_from(StoredKey::in_slot(keyspace, Slot(built_slots), &[]));
            let bucket = core.bucket(self.bucket);
            let has_keys = bucket.may_store_more(keyspace) || bucket.tally(keyspace).stored > 0;
            Build { tree: home.id, walk: Walk::new(has_keys.then_some(rest), PACE, Values::Unwanted), keys: Vec::new() }
        });
        if !build.keys.is_empty() {
            self.batch =
                Some(Batch { keys: build.keys.iter().take(BATCH_KEYS).cloned().collect(), tree: Some(home.id) });
            return Ok(true);
        }
        let reached = if let Some(Part::Stored { from, .. }) = build.walk.position() {
            from.slot().0
        } else {
            Slot::COUNT as u16
        };
        if build.walk.is_done() || reached >= built_slots + NOTED_SLOTS && usize::from(reached) < Slot::COUNT {
            self.build.take_if(|build| build.walk.is_done());
            self.trees.note_built(core, index, reached);
            return Ok(true);
        }
        let step = build.walk.advance(core, |it| build.keys.extend(schema.covers(it.key).then(|| it.key.into())))?;
        Ok(step != Step::Waiting)
    }
}

/// What the schema makes of the first of these keys, and at least of one.
fn documents<'k>(
    records: &mut Records<'_>,
    schema: &Schema,
    keys: &[&'k [u8]],
    retry_ms: u64,
) -> Result<Vec<(&'k [u8], Indexed)>, Halt> {
    let mut documents = Vec::new();
    while let Some(&key) = keys.get(documents.len()).filter(|_| !records.has_read_enough()) {
        documents.push(match records.indexed(schema, key) {
            Err(Halt::Refuse(it)) if keys.len() == 1 || it.kind == RefusalKind::Unavailable => {
                (key, Indexed::Unread { until_ms: retry_ms })
            }
            indexed => (key, indexed?),
        });
    }
    Ok(documents)
}

/// Brings the trees, or the only one named, up to date with the first of these keys. Returns with how many.
fn index_keys(
    (core, ticket): (&mut Core, &mut Option<Ticket>),
    bucket: usize,
    trees: &mut [IndexTree],
    keys: &[Rc<[u8]>],
    only: Option<u64>,
) -> Result<(usize, Vec<Changed>), Halt> {
    let (mut done, mut changed, retry_ms) = (keys.len(), Vec::new(), core.now().unix_ms + PAUSE.as_millis() as u64);
    let own = core.bucket(bucket);
    let is_cold = own.keyspace(INDEXES_NUMBER).is_some_and(|pages| own.may_store_more(pages));
    let entries_max =
        if is_cold { (own.cache().bytes() / CACHE_BYTES_PER_ENTRY).clamp(64, BATCH_ENTRIES) } else { BATCH_ENTRIES };
    for tree in trees.iter_mut().filter(|tree| only.is_none_or(|id| id == tree.home.id)) {
        let places: Vec<_> = (0..done).filter(|&at| tree.schema.covers(&keys[at])).collect();
        let own: Vec<_> = places.iter().map(|&at| &*keys[at]).collect();
        if own.is_empty() {
            continue;
        }
        let mut records = Records::load((core, ticket), (bucket, tree.keyspace), own.iter().copied())?;
        let documents = documents(&mut records, &tree.schema, &own, retry_ms)?;
        let olds = Pages::open(core, ticket, bucket, INDEXES_NUMBER)
            .and_then(|mut pages| Index::open(&tree.schema, tree.home, &mut pages)?.update(&documents, entries_max))
            .map_err(halt);
        if let (Err(Halt::Refuse(refusal)), 1) = (&olds, keys.len()) {
            log::warn!("the index {:?} is built anew; {refusal}", tree.name);
            tree.is_damaged = true;
        }
        let olds = olds?;
        done = places.get(olds.len()).copied().unwrap_or(done);
        changed.extend(places.iter().zip(olds).map(|(&at, old)| Changed {
            tree: tree.home.id,
            key: keys[at].clone(),
            old,
        }));
    }
    if let Some(marks) = core.bucket(bucket).keyspace(MARKS_NUMBER).filter(|_| only.is_none()) {
        keys[..done].iter().for_each(|key| core.stage(core.key(marks, key), None, true));
    }
    if core.staged_bytes() > 0 {
        core.commit_staged(bucket, Level::Async, Watermarks::default());
    }
    Ok((done, changed))
}
