//! Running a plan on an index, in steps.
//!
//! It goes through the candidates of the filter's rarest condition, and judges each key once. The index may change
//! between two steps, if the scan is [told](Scan::settle) what the index had of each changed key.

use std::hash::BuildHasher;
use std::rc::Rc;

use foldhash::HashSet;
use foldhash::quality::RandomState;
use nmdb_backend::page::{self, Stop};
use nmdb_backend::tree::Size;

use crate::collector::{Collector, Share};
use crate::document::{Document, Indexed};
use crate::index::Index;
use crate::plan::Plan;
use crate::postings::{Access, DOCUMENTS, Stretch, TIMES, entry_key, key_of};
use crate::schema::Schema;
use crate::unjudged::{Unjudged, Verdict};

/// A step is smaller by one more share for every so many conditions of the filter.
const CONDITIONS_PER_SHARE: usize = 8;
const STEP: Size = Size { count: 1024, bytes: 32 << 10 };
const LOOKUPS_PER_STEP: usize = 128;
/// What a judged key takes in a table that is on average two thirds full.
const JUDGED_BYTES: usize = 14;

type KeyTest = Box<dyn Fn(&[u8]) -> bool>;

pub struct Scan {
    schema: Rc<Schema>,
    plan: Rc<Plan>,
    step: Size,
    now_ms: u64,
    is_wanted: KeyTest,
    /// What is left to go through, once that is chosen.
    stretches: Option<Vec<Stretch>>,
    /// The entries of the documents that postings did not tell enough of.
    lookups: Vec<Vec<u8>>,
    /// The hashes of the keys that have matched, or are settled.
    judged: HashSet<u64>,
    hasher: RandomState,
    collector: Collector,
    /// These count as judged, and their [verdicts](Self::take_verdict) must come before the scan's end.
    pub unjudged: Unjudged,
}

/// The stretches with the fewest entries, and how many those are. `None` if only all documents will do.
fn choose(index: &mut Index<'_>, access: &Access) -> page::Result<Option<(u64, Vec<Stretch>)>> {
    let mut all = Vec::new();
    match access {
        Access::Stretch(stretch) => {
            let ranks = index.ranks(stretch)?;
            return Ok(Some((ranks.end - ranks.start, vec![stretch.clone()])));
        }
        Access::Union(parts) | Access::Choice(parts) => {
            parts.iter().try_for_each(|part| choose(index, part).map(|chosen| all.push(chosen)))?;
        }
    }
    Ok(match access {
        Access::Choice(_) => all.into_iter().flatten().min_by_key(|(count, _)| *count),
        _ => all.into_iter().try_fold((0, Vec::new()), |(sum, mut stretches), part| {
            part.map(|(count, more)| (stretches.extend(more), (sum + count, stretches)).1)
        }),
    })
}

impl Scan {
    /// It finds only the keys that are wanted, as they are at this time.
    pub fn new((schema, plan): (Rc<Schema>, Rc<Plan>), now_ms: u64, bytes_max: usize, is_wanted: KeyTest) -> Self {
        let ((stretches, lookups, judged, hasher), collector) = (Default::default(), Collector::new(bytes_max));
        let shares = 1 + (plan.conditions / CONDITIONS_PER_SHARE) as u64;
        let step = Size { count: STEP.count / shares, bytes: STEP.bytes / shares };
        Self {
            schema,
            plan,
            step,
            now_ms,
            is_wanted,
            stretches,
            lookups,
            judged,
            hasher,
            collector,
            unjudged: Unjudged::default(),
        }
    }

    pub fn held_bytes(&self) -> usize {
        self.collector.held_bytes() + self.judged.len() * JUDGED_BYTES + self.unjudged.bytes()
    }

    /// Fails if it holds too much.
    pub fn check(&self) -> crate::Result<()> {
        self.collector.check(self.judged.len() * JUDGED_BYTES)
    }

