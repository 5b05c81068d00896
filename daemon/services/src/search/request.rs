//! One `FT` command, from its words to its answer: asking every partition for its part, and joining what they find.

use std::rc::Rc;
use std::time::{Duration, Instant};

use nmdb_backend::Slot;
use nmdb_commands::listing::AskPartitions;
use nmdb_commands::search::{IndexInfo, SearchCommand, SearchReply};
use nmdb_core::{Core, Pending, Query, Responder};
use nmdb_mirror::cluster::Slots;
use nmdb_search::{Bytes, Census, Collector, Schema, Share};
use nmdb_transport::{Refusal, RefusalKind};
use nmdb_view::Engine;
use serde_json::json;

use super::loading::Loading;
use super::order::{Definitions, Order, SHARE_COMMAND, Schemas, malformed, table_of, unknown_index};
use super::part::{Finding, Means, POLL, Part, Progress, Stepped, UNTIL_WOKEN};
use super::tables::{ResultCache, TableSearch};
use super::upkeep::{Changed, Upkeep};
use crate::postgres::SearchTable;
use crate::service::AdminResponder;

const RETRY: Duration = Duration::from_millis(20);

pub enum Asker {
    Command(Responder<<SearchCommand as Query>::Answer>),
    Admin(AdminResponder),
    /// Another node wants this partition's part, and goes by the schema with this checksum.
    Node(AdminResponder, Option<u32>),
}

pub enum Answer {
    Reply(SearchReply),
    Part(Slots, Finding),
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
                    Answer::Part(slots, finding) => json!((slots, finding)),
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
    /// The end of the slice, and what the other requests hold.
    pub until: Instant,
    pub held_bytes: usize,
}

enum Stage {
    /// With the indexes that the partitions have, if this node knew none of the name.
    Starting(Option<Schemas>),
    /// Whether the table has the columns that a new index names.
    Checking(Order, Pending<Result<Share, Refusal>>),
    Here(Order, Box<Part>),
    /// `None` asks for the indexes.
    Everywhere(Option<Order>, Option<Pending<<AskPartitions as Query>::Answer>>, Instant),
    OnTable(Order, Box<TableSearch>),
}

pub struct Request {
    asker: Asker,
    pub bucket: usize,
    words: Rc<[Bytes]>,
    began: Instant,
    stage: Stage,
    /// An earlier try has defined or dropped the index in some partition.
    has_changed: bool,
    pub loading: Loading,
}

fn checksum(schema: &Schema) -> u32 {
    crc32fast::hash(&schema.encode())
}

impl Request {
    pub fn new(core: &Core, asker: Asker, bucket: usize, words: Rc<[Bytes]>) -> Self {
        let (began, stage) = (core.now().instant, Stage::Starting(None));
        Self { asker, bucket, words, began, stage, has_changed: false, loading: Loading::default() }
    }

