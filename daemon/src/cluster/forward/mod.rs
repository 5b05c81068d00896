//! Answering for keys of other partitions, to clients that know nothing of clusters.
//!
//! A request travels as the bytes that its client sent, and the owner answers with the bytes that the
//! client is to get. An *errand* is one client's request, and has a *part* for each owner or key.

mod courier;
mod service;

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use nmdb_backend::{Slot, Watermarks};
use nmdb_transport::wire::memcached::Command;
use nmdb_transport::wire::nmdb::{Fields, put_blob};
use nmdb_transport::wire::resp::OwnedArguments;
use nmdb_transport::wire::{Dialect, Wire};
use nmdb_transport::{Call, Refusal, RefusalKind, Reply, Request};

pub use self::courier::Courier;
pub use self::service::Service;
use super::gate::unavailable;
use super::{Elsewhere, Gate, Reach, gate};
use crate::commands::Client;
use crate::config::Protocol;
use crate::engine::{Engine, Halt};

/// How soon a part is sent again that its owner could not take.
pub const RETRY: Duration = Duration::from_millis(10);
/// Longer requests and replies go by a connection of their own.
const SMALL_BYTES_MAX: usize = 64 << 10;
/// What a part costs beside its bytes.
const PART_OVERHEAD_BYTES: usize = 256;

/// Each payload starts with the part's `u64` id.
mod frame {
    /// Then an envelope, and one or more requests, of which only the last is answered.
    pub const REQUEST: u8 = 1;
    /// The same, and the reply may be of any size.
    pub const LARGE_REQUEST: u8 = 2;
    pub const REPLY: u8 = 3;
    /// Nothing was done; the slot is elsewhere, or frozen.
    pub const AGAIN: u8 = 4;
    /// Nothing was done; the reply is too long for this connection.
    pub const TOO_LONG: u8 = 5;
}

/// The reply that a client waits for.
#[derive(Default)]
pub struct Promise {
    pub result: Cell<Option<Result<Vec<u8>, Refusal>>>,
    /// Its client has no earlier reply outstanding. Only then is a long one fetched, which bounds what is held.
    pub is_next: Cell<bool>,
}

/// How the parts' replies make the client's.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Join {
    /// They are all alike.
    Same,
    MemcachedValues,
    RedisArray,
}

/// Requests, each with a slot of the partition that it is for.
type Parts = Vec<(Slot, Vec<u8>)>;

struct Errand {
    envelope: Vec<u8>,
    parts: Parts,
    join: Join,
    /// It changes nothing, and so may be sent again when its fate is unknown.
    is_read: bool,
    /// The client wants no reply, and could not place an error.
    is_silent: bool,
    promise: Rc<Promise>,
}

impl Errand {
    fn bytes(&self) -> usize {
        self.parts.iter().map(|(_, request)| request.len() + PART_OVERHEAD_BYTES).sum()
    }
}

#[derive(Default)]
pub struct Outbox {
    errands: Vec<Errand>,
    /// Of all errands that have not ended. At the budget for buffers, new ones wait.
    bytes: usize,
}

/// What the owner needs to know of the client's connection.
struct Envelope<'a> {
    dialect: Dialect,
    database: u8,
    bucket: &'a [u8],
}

impl<'a> Envelope<'a> {
    fn encode(&self) -> Vec<u8> {
        let (kind, detail): (u8, u32) = match self.dialect {
            Dialect::NmdbStream { greeted } => (1, greeted.into()),
            Dialect::NmdbDatagram { reply_bytes_max } => (2, reply_bytes_max),
            Dialect::Memcached => (3, 0),
            Dialect::Redis { resp3 } => (4, resp3.into()),
        };
        let mut out = [&[kind, self.database][..], &detail.to_be_bytes()].concat();
        put_blob(&mut out, self.bucket);
        out
    }

    fn decode(fields: &mut Fields<'a>) -> Option<Self> {
        let (&[kind, database], detail) = (fields.bytes(2)?, fields.u32()?) else { return None };
        let dialect = match kind {
            1 => Dialect::NmdbStream { greeted: detail != 0 },
            2 => Dialect::NmdbDatagram { reply_bytes_max: detail },
            3 => Dialect::Memcached,
            4 => Dialect::Redis { resp3: detail != 0 },
            _ => return None,
        };
        Some(Self { dialect, database, bucket: fields.blob()? })
    }
}

