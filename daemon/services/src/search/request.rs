//! One `FT` command, from its words to its answer: asking every partition for its part, and joining what they find.

use std::rc::Rc;
use std::time::{Duration, Instant};

use nmdb_backend::Slot;
use nmdb_backend::postgres::TextRows;
use nmdb_commands::search::{IndexInfo, SearchCommand, SearchReply, results_json};
use nmdb_core::{Core, Pending, Query, Responder};
use nmdb_search::{Bytes, Census, Plan, Results, Share, too_large};
use nmdb_transport::{Refusal, RefusalKind};
use nmdb_view::Engine;
use serde_json::Value;

use super::aside::{Aside, Helper};
use super::gathering::{self, Gathering, checksum};
use super::loading::Loading;
use super::order::{Definitions, Order, Schemas, malformed, table_of, unknown_index};
use super::part::{Finding, Means, POLL, Part, Progress, Stepped, UNTIL_WOKEN};
use super::tables::{ResultCache, TableSearch};
use super::upkeep::{Changed, Upkeep};
use crate::postgres::SearchTable;
use crate::service::AdminResponder;

pub enum Asker {
    Command(Responder<<SearchCommand as Query>::Answer>),
    Admin(AdminResponder),
    /// Another node wants this partition's part, and goes by the schema with this checksum.
    Node(AdminResponder, Option<u32>),
}

pub enum Answer {
    Reply(SearchReply),
    /// For an admin command.
    Json(Value),
}

impl Asker {
    pub fn answer(&self, answer: Result<Answer, Refusal>) {
        match (self, answer) {
            (Self::Command(responder), Ok(Answer::Reply(reply))) => responder.answer(Ok(Rc::new(reply))),
            (Self::Command(responder), other) => {
                responder.answer(Err(other.err().unwrap_or_else(nmdb_core::unavailable)))
            }
            (Self::Admin(responder) | Self::Node(responder, _), answer) => {
                responder.answer(answer.map(|it| match it {
                    Answer::Reply(reply) => reply.to_json(),
                    Answer::Json(json) => json,
                }))
            }
        }
    }

    fn is_waiting(&self) -> bool {
        match self {
            Self::Command(responder) => responder.is_awaited(),
            Self::Admin(responder) | Self::Node(responder, _) => responder.is_awaited(),
        }
    }
}

/// What all requests have in common.
pub struct Shared<'a> {
    pub definitions: &'a Definitions,
    pub upkeep: &'a mut Upkeep,
    pub cache: &'a mut ResultCache,
    pub helper: &'a mut Helper,
    /// The end of the slice, and what the other requests hold.
    pub until: Instant,
    pub held_bytes: usize,
}

enum Stage {
    /// With the indexes that the partitions have, if this node knew none of the name.
    Starting(Option<Schemas>),
    /// Whether the table has the columns that a new index names.
    Checking(Order, Pending<Result<TextRows, Refusal>>),
    Here(Order, Box<Part>),
    /// `None` asks for the indexes.
    Everywhere(Option<Order>, Gathering),
    OnTable(Order, Box<TableSearch>),
    Joining(Rc<Plan>, Aside<nmdb_search::Result<Results>>),
    Encoding(Aside<Value>),
}

pub struct Request {
    asker: Asker,
    pub bucket: usize,
    words: Rc<[Bytes]>,
    began: Instant,
    stage: Stage,
    /// It has defined or dropped the index in some partition.
    has_changed: bool,
    pub loading: Loading,
}

impl Request {
    pub fn new(core: &Core, asker: Asker, bucket: usize, words: Rc<[Bytes]>) -> Self {
        let (began, stage) = (core.now().instant, Stage::Starting(None));
        Self { asker, bucket, words, began, stage, has_changed: false, loading: Loading::default() }
    }

    pub fn held_bytes(&self) -> usize {
        match &self.stage {
            Stage::Joining(_, Aside { bytes, .. }) | Stage::Encoding(Aside { bytes, .. }) => *bytes,
            _ => self.found_bytes(),
        }
    }

    /// What it holds while that can still grow.
    fn found_bytes(&self) -> usize {
        if let Stage::Here(_, part) = &self.stage { part.held_bytes() } else { 0 }
    }

    pub fn note_changes(&mut self, changed: &[Changed]) {
        if let Stage::Here(_, part) = &mut self.stage {
            part.note_changes(changed);
        }
    }

