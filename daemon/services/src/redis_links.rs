//! Lets a stream of the nmdb protocol go on in Redis's, so that `nmdb-cli` can pass on Redis commands with the address
//! and the password that it has. The peer protocol's name is `redis:`, with a bucket's name unless the stream's own is meant.

use nmdb_commands::Client;
use nmdb_core::Core;
use nmdb_requests::Executor;

use crate::service::{Access, Service};

const PREFIX: &[u8] = b"redis:";

/// It has the buckets' names.
pub struct RedisLinks(Vec<String>);

impl RedisLinks {
    pub fn new(core: &Core) -> Self {
        Self(core.buckets().iter().map(|bucket| bucket.name().into()).collect())
    }
}

impl Service for RedisLinks {
    fn speaks(&self, protocol: &[u8]) -> Option<Access> {
        match protocol.strip_prefix(PREFIX)? {
            [] => Some(Access::AnyClient),
            name => self.0.iter().any(|known| known.as_bytes() == name).then_some(Access::Operator),
        }
    }
}

/// The client that a stream has from now on, if it has asked for this protocol. It sees a cluster as one server.
pub fn redis_client(executor: &Executor, linked: &Client) -> Option<Client> {
    let name = str::from_utf8(linked.link.as_deref()?.strip_prefix(PREFIX)?).ok()?;
    let bucket = if name.is_empty() { linked.bucket } else { executor.engine.core.bucket_named(name)? };
    let mut client = Client::new(&executor.tenants()[bucket], linked.carrier, linked.peer, true);
    client.is_unaware = true;
    Some(client)
}