/// The slot of a request that plainly has one key.
pub fn only_slot(request: &Request<'_>) -> Option<Slot> {
    match *request {
        Request::Get { key }
        | Request::Set { key, .. }
        | Request::Delete { key }
        | Request::Swap { key, .. }
        | Request::AddPadded { key, .. }
        | Request::Touch { key, .. } => Some(Slot::of(key)),
        Request::Memcached(message) => match message.command() {
            Command::OnKey(key, _) => Some(Slot::of(&key.bytes())),
            _ => None,
        },
        _ => None,
    }
}

fn cross_slot() -> Refusal {
    Refusal::new(RefusalKind::CrossSlot, "Keys in request don't hash to the same slot")
}

fn redirect(gate: &Gate, elsewhere: Elsewhere, bucket: &str, protocol: Protocol) -> Refusal {
    let Some(owner) = gate.owner(elsewhere.slot).filter(|_| elsewhere.reach == Reach::One) else { return cross_slot() };
    match owner.primary.endpoints(bucket, protocol.name()).next() {
        // Redis writes an IPv6 address without brackets.
        Some(at) if protocol == Protocol::Redis => {
            Refusal::new(RefusalKind::Moved, format!("{} {}", elsewhere.slot.0, at.replace(['[', ']'], "")))
        }
        Some(at) => Refusal::new(RefusalKind::Moved, format!("{} {at}", elsewhere.slot.0)),
        None => {
            let message = format!("the key is on {}, which has no {} listener", owner.primary.address, protocol.name());
            Refusal::new(RefusalKind::Unavailable, message)
        }
    }
}

/// Starts the errand for a request, whose bytes are `message`, that cannot run here. A client that
/// follows redirects is refused with one.
#[cold]
pub fn forward<W: Wire>(
    engine: &mut Engine,
    client: &mut Client,
    wire: &mut W,
    (call, echo, message): (&Call<'_>, &W::Echo<'_>, &[u8]),
    elsewhere: Elsewhere,
) -> Result<Rc<Promise>, Halt> {
    let (bucket, budget) = (engine.buckets[client.bucket].config.name.clone(), engine.budget);
    let (gate, preamble) = (gate(engine), std::mem::take(&mut client.preamble));
    let dialect = match wire.dialect(echo) {
        None => return Err(redirect(gate, elsewhere, &bucket, Protocol::Nmdb).into()),
        Some(Dialect::Redis { .. }) if !client.is_unaware => {
            return Err(redirect(gate, elsewhere, &bucket, Protocol::Redis).into());
        }
        Some(dialect) => dialect,
    };
    if gate.outbox.bytes >= budget.buffers {
        // A transaction has ended with its halt, and so cannot wait and be run again.
        let message = "too many requests are being forwarded; send the transaction again";
        return Err(if preamble.is_empty() { Halt::Stall } else { Halt::refuse(RefusalKind::Busy, message) });
    }
    let (parts, join) = match (split(&call.request, message, budget.message_bytes_max), elsewhere.reach) {
        (Some((parts, join)), _) => (parts?, join),
        (None, Reach::One) => (vec![(elsewhere.slot, [&preamble, message].concat())], Join::Same),
        (None, Reach::All) if preamble.is_empty() => {
            let slots = gate.layout.partitions.iter().filter_map(|partition| partition.slots.iter().next());
            (slots.map(|slot| (slot, message.to_vec())).collect(), Join::Same)
        }
        (None, _) => return Err(cross_slot().into()),
    };
    if parts.is_empty() {
        return Err(unavailable().into());
    }
    let mut success = Vec::new();
    wire.encode(echo, Reply::Done, &mut success);
    let errand = Errand {
        envelope: Envelope { dialect, database: client.database, bucket: bucket.as_bytes() }.encode(),
        parts,
        join,
        is_read: join != Join::Same || matches!(call.request, Request::Get { .. }),
        is_silent: success.is_empty(),
        promise: Rc::default(),
    };
    let promise = Rc::clone(&errand.promise);
    gate.outbox.bytes += errand.bytes();
    gate.outbox.errands.push(errand);
    engine.counters.requests_forwarded += 1;
    Ok(promise)
}

