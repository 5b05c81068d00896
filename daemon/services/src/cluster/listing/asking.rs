//! Sending one admin command to every partition, for another service.

use std::rc::Rc;
use std::time::Duration;

use nmdb_backend::Slot;
use nmdb_commands::listing::AskPartitions;
use nmdb_core::{Core, Query, Responder};
use nmdb_requests::Promise;
use nmdb_transport::wire::nmdb::{Answer, Command, Response, command};
use nmdb_transport::{Refusal, RefusalKind};

use super::UNTIL_WOKEN;
use crate::cluster::state::ClusterState;

pub struct Asking {
    /// Until it is sent.
    query: Option<AskPartitions>,
    responder: Responder<<AskPartitions as Query>::Answer>,
    /// With their nodes.
    promised: Vec<(Rc<Promise>, String)>,
    answers: Vec<Vec<u8>>,
}

fn unavailable(message: String) -> Refusal {
    Refusal::new(RefusalKind::Unavailable, message)
}

/// The JSON in a node's reply to an admin command.
pub fn json_in(reply: Result<Vec<u8>, Refusal>, node: &str) -> Result<Vec<u8>, Refusal> {
    let reply = reply.map_err(|_| unavailable(format!("the partition of {node} does not answer")))?;
    let response = Response::decode_frame(&reply).ok().flatten();
    match response.and_then(|(response, _)| response.answer(command::ADMIN).ok()) {
        Some(Answer::Bytes(json)) => Ok(json),
        Some(Answer::Refused(refusal)) if refusal.kind != RefusalKind::UnknownCommand => Err(refusal),
        _ => Err(unavailable(format!("{node} runs an older release; upgrade it"))),
    }
}

impl Asking {
    pub fn of_queries(core: &mut Core) -> impl Iterator<Item = Self> {
        let new =
            |(query, responder)| Self { query: Some(query), responder, promised: Vec::new(), answers: Vec::new() };
        core.receive().into_iter().map(new)
    }

    /// Returns how soon it has more to do, or `None` once it has ended.
    pub fn advance(&mut self, core: &Core, state: &mut ClusterState) -> Option<Duration> {
        let outcome = match self.query.take() {
            Some(query) => self.ask(core, state, &query).map(|()| Duration::ZERO),
            None => self.collect().map(|()| UNTIL_WOKEN),
        };
        if outcome.is_ok() && !self.promised.is_empty() {
            return outcome.ok().filter(|_| self.responder.is_awaited());
        }
        self.responder.answer(outcome.map(|_| std::mem::take(&mut self.answers)));
        None
    }

    fn ask(&mut self, core: &Core, state: &mut ClusterState, query: &AskPartitions) -> Result<(), Refusal> {
        if state.owner(Slot(0)).is_none() {
            return Err(unavailable(state.trouble().unwrap_or_else(|| "no partition has slot 0".into())));
        }
        let (mut message, bucket) = (Vec::new(), core.bucket(query.bucket).name());
        Command::Admin { json: query.json.as_bytes() }.encode_frame(1, 0, &mut message);
        for partition in &state.layout.partitions {
            let promise = partition.slots.iter().next().map(|slot| state.outbox.ask(bucket, slot, &message));
            self.promised.extend(promise.map(|promise| (promise, partition.primary.address.clone())));
        }
        Ok(())
    }

    fn collect(&mut self) -> Result<(), Refusal> {
        while let Some((reply, node)) = self.promised.last().and_then(|(it, node)| Some((it.result.take()?, node))) {
            self.answers.push(json_in(reply, node)?);
            self.promised.pop();
        }
        Ok(())
    }
}
