//! Queries of an index that is larger than the memory, beside PostgreSQL's, and what the index costs a write.

use anyhow::Result;

use crate::process::cpu_seconds;
use crate::suite::Suite;
use crate::suite::client::{Connection, Request, pipeline};
use crate::suite::postgres::Postgres;
use crate::suite::row::{Goal, Row, Side, Unit};
use crate::suite::server::Server;
use crate::workload::Durability;

/// However many hashes there are, a tag has this many and a range a tenth of those, so about 100 match.
const HASHES_PER_TAG: u64 = 1000;
const PRICES: u64 = 100_000;
const RANGE: u64 = PRICES / 10;
/// The queries go to this many tags.
const ASKED_TAGS: u64 = 50;
const DEPTH: usize = 32;

/// It is spread evenly and in no order, and SQL can make it too.
fn price(id: u64, round: u64) -> u64 {
    (id + round * 7919) * 2_654_435_761 % 1_000_003 % PRICES
}

fn hset(id: u64, tags: u64, round: u64) -> Request {
    Request::new(format!(
        "HSET item:{id} tag t{} price {} name item-number-{id}",
        (id + round) % tags,
        price(id, round)
    ))
}

fn queries(tags: u64, count: u64) -> impl Iterator<Item = Request> {
    let mut random = fastrand::Rng::with_seed(1);
    (0..count).map(move |_| {
        let (tag, low) = (random.u64(..tags.min(ASKED_TAGS)), random.u64(..10) * RANGE);
        Request::new(format!("FT.SEARCH items @tag:{{t{tag}}}@price:[{low},({}] TIMEOUT 0", low + RANGE))
    })
}

/// The CPU time for each request, with the background work that it leaves.
fn cpu_each(suite: &Suite, server: &Server, count: u64, requests: impl Iterator<Item = Request>) -> Result<f64> {
    let before = cpu_seconds(server.pid())?;
    pipeline(server, 4, DEPTH, requests)?;
    server.await_idle(suite.seconds(2.0).max(0.5))?;
    Ok((cpu_seconds(server.pid())? - before) / count as f64)
}

pub fn run(suite: &mut Suite) -> Result<()> {
    let tags = suite.scaled(1_000_000).div_ceil(HASHES_PER_TAG);
    let start = |suite: &Suite, is_indexed: bool| {
        let server = suite.nmdb(Durability::Async, &["-b", "fjall", "--memory", "64M"])?;
        let create = "FT.CREATE items PREFIX 1 item: SCHEMA tag TAG price NUMERIC";
        is_indexed.then(|| Connection::open(&server)?.ask(create).map(drop)).transpose()?;
        anyhow::Ok(server)
    };
    let (hashes, changes) = (tags * HASHES_PER_TAG, tags * HASHES_PER_TAG / 10);
    for (name, side) in [("nmdb, no index", Side::Baseline), ("nmdb", Side::Ours)] {
        let server = start(suite, side == Side::Ours)?;
        let added = cpu_each(suite, &server, hashes, (0..hashes).map(|id| hset(id, tags, 0)))?;
        if side == Side::Ours {
            time_queries(suite, &server, tags, (name, side))?;
            let count = suite.scaled(50_000);
            let each = cpu_each(suite, &server, count, queries(tags, count))?;
            suite.record(per_cpu_second(), (name, side), &[1.0 / each]);
        }
        let changed = cpu_each(suite, &server, changes, (0..changes).map(|_| hset(fastrand::u64(..hashes), tags, 1)))?;
        for (what, seconds) in [("a new key", added), ("a random key", changed)] {
            let case = format!("CPU per HSET of {what}, with two indexed fields");
            let row = Row::new(&case, Unit::Microseconds, &[Goal::Times(4.0, Side::Baseline)]);
            suite.record(row, (name, side), &[seconds * 1e6]);
        }
    }
    let (server, fewer) = (start(suite, true)?, tags.div_ceil(10));
    cpu_each(suite, &server, 1, (0..fewer * HASHES_PER_TAG).map(|id| hset(id, fewer, 0)))?;
    time_queries(suite, &server, fewer, ("nmdb, a tenth of the hashes", Side::Baseline))?;
    drop(server);
    let rate = in_postgres(suite, tags)?;
    suite.record(per_cpu_second(), ("PostgreSQL, prepared", Side::Peer), &[rate]);
    Ok(())
}

fn per_cpu_second() -> Row {
    Row::new("queries of a tag and a range per CPU second", Unit::PerSecond, &[Goal::Times(3.0, Side::Peer)])
}

fn time_queries(suite: &mut Suite, server: &Server, tags: u64, label: (&str, Side)) -> Result<()> {
    pipeline(server, 1, 1, queries(tags, suite.scaled(5000)))?;
    let mut connection = Connection::open(server)?;
    let times = queries(tags, 201).map(|query| connection.time(query)).collect::<Result<Vec<_>>>()?;
    let goals = [Goal::Absolute(2e3), Goal::Times(2.0, Side::Baseline)];
    suite.record(
        Row::new("a query of a tag and a range with 100 matches, warm", Unit::Microseconds, &goals),
        label,
        &times,
    );
    Ok(())
}

/// The same rows and an index on each of the two columns. A query gives the count and the first ten rows, as nmdb's does.
fn in_postgres(suite: &Suite, tags: u64) -> Result<f64> {
    let (postgres, last) = (Postgres::start(suite)?, tags * HASHES_PER_TAG - 1);
    let table = format!(
        "CREATE TABLE items AS SELECT id, 't' || id % {tags} AS tag, (id * 2654435761 % 1000003 % {PRICES})::int AS price,
            'item-number-' || id AS name FROM generate_series(0::bigint, {last}) id;
         ALTER TABLE items ADD PRIMARY KEY (id); CREATE INDEX ON items (tag); CREATE INDEX ON items (price)"
    );
    postgres.execute(&[&table, "VACUUM ANALYZE", "CHECKPOINT"])?;
    let script = format!(
        "\\set tag random(0, {})\n\\set low random(0, 9) * {RANGE}\nSELECT count(*) OVER (), * FROM items \
         WHERE tag = 't' || :tag::text AND price >= :low AND price < :low::int + {RANGE} ORDER BY id LIMIT 10;\n",
        tags.min(ASKED_TAGS) - 1
    );
    let count = suite.scaled(20_000);
    postgres.cpu_seconds_for(&script, count / 4 + 1)?;
    Ok(count as f64 / postgres.cpu_seconds_for(&script, count)?)
}