    /// Returns how soon it has more to do, or `None` once it has ended.
    pub fn advance(&mut self, engine: &mut Engine, shared: &mut Shared<'_>) -> Option<Duration> {
        let bytes_max = engine.core.budget().elements_bytes_max;
        while self.asker.is_waiting() {
            let answer = match self.step(engine, shared) {
                Ok(Progress::Again(_))
                    if self.found_bytes() > 0 && self.found_bytes() + shared.held_bytes > 2 * bytes_max =>
                {
                    Err(Refusal::new(RefusalKind::Busy, "the running queries need more than --memory has for them"))
                }
                Ok(Progress::Again(_)) if self.found_bytes() > bytes_max => Err(malformed(too_large(bytes_max))),
                Ok(Progress::Again(Duration::ZERO)) if Instant::now() < shared.until => continue,
                Ok(Progress::Again(pause)) => {
                    return Some(if engine.core.has_queries() { Duration::ZERO } else { pause });
                }
                Ok(Progress::Done(answer)) => Ok(answer),
                Err(refusal) => Err(refusal),
            };
            self.asker.answer(answer);
            break;
        }
        self.loading.give_up(&mut engine.core);
        None
    }

    fn step(&mut self, engine: &mut Engine, shared: &mut Shared<'_>) -> Stepped<Answer> {
        let (schemas, loading, helper) = (shared.definitions.of(self.bucket), &mut self.loading, &mut *shared.helper);
        let (order, findings) = match &mut self.stage {
            Stage::Starting(fetched) => {
                let (core, fetched) = (&mut engine.core, fetched.take());
                let order =
                    shared.definitions.order(core, self.bucket, fetched.as_ref().unwrap_or(schemas), &self.words)?;
                return self.start(core, order, fetched.is_some());
            }
            Stage::Checking(order, checked) => {
                let Some(_) = checked.take().transpose()? else { return Ok(Progress::Again(UNTIL_WOKEN)) };
                let order = order.clone();
                return Ok(self.ask(&engine.core, order));
            }
            Stage::Here(order, part) => {
                match part.step(Means { engine, schemas, upkeep: shared.upkeep, loading, helper })? {
                    Progress::Again(pause) => return Ok(Progress::Again(pause)),
                    Progress::Done(finding) if matches!(self.asker, Asker::Node(..)) => {
                        let slots = part.slots.take().filter(|_| !matches!(finding, Finding::Nothing));
                        let bytes = if let Finding::Found(share) = &finding { share.held_bytes() } else { 0 };
                        let encode = move || gathering::encode(&slots.map(|it| it.0).unwrap_or_default(), &finding);
                        return Ok(self.go_on(Stage::Encoding(helper.run(bytes, encode))));
                    }
                    Progress::Done(finding) => (Some(order.clone()), vec![finding]),
                }
            }
            Stage::Everywhere(order, gathering) => match gathering.step(&mut engine.core, helper)? {
                Progress::Again(pause) => return Ok(Progress::Again(pause)),
                Progress::Done(findings) => {
                    self.has_changed |= gathering.has_changed;
                    (order.clone(), findings)
                }
            },
            Stage::OnTable(order, search) => match search.step(engine, shared.cache, (loading, helper))? {
                Progress::Again(pause) => return Ok(Progress::Again(pause)),
                Progress::Done(share) => (Some(order.clone()), vec![Finding::Found(share)]),
            },
            Stage::Joining(plan, joined) => {
                let Some(results) = joined.take().transpose().map_err(malformed)? else {
                    return Ok(Progress::Again(POLL));
                };
                if matches!(self.asker, Asker::Command(_)) {
                    return Ok(Progress::Done(Answer::Reply(SearchReply::Results(results, plan.clone()))));
                }
                let json = helper.run(joined.bytes, move || results_json(&results));
                return Ok(self.go_on(Stage::Encoding(json)));
            }
            Stage::Encoding(json) => {
                return Ok(json.take().map(Answer::Json).map_or(Progress::Again(POLL), Progress::Done));
            }
        };
        self.join((&engine.core, helper), order, findings)
    }

    fn go_on(&mut self, stage: Stage) -> Progress<Answer> {
        self.stage = stage;
        Progress::Again(Duration::ZERO)
    }

    fn everywhere(&self, order: Option<Order>) -> Stage {
        let gathering = Gathering::new(self.bucket, order.as_ref(), &self.words, self.began);
        Stage::Everywhere(order, gathering)
    }

