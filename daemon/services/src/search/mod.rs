//! Indexes and queries: Redis's `FT` commands, on one server, in a cluster and on tables.
//!
//! The core marks each changed key that an index may have, in the group that changes it. The [`upkeep`] then brings the
//! [`trees`] up to date, and deletes the marks in the same group. A query judges the keys that are still marked by their
//! records, so it is never behind, whoever has written them.
//!
//! Each [`request`] is an [`order`], of which every partition does its [`part`].

mod aside;
mod deleting;
mod gathering;
mod loading;
mod order;
mod part;
mod records;
mod request;
mod scanning;
mod tables;
mod trees;
mod upkeep;

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::{Duration, Instant};

use nmdb_commands::search::SearchCommand;
use nmdb_core::{Core, Ticket};
use nmdb_search::Bytes;
use nmdb_transport::{Refusal, RefusalKind};
use serde::Deserialize;

use self::aside::Helper;
use self::order::{Definitions, SHARE_COMMAND};
use self::request::{Asker, Request, Shared};
use self::tables::ResultCache;
use self::upkeep::Upkeep;
use crate::service::{AdminRequest, Context, Service};

/// All requests together get about this much of a turn.
const SLICE: Duration = Duration::from_millis(1);
/// A request beyond this many is refused.
const REQUESTS_MAX: usize = 4096;

/// The admin commands `search` and [`SHARE_COMMAND`].
#[derive(Deserialize)]
struct AdminWords {
    words: Vec<Bytes>,
    /// Of the schema that the asking node goes by.
    checksum: Option<u32>,
}

pub struct Search {
    definitions: Definitions,
    /// By bucket.
    upkeep: Vec<Upkeep>,
    cache: ResultCache,
    requests: VecDeque<Request>,
    helper: Helper,
}

impl Search {
    /// `mounts` has, for each bucket, the prefixes under which it serves other buckets' tables.
    pub fn new(core: &Core, mounts: Vec<Vec<(String, usize)>>) -> Self {
        let (upkeep, cache) = ((0..core.buckets().len()).map(Upkeep::new).collect(), ResultCache::new(core));
        Self {
            definitions: Definitions::new(mounts),
            upkeep,
            cache,
            requests: VecDeque::new(),
            helper: Helper::default(),
        }
    }

    fn begin(&mut self, core: &Core, asker: Asker, bucket: usize, words: Rc<[Bytes]>) {
        if self.requests.len() == REQUESTS_MAX {
            let message = format!("{REQUESTS_MAX} queries are running already; try again");
            return asker.answer(Err(Refusal::new(RefusalKind::Busy, message)));
        }
        self.requests.push_back(Request::new(core, asker, bucket, words));
    }

    /// Gives the requests their turns, as far as the slice lasts.
    fn advance_requests(&mut self, cx: &mut Context<'_>) {
        let (until, mut held_bytes) = (Instant::now() + SLICE, self.requests.iter().map(Request::held_bytes).sum());
        for _ in 0..self.requests.len() {
            let Some(mut request) = self.requests.pop_front() else { break };
            let (definitions, upkeep, cache) = (&self.definitions, &mut self.upkeep[request.bucket], &mut self.cache);
            held_bytes -= request.held_bytes();
            let shared = &mut Shared { definitions, upkeep, cache, helper: &mut self.helper, until, held_bytes };
            if let Some(pause) = request.advance(&mut cx.executor.engine, shared) {
                cx.turn.wake_within(pause);
                held_bytes += request.held_bytes();
                self.requests.push_back(request);
            }
            if Instant::now() >= until {
                return cx.turn.wake_within(Duration::ZERO);
            }
        }
    }
}

impl Service for Search {
    fn wake(&mut self, _: &mut Context<'_>, ticket: Ticket) {
        let of_requests = self.requests.iter_mut().map(|request| &mut request.loading);
        of_requests.chain(self.upkeep.iter_mut().map(|upkeep| &mut upkeep.loading)).for_each(|it| it.wake(ticket));
    }

    fn admin(&mut self, cx: &mut Context<'_>, request: &AdminRequest<'_>) -> Result<bool, Refusal> {
        if !["search", SHARE_COMMAND].contains(&request.command) {
            return Ok(false);
        }
        let (AdminWords { words, checksum }, responder) = (request.parse()?, request.responder.clone());
        let asker =
            if request.command == "search" { Asker::Admin(responder) } else { Asker::Node(responder, checksum) };
        self.begin(cx.core(), asker, request.asker.bucket, words.into());
        Ok(true)
    }

    fn answer(&mut self, cx: &mut Context<'_>) {
        for (SearchCommand { bucket, words }, responder) in cx.core().receive() {
            self.begin(cx.core(), Asker::Command(responder), bucket, words);
        }
    }

    fn serve(&mut self, cx: &mut Context<'_>) {
        let core = cx.executor.core();
        self.definitions.follow(core);
        if self.definitions.were_never_used(core) && self.requests.is_empty() {
            return;
        }
        for (bucket, upkeep) in self.upkeep.iter_mut().enumerate() {
            let was_full = core.marks(bucket).is_full();
            let changed = upkeep.serve(core, self.definitions.of(bucket), cx.turn);
            cx.turn.has_made_room |= was_full && !core.marks(bucket).is_full();
            self.requests.iter_mut().filter(|_| !changed.is_empty()).for_each(|request| request.note_changes(&changed));
        }
        if !self.requests.is_empty() {
            self.advance_requests(cx);
        }
    }

    fn memory_bytes(&self) -> usize {
        self.cache.bytes() + self.requests.iter().map(Request::held_bytes).sum::<usize>()
    }
}
