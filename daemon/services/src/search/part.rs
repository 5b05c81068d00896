//! What one partition, or a server on its own, does of an order.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use nmdb_backend::page::INDEXES_NUMBER;
use nmdb_backend::{Definition, Slot, Watermarks};
use nmdb_core::{Core, Halt, Pending, Query};
use nmdb_mirror::cluster::Slots;
use nmdb_search::{Census, Index, Schema, Share};
use nmdb_transport::{Refusal, RefusalKind, Scope};
use nmdb_view::{Engine, Origin, halt};
use serde::{Deserialize, Serialize};

use super::aside::Helper;
use super::deleting::Deleting;
use super::loading::{Loading, Pages};
use super::order::{INDEXES_MAX, Order, Schemas, malformed, require_stored, table_of};
use super::scanning::Scanning;
use super::upkeep::{Changed, Upkeep};
use crate::postgres::AwaitWrites;

/// For what nothing wakes the loop for.
pub const POLL: Duration = Duration::from_millis(1);
/// For what does.
pub const UNTIL_WOKEN: Duration = Duration::from_millis(50);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Finding {
    /// It no longer serves the slots that it began with.
    Nothing,
    Defined {
        has_changed: bool,
    },
    Emptied,
    Listed(BTreeMap<String, Schema>),
    Counted {
        census: Census,
        built_slots: u16,
    },
    Found(Share),
    /// What `AwaitWrites` was answered with.
    Stamp(Option<u64>),
}

/// How a step has ended.
pub enum Progress<T> {
    Done(T),
    /// The next is due within this time.
    Again(Duration),
}

pub type Stepped<T> = Result<Progress<T>, Refusal>;

/// What a part works with.
pub struct Means<'a> {
    pub engine: &'a mut Engine,
    pub schemas: &'a Schemas,
    pub upkeep: &'a mut Upkeep,
    pub loading: &'a mut Loading,
    pub helper: &'a mut Helper,
}

enum Stage {
    Waiting,
    Scanning(Box<Scanning>),
    Deleting(Deleting),
    Flushing(Pending<<AwaitWrites as Query>::Answer>),
    /// What it has seen must not be undone by a failover.
    Confirming(Finding, Watermarks, Instant),
}

pub struct Part {
    bucket: usize,
    order: Order,
    /// In a cluster, those that it answers for, and the admission's count of changes when they were last seen served.
    pub slots: Option<(Slots, u64)>,
    stage: Stage,
    deadline: Instant,
}

impl Part {
    pub fn new(core: &Core, bucket: usize, order: Order) -> Self {
        let admission = core.admission();
        let served = || (0..Slot::COUNT as u16).map(Slot).filter(|&slot| admission.is_served(slot)).collect();
        let slots = admission.has_slots().then(|| (served(), admission.changes()));
        let patience = if let Order::Query { plan, .. } = &order { plan.timeout } else { core.write_timeout() };
        Self { bucket, order, slots, stage: Stage::Waiting, deadline: core.now().instant + patience }
    }

    pub fn held_bytes(&self) -> usize {
        if let Stage::Scanning(scanning) = &self.stage { scanning.held_bytes() } else { 0 }
    }

    pub fn note_changes(&mut self, changed: &[Changed]) {
        if let Stage::Scanning(scanning) = &mut self.stage {
            scanning.note_changes(changed);
        }
    }

    fn has_lost_slots(&mut self, core: &Core) -> bool {
        self.slots.as_mut().is_some_and(|(slots, changes)| {
            let has_changed = std::mem::replace(changes, core.admission().changes()) != *changes;
            slots.is_empty() || has_changed && !slots.iter().all(|slot| core.admission().is_served(slot))
        })
    }

