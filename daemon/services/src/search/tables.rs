//! A query on a table. PostgreSQL finds the keys, and the rows come from the cache as far as they are there.
//!
//! A result is kept with the *stamps* that the table had in each partition before it was asked for, and serves again
//! for as long as those stay the same.

use std::rc::Rc;
use std::time::Duration;

use foldhash::HashMap;
use nmdb_backend::postgres::TextRows;
use nmdb_core::{Core, Halt, Pending};
use nmdb_search::{Bytes, Content, Indexed, Plan, Schema, Share, Source, sql};
use nmdb_transport::{Refusal, Scope};
use nmdb_view::{Engine, Origin};

use super::aside::{Aside, Helper};
use super::loading::Loading;
use super::order::malformed;
use super::part::{POLL, Progress, Stepped, UNTIL_WOKEN};
use super::scanning::judge_quickly;
use crate::postgres::SearchTable;

/// The results take one part in this many of `--memory`.
const MEMORY_PARTS: usize = 64;
const ENTRY_BYTES: usize = 256;
/// A longer page comes with its rows, so that it does not push the rest out of the cache.
const CACHED_ROWS_MAX: usize = 256;

/// The table's bucket, and the command's words.
type Question = (usize, Rc<[Bytes]>);

struct Kept {
    schema: Rc<Schema>,
    stamps: Vec<u64>,
    share: Share,
    has_rows: bool,
    bytes: usize,
}

pub struct ResultCache {
    kept: HashMap<Question, Kept>,
    bytes: usize,
    bytes_max: usize,
}

impl ResultCache {
    pub fn new(core: &Core) -> Self {
        Self { kept: HashMap::default(), bytes: 0, bytes_max: core.budget().total / MEMORY_PARTS }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// When it is full, half of the results go, whichever they are.
    fn keep(&mut self, search: &TableSearch, share: &Share) {
        let words = search.question.1.iter().map(|word| size_of::<Bytes>() + word.0.len());
        let bytes = ENTRY_BYTES + share.held_bytes() + words.sum::<usize>();
        if let Some(stamps) = search.stamps.clone().filter(|_| bytes <= self.bytes_max / 4) {
            let kept =
                Kept { schema: search.schema.clone(), stamps, share: share.clone(), has_rows: search.with_rows, bytes };
            self.bytes += bytes;
            self.bytes -= self.kept.insert(search.question.clone(), kept).map_or(0, |old| old.bytes);
        }
        while self.bytes > self.bytes_max {
            self.bytes -= self.kept.extract_if(|_, _| fastrand::bool()).map(|(_, it)| it.bytes).sum::<usize>();
        }
    }
}

enum Stage {
    Starting,
    Selecting(Pending<Result<TextRows, Refusal>>),
    Converting(Aside<nmdb_search::Result<Share>>),
    Reading(Share),
}

pub struct TableSearch {
    question: Question,
    schema: Rc<Schema>,
    plan: Rc<Plan>,
    /// `None` if the result may not be kept.
    stamps: Option<Vec<u64>>,
    with_rows: bool,
    stage: Stage,
}

impl TableSearch {
    /// In a cluster the rows come with the result, since most belong in the caches of other partitions.
    pub fn new(core: &Core, question: Question, schema: Rc<Schema>, plan: Rc<Plan>, stamps: Option<Vec<u64>>) -> Self {
        let with_rows = plan.content != Content::Nothing && core.admission().has_slots();
        Self { question, schema, plan, stamps, with_rows, stage: Stage::Starting }
    }

    fn select(&mut self, core: &mut Core) -> Progress<Share> {
        let (schema, plan, deadline) = (self.schema.clone(), self.plan.clone(), core.now().instant + self.plan.timeout);
        let query =
            SearchTable { bucket: self.question.0, schema, plan: Some(plan), with_rows: self.with_rows, deadline };
        self.stage = Stage::Selecting(core.send(query));
        Progress::Again(POLL)
    }

    pub fn step(
        &mut self,
        engine: &mut Engine,
        cache: &mut ResultCache,
        (loading, helper): (&mut Loading, &mut Helper),
    ) -> Stepped<Share> {
        let share = match &mut self.stage {
            Stage::Starting => {
                let is_current = |it: &&Kept| Some(&it.stamps) == self.stamps.as_ref() && it.schema == self.schema;
                let Some(kept) = cache.kept.get(&self.question).filter(is_current) else {
                    return Ok(self.select(&mut engine.core));
                };
                self.with_rows = kept.has_rows;
                kept.share.clone()
            }
            Stage::Selecting(rows) => {
                let Some(rows) = rows.take().transpose()? else { return Ok(Progress::Again(UNTIL_WOKEN)) };
                let bytes =
                    rows.iter().flatten().map(|text| size_of_val(text) + text.as_ref().map_or(0, String::len)).sum();
                let (schema, plan) = (Schema::clone(&self.schema), Plan::clone(&self.plan));
                let bytes_max = engine.core.budget().elements_bytes_max;
                self.stage = Stage::Converting(helper.run(bytes, move || sql::share(&schema, &plan, &rows, bytes_max)));
                return Ok(Progress::Again(Duration::ZERO));
            }
            Stage::Converting(share) => {
                let Some(share) = share.take().transpose().map_err(malformed)? else {
                    return Ok(Progress::Again(POLL));
                };
                cache.keep(self, &share);
                share
            }
            Stage::Reading(_) if loading.is_parked() => return Ok(Progress::Again(UNTIL_WOKEN)),
            Stage::Reading(share) => {
                let read = read_rows(engine, loading, (self.question.0, &self.schema, &self.plan), share);
                return Ok(match loading.end_try(&mut engine.core, read)? {
                    Some(true) => Progress::Done(std::mem::take(share)),
                    Some(false) => {
                        self.with_rows = true;
                        self.select(&mut engine.core)
                    }
                    None => Progress::Again(POLL),
                });
            }
        };
        if self.with_rows || self.plan.content == Content::Nothing {
            return Ok(Progress::Done(share));
        }
        self.stage = Stage::Reading(share);
        Ok(Progress::Again(Duration::ZERO))
    }
}

/// Gives the rows that are shown their content. Returns false if PostgreSQL must do that, as when one has just changed.
fn read_rows(
    engine: &mut Engine,
    loading: &mut Loading,
    (bucket, schema, plan): (usize, &Schema, &Plan),
    share: &mut Share,
) -> Result<bool, Halt> {
    let (rows, mut room) =
        (share.rows.get_mut(plan.offset()..).unwrap_or_default(), engine.core.budget().elements_bytes_max);
    if rows.len() > CACHED_ROWS_MAX {
        return Ok(false);
    }
    let mut view = engine.view(&mut loading.ticket, Origin::local(bucket, 0, Scope::Bucket));
    view.preload(rows.iter().map(|row| &row.key.0[..]))?;
    for row in rows {
        let json = view.get(&row.key.0)?.map(|found| found.record.value).filter(|json| json.len() <= room);
        let is_match = |json: &&[u8]| matches!(Indexed::of_row(schema, json), Indexed::Document(bytes) if judge_quickly(schema, plan, &bytes) == Some(true));
        let Some(content) =
            json.filter(is_match).and_then(|json| plan.content.of(schema, Source::Json(json), room).ok())
        else {
            return Ok(false);
        };
        row.content = content;
        room = room.saturating_sub(row.held_bytes());
    }
    view.commit();
    Ok(true)
}
