//! `REPLCONF` and `SYNC`, as far as `redis-cli --rdb` needs them.

use super::context::{Context, Failure, Outcome, SYNTAX, Words, complaint, error, shown};
use super::words::{Keyword, integer};

/// The name under which a service takes over the stream, and sends the file.
pub const SYNC_PROTOCOL: &[u8] = b"redis-sync";

pub(super) const NO_REPLICAS: Failure =
    error("ERR a Redis replica cannot follow nmdb; use `redis-cli --rdb` for a snapshot, or a mirror");

pub(super) fn replconf(cx: &mut Context, words: Words) -> Outcome {
    let (pairs, []) = words[1..].as_chunks() else { return Err(SYNTAX) };
    for [name, value] in pairs {
        match Keyword::new(name).get() {
            b"rdb-only" => cx.connection.wants_only_file = integer(value)? != 0,
            b"capa" | b"version" => {}
            b"listening-port" => return Err(NO_REPLICAS),
            _ => return Err(complaint(format_args!("Unrecognized REPLCONF option: {}", shown(name)))),
        }
    }
    cx.out.ok()
}

pub(super) fn sync(cx: &mut Context, _: Words) -> Outcome {
    if !cx.connection.wants_only_file {
        return Err(NO_REPLICAS);
    } else if cx.client.is_unaware && cx.view.is_in_cluster() {
        return Err(error("ERR a node has only its own partition; use `nmdb-cli export` for the whole cluster"));
    }
    (cx.client.link, cx.client.wants_close) = (Some(SYNC_PROTOCOL.into()), true);
    Ok(())
}