    pub fn held_bytes(&self) -> usize {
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
                    if self.held_bytes() > 0 && self.held_bytes() + shared.held_bytes > 2 * bytes_max =>
                {
                    Err(Refusal::new(RefusalKind::Busy, "the running queries need more than --memory has for them"))
                }
                Ok(Progress::Again(_)) if self.held_bytes() > bytes_max => Err(malformed(format_args!(
                    "the query needs more than {bytes_max} bytes; narrow it or raise --memory"
                ))),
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
        let (schemas, loading) = (shared.definitions.of(self.bucket), &mut self.loading);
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
            Stage::Here(order, part) => match part.step(Means { engine, schemas, upkeep: shared.upkeep, loading })? {
                Progress::Again(pause) => return Ok(Progress::Again(pause)),
                Progress::Done(finding) if matches!(self.asker, Asker::Node(..)) => {
                    let slots = part.slots.take().filter(|_| !matches!(finding, Finding::Nothing));
                    return Ok(Progress::Done(Answer::Part(slots.map(|it| it.0).unwrap_or_default(), finding)));
                }
                Progress::Done(finding) => (Some(order.clone()), vec![finding]),
            },
            Stage::Everywhere(order, ..) => match (order.clone(), self.gather(&mut engine.core)?) {
                (_, Progress::Again(pause)) => return Ok(Progress::Again(pause)),
                (order, Progress::Done(findings)) => (order, findings),
            },
            Stage::OnTable(order, search) => match search.step(engine, shared.cache, loading)? {
                Progress::Again(pause) => return Ok(Progress::Again(pause)),
                Progress::Done(share) => (Some(order.clone()), vec![Finding::Found(share)]),
            },
        };
        self.join(&engine.core, order, findings)
    }

    fn start(&mut self, core: &mut Core, order: Option<Order>, has_asked: bool) -> Stepped<Answer> {
        let name = || String::from_utf8_lossy(&self.words[1].0);
        self.stage = match (order, &self.asker) {
            (None, Asker::Command(_) | Asker::Admin(_)) if core.admission().has_slots() && !has_asked => {
                Stage::Everywhere(None, None, self.began)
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
        self.stage = match core.admission().has_slots() {
            true => Stage::Everywhere(Some(order), None, self.began),
            false => Stage::Here(order.clone(), Box::new(Part::new(core, self.bucket, order))),
        };
        Progress::Again(Duration::ZERO)
    }

    /// The findings count only if their slots are all slots, each once. So a move or a failover never hides a key.
    fn gather(&mut self, core: &mut Core) -> Stepped<Vec<Finding>> {
        let Stage::Everywhere(order, asked, ask_at) = &mut self.stage else { return Ok(Progress::Again(POLL)) };
        let now = core.now().instant;
        let Some(replies) = asked else {
            let words = if order.is_some() { json!(*self.words) } else { json!(["FT._LIST"]) };
            let checksum = order.as_ref().and_then(Order::schema).map(|schema| checksum(schema));
            let json = json!({ "command": SHARE_COMMAND, "words": words, "checksum": checksum }).to_string();
            *asked = (now >= *ask_at).then(|| core.send(AskPartitions { bucket: self.bucket, json }));
            return Ok(Progress::Again(RETRY));
        };
        let Some(replies) = replies.take().transpose()? else { return Ok(Progress::Again(UNTIL_WOKEN)) };
        let (mut covered, mut findings) = (Some(Slots::default()), Vec::new());
        for reply in replies {
            let (slots, finding): (Slots, _) = serde_json::from_slice(&reply).map_err(malformed)?;
            self.has_changed |= matches!(finding, Finding::Defined { has_changed: true });
            covered = covered.filter(|covered| !covered.overlaps(&slots)).map(|covered| covered.union(&slots));
            findings.extend((!slots.is_empty()).then_some(finding));
        }
        if covered.is_some_and(|covered| covered.len() == Slot::COUNT) {
            return Ok(Progress::Done(findings));
        } else if now - self.began > core.write_timeout() {
            return Err(Refusal::new(RefusalKind::Unavailable, "some slots are not served at the moment; try again"));
        }
        (*asked, *ask_at) = (None, now + RETRY);
        Ok(Progress::Again(RETRY))
    }

    fn join(&mut self, core: &Core, order: Option<Order>, findings: Vec<Finding>) -> Stepped<Answer> {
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
                self.stage = Stage::OnTable(order.clone(), Box::new(search));
                return Ok(Progress::Again(Duration::ZERO));
            }
            Some(Order::Query { plan, .. }) => {
                let bytes_max = core.budget().elements_bytes_max;
                let mut all = Collector::new(bytes_max);
                let only = shares.pop_if(|_| !core.admission().has_slots());
                shares.into_iter().try_for_each(|share| all.add_share(&plan, share)).map_err(malformed)?;
                let results = only.unwrap_or_else(|| all.into_share()).into_results(&plan, bytes_max);
                SearchReply::Results(results.map_err(malformed)?, plan)
            }
            None => {
                self.stage = Stage::Starting(Some(schemas));
                return Ok(Progress::Again(Duration::ZERO));
            }
        };
        Ok(Progress::Done(Answer::Reply(reply)))
    }
}
