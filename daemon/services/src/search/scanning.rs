//! A query on one tree: first the keys that the tree is behind on, then the tree, and last the records that are shown.

use std::collections::BTreeSet;
use std::rc::Rc;

use nmdb_backend::page::INDEXES_NUMBER;
use nmdb_backend::{KeyspaceId, Sequence, Slot};
use nmdb_core::{Core, Halt, Ticket};
use nmdb_mirror::cluster::Slots;
use nmdb_search::{Content, Document, Index, Indexed, Plan, Scan, Schema, Share, Source, Unjudged, Verdict};
use nmdb_transport::RefusalKind;
use nmdb_view::halt;

use super::aside::{Aside, Helper};
use super::loading::{Loading, Pages};
use super::order::malformed;
use super::records::Records;
use super::trees::IndexTree;
use super::upkeep::Changed;

const STEP_KEYS: usize = 64;
/// While an index has this many keys that it could not read, its queries are refused.
const UNREAD_MAX: usize = 16_384;
/// Documents that are slow to judge go to the helper once they take this much.
const UNJUDGED_BYTES_MAX: usize = 1 << 20;

pub struct Scanning {
    pub tree: u64,
    bucket: usize,
    keyspace: KeyspaceId,
    schema: Rc<Schema>,
    plan: Rc<Plan>,
    began_at: Sequence,
    began_ms: u64,
    /// The keys that were marked at its start or unread, as far as they are not judged yet.
    marked: BTreeSet<Rc<[u8]>>,
    knows_unread: bool,
    scan: Option<Scan>,
    has_walked: bool,
    /// The shown keys that may have stopped matching, and are slow to judge.
    unjudged: Unjudged,
    verdicts: Option<Aside<Vec<Verdict>>>,
    pub share: Share,
    /// The rows before this have their content, or need none.
    shown: usize,
    share_bytes: usize,
}

/// Whether the document matches, unless that would take long to find out.
pub fn judge_quickly(schema: &Schema, plan: &Plan, document: &[u8]) -> Option<bool> {
    plan.is_quick_to_judge(document).then(|| plan.filter.matches(schema, &Document::new(document, 0)))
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
            began_ms: now_ms,
            knows_unread: false,
            has_walked: false,
            unjudged: Unjudged::default(),
            verdicts: None,
            schema,
            plan,
            share: Share::default(),
            shown,
            share_bytes: 0,
        }
    }

    pub fn held_bytes(&self) -> usize {
        let judged_bytes = self.unjudged.bytes() + self.verdicts.as_ref().map_or(0, |it| it.bytes);
        self.scan.as_ref().map_or(self.share_bytes, Scan::held_bytes) + judged_bytes
    }

    pub fn awaits_helper(&self) -> bool {
        self.verdicts.is_some()
    }

    pub fn note_changes(&mut self, changed: &[Changed]) {
        let Some(scan) = &mut self.scan else { return };
        for Changed { key, old, .. } in changed.iter().filter(|it| it.tree == self.tree) {
            if matches!(old, Indexed::Unread { .. }) {
                self.marked.insert(key.clone());
            } else if !self.has_walked && !self.marked.contains(key) {
                scan.settle(key, old);
            }
        }
    }

    /// Returns whether it has ended. The tree is marked if it turns out to be damaged.
    pub fn step(
        &mut self,
        core: &mut Core,
        (loading, helper): (&mut Loading, &mut Helper),
        tree: &mut IndexTree,
    ) -> Result<bool, Halt> {
        if self.judge_aside(helper)? {
            return Ok(false);
        }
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
        if self.has_walked {
            if let Some(scan) = self.scan.take() {
                (self.share_bytes, self.share) = (scan.held_bytes(), scan.into_share());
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
        self.has_walked = stepped?;
        Ok(false)
    }

    /// Hands over the documents that are slow to judge, and takes in their verdicts. Returns whether it waits for any.
    fn judge_aside(&mut self, helper: &mut Helper) -> Result<bool, Halt> {
        if let Some(aside) = &self.verdicts {
            let Some(verdicts) = aside.take() else { return Ok(true) };
            self.verdicts = None;
            verdicts.into_iter().for_each(|verdict| self.take_verdict(verdict));
        }
        let (unjudged, now_ms, is_last) = match &mut self.scan {
            Some(scan) => {
                scan.check().map_err(malformed)?;
                (&mut scan.unjudged, self.began_ms, self.has_walked && self.marked.is_empty())
            }
            None => (&mut self.unjudged, 0, self.shown >= self.share.rows.len()),
        };
        if unjudged.bytes() > if is_last { 0 } else { UNJUDGED_BYTES_MAX } {
            let (unjudged, schema, filter) =
                (std::mem::take(unjudged), Schema::clone(&self.schema), self.plan.filter.clone());
            self.verdicts = Some(helper.hand_over(unjudged.bytes(), move || unjudged.judge(&schema, &filter, now_ms)));
        }
        Ok(self.awaits_helper())
    }

    fn take_verdict(&mut self, verdict: Verdict) {
        if let Some(scan) = &mut self.scan {
            scan.take_verdict(verdict);
        } else if !verdict.is_match
            && let Some(row) = self.share.rows.iter_mut().find(|row| row.key.0 == verdict.key)
        {
            (row.is_gone, self.share.total) = (true, self.share.total - 1);
        }
    }

    /// A key that has ceased to match since the query began is left out.
    fn fill_rows(&mut self, core: &mut Core, ticket: &mut Option<Ticket>, most: usize) -> Result<bool, Halt> {
        let Self { schema, plan, unjudged, share: Share { rows, total, .. }, .. } = self;
        if plan.content == Content::Nothing || self.shown >= rows.len() {
            return Ok(true);
        }
        let (is_unchanged, bytes_max) = (core.sequence() == self.began_at, core.budget().elements_bytes_max);
        let keys = rows[self.shown..].iter().take(most).map(|row| &row.key.0[..]);
        let mut records = Records::load((core, ticket), (self.bucket, self.keyspace), keys)?;
        for _ in 0..most {
            let Some(row) =
                rows.get_mut(self.shown).filter(|_| !records.has_read_enough() && self.share_bytes <= bytes_max)
            else {
                break;
            };
            let look = |source: Source<'_>, _| {
                let mut may_match = || {
                    let Indexed::Document(bytes) = Indexed::of(schema, source, 0) else { return false };
                    let is_match = judge_quickly(schema, plan, &bytes);
                    is_match.unwrap_or_else(|| {
                        unjudged.add(&row.key.0, &bytes);
                        true
                    })
                };
                (is_unchanged || may_match()).then(|| plan.content.of(schema, source, bytes_max))
            };
            if let Some(content) = records.read(schema, &plan.content, &row.key.0, look)?.flatten() {
                row.content = content.map_err(malformed)?;
                (self.shown, self.share_bytes) = (self.shown + 1, self.share_bytes + row.held_bytes());
            } else {
                (row.is_gone, self.shown, *total) = (true, self.shown + 1, *total - 1);
            }
        }
        Ok(false)
    }
}
