//! The site's part of the `status` report.

use std::time::Duration;

use nmdb_backend::Sequence;
use nmdb_core::Core;
use serde_json::{Value, json};

use super::channel::Traffic;
use super::local::Local;
use super::message::Lag;
use super::notes;
use super::primary::Primary;
use super::pull::Pull;
use super::site::Site;

/// A site that was turned away tries again well within this time.
const REFUSAL_SHOWN: Duration = Duration::from_secs(5);

struct Link<'a> {
    site: Option<&'a str>,
    /// `in` if this site pulls on it.
    direction: &'static str,
    address: Option<&'a str>,
    state: &'static str,
    lag: Lag,
    traffic: Traffic,
    problem: Option<&'a String>,
}

impl Link<'_> {
    fn describe(&self) -> Value {
        let Traffic { raw, wire } = self.traffic;
        let name = [Some(self.direction), self.site, self.address].into_iter().flatten().collect::<Vec<_>>().join(" ");
        json!({
            "name": name,
            "up": self.state != "down",
            "site": self.site,
            "direction": self.direction,
            "address": self.address,
            "state": self.state,
            "lag_seconds": self.lag.ms as f64 / 1000.0,
            "lag_bytes": self.lag.bytes,
            "raw_bytes": raw,
            "wire_bytes": wire,
            "compression": (wire > 0).then(|| (100 * raw / wire) as f64 / 100.0),
            "problem": self.problem,
        })
    }
}

/// Whether all of a partition's slots have been copied from some site.
pub fn is_whole(core: &Core, local: &Local) -> bool {
    let lacks_none =
        |site| local.slots.as_ref().is_some_and(|it| it.without(&notes::covered(core.catalog(), site)).is_empty());
    local.slots.as_ref().is_some_and(|slots| slots.is_empty()) || local.sources().any(|peer| lacks_none(peer.id))
}

fn incoming<'a>(core: &Core, local: &Local, primary: &Primary, pull: &'a Pull) -> Link<'a> {
    let id = pull.site.as_ref().map(|(id, _)| *id);
    let receivers = primary.pulls.iter().filter_map(|other| other.receiver.as_ref()).filter(|it| Some(it.site) == id);
    let missing = receivers.fold(local.slots.clone().unwrap_or_default(), |rest, it| rest.without(&it.offer.slots));
    let state = match &pull.receiver {
        Some(receiver) if pull.problem.is_none() => {
            if receiver.is_whole() {
                "in_sync"
            } else {
                "copying"
            }
        }
        // Nothing is lacking for want of this address.
        None if missing.is_empty() => "unused",
        _ => "down",
    };
    Link {
        site: pull.site.as_ref().map(|(_, name)| name.as_str()),
        direction: "in",
        address: Some(&pull.address),
        state,
        lag: if state == "unused" { Lag::default() } else { pull.lag(core.now().instant) },
        traffic: pull.channel.as_ref().map(|channel| channel.received).unwrap_or_default(),
        problem: pull.problem.as_ref().or(pull.receiver.as_ref().and_then(|it| it.problem.as_ref())),
    }
}

fn links(core: &Core, site: &Site, local: &Local, primary: &Primary) -> Vec<Value> {
    let mut links: Vec<_> = primary.pulls.iter().map(|pull| incoming(core, local, primary, pull)).collect();
    let Some(backlog) = &primary.backlog else { return links.iter().map(Link::describe).collect() };
    for peer in local.followers() {
        let (name, mut missing) = (Some(peer.name.as_str()), local.slots.clone().unwrap_or_default());
        for feed in site.feeds.iter().filter(|feed| feed.follower.as_ref().is_some_and(|it| it.id == peer.id)) {
            let Some(sender) = &feed.sender else { continue };
            missing = missing.without(&sender.offer.slots);
            let (state, lag) =
                (if feed.is_in_sync() { "in_sync" } else { "copying" }, feed.lag(backlog, core.now().instant));
            let (address, traffic) = (Some(feed.address.as_str()), feed.channel.sent);
            links.push(Link { site: name, direction: "out", address, state, lag, traffic, problem: None });
        }
        if !missing.is_empty() {
            let lag =
                backlog.lag(primary.last_applied.get(&peer.id).copied().unwrap_or(Sequence(0)), core.now().instant);
            let traffic = Traffic::default();
            links.push(Link {
                site: name,
                direction: "out",
                address: None,
                state: "down",
                lag,
                traffic,
                problem: None,
            });
        }
    }
    links.iter().map(Link::describe).collect()
}

/// Null on a server that is no site, and was not asked to be one.
pub fn describe(core: &Core, site: &Site) -> Value {
    let refusal =
        site.refusal.as_ref().filter(|(_, at)| core.now().instant - *at < REFUSAL_SHOWN).map(|(cause, _)| cause);
    let problem = site.problem.as_ref().or(site.primary.as_ref().and_then(|it| it.upkeep.problem.as_ref())).or(refusal);
    let Some(local) = &site.local else {
        return site.problem.as_ref().map(|problem| json!({ "problem": problem })).into();
    };
    let options = &local.settings.options;
    json!({
        "name": options.name,
        "id": local.settings.id,
        "mode": if local.is_standby() { "standby" } else { "active" },
        "buckets": local.bucket_names(core),
        "min_sites": options.min_sites,
        "stamping": local.slots.is_some() && local.unstamped(core).is_some(),
        "whole": local.slots.as_ref().map(|_| !local.is_standby() || is_whole(core, local)),
        "conflicts": site.conflicts,
        "tombstones": site.primary.as_ref().map(|primary| primary.upkeep.tombstones()),
        "peers": local.peers().map(|peer| json!({ "name": peer.name, "id": peer.id })).collect::<Value>(),
        "settings": local.settings,
        "origins": local.known.origins,
        "links": site.primary.as_ref().map(|primary| links(core, site, local, primary)).unwrap_or_default(),
        "problem": problem,
    })
}