    pub fn step(&mut self, means: Means<'_>) -> Stepped<Finding> {
        let core = &mut means.engine.core;
        if self.has_lost_slots(core) {
            return Ok(Progress::Done(Finding::Nothing));
        } else if matches!(self.stage, Stage::Confirming(..)) {
            return self.confirm(core);
        } else if Instant::now() > self.deadline {
            return Err(self.timeout(means.upkeep));
        } else if means.loading.is_parked() {
            return Ok(Progress::Again(UNTIL_WOKEN));
        }
        let Means { engine, schemas, upkeep, loading, helper } = means;
        Ok(match self.work(Means { engine, schemas, upkeep, loading, helper })? {
            Progress::Done(finding) => {
                let core = &engine.core;
                let need = core.need_of_all().max(core.bucket(self.bucket).flush_need());
                self.stage = Stage::Confirming(finding, need, core.now().instant);
                Progress::Again(Duration::ZERO)
            }
            again => again,
        })
    }

    fn timeout(&self, upkeep: &Upkeep) -> Refusal {
        let (Order::Query { name, schema, .. } | Order::Empty { name, schema }) = &self.order else {
            return nmdb_core::unavailable();
        };
        if matches!(self.stage, Stage::Waiting) && schema.table.is_none() {
            let tree = upkeep.trees.live.iter().find(|tree| tree.name == *name);
            let percent = tree.map_or(0, |tree| usize::from(tree.built_slots) * 100 / Slot::COUNT);
            return Refusal::new(
                RefusalKind::Busy,
                format!("the index '{name}' is being built, and is {percent}% done"),
            );
        }
        malformed("Timeout limit was reached; narrow the query, or raise its TIMEOUT")
    }

    fn confirm(&mut self, core: &mut Core) -> Stepped<Finding> {
        let Stage::Confirming(finding, need, since) = &mut self.stage else { return Ok(Progress::Again(POLL)) };
        let may_be_stale = matches!(finding, Finding::Listed(_)) && self.slots.is_none();
        match (core.confirm(need, *since).transpose()?, core.admission().admit_read(may_be_stale)) {
            (_, Err(Halt::Refuse(refusal))) => Err(*refusal),
            (Some(()), Ok(())) => Ok(Progress::Done(std::mem::replace(finding, Finding::Nothing))),
            _ if core.now().instant - *since > core.write_timeout() => Err(nmdb_core::unavailable()),
            _ => Ok(Progress::Again(POLL)),
        }
    }

    fn work(&mut self, means: Means<'_>) -> Stepped<Finding> {
        let core = &mut means.engine.core;
        let table = self.order.schema().map(|schema| table_of(core, schema)).transpose()?.flatten();
        let finding = match (&self.order, &self.stage, table) {
            (Order::Define { name, schema }, ..) => return define(means, self.bucket, name, schema.as_deref()),
            (Order::List | Order::Explain { .. }, ..) => {
                Finding::Listed(means.schemas.iter().map(|(name, it)| (name.clone(), Schema::clone(it))).collect())
            }
            (_, Stage::Flushing(stamp), _) => match stamp.take() {
                Some(stamp) => Finding::Stamp(stamp?),
                None => return Ok(Progress::Again(UNTIL_WOKEN)),
            },
            (_, _, Some(bucket)) => {
                self.stage = Stage::Flushing(core.send(AwaitWrites { bucket }));
                return Ok(Progress::Again(POLL));
            }
            (Order::Describe { name, .. } | Order::Empty { name, .. } | Order::Query { name, .. }, ..) => {
                return self.use_tree(&name.clone(), means);
            }
        };
        Ok(Progress::Done(finding))
    }

