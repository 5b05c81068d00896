//! `CLUSTER`, for clients that route by themselves, and what forwarding needs for those that don't.

use std::rc::Rc;

use nmdb_backend::Slot;
use nmdb_transport::wire::resp::{OwnedArguments, Part};

use super::context::{Context, Outcome, Words, complaint, error};
use super::replication::split;
use super::script;
use super::table::{self, flag};
use crate::queries::{ClusterReport, DescribeCluster, ShardReport};
use nmdb_view::{Elsewhere, Reach};

/// A listener that forwards looks like a single server.
pub fn is_enabled(cx: &mut Context) -> bool {
    !cx.client.is_unaware && cx.view.is_in_cluster()
}

pub fn mode(cx: &mut Context) -> &'static str {
    if is_enabled(cx) { "cluster" } else { "standalone" }
}

/// For what would tell of one node, or act on it, where the client takes the cluster for one server.
pub fn require_one_server(cx: &Context, what: &str) -> Outcome {
    if cx.client.is_unaware && cx.view.is_in_cluster() {
        return Err(complaint(format_args!(
            "{what} concerns one node, so in a cluster it needs a --redis listener, not --redis-forward"
        )));
    }
    Ok(())
}

fn require_cluster(cx: &mut Context) -> Outcome {
    if is_enabled(cx) { Ok(()) } else { Err(error("ERR This instance has cluster support disabled")) }
}

fn report(cx: &mut Context) -> Outcome<Rc<ClusterReport>> {
    require_cluster(cx)?;
    Ok(cx.view.wait_for(DescribeCluster { bucket: cx.client.bucket, is_tls: cx.client.is_tls })?)
}

fn id(address: &str) -> String {
    sha1_smol::Sha1::from(address).digest().to_string()
}

struct Node {
    id: String,
    ip: String,
    port: u16,
}

/// A partition's primary, and then its mirrors in sync.
struct Shard {
    epoch: u64,
    ranges: Vec<[u16; 2]>,
    nodes: Vec<Node>,
}

fn all_shards(report: &ClusterReport) -> Vec<Shard> {
    let node = |(address, endpoint): &(String, String)| {
        let (ip, port) = split(endpoint);
        Node { id: id(address), ip: ip.into(), port }
    };
    let shard = |ShardReport { epoch, ranges, nodes }: &ShardReport| Shard {
        epoch: *epoch,
        ranges: ranges.clone(),
        nodes: nodes.iter().map(node).collect(),
    };
    report.shards.iter().map(shard).collect()
}

/// The line of `CLUSTER NODES` for a server that no shard lists: a spare, or a mirror that is not in sync.
fn unlisted_self(report: &ClusterReport) -> Option<String> {
    let ClusterReport { address, epoch, endpoint, primary, shards, .. } = report;
    if shards.iter().flat_map(|shard| &shard.nodes).any(|(name, _)| name == address) {
        return None;
    }
    let (ip, port) = endpoint.as_deref().map_or(("", 0), split);
    let ip = if ["0.0.0.0", "::"].contains(&ip) { split(address).0 } else { ip };
    let role = primary.as_ref().map_or("master -".into(), |primary| format!("slave {}", id(primary)));
    Some(format!("{} {ip}:{port}@0 myself,{role} 0 0 {epoch} connected\n", id(address)))
}

pub fn slots(cx: &mut Context, _: Words) -> Outcome {
    let shards = all_shards(&*report(cx)?);
    let mut ranges: Vec<_> =
        shards.iter().flat_map(|shard| shard.ranges.iter().map(move |range| (range, shard))).collect();
    ranges.sort_by_key(|(range, _)| *range);
    cx.out.array(ranges.len())?;
    for (range, shard) in ranges {
        cx.out.array(2 + shard.nodes.len())?;
        range.iter().try_for_each(|&slot| cx.out.integer(slot))?;
        for Node { id, ip, port } in &shard.nodes {
            cx.out.array(4)?;
            cx.out.bulk(ip)?;
            cx.out.integer(*port)?;
            cx.out.bulk(id)?;
            cx.out.part(Part::Map(0))?;
        }
    }
    Ok(())
}

pub fn shards(cx: &mut Context, _: Words) -> Outcome {
    let shards = all_shards(&*report(cx)?);
    cx.out.array(shards.len())?;
    for shard in shards {
        cx.out.part(Part::Map(2))?;
        cx.out.bulk("slots")?;
        cx.out.integers(&shard.ranges.as_flattened().iter().map(|&slot| slot.into()).collect::<Vec<_>>())?;
        cx.out.bulk("nodes")?;
        cx.out.array(shard.nodes.len())?;
        for (index, Node { id, ip, port }) in shard.nodes.iter().enumerate() {
            let role = if index == 0 { "master" } else { "replica" };
            cx.out.part(Part::Map(7))?;
            ["id", id, "port"].iter().try_for_each(|word| cx.out.bulk(word))?;
            cx.out.integer(*port)?;
            ["ip", ip, "endpoint", ip, "role", role, "replication-offset"]
                .iter()
                .try_for_each(|word| cx.out.bulk(word))?;
            cx.out.integer(0)?;
            ["health", "online"].iter().try_for_each(|word| cx.out.bulk(word))?;
        }
    }
    Ok(())
}

