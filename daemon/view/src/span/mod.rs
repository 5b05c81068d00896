//! A command whose keys are in several partitions.
//!
//! It runs against a [`Span`], which has the records that it has asked their partitions for, and takes its writes. What a
//! run lacks becomes a [`Need`]. A service meets that, and wakes the command to run again.

mod exchange;
mod pages;
mod records;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use foldhash::HashMap;
use nmdb_backend::collection::home_of;
use nmdb_backend::page::PageKey;
use nmdb_backend::{Record, Slot};
use nmdb_core::{Halt, Query, Waker};
use nmdb_transport::{Refusal, RefusalKind, Scope};
use serde_bytes::ByteBuf;

pub use self::exchange::{Fact, IDS_AT_ONCE, Name, Wish, Write};
pub use self::records::refuse_in_span;

/// What a key or a page costs beside its bytes.
const OVERHEAD_BYTES: usize = 128;

pub enum Need {
    Facts {
        wishes: BTreeSet<Wish>,
        is_exclusive: bool,
    },
    /// There may be no writes.
    Commit(Vec<Write>),
    /// The command has found nothing, and waits until one of its keys changes.
    Change,
    /// It is to look at its keys afresh.
    Restart,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Progress {
    /// The command is to run.
    Ready,
    Waiting,
    Blocked,
    Committed,
    Refused(Refusal),
    /// A node that has one of its keys knows no transactions. Nothing has changed.
    Unsupported(Refusal),
}

/// Has the service take up the span's need.
pub struct MeetNeed(pub Rc<RefCell<Span>>);

impl Query for MeetNeed {
    type Answer = ();
}

#[derive(Default)]
struct Held {
    is_exclusive: bool,
    /// `None` if it was only locked.
    record: Option<Option<ByteBuf>>,
    is_cache_only: bool,
}

/// What one attempt has learnt.
#[derive(Default)]
struct Known {
    keys: HashMap<Name, Held>,
    pages: HashMap<PageKey, Option<ByteBuf>>,
    /// By a collection's owner record, the key that it was found under.
    homes: HashMap<PageKey, Name>,
    ids: HashMap<Slot, Vec<u64>>,
    bytes: usize,
}

/// What one run has done.
#[derive(Default)]
struct Draft {
    wishes: BTreeSet<Wish>,
    keys: BTreeMap<Name, records::Written>,
    pages: BTreeMap<PageKey, (Option<Vec<u8>>, bool)>,
    owners: BTreeMap<PageKey, Option<ByteBuf>>,
    ids_used: HashMap<Slot, usize>,
    bytes: usize,
    has_blocked: bool,
}

pub struct Span {
    pub bucket: usize,
    pub scope: Scope,
    pub need: Option<Need>,
    progress: Progress,
    waker: Waker,
    /// It is known to write, so it keeps readers out from its first look at a key.
    is_exclusive: bool,
    /// For what it reads. It may write half as much.
    bytes_max: usize,
    known: Known,
    draft: Draft,
}

fn too_large(verb: &str, bytes_max: usize) -> Refusal {
    let message = format!(
        "a transaction across partitions may {verb} {bytes_max} bytes at most; split it, or give its keys one {{hash tag}}"
    );
    Refusal::new(RefusalKind::TooLarge, message)
}

impl Span {
    pub fn new(bucket: usize, scope: Scope, waker: Waker, bytes_max: usize) -> Self {
        let (known, draft) = Default::default();
        Self {
            bucket,
            scope,
            need: None,
            progress: Progress::Ready,
            waker,
            is_exclusive: false,
            bytes_max,
            known,
            draft,
        }
    }

    pub fn progress(&self) -> &Progress {
        &self.progress
    }

    /// Wakes the command.
    pub fn set_progress(&mut self, progress: Progress) {
        self.progress = progress;
        self.waker.wake();
    }

    pub fn waker(&self) -> &Waker {
        &self.waker
    }

    pub fn bytes(&self) -> usize {
        self.known.bytes
    }

