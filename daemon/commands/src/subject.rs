//! What a request is about, for those who route or sample it without running it.

use nmdb_backend::Slot;
use nmdb_transport::Request;
use nmdb_transport::wire::memcached::{Command, Operation};
use nmdb_transport::wire::resp::split_inline;

use crate::client::Client;
use crate::redis;

/// Shows the command's name and its first key to `look`. No other argument is shown, as it could be a password.
pub fn with_subject<T>(request: &Request<'_>, look: impl FnOnce(&'static str, Option<&[u8]>) -> T) -> Option<T> {
    Some(match *request {
        Request::Get { key } => look("get", Some(key)),
        Request::Set { key, .. } => look("set", Some(key)),
        Request::Delete { key } => look("delete", Some(key)),
        Request::Swap { key, .. } => look("cas", Some(key)),
        Request::AddPadded { key, .. } => look("incr", Some(key)),
        Request::Touch { key, .. } => look("touch", Some(key)),
        Request::NextKey { .. } => look("nextkey", None),
        Request::Scan { .. } => look("scan", None),
        Request::Commit(_) => look("commit", None),
        Request::Redis(arguments) => redis::with_subject(arguments, look)?,
        Request::RedisInline { line } => redis::with_subject(split_inline(line)?.iter(), look)?,
        Request::Memcached(message) => match message.command() {
            Command::GetMany { mut keys, .. } => look("get", keys.next()),
            Command::OnKey(key, Operation::Fetch(_)) => look("get", Some(&key.bytes())),
            Command::OnKey(key, Operation::Store(_) | Operation::Oversized { .. }) => look("set", Some(&key.bytes())),
            Command::OnKey(key, Operation::Remove(_)) => look("delete", Some(&key.bytes())),
            Command::OnKey(key, Operation::Count(_)) => look("incr", Some(&key.bytes())),
            _ => return None,
        },
        Request::Counters | Request::Login { .. } | Request::Admin { .. } | Request::Link { .. } => return None,
    })
}

/// Whether the request becomes a transaction across partitions, if its keys are in several.
pub fn may_span(client: &Client, request: &Request<'_>) -> bool {
    matches!(request, Request::Commit(_))
        || matches!(request, Request::Redis(_) | Request::RedisInline { .. }) && client.may_span()
}

/// The slot of a request that plainly has one key. Only such a request may overtake another of its connection.
pub fn only_slot(request: &Request<'_>) -> Option<Slot> {
    match *request {
        Request::Redis(_) | Request::RedisInline { .. } => None,
        Request::Memcached(message) if !matches!(message.command(), Command::OnKey(..)) => None,
        _ => with_subject(request, |_, key| key.map(Slot::of))?,
    }
}
