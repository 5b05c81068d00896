//! What a service is to the event loop.

use std::ops::Range;
use std::time::Duration;

use nmdb_commands::Client;
use nmdb_commands::queries::Asker;
use nmdb_core::{Core, Responder, Ticket};
use nmdb_requests::Executor;
use nmdb_transport::reactor::{Event, ListenerId, Reactor, StreamId};
use nmdb_transport::{Refusal, RefusalKind};
use serde::de::DeserializeOwned;
use serde_json::Value;

pub struct Context<'a> {
    pub executor: &'a mut Executor,
    pub reactor: &'a mut Reactor,
    pub turn: &'a mut Turn,
}

impl Context<'_> {
    #[inline]
    pub fn core(&mut self) -> &mut Core {
        self.executor.core()
    }
}

/// What the loop tells the services of its turn, and what they ask of it.
#[derive(Default)]
pub struct Turn {
    pub is_tick: bool,
    /// Clients have had requests to run, so background work should hold back.
    pub has_clients: bool,
    /// The requests that were made to wait are to be tried again.
    pub has_made_room: bool,
    /// The next turn must come within this time.
    pub sleep_max: Option<Duration>,
    /// New TIPC listeners for the default bucket's clients.
    pub opened_listeners: Vec<ListenerId>,
}

impl Turn {
    #[inline]
    pub fn wake_within(&mut self, time: Duration) {
        self.sleep_max = Some(self.sleep_max.map_or(time, |earlier| earlier.min(time)));
    }
}

pub type AdminResponder = Responder<Result<Value, Refusal>>;

/// An operator's command. Whoever takes it answers it, now or later.
pub struct AdminRequest<'a> {
    pub command: &'a str,
    pub asker: Asker,
    pub json: &'a [u8],
    pub responder: &'a AdminResponder,
}

impl AdminRequest<'_> {
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, Refusal> {
        serde_json::from_slice(self.json).map_err(not_a_command)
    }
}

pub fn not_a_command(error: serde_json::Error) -> Refusal {
    Refusal::new(RefusalKind::UnknownCommand, format!("not an admin command: {error}"))
}

/// Who may open a stream for a peer protocol.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    AnyClient,
    Operator,
}

/// The methods up to `end_turn` are called in their order in each turn. None may block.
#[allow(unused_variables)]
pub trait Service {
    /// Comes before any command of the turn.
    fn begin_turn(&mut self, cx: &mut Context<'_>, events: &[Event]) {}

    /// Runs a request again, if it has parked one under this ticket.
    fn wake(&mut self, cx: &mut Context<'_>, ticket: Ticket) {}

    /// Returns whether the event is for one of its streams or sockets.
    fn handle(&mut self, cx: &mut Context<'_>, event: Event) -> bool {
        false
    }

    /// Returns whether the command is one of its own. An error is the answer.
    fn admin(&mut self, cx: &mut Context<'_>, request: &AdminRequest<'_>) -> Result<bool, Refusal> {
        Ok(false)
    }

    /// Takes its queries from the core. It is called only when there are any.
    fn answer(&mut self, cx: &mut Context<'_>) {}

    /// The part of a turn that may write to the log, or ask the database thread.
    fn serve(&mut self, cx: &mut Context<'_>) {}

    /// Comes after the turn's entries are in the journal, and before any reply is released.
    fn end_turn(&mut self, cx: &mut Context<'_>) {}

    /// One slice of background work. Returns whether more is waiting.
    fn maintain(&mut self, core: &mut Core) -> bool {
        false
    }

    /// Housekeeping, twenty times a second.
    fn tick(&mut self, cx: &mut Context<'_>) {}

    /// `Some` if it speaks the peer protocol of this name.
    fn speaks(&self, protocol: &[u8]) -> Option<Access> {
        None
    }

    /// Takes over a client's stream, for a protocol that it speaks.
    fn adopt(&mut self, protocol: &[u8], stream: StreamId, client: &Client) {}

    /// Adds its fields to a `status` report, whose `buckets` are those in `shown`.
    fn report(&self, executor: &Executor, shown: Range<usize>, report: &mut Value) {}

    /// What it holds of `--memory`.
    fn memory_bytes(&self) -> usize {
        0
    }
}
