//! A query on one tree: first the keys that the tree is behind on, then the tree, and last the records that are shown.

use std::collections::BTreeSet;
use std::rc::Rc;

use nmdb_backend::page::INDEXES_NUMBER;
use nmdb_backend::{KeyspaceId, Sequence, Slot};
use nmdb_core::{Core, Halt, Ticket};
use nmdb_mirror::cluster::Slots;
use nmdb_search::{Content, Document, Index, Indexed, Plan, Scan, Schema, Share, Source};
use nmdb_transport::RefusalKind;
use nmdb_view::halt;

use super::loading::{Loading, Pages};
use super::order::malformed;
use super::records::Records;
use super::trees::IndexTree;
use super::upkeep::Changed;

const STEP_KEYS: usize = 64;
/// While an index has this many keys that it could not read, its queries are refused.
const UNREAD_MAX: usize = 16_384;

pub struct Scanning {
    pub tree: u64,
    bucket: usize,
    keyspace: KeyspaceId,
    schema: Rc<Schema>,
    plan: Rc<Plan>,
    began_at: Sequence,
    /// The keys that were marked at its start or unread, as far as they are not judged yet.
    marked: BTreeSet<Rc<[u8]>>,
    knows_unread: bool,
    scan: Option<Scan>,
    pub share: Share,
    /// The rows before this have their content, or need none.
    shown: usize,
    share_bytes: usize,
}

pub fn is_match(schema: &Schema, plan: &Plan, indexed: Indexed) -> bool {
    matches!(indexed, Indexed::Document(bytes) if plan.filter.matches(schema, &Document::new(&bytes, 0)))
}

fn naming(key: &[u8], halt: Halt) -> Halt {
    let Halt::Refuse(refusal) = halt else { return halt };
    Halt::refuse(refusal.kind, format!("the key \"{:.200}\" cannot be read: {refusal}", key.escape_ascii().to_string()))
}

impl Scanning {
    /// In a cluster it finds only the keys of `slots`, and any of its rows may be among those that are shown.
    pub fn begin(core: &Core, bucket: usize, tree: &IndexTree, plan: &Rc<Plan>, slots: Option<Slots>) -> Self {
        let (schema, plan, shown) =
            (tree.schema.clone(), plan.clone(), if slots.is_some() { 0 } else { plan.offset() });
        let is_wanted = Box::new(move |key: &[u8]| slots.as_ref().is_none_or(|slots| slots.contains(Slot::of(key))));
        let (now_ms, bytes_max) = (core.now().unix_ms, core.budget().elements_bytes_max);
        Self {
            tree: tree.home.id,
            bucket,
            keyspace: tree.keyspace,
            began_at: core.sequence(),
            marked: core.marks(bucket).keys().filter(|key| schema.covers(key)).cloned().collect(),
            scan: Some(Scan::new((schema.clone(), plan.clone()), now_ms, bytes_max, is_wanted)),
            knows_unread: false,
            schema,
            plan,
            share: Share::default(),
            shown,
            share_bytes: 0,
        }
    }

    pub fn held_bytes(&self) -> usize {
        self.scan.as_ref().map_or(self.share_bytes, Scan::held_bytes)
    }

    pub fn note_changes(&mut self, changed: &[Changed]) {
        let Some(scan) = &mut self.scan else { return };
        for Changed { key, old, .. } in changed.iter().filter(|it| it.tree == self.tree) {
            if matches!(old, Indexed::Unread { .. }) {
                self.marked.insert(key.clone());
            } else if !self.marked.contains(key) {
                scan.settle(key, old);
            }
        }
    }

    /// Returns whether it has ended. The tree is marked if it turns out to be damaged.
    pub fn step(&mut self, core: &mut Core, loading: &mut Loading, tree: &mut IndexTree) -> Result<bool, Halt> {
        let (most, ticket) = (loading.keys(STEP_KEYS), &mut loading.ticket);
        let Some(scan) = &mut self.scan else { return self.fill_rows(core, ticket, most) };
        if !self.marked.is_empty() {
            let keys: Vec<_> = self.marked.iter().take(most).cloned().collect();
            let wanted = keys.iter().map(|key| &**key).filter(|key| scan.is_wanted(key));
            let mut records = Records::load((core, ticket), (self.bucket, self.keyspace), wanted)?;
            for key in &keys {
                if records.has_read_enough() {
                    break;
                } else if scan.is_wanted(key) {
                    scan.settle(key, &records.indexed(&self.schema, key).map_err(|halt| naming(key, halt))?);
                }
                self.marked.remove(key);
            }
            return Ok(false);
        }
        let mut unread = Vec::new();
        let stepped = Pages::open(core, ticket, self.bucket, INDEXES_NUMBER)
            .and_then(|mut pages| {
                let index = &mut Index::open(&self.schema, tree.home, &mut pages)?;
                if self.knows_unread {
                    return scan.step(index);
                }
                (unread, self.knows_unread) = (index.unread_keys(UNREAD_MAX as u64)?, true);
                Ok(false)
            })
            .map_err(halt);
        if unread.len() == UNREAD_MAX {
            self.knows_unread = false;
            return Err(Halt::refuse(RefusalKind::Busy, "the index has yet to read many large hashes; try again"));
        }
        self.marked.extend(unread.into_iter().map(Rc::from));
        if let (Err(Halt::Refuse(refusal)), 1) = (&stepped, most) {
            log::warn!("the index {:?} is built anew; {refusal}", tree.name);
            tree.is_damaged = true;
            return Ok(false);
        }
        scan.check().map_err(malformed)?;
        if let Some(scan) = stepped.map(|is_done| self.scan.take_if(|_| is_done))? {
            (self.share_bytes, self.share) = (scan.held_bytes(), scan.into_share());
        }
        Ok(false)
    }

    /// A key that has ceased to match since the query began is left out.
    fn fill_rows(&mut self, core: &mut Core, ticket: &mut Option<Ticket>, most: usize) -> Result<bool, Halt> {
        let Self { schema, plan, share: Share { rows, total, .. }, .. } = self;
        if plan.content == Content::Nothing || self.shown >= rows.len() {
            return Ok(true);
        }
        let is_unchanged = core.sequence() == self.began_at;
        let keys = rows[self.shown..].iter().take(most).map(|row| &row.key.0[..]);
        let mut records = Records::load((core, ticket), (self.bucket, self.keyspace), keys)?;
        for _ in 0..most {
            let Some(row) = rows.get_mut(self.shown).filter(|_| !records.has_read_enough()) else { break };
            let look = |source: Source<'_>, _| {
                (is_unchanged || is_match(schema, plan, Indexed::of(schema, source, 0)))
                    .then(|| plan.content.of(schema, source))
            };
            if let Some(content) = records.read(schema, &plan.content, &row.key.0, look)?.flatten() {
                row.content = content;
                (self.shown, self.share_bytes) = (self.shown + 1, self.share_bytes + row.held_bytes());
            } else {
                (row.is_gone, self.shown, *total) = (true, self.shown + 1, *total - 1);
            }
        }
        Ok(false)
    }
}
