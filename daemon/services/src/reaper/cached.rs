//! A pass over a bucket's collections that are in the cache alone. An owner record could be evicted, so they have none.
//! One walk finds all heads, and a second deletes the pages of no head.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use foldhash::HashSet;
use nmdb_backend::collection::home_of;
use nmdb_backend::page::PageKey;
use nmdb_backend::{KeyspaceId, Record};
use nmdb_core::{Core, KeyChange, Observer, Pace, Part, Step, Values, Walk};

use super::{Findings, delete, may_reap};

const PACE: Pace = Pace { records: 1024, bytes: usize::MAX };
/// For each slice.
const REST: Duration = Duration::from_millis(2);

#[derive(Default)]
struct Heads {
    ids: HashSet<u64>,
    /// Encoded heads that are still to be decompressed.
    compressed: Vec<Vec<u8>>,
}

impl Heads {
    fn note(&mut self, record: Record<'_>) {
        if record.codec == 0 {
            self.ids.extend(home_of(&record).map(|home| home.id));
        } else if record.kind.is_collection() {
            self.compressed.push(record.to_vec());
        }
    }
}

impl Observer for Heads {
    fn key_changed(&mut self, change: &KeyChange<'_>) {
        change.record.into_iter().filter(|_| !change.is_stored).for_each(|record| self.note(record));
    }
}

pub struct CachedPass {
    pages: KeyspaceId,
    /// Those that the first walk has met, and all that were written since it began.
    heads: Rc<RefCell<Heads>>,
    walks: [Walk; 2],
}

impl CachedPass {
    pub fn new(core: &mut Core, bucket: usize, pages: KeyspaceId) -> Self {
        let (heads, walk) = (Rc::default(), |()| Walk::new([Part::cache_only(bucket)], PACE, Values::AsHeld));
        core.observe(&heads);
        Self { pages, heads, walks: [(); 2].map(walk) }
    }

    /// Call it in every turn.
    pub fn catch_up(&mut self, core: &mut Core) {
        let heads = &mut *self.heads.borrow_mut();
        for bytes in std::mem::take(&mut heads.compressed) {
            Record::decode(&bytes)
                .and_then(|head| core.decompress(head).ok())
                .into_iter()
                .for_each(|head| heads.note(head));
        }
    }

    pub fn advance(&mut self, core: &mut Core, findings: &mut Findings) -> Result<Step, String> {
        findings.rest += REST;
        if !self.walks[0].is_done() {
            self.walks[0].advance(core, |visit| {
                self.heads.borrow_mut().note(visit.record);
                if visit.record.kind.is_collection() && visit.record.expires_ms != 0 {
                    findings.due_ms = findings.due_ms.min(visit.record.expires_ms);
                }
            })?;
            return Ok(Step::More);
        }
        let (mut headless, heads) = (Vec::new(), self.heads.borrow());
        let step = self.walks[1].advance(core, |visit| {
            let page = PageKey::decode(visit.key).filter(|_| visit.keyspace == self.pages);
            headless.extend(page.filter(|page| !heads.ids.contains(&page.collection)));
        })?;
        drop(heads);
        let keys: Vec<_> = headless.iter().filter(|page| may_reap(core, **page)).map(PageKey::encode).collect();
        if keys.len() < headless.len() {
            findings.due_ms = 0;
        }
        delete(core, self.pages, &keys, false);
        Ok(step)
    }
}