    fn use_tree(
        &mut self,
        name: &str,
        Means { engine, schemas, upkeep, loading, helper }: Means<'_>,
    ) -> Stepped<Finding> {
        let core = &mut engine.core;
        require_stored(core, self.bucket)?;
        if !core.admission().is_primary() {
            return Err(Refusal::new(
                RefusalKind::NotPrimary,
                "a mirror answers no queries of an index; ask the primary",
            ));
        } else if schemas.get(name) != self.order.schema() {
            return Err(malformed(format_args!("the index '{name}' was dropped meanwhile")));
        }
        let found =
            upkeep.trees.live.iter().position(|it| it.name == name && upkeep.trees.is_current(core, schemas, it));
        let tree = found.filter(|_| upkeep.knows_marks()).map(|index| &mut upkeep.trees.live[index]);
        let pause = |loading: &Loading| Progress::Again(if loading.is_parked() { UNTIL_WOKEN } else { Duration::ZERO });
        match (&self.order, &mut self.stage, tree) {
            (Order::Describe { .. }, stage, Some(tree)) => {
                // The count is exact unless keys are written all the time.
                let (is_behind, now) = (!core.marks(self.bucket).is_empty(), core.now().instant);
                if is_behind && matches!(stage, Stage::Waiting) && self.deadline - now > core.write_timeout() * 7 / 8 {
                    upkeep.is_hurried = true;
                    return Ok(Progress::Again(POLL));
                }
                let census = Pages::open(core, &mut loading.ticket, self.bucket, INDEXES_NUMBER)
                    .and_then(|mut pages| Index::open(&tree.schema, tree.home, &mut pages)?.census());
                let counted = |census| Progress::Done(Finding::Counted { census, built_slots: tree.built_slots });
                Ok(loading.end_try(core, census.map_err(halt))?.map_or_else(|| pause(loading), counted))
            }
            (_, Stage::Deleting(deleting), Some(tree)) if tree.is_built() => {
                let stepped = deleting.step(engine, loading, tree);
                let (is_stalled, core) = (stepped == Err(Halt::Stall), &mut engine.core);
                Ok(match loading.end_try(core, stepped)? {
                    Some(true) => Progress::Done(Finding::Emptied),
                    Some(false) => {
                        self.deadline = core.now().instant + core.write_timeout();
                        Progress::Again(Duration::ZERO)
                    }
                    None if is_stalled => Progress::Again(POLL),
                    None => pause(loading),
                })
            }
            (Order::Empty { .. }, stage, Some(tree)) if tree.is_built() => {
                *stage = Stage::Deleting(Deleting::begin(core, self.bucket));
                Ok(Progress::Again(Duration::ZERO))
            }
            (_, Stage::Scanning(scanning), Some(tree)) if scanning.tree == tree.home.id => {
                let stepped = scanning.step(core, (loading, helper), tree);
                if scanning.awaits_helper() {
                    return Ok(Progress::Again(POLL));
                }
                let found = |_| Progress::Done(Finding::Found(std::mem::take(&mut scanning.share)));
                Ok(loading.end_try(core, stepped)?.filter(|&is_done| is_done).map_or_else(|| pause(loading), found))
            }
            (Order::Query { plan, .. }, stage, Some(tree)) if tree.is_built() => {
                let slots = self.slots.as_ref().map(|(slots, _)| slots.clone());
                *stage = Stage::Scanning(Box::new(Scanning::begin(core, self.bucket, tree, plan, slots)));
                upkeep.is_hurried = true;
                Ok(Progress::Again(Duration::ZERO))
            }
            (_, stage, _) => {
                (*stage, upkeep.is_awaited) = (Stage::Waiting, true);
                Ok(Progress::Again(POLL))
            }
        }
    }
}

/// An index that is there already stays as it is.
fn define(means: Means<'_>, bucket: usize, name: &str, schema: Option<&Schema>) -> Stepped<Finding> {
    let Means { engine, loading, .. } = means;
    let (catalog, prefix) = (engine.core.catalog(), Definition::Index.note(engine.core.bucket(bucket).name(), ""));
    let old = catalog.note(&format!("{prefix}{name}")).map(Schema::decode);
    let has_changed = old.is_some() != schema.is_some();
    if schema.is_some() && old.is_some_and(|old| old.as_ref() != schema) {
        return Err(malformed("Index already exists"));
    } else if schema.is_some() && has_changed && catalog.notes(&prefix).count() >= INDEXES_MAX {
        return Err(malformed(format_args!("a bucket has at most {INDEXES_MAX} indexes; drop some")));
    }
    let mut view = engine.view(&mut loading.ticket, Origin::local(bucket, 0, Scope::Bucket));
    let defined = if has_changed {
        view.define(Definition::Index, name, schema.map(Schema::encode).as_deref())
    } else {
        view.admit_definitions()
    };
    let defined = defined.map(|()| _ = view.commit());
    let finding = loading.end_try(&mut engine.core, defined)?.map(|()| Finding::Defined { has_changed });
    Ok(finding.map_or(Progress::Again(POLL), Progress::Done))
}
