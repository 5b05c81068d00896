//! A bucket's hottest keys and slowest requests, from samples, and the `top` report.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use nmdb_transport::Request;
use nmdb_transport::wire::memcached::{Command, Operation};
use nmdb_transport::wire::resp::split_inline;
use serde::Serialize;
use serde_json::{Value, json};

use super::Monitor;
use super::largest::Largest;
use super::sampler::Sample;
use crate::clock::Now;
use crate::commands::{Client, redis};
use crate::engine::{Bucket, Engine};

/// The length of each list in the report.
pub const LISTED: usize = 10;
/// Any key with more than one in this many requests is among the candidates.
const CANDIDATES_MAX: usize = 64;
/// A key is kept, and told apart, by this many of its first bytes.
const NAME_BYTES_MAX: usize = 200;
const HEAT_HALF_LIFE: Duration = Duration::from_secs(5);
const SLOW_KEPT: Duration = Duration::from_secs(60);

#[derive(Clone, PartialEq, Serialize)]
pub struct Name {
    database: u8,
    /// With U+FFFD for what is not UTF-8.
    key: String,
}

impl Name {
    pub fn new(database: u8, key: &[u8]) -> Self {
        Self { database, key: String::from_utf8_lossy(&key[..key.len().min(NAME_BYTES_MAX)]).into_owned() }
    }
}

/// An entry of the Space-Saving algorithm: a newcomer takes the place, and the weight, of the lightest.
struct Candidate {
    name: Name,
    weight: u64,
    /// The part of `weight` that is surely this key's.
    own: u64,
}

struct Slow {
    time: Duration,
    command: &'static str,
    name: Option<Name>,
    at: Instant,
}

pub struct Top {
    candidates: Vec<Candidate>,
    /// Of all sampled requests for keys.
    weight: u64,
    halved_at: Instant,
    /// The slowest first.
    slowest: Vec<Slow>,
    largest: Largest,
}

impl Monitor {
    /// Call it when a sampled request has run.
    #[cold]
    pub fn record(&mut self, Sample { began, weight }: Sample, client: &Client, request: &Request<'_>) {
        let time = began.elapsed();
        self.requests.record(time, weight);
        let Some((command, name)) = describe(client.database, request).filter(|_| client.is_logged_in) else { return };
        let top = &mut self.tops[client.bucket];
        name.iter().for_each(|name| top.heat(name, weight.into()));
        let rank = top.slowest.partition_point(|slow| slow.time >= time);
        top.slowest.insert(rank, Slow { time, command, name, at: began });
        top.slowest.truncate(LISTED);
    }
}

/// The command and its first key. No other argument is looked at, as it could be a password.
fn describe(database: u8, request: &Request<'_>) -> Option<(&'static str, Option<Name>)> {
    let on = |command, key: Option<&[u8]>| Some((command, key.map(|key| Name::new(database, key))));
    match *request {
        Request::Get { key } => on("get", Some(key)),
        Request::Set { key, .. } => on("set", Some(key)),
        Request::Delete { key } => on("delete", Some(key)),
        Request::Swap { key, .. } => on("cas", Some(key)),
        Request::AddPadded { key, .. } => on("incr", Some(key)),
        Request::Touch { key, .. } => on("touch", Some(key)),
        Request::NextKey { .. } => on("nextkey", None),
        Request::Scan { .. } => on("scan", None),
        Request::Redis(arguments) => redis::with_subject(arguments, on)?,
        Request::RedisInline { line } => redis::with_subject(split_inline(line)?.iter(), on)?,
        Request::Memcached(message) => match message.command() {
            Command::GetMany { mut keys, .. } => on("get", keys.next()),
            Command::OnKey(key, Operation::Fetch(_)) => on("get", Some(&key.bytes())),
            Command::OnKey(key, Operation::Store(_)) => on("set", Some(&key.bytes())),
            Command::OnKey(key, Operation::Remove(_)) => on("delete", Some(&key.bytes())),
            Command::OnKey(key, Operation::Count(_)) => on("incr", Some(&key.bytes())),
            _ => None,
        },
        Request::Counters | Request::Login { .. } | Request::Admin { .. } | Request::Link { .. } => None,
    }
}

impl Top {
    pub fn new(now: Instant) -> Self {
        Self { candidates: Vec::new(), weight: 0, halved_at: now, slowest: Vec::new(), largest: Largest::default() }
    }

    fn heat(&mut self, name: &Name, weight: u64) {
        self.weight += weight;
        if let Some(known) = self.candidates.iter_mut().find(|candidate| candidate.name == *name) {
            (known.weight, known.own) = (known.weight + weight, known.own + weight);
        } else if self.candidates.len() < CANDIDATES_MAX {
            self.candidates.push(Candidate { name: name.clone(), weight, own: weight });
        } else if let Some(lightest) = self.candidates.iter_mut().min_by_key(|candidate| candidate.weight) {
            *lightest = Candidate { name: name.clone(), weight: lightest.weight + weight, own: weight };
        }
    }

    pub fn tick(&mut self, bucket: &Bucket, now: Now) {
        self.slowest.retain(|slow| now.instant - slow.at < SLOW_KEPT);
        if now.instant - self.halved_at >= HEAT_HALF_LIFE {
            (self.halved_at, self.weight) = (now.instant, self.weight / 2);
            self.candidates.retain_mut(|candidate| {
                (candidate.weight, candidate.own) = (candidate.weight / 2, candidate.own / 2);
                candidate.own > 0
            });
        }
        self.largest.search(bucket, now);
    }

    fn report(&mut self, bucket: &Bucket, now: Instant) -> Value {
        self.candidates.sort_by_key(|candidate| Reverse(candidate.own));
        let hot =
            |candidate: &Candidate| listed(Some(&candidate.name), "share", candidate.own as f64 / self.weight as f64);
        let slow = |slow: &Slow| {
            let mut entry = listed(slow.name.as_ref(), "seconds", slow.time.as_secs_f64());
            entry["command"] = slow.command.into();
            entry["age_s"] = (now - slow.at).as_secs().into();
            entry
        };
        let large = |(bytes, name): (usize, Name)| listed(Some(&name), "bytes", bytes);
        json!({
            "name": bucket.config.name,
            "hottest": self.candidates.iter().take(LISTED).map(hot).collect::<Value>(),
            "slowest": self.slowest.iter().map(slow).collect::<Value>(),
            "largest": self.largest.ask(now).into_iter().map(large).collect::<Value>(),
        })
    }
}

fn listed(name: Option<&Name>, field: &str, figure: impl Into<Value>) -> Value {
    let mut entry = json!(name);
    entry[field] = figure.into();
    entry
}

/// The admin command `top`. It tells of the same buckets as `status`.
pub fn report(engine: &mut Engine, client: &Client) -> Value {
    let shown = client.visible_buckets(engine.buckets.len());
    let reports = shown.map(|index| engine.monitor.tops[index].report(&engine.buckets[index], engine.now.instant));
    json!({ "buckets": reports.collect::<Value>() })
}
