//! Answering for keys of other partitions, to clients that know nothing of clusters.
//!
//! A request travels as the bytes that its client sent, and the owner answers with the bytes that the
//! client is to get. A forwarded request has a *part* for each owner or key.

mod receiver;
mod sender;

use std::rc::Rc;
use std::time::Duration;

use nmdb_backend::Slot;
use nmdb_commands::{Card, Client, is_multi_get};
use nmdb_core::{Core, Elsewhere, Halt, Reach, unavailable};
use nmdb_requests::{Foreign, Promise, Router, cross_slot, follows_redirects};
use nmdb_transport::wire::Dialect;
use nmdb_transport::wire::memcached::Command;
use nmdb_transport::wire::nmdb::{Fields, put_blob};
use nmdb_transport::wire::resp::OwnedArguments;
use nmdb_transport::{Refusal, RefusalKind, Reply, Request};
use nmdb_view::Unblocked;

pub use self::receiver::Receiver;
pub use self::sender::Sender;
use super::state::ClusterState;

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
    /// The command waits for other clients, so its answer may take any time.
    pub const BLOCKED: u8 = 6;
    /// To the owner of such a command, with a byte for how it is to end: an index into [`ENDINGS`](super::ENDINGS).
    pub const END_WAIT: u8 = 7;
}

/// `None` says that the client has left.
const ENDINGS: [Option<Unblocked>; 3] = [None, Some(Unblocked::TimedOut), Some(Unblocked::Interrupted)];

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

struct Forwarded {
    envelope: Vec<u8>,
    parts: Parts,
    join: Join,
    /// It changes nothing, and so may be sent again when its fate is unknown.
    is_read: bool,
    /// The client wants no reply, and could not place an error.
    is_silent: bool,
    promise: Rc<Promise>,
    /// That of its Redis client.
    card: Option<Rc<Card>>,
}

impl Forwarded {
    fn bytes(&self) -> usize {
        self.parts.iter().map(|(_, request)| request.len() + PART_OVERHEAD_BYTES).sum()
    }
}

#[derive(Default)]
pub struct Outbox {
    requests: Vec<Forwarded>,
    /// Of all that have not ended. At the budget for buffers, new ones wait.
    bytes: usize,
    has_made_room: bool,
}

impl Outbox {
    /// Sends a read in the nmdb protocol to a slot's owner, for a service.
    pub fn ask(&mut self, bucket: &str, slot: Slot, message: &[u8]) -> Rc<Promise> {
        let envelope =
            Envelope { dialect: Dialect::NmdbStream { greeted: true }, database: 0, bucket: bucket.as_bytes() };
        let promise = Rc::new(Promise { is_next: true.into(), ..Promise::default() });
        self.push(Forwarded {
            envelope: envelope.encode(),
            parts: vec![(slot, message.to_vec())],
            join: Join::Same,
            is_read: true,
            is_silent: false,
            promise: Rc::clone(&promise),
            card: None,
        });
        promise
    }

    fn push(&mut self, request: Forwarded) {
        self.bytes += request.bytes();
        self.requests.push(request);
    }

    pub fn take_has_made_room(&mut self) -> bool {
        std::mem::take(&mut self.has_made_room)
    }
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

fn redirect(state: &ClusterState, elsewhere: Elsewhere, bucket: &str, protocol: &str, is_tls: bool) -> Refusal {
    let Some(owner) = state.owner(elsewhere.slot).filter(|_| elsewhere.reach == Reach::One) else {
        return cross_slot();
    };
    match owner.primary.endpoints(bucket, protocol, is_tls).next() {
        // Redis writes an IPv6 address without brackets.
        Some(at) if protocol == "redis" => {
            Refusal::new(RefusalKind::Moved, format!("{} {}", elsewhere.slot.0, at.replace(['[', ']'], "")))
        }
        Some(at) if is_tls => Refusal::new(RefusalKind::Moved, format!("{} tls://{at}", elsewhere.slot.0)),
        Some(at) => Refusal::new(RefusalKind::Moved, format!("{} {at}", elsewhere.slot.0)),
        None => {
            let sort = if is_tls { " with TLS" } else { "" };
            let message = format!("the key is on {}, which has no {protocol} listener{sort}", owner.primary.address);
            Refusal::new(RefusalKind::Unavailable, message)
        }
    }
}

impl Router for ClusterState {
    /// A client that follows redirects is refused with one.
    fn route(&mut self, core: &mut Core, client: &Client, foreign: Foreign<'_>) -> Result<Rc<Promise>, Halt> {
        let Foreign { request, message, preamble, dialect, is_silent, elsewhere } = foreign;
        let (bucket, budget) = (core.bucket(client.bucket).name(), core.budget());
        let dialect = match dialect {
            None => return Err(redirect(self, elsewhere, bucket, "nmdb", client.is_tls).into()),
            Some(dialect) if follows_redirects(client, dialect) => {
                return Err(redirect(self, elsewhere, bucket, "redis", client.is_tls).into());
            }
            Some(dialect) => dialect,
        };
        if self.outbox.bytes >= budget.buffers {
            return Err(Halt::Stall);
        }
        let (parts, join) = match (split(request, message, budget.message_bytes_max), elsewhere.reach) {
            (Some((parts, join)), _) => (parts?, join),
            (None, Reach::One) => (vec![(elsewhere.slot, [preamble, message].concat())], Join::Same),
            (None, Reach::All) if preamble.is_empty() => {
                let slots = self.layout.partitions.iter().filter_map(|partition| partition.slots.iter().next());
                (slots.map(|slot| (slot, message.to_vec())).collect(), Join::Same)
            }
            (None, _) => return Err(cross_slot().into()),
        };
        if parts.is_empty() {
            return Err(unavailable().into());
        }
        let envelope = Envelope { dialect, database: client.database, bucket: bucket.as_bytes() }.encode();
        let (is_read, promise) = (join != Join::Same || matches!(request, Request::Get { .. }), Rc::default());
        let forwarded = Forwarded {
            envelope,
            parts,
            join,
            is_read,
            is_silent,
            promise: Rc::clone(&promise),
            card: client.card().cloned(),
        };
        self.outbox.push(forwarded);
        core.counters_mut().requests_forwarded += 1;
        Ok(promise)
    }

    fn read_copy(&mut self, core: &Core, client: &Client, key: &[u8]) -> Option<Reply<'_>> {
        self.hot_keys.read(core.bucket(client.bucket).name(), client.database, key)
    }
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
            let name = words.next().filter(|name| is_multi_get(name))?;
            let part = |key| (Slot::of(key), OwnedArguments::from_iter([name, key]).to_request());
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