pub fn nodes(cx: &mut Context, _: Words) -> Outcome {
    let report = report(cx)?;
    let (own, mut text) = (id(&report.address), unlisted_self(&report).unwrap_or_default());
    for Shard { epoch, ranges, nodes } in all_shards(&report) {
        for (index, Node { id, ip, port }) in nodes.iter().enumerate() {
            let myself = if *id == own { "myself," } else { "" };
            let (role, primary) = if index == 0 { ("master", "-") } else { ("slave", nodes[0].id.as_str()) };
            text += &format!("{id} {ip}:{port}@0 {myself}{role} {primary} 0 0 {epoch} connected");
            text.extend(ranges.iter().filter(|_| index == 0).map(|[first, last]| format!(" {first}-{last}")));
            text.push('\n');
        }
    }
    cx.out.part(Part::Text(text.as_bytes()))
}

pub fn info(cx: &mut Context, _: Words) -> Outcome {
    let report = report(cx)?;
    let (shards, unlisted) = (all_shards(&report), usize::from(unlisted_self(&report).is_some()));
    let ClusterReport { revision, epoch, .. } = *report;
    let slots: usize =
        shards.iter().flat_map(|shard| &shard.ranges).map(|[first, last]| usize::from(last - first) + 1).sum();
    let (nodes, size) = (unlisted + shards.iter().map(|shard| shard.nodes.len()).sum::<usize>(), shards.len());
    let state = if slots == Slot::COUNT { "ok" } else { "fail" };
    let text = format!(
        "cluster_state:{state}\r\ncluster_slots_assigned:{slots}\r\ncluster_slots_ok:{slots}\r\n\
         cluster_slots_pfail:0\r\ncluster_slots_fail:0\r\ncluster_known_nodes:{nodes}\r\ncluster_size:{size}\r\n\
         cluster_current_epoch:{revision}\r\ncluster_my_epoch:{epoch}\r\n"
    );
    cx.out.part(Part::Text(text.as_bytes()))
}

pub fn keyslot(cx: &mut Context, words: Words) -> Outcome {
    require_cluster(cx)?;
    cx.out.integer(Slot::of(words[2]).0)
}

pub fn myid(cx: &mut Context, _: Words) -> Outcome {
    let id = id(&report(cx)?.address);
    cx.out.bulk(id)
}

/// Decides how a request with keys elsewhere goes on. One that cannot be forwarded whole spans the partitions from here.
pub fn send_on(cx: &mut Context, request: Words, elsewhere: Elsewhere) -> Elsewhere {
    let (command, transaction) = (table::find(request[0]), cx.connection.transaction.as_ref());
    let stays = command.is_some_and(|it| it.has(flag::NO_FORWARD) || it.has(flag::MULTI_GET) && request.len() > 2)
        || transaction.is_some() && !cx.connection.watched.is_empty()
        || transaction.is_some_and(|it| it.queued().any(|(command, _)| command.has(flag::SELECTS)));
    cx.client.preamble.clear();
    match elsewhere.reach {
        Reach::Several => elsewhere,
        _ if stays => Elsewhere { reach: Reach::Several, ..elsewhere },
        _ => {
            cx.client.preamble = preamble(cx, request);
            elsewhere
        }
    }
}

/// The requests that bring a fresh connection to where `request` can run: its scripts, its user and its transaction.
fn preamble(cx: &mut Context, request: Words) -> Vec<u8> {
    let queued: Vec<_> = cx.connection.transaction.iter().flat_map(|transaction| transaction.queued()).collect();
    let own =
        table::find(request[0]).map(|command| (command, OwnedArguments::from_iter(request.iter().copied().take(2))));
    let own = own.as_ref().map(|(command, words)| (*command, words));
    let mut out = Vec::new();
    for (_, words) in queued.iter().chain(&own).filter(|(command, _)| command.has(flag::BY_DIGEST)) {
        if let Some(source) = words.iter().nth(1).and_then(|digest| script::source(cx, digest)) {
            out.extend(OwnedArguments::from_iter([&b"script"[..], b"load", &source]).to_request());
        }
    }
    // What a script calls can be checked only where it runs.
    if cx.connection.card.has_own_user() && queued.iter().chain(&own).any(|(command, _)| command.runs_script()) {
        out.extend(OwnedArguments::from_iter([b"auth", cx.connection.card.user.borrow().as_bytes(), b""]).to_request());
    }
    if cx.connection.transaction.is_some() {
        out.extend(OwnedArguments::from_iter([&b"multi"[..]]).to_request());
        out.extend(queued.iter().flat_map(|(_, words)| words.to_request()));
    }
    out
}
