//! A bucket's hottest keys and slowest requests, from samples, and the `top` report.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use nmdb_core::Core;
use nmdb_requests::{KeyName, Sample, Sampled};
use serde_json::{Value, json};

use super::commands::Commands;
use super::largest::Largest;

/// The length of each list in the report.
pub const LISTED: usize = 10;
/// Any key with more than one in this many requests is among the candidates.
const CANDIDATES_MAX: usize = 64;
const HEAT_HALF_LIFE: Duration = Duration::from_secs(5);
const SLOW_KEPT: Duration = Duration::from_secs(60);

/// An entry of the Space-Saving algorithm: a newcomer takes the place, and the weight, of the lightest.
struct Candidate {
    name: KeyName,
    weight: u64,
    /// The part of `weight` that is surely this key's.
    own: u64,
}

struct Slow {
    time: Duration,
    command: &'static str,
    name: Option<KeyName>,
    at: Instant,
}

pub struct Top {
    bucket: usize,
    candidates: Vec<Candidate>,
    /// Of all sampled requests for keys.
    weight: u64,
    halved_at: Instant,
    /// The slowest first.
    slowest: Vec<Slow>,
    largest: Largest,
    commands: Commands,
}

impl Top {
    pub fn new(bucket: usize, now: Instant) -> Self {
        Self {
            bucket,
            candidates: Vec::new(),
            weight: 0,
            halved_at: now,
            slowest: Vec::new(),
            largest: Largest::default(),
            commands: Commands::new(now),
        }
    }

    pub fn record(&mut self, Sampled { sample: Sample { began, weight }, time, command, name, .. }: Sampled) {
        // To ask how hot a key is does not make it so.
        name.iter().filter(|_| command != "object|freq").for_each(|name| self.heat(name, weight.into()));
        self.commands.record(command, time, weight);
        let rank = self.slowest.partition_point(|slow| slow.time >= time);
        self.slowest.insert(rank, Slow { time, command, name, at: began });
        self.slowest.truncate(LISTED);
    }

    pub fn heat_of(&self, name: &KeyName) -> u64 {
        self.candidates.iter().find(|candidate| candidate.name == *name).map_or(0, |candidate| candidate.own)
    }

    fn heat(&mut self, name: &KeyName, weight: u64) {
        self.weight += weight;
        if let Some(known) = self.candidates.iter_mut().find(|candidate| candidate.name == *name) {
            (known.weight, known.own) = (known.weight + weight, known.own + weight);
        } else if self.candidates.len() < CANDIDATES_MAX {
            self.candidates.push(Candidate { name: name.clone(), weight, own: weight });
        } else if let Some(lightest) = self.candidates.iter_mut().min_by_key(|candidate| candidate.weight) {
            *lightest = Candidate { name: name.clone(), weight: lightest.weight + weight, own: weight };
        }
    }

    pub fn tick(&mut self, core: &mut Core) {
        let now = core.now();
        self.slowest.retain(|slow| now.instant - slow.at < SLOW_KEPT);
        if now.instant - self.halved_at >= HEAT_HALF_LIFE {
            (self.halved_at, self.weight) = (now.instant, self.weight / 2);
            self.candidates.retain_mut(|candidate| {
                (candidate.weight, candidate.own) = (candidate.weight / 2, candidate.own / 2);
                candidate.own > 0
            });
        }
        self.commands.tick(now.instant);
        self.largest.search(core, self.bucket);
    }

    pub fn report(&mut self, core: &Core) -> Value {
        let now = core.now().instant;
        self.candidates.sort_by_key(|candidate| Reverse(candidate.own));
        let mut counts = BTreeMap::new();
        let hot = self.candidates.iter().filter_map(|Candidate { name, own, .. }| {
            let kind = cached_type(core, self.bucket, name);
            let count: &mut usize = counts.entry(kind).or_default();
            *count += 1;
            (*count <= LISTED).then(|| typed(kind, listed(Some(name), "share", *own as f64 / self.weight as f64)))
        });
        let hottest: Vec<_> = hot.collect();
        let slow = |slow: &Slow| {
            let mut entry = listed(slow.name.as_ref(), "seconds", slow.time.as_secs_f64());
            entry["command"] = slow.command.into();
            entry["age_s"] = (now - slow.at).as_secs().into();
            entry
        };
        let large = self.largest.ask(now).into_iter();
        let largest: Vec<_> =
            large.map(|(kind, bytes, name)| typed(Some(kind), listed(Some(name), "bytes", bytes))).collect();
        json!({
            "name": core.bucket(self.bucket).name(),
            "hottest": hottest[..hottest.len().min(LISTED)],
            "hottest_by_type": hottest,
            "slowest": self.slowest.iter().map(slow).collect::<Value>(),
            "largest": largest[..largest.len().min(LISTED)],
            "largest_by_type": largest,
            "largest_partial": self.largest.why_partial(core, self.bucket),
            "commands": self.commands.report(now),
        })
    }
}

/// `None` too for a key whose name was not kept whole.
fn cached_type(core: &Core, bucket: usize, name: &KeyName) -> Option<&'static str> {
    let bucket = core.bucket(bucket);
    Some(bucket.cached(core.key(bucket.keyspace(name.database)?, name.key.as_bytes()))?.record.kind.name())
}

fn typed(kind: Option<&str>, mut entry: Value) -> Value {
    entry["type"] = kind.into();
    entry
}

fn listed(name: Option<&KeyName>, field: &str, figure: impl Into<Value>) -> Value {
    let mut entry = name.map_or(Value::Null, |KeyName { database, key }| json!({ "database": database, "key": key }));
    entry[field] = figure.into();
    entry
}
