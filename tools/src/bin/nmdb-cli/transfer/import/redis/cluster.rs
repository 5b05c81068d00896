//! Finds the primaries of a Redis Cluster, and makes sure that no key moves between them unseen.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use nmdb_backend::Slot;

use crate::transfer::redis_client::{Redis, Reply};
use crate::transfer::source::Source;

/// For each primary's host and port, its ranges of slots.
type Shards = BTreeMap<(String, u16), Vec<(i64, i64)>>;

/// Visits every primary of the cluster that `seed` belongs to.
pub fn for_each_primary(
    source: &Source,
    seed: &mut Redis,
    mut visit: impl FnMut(&mut Redis) -> Result<()>,
) -> Result<()> {
    let before = settled_shards(source, seed)?;
    for (host, port) in before.keys() {
        let visited = Redis::connect(source, host, *port).and_then(|mut primary| visit(&mut primary));
        visited.with_context(|| format!("reading the cluster's node {host}:{port}"))?;
    }
    // The first connection may have been closed as idle by now.
    let after = settled_shards(source, &mut Redis::connect(source, &source.host, source.port)?)?;
    ensure!(after == before, "the cluster's slots moved meanwhile, so keys may be missing; import again");
    Ok(())
}

/// Fails unless every slot has an owner, and stays there.
fn settled_shards(source: &Source, seed: &mut Redis) -> Result<Shards> {
    let mut shards = Shards::new();
    for range in seed.call(&[b"CLUSTER", b"SLOTS"])?.into_list()? {
        let [Reply::Integer(first), Reply::Integer(last), Reply::List(primary), ..] = &range.into_list()?[..] else {
            bail!("Redis gave an unexpected reply");
        };
        let (host, port) = match &primary[..] {
            [Reply::Bytes(host), Reply::Integer(port), ..] if !host.is_empty() => (str::from_utf8(host)?, *port),
            // Such a node is on the host that was asked.
            [_, Reply::Integer(port), ..] => (source.host.as_str(), *port),
            _ => bail!("Redis gave an unexpected reply"),
        };
        shards.entry((host.into(), port.try_into()?)).or_default().push((*first, *last));
    }
    let owned: usize = shards.values().flatten().map(|&(first, last)| (first..=last).take(Slot::COUNT).count()).sum();
    ensure!(owned == Slot::COUNT, "only {owned} of the cluster's {} slots have an owner; mend it first", Slot::COUNT);
    for ((host, port), ranges) in &mut shards {
        ranges.sort_unstable();
        // A node tells only of its own migrations, as `[slot->-node]` or `[slot-<-node]`.
        let nodes = Redis::connect(source, host, *port)?.call(&[b"CLUSTER", b"NODES"])?.into_bytes()?;
        let is_migrating = nodes.windows(3).any(|arrow| arrow == b"->-" || arrow == b"-<-");
        ensure!(!is_migrating, "the cluster's node {host}:{port} is moving a slot; import when that is done");
    }
    Ok(shards)
}
