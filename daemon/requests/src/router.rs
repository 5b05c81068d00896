//! Requests whose keys are in another partition.

use std::cell::Cell;
use std::rc::Rc;

use nmdb_commands::Client;
use nmdb_core::{Core, Elsewhere, Halt};
use nmdb_transport::wire::Dialect;
use nmdb_transport::{Refusal, RefusalKind, Reply, Request};

pub struct Foreign<'a> {
    pub request: &'a Request<'a>,
    /// As its client sent it, and the requests that must go ahead of it.
    pub message: &'a [u8],
    pub preamble: &'a [u8],
    /// `None` if it asks for a redirect.
    pub dialect: Option<Dialect>,
    /// The client wants no reply, and could not place an error.
    pub is_silent: bool,
    pub elsewhere: Elsewhere,
}

/// A reply that another node makes.
#[derive(Default)]
pub struct Promise {
    pub result: Cell<Option<Result<Vec<u8>, Refusal>>>,
    /// Its client has no earlier reply outstanding. Only then is a long one fetched, which bounds what is held.
    pub is_next: Cell<bool>,
}

pub trait Router {
    /// Sends the request on its way, or refuses it with a redirect, or has it wait.
    fn route(&mut self, core: &mut Core, client: &Client, foreign: Foreign<'_>) -> Result<Rc<Promise>, Halt>;

    /// Takes note of a read that is about to be forwarded. Returns the owner's reply, if that is certain without asking.
    fn read_copy(&mut self, core: &Core, client: &Client, key: &[u8]) -> Option<Reply<'_>>;
}

pub fn cross_slot() -> Refusal {
    Refusal::new(RefusalKind::CrossSlot, "Keys in request don't hash to the same slot")
}

/// Redis clients are told where a key is, unless they came to a listener that forwards.
pub fn follows_redirects(client: &Client, dialect: Dialect) -> bool {
    matches!(dialect, Dialect::Redis { .. }) && !client.is_unaware
}