    pub fn learn(&mut self, facts: Vec<Fact>) -> Result<(), Refusal> {
        let (known, length) = (&mut self.known, |bytes: &Option<ByteBuf>| bytes.as_ref().map_or(0, |it| it.len()));
        for fact in facts {
            match fact {
                Fact::Record { name, record, is_cache_only } => {
                    let home = record.as_ref().and_then(|bytes| home_of(&Record::decode(bytes)?));
                    known.homes.extend(home.map(|home| (home.owner(), name.clone())));
                    known.bytes += length(&record);
                    known
                        .keys
                        .entry(name)
                        .and_modify(|it| (it.record, it.is_cache_only) = (Some(record), is_cache_only));
                }
                Fact::Page(page, bytes) => {
                    known.bytes += OVERHEAD_BYTES + length(&bytes);
                    known.pages.extend(PageKey::decode(&page).map(|page| (page, bytes)));
                }
                Fact::Ids { slot, first } => {
                    known.ids.entry(Slot(slot)).or_default().extend(first..first + IDS_AT_ONCE)
                }
            }
        }
        if known.bytes > self.bytes_max { Err(too_large("read", self.bytes_max)) } else { Ok(()) }
    }

    /// Forgets what a failed attempt has learnt. The next one asks for all its keys at once.
    pub fn restart(&mut self) {
        let keys = std::mem::take(&mut self.known).keys.into_keys();
        self.draft = Draft { wishes: keys.map(Wish::Record).collect(), ..Draft::default() };
        self.wish();
    }

    pub(crate) fn begin_run(&mut self) {
        self.draft = Draft::default();
    }

    pub(crate) fn forget_writes(&mut self) {
        self.draft = Draft { wishes: std::mem::take(&mut self.draft.wishes), ..Draft::default() };
    }

    pub(crate) fn block(&mut self) {
        self.draft.has_blocked = true;
    }

    /// For a run that has parked. It may wait for something else altogether.
    pub fn park(&mut self, means_to_write: bool) {
        self.is_exclusive |= means_to_write;
        if self.draft.has_blocked {
            (self.need, self.progress) = (Some(Need::Change), Progress::Blocked);
        } else if !self.draft.wishes.is_empty() {
            self.wish();
        }
    }

    /// For a command that is woken while it is blocked.
    pub fn look_again(&mut self) {
        (self.need, self.progress) = (Some(Need::Restart), Progress::Waiting);
    }

    /// For a run that has got to its end. Returns false if it must first hold more of its keys, and run again.
    pub fn commit(&mut self, keeps_writes: bool) -> bool {
        if !keeps_writes {
            self.draft = Draft::default();
        } else if self.draft.keys.keys().any(|name| !self.known.keys.get(name).is_some_and(|it| it.is_exclusive)) {
            self.wish();
            return false;
        }
        let Draft { keys, pages, owners, .. } = std::mem::take(&mut self.draft);
        let pages = pages.into_iter().map(|(page, (bytes, is_stored))| Write::Page {
            page: page.encode(),
            bytes: bytes.map(ByteBuf::from),
            is_stored,
        });
        let owners = owners.into_iter().map(|(page, key)| Write::Owner { page: page.encode(), key });
        let writes = pages.chain(owners).chain(keys.into_iter().map(|(name, written)| written.into_write(name)));
        (self.need, self.progress) = (Some(Need::Commit(writes.collect())), Progress::Waiting);
        true
    }

    fn wish(&mut self) {
        let Draft { mut wishes, keys, .. } = std::mem::take(&mut self.draft);
        self.is_exclusive |= !keys.is_empty();
        let is_loose = |name: &Name| !self.known.keys.get(name).is_some_and(|held| held.is_exclusive);
        wishes.extend(keys.into_keys().filter(is_loose).map(Wish::Lock));
        for wish in &wishes {
            let (Wish::Record(name) | Wish::Lock(name)) = wish else { continue };
            self.known.bytes += if self.known.keys.contains_key(name) { 0 } else { OVERHEAD_BYTES + name.key.len() };
            self.known.keys.entry(name.clone()).or_default().is_exclusive = self.is_exclusive;
        }
        (self.need, self.progress) = (Some(Need::Facts { wishes, is_exclusive: self.is_exclusive }), Progress::Waiting);
    }

    fn lack<T>(&mut self, wish: Wish) -> Result<T, Halt> {
        self.draft.wishes.insert(wish);
        Err(Halt::Park)
    }

    /// Counts a write of `new` bytes in the place of one of `old`.
    fn count_write(&mut self, old: Option<usize>, new: usize) -> Result<(), Halt> {
        self.draft.bytes = self.draft.bytes + new + OVERHEAD_BYTES - old.map_or(0, |old| old + OVERHEAD_BYTES);
        if self.draft.bytes > self.bytes_max / 2 { Err(too_large("write", self.bytes_max / 2).into()) } else { Ok(()) }
    }
}
