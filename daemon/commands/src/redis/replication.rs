//! `WAIT`, `ROLE` and `INFO`'s replication section. Where Redis has a byte offset, these give the log's sequence.

use std::any::Any;
use std::time::Duration;

use nmdb_view::Effect;

use super::Connection;
use super::context::{Context, Outcome, Words, error};
use super::info::Lines;
use super::words::{integer, parse_integer};
use crate::client::Client;
use crate::hub::card::Standing;
use crate::queries::{AwaitMirrors, DescribeReplication, LinkReport, LinkState, ReplicationReport};

pub fn wait(cx: &mut Context, words: Words) -> Outcome {
    if !cx.view.is_primary() {
        return Err(error("ERR WAIT cannot be used with replica instances."));
    }
    let count = integer(words[1])?.try_into().unwrap_or(0);
    let millis = parse_integer(words[2]).ok_or(error("ERR timeout is not an integer or out of range"))?;
    let millis = u64::try_from(millis).or(Err(error("ERR timeout is negative")))?;
    let query = match millis {
        // A transaction never blocks.
        _ if cx.is_nested => AwaitMirrors { count: 0, patience: None },
        0 => AwaitMirrors { count, patience: None },
        _ => AwaitMirrors { count, patience: Some(Duration::from_millis(millis)) },
    };
    cx.out.integer(cx.view.wait_for(query)?)
}

struct StaleReads(bool);

impl Effect for StaleReads {
    fn apply(self: Box<Self>, client: &mut dyn Any) {
        Client::of_effect(client).stale_ok = self.0;
        Connection::of_effect(client).card.standing.update(|standing| Standing { stale_ok: self.0, ..standing });
    }
}

pub fn set_stale_reads(cx: &mut Context, stale_ok: bool) {
    cx.view.effect_mut(|| StaleReads(stale_ok)).0 = stale_ok;
}

/// `READONLY` and `READWRITE`.
pub fn allow_stale_reads(cx: &mut Context, stale_ok: bool) -> Outcome {
    set_stale_reads(cx, stale_ok);
    cx.out.ok()
}

/// The host and port of a server's listener.
pub fn split(address: &str) -> (&str, u16) {
    let address = address.split_once("://").map_or(address, |(_, rest)| rest);
    let (host, port) = address.rsplit_once(':').unwrap_or((address, ""));
    (host.trim_matches(['[', ']']), port.parse().unwrap_or(0))
}

pub fn role(cx: &mut Context, _: Words) -> Outcome {
    let ReplicationReport { sequence, upstream, mirrors, .. } = cx.view.wait_for(DescribeReplication)?;
    let Some(LinkReport { address, state, .. }) = upstream else {
        cx.out.array(3)?;
        cx.out.bulk("master")?;
        cx.out.integer(sequence)?;
        cx.out.array(mirrors.len())?;
        return mirrors.iter().try_for_each(|mirror| {
            let (host, port) = split(&mirror.address);
            cx.out.bulks(&[host, &port.to_string(), &mirror.sequence.to_string()])
        });
    };
    let (host, port) = split(&address);
    cx.out.array(5)?;
    cx.out.bulk("slave")?;
    cx.out.bulk(host)?;
    cx.out.integer(port)?;
    cx.out.bulk(match state {
        LinkState::Down => "connect",
        LinkState::Syncing => "sync",
        LinkState::InSync => "connected",
    })?;
    cx.out.integer(sequence)
}

pub fn info(cx: &mut Context, lines: &mut Lines) -> Outcome {
    let ReplicationReport { epoch, sequence, upstream, mirrors, .. } = cx.view.wait_for(DescribeReplication)?;
    if let Some(LinkReport { address, state, lag, .. }) = upstream {
        let (host, port) = split(&address);
        lines.add(&[
            ("role", &"slave"),
            ("master_host", &host.escape_debug()),
            ("master_port", &port),
            ("master_link_status", &if state == LinkState::InSync { "up" } else { "down" }),
            ("master_sync_in_progress", &u8::from(state == LinkState::Syncing)),
            ("slave_repl_offset", &sequence),
            ("slave_read_only", &1),
            ("writes_behind", &lag),
        ])?;
    } else {
        lines.add(&[("role", &"master")])?;
    }
    lines.add(&[("connected_slaves", &mirrors.len())])?;
    for (index, mirror) in mirrors.iter().enumerate() {
        let (host, port) = split(&mirror.address);
        let state = if mirror.state == LinkState::InSync { "online" } else { "send_bulk" };
        let (host, offset, behind) = (host.escape_debug(), mirror.sequence, mirror.lag);
        let value = format!("ip={host},port={port},state={state},offset={offset},writes_behind={behind}");
        lines.add(&[(&format!("slave{index}"), &value)])?;
    }
    lines.add(&[("master_repl_offset", &sequence), ("epoch", &epoch)])
}
