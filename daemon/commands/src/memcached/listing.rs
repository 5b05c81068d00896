//! `lru_crawler metadump`. Its reply goes in parts, so it may be of any length, and other clients are served meanwhile.

use std::any::Any;

use nmdb_transport::wire::memcached::{Cached, Listed, Part};
use nmdb_transport::{RefusalKind, Reply};
use nmdb_view::{Effect, Glimpse, Halt, View};

use crate::client::Client;
use crate::sink::Sink;

const PART_KEYS: usize = 256;

/// The cursor of the next part.
struct Continuation(u64);

impl Effect for Continuation {
    fn apply(self: Box<Self>, client: &mut dyn Any) {
        let client = Client::of_effect(client);
        (client.cursor, client.has_more_to_send) = (self.0, true);
    }
}

/// A refusal closes the connection, since `memcached-tool` takes no notice of it and would wait for the end.
pub fn send_part(view: &mut View<'_>, client: &mut Client, out: &mut dyn Sink) -> Result<(), Halt> {
    let next = list(view, client.cursor, out);
    client.wants_close |= matches!(next, Err(Halt::Refuse(_)));
    match next? {
        0 => out.send(Reply::Done),
        cursor => _ = view.effect_mut(|| Continuation(cursor)),
    }
    Ok(())
}

fn list(view: &mut View<'_>, cursor: u64, out: &mut dyn Sink) -> Result<u64, Halt> {
    if view.is_in_cluster() {
        return Err(Halt::refuse(RefusalKind::Malformed, "a node cannot list a cluster's keys; use nmdb-cli"));
    } else if !view.is_primary() {
        return Err(Halt::refuse(RefusalKind::NotPrimary, "this server is a mirror; ask the primary"));
    }
    let now_s = view.now_ms() / 1000;
    view.survey(cursor, PART_KEYS, |Glimpse { key, expires_ms, cached }| {
        let cached = cached.map(|(record, (fetched, idle_s))| Cached {
            used_s: now_s.saturating_sub(idle_s.into()),
            version: record.version,
            fetched,
            value_bytes: record.value.len(),
            flags: record.flags,
        });
        let expires_s = (expires_ms != 0).then(|| expires_ms.div_ceil(1000));
        out.send(Reply::Memcached(Part::Listed(&Listed { key, expires_s, cached })));
    })
}
