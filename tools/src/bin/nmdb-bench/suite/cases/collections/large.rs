//! A list, a hash and a sorted set that are many times the memory: filled, read after a restart, changed and deleted.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::signal::Signal;

use super::{await_rewritten, reclaiming, wait_until};
use crate::process;
use crate::suite::client::{Connection, Request, pipeline};
use crate::suite::row::{Goal, Row, Side, Unit};
use crate::suite::server::{Server, kvrocks};
use crate::suite::{Suite, bystander};
use crate::workload::Durability;

const MEMORY_MEGABYTES: u64 = 32;
const ELEMENT_BYTES: usize = 100;
const ELEMENTS_PER_WRITE: u64 = 10;
const DEPTH: usize = 32;
const LOOKUPS: usize = 101;
const QUICK_REPLY: [Goal; 1] = [Goal::Absolute(2e3)];

struct Collection {
    key: &'static str,
    add: &'static str,
    /// The words that add the element with this number.
    entry: fn(u64) -> String,
    lookup_name: &'static str,
    lookup: fn(u64) -> Request,
    /// A read that no server needs a walk for.
    read: fn(u64) -> Request,
    change: fn(u64) -> Request,
}

const LIST: Collection = Collection {
    key: "list",
    add: "RPUSH",
    entry: element,
    lookup_name: "LINDEX",
    lookup: lindex,
    read: lindex,
    change: |at| Request::new(format!("LSET list {at} {}", element(at + 1))),
};
const HASH: Collection = Collection {
    key: "hash",
    add: "HSET",
    entry: |at| format!("{at:010} {}", element(at)),
    lookup_name: "HGET",
    lookup: hget,
    read: hget,
    change: |at| Request::new(format!("HSET hash {at:010} {}", element(at + 1))).expecting("0"),
};
const SORTED_SET: Collection = Collection {
    key: "zset",
    add: "ZADD",
    entry: |at| format!("{at} {}", element(at)),
    lookup_name: "ZRANK",
    lookup: |at| Request::new(format!("ZRANK zset {}", element(at))).expecting(at.to_string()),
    read: |at| Request::new(format!("ZSCORE zset {}", element(at))),
    change: |at| Request::new(format!("ZADD zset {} {}", at / 2, element(at))).expecting("0"),
};
const COLLECTIONS: [Collection; 3] = [LIST, HASH, SORTED_SET];

/// Its number, and then letters and digits that hardly compress.
fn element(at: u64) -> String {
    let (mut text, mut random) = (format!("{at:010}"), fastrand::Rng::with_seed(at));
    text.extend((text.len()..ELEMENT_BYTES).map(|_| random.alphanumeric()));
    text
}

fn lindex(at: u64) -> Request {
    Request::new(format!("LINDEX list {at}")).expecting(element(at))
}

fn hget(at: u64) -> Request {
    Request::new(format!("HGET hash {at:010}")).expecting(element(at))
}

pub fn run(suite: &mut Suite) -> Result<()> {
    let smaller = suite.scaled(400_000);
    for elements in [smaller, 10 * smaller] {
        let mut measure = |start: fn(&Suite) -> Result<Server>| {
            let mut trial = Trial { server: start(suite)?, elements };
            trial.run(suite, elements == smaller).with_context(|| trial.server.last_words())
        };
        measure(|suite| suite.nmdb(Durability::Async, &["-b", "fjall", "--memory", &format!("{MEMORY_MEGABYTES}M")]))?;
        measure(|suite| suite.valkey(Durability::Async, &[]))?;
        match kvrocks() {
            Some(_) => measure(|suite| suite.kvrocks(MEMORY_MEGABYTES, &[]))?,
            None => eprintln!("  Kvrocks is not installed, so it is left out"),
        }
    }
    Ok(())
}

/// One server with collections of one size.
struct Trial {
    server: Server,
    elements: u64,
}