/// The same for a datagram, if it has halted in a cluster. As it cannot wait where it is, one that
/// stalls becomes an errand too, unless its client tries again by itself.
#[inline]
pub fn divert<W: Wire>(
    engine: &mut Engine,
    client: &mut Client,
    wire: &mut W,
    request: (&Call<'_>, &W::Echo<'_>, &[u8]),
    ran: &Result<Watermarks, Halt>,
) -> Option<Result<Rc<Promise>, Halt>> {
    engine.cluster.as_ref()?;
    let elsewhere = match ran {
        Err(Halt::Elsewhere(elsewhere)) => *elsewhere,
        Err(Halt::Stall) if wire.dialect(request.1).is_none() => return Some(Err(unavailable().into())),
        Err(Halt::Stall) => Elsewhere { slot: only_slot(&request.0.request)?, reach: Reach::One },
        _ => return None,
    };
    Some(forward(engine, client, wire, request, elsewhere))
}

/// A multi-get as one request for each key, so that each finds its owner however the slots move.
fn split(request: &Request<'_>, message: &[u8], bytes_max: usize) -> Option<(Result<Parts, Refusal>, Join)> {
    match *request {
        Request::Memcached(memcached) => {
            let Command::GetMany { keys, touch } = memcached.command() else { return None };
            let words = message.split(|&byte| byte == b' ').filter(|word| !word.is_empty());
            let head = words.take(1 + usize::from(touch.is_some())).collect::<Vec<_>>().join(&b' ');
            let part = |key| (Slot::of(key), [&head[..], b" ", key, b"\r\n"].concat());
            Some((collect_within(keys.map(part), bytes_max), Join::MemcachedValues))
        }
        Request::Redis(mut words) => {
            words.next().filter(|name| name.eq_ignore_ascii_case(b"mget"))?;
            let part = |key| (Slot::of(key), OwnedArguments::from_iter([&b"mget"[..], key]).to_request());
            Some((collect_within(words.map(part), bytes_max), Join::RedisArray))
        }
        _ => None,
    }
}

/// A part costs far more than its key did in the request. The limit also keeps a part's index within its id.
fn collect_within(parts: impl Iterator<Item = (Slot, Vec<u8>)>, bytes_max: usize) -> Result<Parts, Refusal> {
    let (mut collected, mut bytes) = (Parts::new(), 0);
    for (slot, request) in parts {
        bytes += request.len() + PART_OVERHEAD_BYTES;
        if bytes > bytes_max {
            let message = format!("too many keys to forward at once; ask for at most {}", collected.len());
            return Err(Refusal::new(RefusalKind::ReplyTooLarge, message));
        }
        collected.push((slot, request));
    }
    Ok(collected)
}

impl Join {
    /// If a part's reply is an error, that is the whole reply.
    fn of(self, mut replies: Vec<Vec<u8>>) -> Vec<u8> {
        const END: &[u8] = b"END\r\n";
        type Unwrap = fn(&[u8]) -> Option<&[u8]>;
        let (mut whole, inner): (_, Unwrap) = match self {
            // An error is longer than any word of success.
            Self::Same => return replies.into_iter().max_by_key(Vec::len).unwrap_or_default(),
            Self::MemcachedValues => (Vec::new(), |reply| reply.strip_suffix(END)),
            Self::RedisArray => (format!("*{}\r\n", replies.len()).into_bytes(), |reply| reply.strip_prefix(b"*1\r\n")),
        };
        if let Some(error) = replies.iter().position(|reply| inner(reply).is_none()) {
            return replies.swap_remove(error);
        }
        replies.iter().filter_map(|reply| inner(reply)).for_each(|inner| whole.extend_from_slice(inner));
        whole.extend_from_slice(if self == Self::MemcachedValues { END } else { b"" });
        whole
    }
}
