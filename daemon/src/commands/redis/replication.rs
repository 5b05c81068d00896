//! `WAIT`, `ROLE` and `INFO`'s replication section. Where Redis has a byte offset, these give the log's sequence.

use std::time::Duration;

use nmdb_mirror::replication::{MirrorState, Role, Status};

use super::context::{Context, Outcome, Words, error};
use super::info::Lines;
use super::words::{integer, parse_integer};
use crate::replication::{self, Order};

pub fn wait(cx: &mut Context, words: Words) -> Outcome {
    if !cx.view.engine().replication.is_primary() {
        return Err(error("ERR WAIT cannot be used with replica instances."));
    }
    let count = integer(words[1])?.try_into().unwrap_or(0);
    let millis = parse_integer(words[2]).ok_or(error("ERR timeout is not an integer or out of range"))?;
    let millis = u64::try_from(millis).or(Err(error("ERR timeout is negative")))?;
    // A transaction never blocks.
    let patience = if cx.connection.ends_transaction { Some(0) } else { Some(millis).filter(|millis| *millis > 0) };
    let holders = Order::AwaitMirrors { count, patience: patience.map(Duration::from_millis) }.give(cx.view)?;
    cx.out.integer(holders.as_u64().unwrap_or(0))
}

pub fn allow_stale_reads(cx: &mut Context, stale_ok: bool) -> Outcome {
    cx.client.stale_ok = stale_ok;
    cx.out.ok()
}

/// The host and port of a server's listener for the nmdb protocol.
pub fn split(address: &str) -> (&str, u16) {
    let address = address.split_once("://").map_or(address, |(_, rest)| rest);
    let (host, port) = address.rsplit_once(':').unwrap_or((address, ""));
    (host.trim_matches(['[', ']']), port.parse().unwrap_or(0))
}

pub fn role(cx: &mut Context, _: Words) -> Outcome {
    let Status { standing, mirrors, state, .. } = replication::current(cx.view.engine());
    let Role::Mirror { of } = &standing.role else {
        cx.out.array(3)?;
        cx.out.bulk("master")?;
        cx.out.integer(standing.sequence)?;
        cx.out.array(mirrors.len())?;
        return mirrors.iter().try_for_each(|mirror| {
            let (host, port) = split(&mirror.address);
            cx.out.bulks(&[host, &port.to_string(), &mirror.sequence.to_string()])
        });
    };
    let (host, port) = split(of.as_deref().unwrap_or_default());
    cx.out.array(5)?;
    cx.out.bulk("slave")?;
    cx.out.bulk(host)?;
    cx.out.integer(port)?;
    cx.out.bulk(match state {
        MirrorState::Disconnected => "connect",
        MirrorState::Copying | MirrorState::CatchingUp => "sync",
        MirrorState::InSync => "connected",
    })?;
    cx.out.integer(standing.sequence)
}

pub fn info(cx: &mut Context, lines: &mut Lines) -> Outcome {
    let Status { standing, mirrors, state, lag, .. } = replication::current(cx.view.engine());
    if let Role::Mirror { of } = &standing.role {
        let (host, port) = split(of.as_deref().unwrap_or_default());
        lines.add(&[
            ("role", &"slave"),
            ("master_host", &host.escape_debug()),
            ("master_port", &port),
            ("master_link_status", &if state == MirrorState::InSync { "up" } else { "down" }),
            ("master_sync_in_progress", &u8::from(matches!(state, MirrorState::Copying | MirrorState::CatchingUp))),
            ("slave_repl_offset", &standing.sequence),
            ("slave_read_only", &1),
            ("writes_behind", &lag),
        ])?;
    } else {
        lines.add(&[("role", &"master")])?;
    }
    lines.add(&[("connected_slaves", &mirrors.len())])?;
    for (index, mirror) in mirrors.iter().enumerate() {
        let (host, port) = split(&mirror.address);
        let state = if mirror.state == MirrorState::InSync { "online" } else { "send_bulk" };
        let (host, offset, behind) = (host.escape_debug(), mirror.sequence, mirror.lag);
        let value = format!("ip={host},port={port},state={state},offset={offset},writes_behind={behind}");
        lines.add(&[(&format!("slave{index}"), &value)])?;
    }
    lines.add(&[("master_repl_offset", &standing.sequence), ("epoch", &standing.epoch_number())])
}