    fn start(&mut self, core: &mut Core, order: Option<Order>, has_asked: bool) -> Stepped<Answer> {
        let name = || String::from_utf8_lossy(&self.words[1].0);
        self.stage = match (order, &self.asker) {
            (None, Asker::Command(_) | Asker::Admin(_)) if core.admission().has_slots() && !has_asked => {
                self.everywhere(None)
            }
            (None, _) => return Err(unknown_index(&name())),
            (Some(order), Asker::Node(_, theirs)) if order.schema().map(|it| checksum(it)) != *theirs => {
                return Err(malformed(format_args!("the partitions differ on the index '{}'; drop it", name())));
            }
            (Some(order), Asker::Node(..)) => Stage::Here(order.clone(), Box::new(Part::new(core, self.bucket, order))),
            (Some(Order::Explain { schema, plan }), _) => {
                return Ok(Progress::Done(Answer::Reply(SearchReply::Text(plan.filter.explain(&schema)))));
            }
            (Some(ref order @ Order::Define { schema: Some(ref schema), .. }), _)
                if let Some(bucket) = table_of(core, schema)? =>
            {
                let check =
                    SearchTable { bucket, schema: schema.clone(), plan: None, with_rows: false, deadline: self.began };
                Stage::Checking(order.clone(), core.send(check))
            }
            (Some(order), _) => return Ok(self.ask(core, order)),
        };
        Ok(Progress::Again(Duration::ZERO))
    }

    fn ask(&mut self, core: &Core, order: Order) -> Progress<Answer> {
        self.go_on(match core.admission().has_slots() {
            true => self.everywhere(Some(order)),
            false => Stage::Here(order.clone(), Box::new(Part::new(core, self.bucket, order))),
        })
    }

    fn join(
        &mut self,
        (core, helper): (&Core, &mut Helper),
        order: Option<Order>,
        findings: Vec<Finding>,
    ) -> Stepped<Answer> {
        let (mut schemas, mut stamps, mut shares) = (Schemas::new(), Vec::new(), Vec::new());
        let (mut census, mut least_built) = (Census::default(), Slot::COUNT as u16);
        for finding in findings {
            match finding {
                Finding::Nothing => return Err(nmdb_core::unavailable()),
                Finding::Defined { has_changed } => self.has_changed |= has_changed,
                Finding::Emptied => {}
                Finding::Listed(all) => schemas.extend(all.into_iter().map(|(name, schema)| (name, Rc::new(schema)))),
                Finding::Counted { census: more, built_slots } => {
                    census += more;
                    least_built = least_built.min(built_slots);
                }
                Finding::Found(share) => shares.push(share),
                Finding::Stamp(stamp) => stamps.push(stamp),
            }
        }
        let reply = match order {
            Some(Order::Define { .. }) if self.has_changed => SearchReply::Done,
            Some(Order::Define { schema: Some(_), .. }) => return Err(malformed("Index already exists")),
            Some(Order::Define { name, .. }) => return Err(unknown_index(&name)),
            Some(Order::Empty { .. }) => {
                (self.words, self.stage, self.began) =
                    (self.words[..2].into(), Stage::Starting(None), core.now().instant);
                return Ok(Progress::Again(Duration::ZERO));
            }
            Some(Order::List | Order::Explain { .. }) => SearchReply::Names(schemas.into_keys().collect()),
            Some(Order::Describe { name, schema }) => SearchReply::Info(IndexInfo {
                name,
                schema,
                census,
                built: f64::from(least_built) / Slot::COUNT as f64,
            }),
            Some(ref order @ Order::Query { ref schema, ref plan, .. })
                if let Some(bucket) = table_of(core, schema)?
                    && shares.is_empty() =>
            {
                let (question, stamps) = ((bucket, self.words.clone()), stamps.into_iter().collect());
                let search = TableSearch::new(core, question, schema.clone(), plan.clone(), stamps);
                return Ok(self.go_on(Stage::OnTable(order.clone(), Box::new(search))));
            }
            Some(Order::Query { plan, .. }) => {
                let (bytes_max, own) = (core.budget().elements_bytes_max, Plan::clone(&plan));
                let bytes = shares.iter().map(Share::held_bytes).sum();
                let join = move || Share::joined(shares, &own, bytes_max)?.into_results(&own, bytes_max);
                return Ok(self.go_on(Stage::Joining(plan, helper.run(bytes, join))));
            }
            None => return Ok(self.go_on(Stage::Starting(Some(schemas)))),
        };
        Ok(Progress::Done(Answer::Reply(reply)))
    }
}
