//! The connections of `MIGRATE` to its targets. Each command has its own.

use std::collections::VecDeque;
use std::rc::{Rc, Weak};
use std::time::Instant;

use nmdb_commands::migration::{BeginMigration, Conversation, Converse, Migration, Transcript};
use nmdb_core::Responder;
use nmdb_transport::Resolver;
use nmdb_transport::reactor::{Event, Reactor, StreamId};

use crate::service::{Context, Service};

/// Further commands wait, as they do while the requests of these take the budget for buffers.
const MIGRATIONS_MAX: usize = 32;
/// Of one reply of the target.
const LINE_BYTES_MAX: usize = 16 << 10;

#[derive(Default)]
pub struct Migrations {
    /// At most one for each connection.
    waiting: VecDeque<Responder<Option<Rc<Migration>>>>,
    /// The one that is making its requests, whose size is not known yet.
    preparing: Weak<Migration>,
    talks: Vec<Talk>,
    resolver: Resolver,
}

struct Talk {
    conversation: Conversation,
    responder: Responder<Rc<Transcript>>,
    transcript: Transcript,
    /// `None` while the target's name is looked up.
    stream: Option<StreamId>,
    has_ended: bool,
    bytes: usize,
    round: usize,
    /// What was unsent when the target last took or answered something, and when that was.
    progress: (usize, Instant),
}

impl Talk {
    /// Returns whether all is answered. An error says what it was doing.
    fn advance(&mut self, reactor: &mut Reactor, resolver: &mut Resolver, now: Instant) -> Result<bool, String> {
        if self.stream.is_none()
            && let Some(endpoint) = resolver.resolve(&format!("tcp://{}", self.conversation.address))
        {
            let connected = endpoint.map_err(|error| error.to_string());
            let connected = connected.and_then(|at| reactor.connect(&at).map_err(|error| error.to_string()));
            self.stream = Some(connected.map_err(|cause| format!("connecting to target instance: {cause}"))?);
        }
        if let Some(stream) = self.stream.and_then(|id| reactor.stream(id)) {
            stream.set_input_limit(LINE_BYTES_MAX);
            while let Some(length) = stream.buffers().0.iter().position(|&byte| byte == b'\n') {
                let line = String::from_utf8_lossy(stream.buffers().0[..length].trim_ascii_end()).into_owned();
                stream.consume(length + 1);
                self.progress.1 = now;
                if self.hear(&line)? {
                    return Ok(true);
                }
            }
            if stream.buffers().0.len() >= LINE_BYTES_MAX {
                return Err(NOT_REDIS.into());
            }
            stream.buffers().1.extend(std::mem::take(&mut self.conversation.rounds[self.round].0));
            if stream.unsent() != self.progress.0 {
                self.progress = (stream.unsent(), now);
            }
        }
        if self.has_ended || now - self.progress.1 >= self.conversation.timeout {
            return Err(["connecting to target instance", "reading from target instance"][self.round].into());
        }
        Ok(false)
    }

    /// Returns whether this reply is the last.
    fn hear(&mut self, line: &str) -> Result<bool, String> {
        let (unsent, unanswered) = &mut self.conversation.rounds[self.round];
        // Only an OK to a request that was sent may delete a key.
        if !unsent.is_empty() || line != "+OK" && !line.starts_with('-') {
            return Err(NOT_REDIS.into());
        } else if let Some(error) = line.strip_prefix('-') {
            self.transcript.error.get_or_insert_with(|| format!("ERR Target instance replied with error: {error}"));
        }
        *unanswered -= 1;
        if self.round == 1 {
            self.transcript.successes.push(line == "+OK");
            return Ok(*unanswered == 0);
        }
        self.round = usize::from(*unanswered == 0);
        Ok(self.transcript.error.is_some())
    }
}

const NOT_REDIS: &str = "reading from target instance, which does not answer as Redis does";

impl Service for Migrations {
    fn handle(&mut self, _: &mut Context<'_>, event: Event) -> bool {
        let (Event::Input(id) | Event::Drained(id) | Event::Ended(id) | Event::Closed(id)) = event else {
            return false;
        };
        let Some(talk) = self.talks.iter_mut().find(|talk| talk.stream == Some(id)) else { return false };
        talk.has_ended |= matches!(event, Event::Ended(_) | Event::Closed(_));
        true
    }

    fn answer(&mut self, cx: &mut Context<'_>) {
        self.waiting.extend(cx.core().receive::<BeginMigration>().into_iter().map(|(_, responder)| responder));
        for (Converse(migration), responder) in cx.core().receive() {
            self.preparing = Weak::new();
            let Some(conversation) = migration.conversation.take() else { continue };
            let (bytes, progress) = (conversation.rounds[1].0.len(), (0, cx.core().now().instant));
            let transcript = Transcript::default();
            let (stream, has_ended, round) = (None, false, 0);
            self.talks.push(Talk { conversation, responder, transcript, stream, has_ended, bytes, round, progress });
        }
    }

    #[inline]
    fn serve(&mut self, cx: &mut Context<'_>) {
        if self.talks.is_empty() && self.waiting.is_empty() {
            return;
        }
        let now = cx.core().now().instant;
        self.talks.retain_mut(|talk| {
            match talk.advance(cx.reactor, &mut self.resolver, now) {
                Ok(false) if talk.responder.is_awaited() => return true,
                Ok(_) => {}
                Err(doing) => talk.transcript.error = Some(format!("IOERR error or timeout {doing}")),
            }
            talk.stream.into_iter().for_each(|stream| cx.reactor.abort(stream));
            talk.responder.answer(std::mem::take(&mut talk.transcript).into());
            false
        });
        self.waiting.retain(Responder::is_awaited);
        let bytes: usize = self.talks.iter().map(|talk| talk.bytes).sum();
        let has_room = self.talks.len() < MIGRATIONS_MAX && bytes < cx.core().budget().buffers;
        if let Some(responder) = self.waiting.pop_front_if(|_| has_room && self.preparing.strong_count() == 0) {
            let migration = Rc::default();
            self.preparing = Rc::downgrade(&migration);
            responder.answer(Some(migration));
        }
    }

    fn memory_bytes(&self) -> usize {
        self.talks.iter().map(|talk| talk.conversation.rounds[1].0.len()).sum()
    }
}
