//! Requests per second of the server's CPU, on one large collection and on many small ones.

use anyhow::Result;

use super::commands::{Command, HGET, HSET, LPUSH, RPOP, SADD, Shape, XADD, ZADD, ZRANK};
use super::{await_rewritten, await_stored};
use crate::process;
use crate::suite::Suite;
use crate::suite::client::pipeline;
use crate::suite::row::{Goal, Row, Side, Unit};
use crate::suite::server::Server;
use crate::workload::Durability;

/// Each line gets new servers, and its first command builds what the second one needs.
const COMMANDS: [&[Command]; 5] = [&[LPUSH, RPOP], &[SADD], &[HSET, HGET], &[ZADD, ZRANK], &[XADD]];
const DEPTH: usize = 32;
const MEAN_GOAL: Goal = Goal::Times(1.5, Side::Peer);

pub fn run(suite: &mut Suite) -> Result<()> {
    let large = Shape { collections: 1, elements: suite.scaled(300_000) };
    for _ in 0..suite.few_rounds() {
        round(suite, large, &format!("one collection of {}", large.elements), Goal::Times(1.0, Side::Peer))?;
    }
    let small = Shape { collections: suite.scaled(100_000), elements: 10 };
    for _ in 0..suite.options.rounds.unwrap_or(1) {
        round(suite, small, &format!("{} collections of {}", small.collections, small.elements), MEAN_GOAL)?;
    }
    Ok(())
}

fn round(suite: &mut Suite, shape: Shape, data: &str, goal: Goal) -> Result<()> {
    let record = |suite: &mut Suite, what: &str, goal, [ours, theirs]: [f64; 2]| {
        let row = || Row::new(&format!("{what} per server CPU second, {data}"), Unit::PerSecond, &[goal]);
        suite.record(row(), ("nmdb", Side::Ours), &[ours]);
        suite.record(row(), ("Valkey, AOF everysec", Side::Peer), &[theirs]);
    };
    let mut all = Vec::new();
    for commands in COMMANDS {
        let nmdb = suite.nmdb(Durability::Async, &["--memory", "2G"])?;
        let valkey = suite.valkey(Durability::Async, &[])?;
        for command in commands {
            let rates = rates(&nmdb, &valkey, command, shape, suite.workload().connections)?;
            record(suite, command.name, goal, rates);
            all.push(rates);
        }
    }
    let mean = |index: usize| (all.iter().map(|rates| rates[index].ln()).sum::<f64>() / all.len() as f64).exp();
    record(suite, "geometric mean of those", MEAN_GOAL, [mean(0), mean(1)]);
    Ok(())
}

/// nmdb's and Valkey's, with all the work that the requests leave behind.
fn rates(nmdb: &Server, valkey: &Server, command: &Command, shape: Shape, connections: usize) -> Result<[f64; 2]> {
    let used = || anyhow::Ok([process::cpu_seconds(nmdb.pid())?, process::cpu_seconds(valkey.pid())?]);
    let before = used()?;
    pipeline(valkey, connections, DEPTH, command.requests(shape))?;
    await_rewritten(valkey)?;
    pipeline(nmdb, connections, DEPTH, command.requests(shape))?;
    if command.writes {
        // This outlasts the second within which Valkey syncs its log.
        await_stored(nmdb)?;
        await_rewritten(valkey)?;
    }
    let after = used()?;
    Ok([0, 1].map(|index| shape.total() as f64 / (after[index] - before[index])))
}