    #[inline]
    fn judge(&mut self, key: &[u8], bytes: &[u8]) {
        let (document, is_quick) = (Document::new(bytes, self.now_ms), self.plan.is_quick_to_judge(bytes));
        if !document.is_expired()
            && (!is_quick || self.plan.filter.matches(&self.schema, &document))
            && (self.is_wanted)(key)
            && self.judged.insert(self.hasher.hash_one(key))
        {
            if is_quick {
                self.collector.add_match(&self.schema, &self.plan, key, &document)
            } else {
                self.unjudged.add(key, bytes)
            }
        }
    }

    pub fn take_verdict(&mut self, Verdict { key, document, is_match }: Verdict) {
        if is_match {
            self.collector.add_match(&self.schema, &self.plan, &key, &Document::new(&document, self.now_ms));
        }
    }

    pub fn is_wanted(&self, key: &[u8]) -> bool {
        (self.is_wanted)(key)
    }

    /// Judges a key by this, unless that is done, and never by what the index has of it from now on.
    pub fn settle(&mut self, key: &[u8], indexed: &Indexed) {
        if let Indexed::Document(document) = indexed {
            self.judge(key, document);
        }
        self.judged.insert(self.hasher.hash_one(key));
    }

    /// Returns whether it has ended. A step that stops may simply be made again.
    pub fn step(&mut self, index: &mut Index<'_>) -> page::Result<bool> {
        if !self.lookups.is_empty() {
            self.look_up(index)?;
        } else if self.stretches.is_none() {
            let (access, mut all) = (Access::of(&self.plan.filter), Vec::new());
            access.add_stretches(&mut all);
            index.preload(all.iter().flat_map(|stretch| [&stretch.start, &stretch.end]))?;
            let chosen = choose(index, &access)?;
            self.stretches =
                Some(chosen.map_or_else(|| vec![vec![DOCUMENTS]..vec![TIMES]], |(_, stretches)| stretches));
        } else {
            self.walk(index)?;
        }
        Ok(self.lookups.is_empty() && self.stretches.as_ref().is_some_and(Vec::is_empty))
    }

    fn walk(&mut self, index: &mut Index<'_>) -> page::Result {
        let Some(stretch) = self.stretches.iter().flatten().next_back() else { return Ok(()) };
        let (is_whole, left) = (stretch.start[0] == DOCUMENTS, index.ranks(stretch)?);
        let ranks =
            if left.is_empty() { left.clone() } else { index.tree().portion(left.clone(), false, self.step)? };
        let (schema, is_brief_enough) = (index.schema, !self.plan.needs_text(index.schema));
        let (mut lookups, mut is_sound) = (Vec::new(), true);
        index.tree().walk(ranks.clone(), false, &mut |entry| match key_of(schema, entry.key) {
            Some(key) if is_whole || is_brief_enough && !entry.value.is_empty() => self.judge(key, entry.value),
            Some(key) => lookups.push(entry_key(DOCUMENTS, key)),
            None => is_sound = false,
        })?;
        let next = (ranks.end < left.end).then(|| index.tree().into_entry(ranks.end).map(|it| it.key.to_vec()));
        let (next, stretches) = (next.transpose()?, self.stretches.get_or_insert_default());
        let rest = stretches.pop().zip(next).map(|(stretch, next)| next..stretch.end);
        is_sound &= rest.as_ref().is_none_or(|rest| !rest.start.is_empty());
        stretches.extend(rest);
        self.lookups = lookups;
        if is_sound { Ok(()) } else { Err(Stop::Damaged) }
    }

    fn look_up(&mut self, index: &mut Index<'_>) -> page::Result {
        let most = LOOKUPS_PER_STEP.min(self.step.count as usize).max(1);
        index.preload(self.lookups.iter().rev().take(most))?;
        let mut bytes = 0;
        for _ in 0..most {
            let Some(entry) = self.lookups.last().filter(|_| bytes < self.step.bytes) else { break };
            let document = index.tree().get(entry)?;
            if let Some((entry, document)) = self.lookups.pop().zip(document) {
                bytes += document.len() as u64;
                self.judge(&entry[1..], document);
            }
        }
        Ok(())
    }

    pub fn into_share(self) -> Share {
        self.collector.into_share()
    }
}