impl Trial {
    fn run(&mut self, suite: &mut Suite, with_expiry: bool) -> Result<()> {
        self.beside_another_client(suite, "filling", COLLECTIONS.iter().flat_map(|it| self.filling(it)))?;
        if self.server.label().0.starts_with("Valkey") {
            await_rewritten(&self.server)?;
        }
        let peak = process::peak_resident_bytes(self.server.pid())?;
        suite.restart(&mut self.server, Signal::SIGTERM)?;
        wait_until("the data is loaded", || Ok(self.server.redis(&["EXISTS", "bystander"])? == ":1"))?;
        self.lookups(suite)?;
        self.beside_another_client(suite, "random reads", self.at_random(suite, 1, |it| it.read))?;
        self.beside_another_client(suite, "random writes", self.at_random(suite, 2, |it| it.change))?;
        self.remove(suite, "DEL", |suite| self.delete(suite))?;
        if with_expiry {
            pipeline(&self.server, 1, DEPTH, self.filling(&LIST))?;
            self.remove(suite, "expiry", |suite| self.expire(suite))?;
        }
        let peak = peak.max(process::peak_resident_bytes(self.server.pid())?);
        let row = Row::new(&self.case("peak RSS"), Unit::Bytes, &[Goal::Absolute(80e6)]);
        suite.record(row, self.server.label(), &[peak as f64]);
        Ok(())
    }

    fn case(&self, what: &str) -> String {
        format!("{what}, collections of {}", self.elements)
    }

    fn filling(&self, collection: &Collection) -> impl Iterator<Item = Request> {
        (0..self.elements).step_by(ELEMENTS_PER_WRITE as usize).map(move |first| {
            let entries: Vec<_> = (first..first + ELEMENTS_PER_WRITE).map(collection.entry).collect();
            Request::new(format!("{} {} {}", collection.add, collection.key, entries.join(" ")))
        })
    }

    /// Requests to each collection in turn, for some seconds from now.
    fn at_random(
        &self,
        suite: &Suite,
        seed: u64,
        request: fn(&Collection) -> fn(u64) -> Request,
    ) -> impl Iterator<Item = Request> + use<> {
        let end = Instant::now() + Duration::from_secs_f64(suite.seconds(3.0));
        let (mut random, elements) = (fastrand::Rng::with_seed(seed), self.elements);
        let turns = COLLECTIONS.iter().cycle().take_while(move |_| Instant::now() < end);
        turns.map(move |collection| request(collection)(random.u64(..elements)))
    }

    fn beside_another_client(
        &self,
        suite: &mut Suite,
        what: &str,
        requests: impl Iterator<Item = Request>,
    ) -> Result<()> {
        let work = || pipeline(&self.server, 1, DEPTH, requests).map(|()| Instant::now());
        let p99 = bystander::p99_during(&self.server, work)?;
        suite.record(bystander::row(&self.case(what)), self.server.label(), &[p99]);
        Ok(())
    }

    /// Each is a sample, so the row's range shows the slowest. A server that walks the collection gets fewer.
    fn lookups(&self, suite: &mut Suite) -> Result<()> {
        let (mut connection, mut random) = (Connection::open(&self.server)?, fastrand::Rng::with_seed(0));
        for Collection { lookup_name, lookup, .. } in COLLECTIONS {
            let start = Instant::now();
            let turns = (0..LOOKUPS).take_while(|&turn| turn < 3 || start.elapsed() < Duration::from_secs(2));
            let times = turns.map(|_| connection.time(lookup(random.u64(..self.elements))));
            let row = Row::new(&self.case(&format!("{lookup_name} after a restart")), Unit::Microseconds, &QUICK_REPLY);
            suite.record(row, self.server.label(), &times.collect::<Result<Vec<_>>>()?);
        }
        Ok(())
    }

    fn remove(&self, suite: &mut Suite, cause: &str, remove: impl FnOnce(&mut Suite) -> Result<()>) -> Result<()> {
        match self.server.label().1 {
            Side::Ours => reclaiming::measure(suite, &self.server, &self.case(cause), remove),
            _ => remove(suite),
        }
    }

    fn delete(&self, suite: &mut Suite) -> Result<()> {
        let mut connection = Connection::open(&self.server)?;
        for Collection { key, .. } in COLLECTIONS {
            let time = connection.time(Request::new(format!("DEL {key}")).expecting("1"))?;
            let row = Row::new(&self.case(&format!("DEL of the {key}")), Unit::Microseconds, &QUICK_REPLY);
            suite.record(row, self.server.label(), &[time]);
        }
        Ok(())
    }

    fn expire(&self, suite: &mut Suite) -> Result<()> {
        let mut connection = Connection::open(&self.server)?;
        connection.time(Request::new("PEXPIRE list 1".into()).expecting("1"))?;
        std::thread::sleep(Duration::from_millis(3));
        let time = connection.time(Request::new("LLEN list".into()).expecting("0"))?;
        let row = Row::new(&self.case("LLEN of a list that has just expired"), Unit::Microseconds, &QUICK_REPLY);
        suite.record(row, self.server.label(), &[time]);
        Ok(())
    }
}
