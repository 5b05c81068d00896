//! Throughput from memory, beside both peers.

use anyhow::Result;

use crate::suite::Suite;
use crate::suite::row::{Goal, Side};
use crate::suite::server::Server;
use crate::workload::{Durability, Mix, Workload};

const OPERATIONS: [(Mix, &str); 2] = [(Mix::Get, "GET"), (Mix::Set, "cache-only SET")];

fn preloaded_caches(suite: &Suite, workload: &Workload) -> Result<Vec<Server>> {
    Ok(vec![
        suite.nmdb(Durability::Cache, &["--memory", "2G"])?.preloaded(workload)?,
        suite.valkey(Durability::Cache, &[])?.preloaded(workload)?,
        suite.memcached(2048)?.preloaded(workload)?,
    ])
}

pub fn standard(suite: &mut Suite) -> Result<()> {
    let mut servers = preloaded_caches(suite, &suite.workload())?;
    servers.push(suite.fixed_server()?);
    let entrants: Vec<_> = servers.iter().flat_map(Server::entrants).collect();
    let pipelined = [Goal::Times(3.0, Side::Peer)];
    let one_at_a_time = [Goal::Times(1.1, Side::Peer), Goal::Times(0.9, Side::Limit)];
    for (depth, goals) in [(32, &pipelined[..]), (1, &one_at_a_time)] {
        for (op, name) in OPERATIONS {
            let workload = Workload { op, depth, ..suite.workload() };
            suite.throughput(&format!("{name}, depth {depth}"), &workload, &entrants, goals)?;
        }
    }
    Ok(())
}

pub fn large_values(suite: &mut Suite) -> Result<()> {
    for (size, value_size, keys) in [("4 KiB", 4 << 10, 50_000), ("1 MiB", 1 << 20, 200)] {
        let workload =
            Workload { value_size, keys: suite.scaled(keys), seconds: suite.seconds(0.4), ..suite.workload() };
        let servers = preloaded_caches(suite, &workload)?;
        let entrants: Vec<_> = servers.iter().flat_map(Server::entrants).collect();
        for (op, name) in OPERATIONS {
            let goals = [Goal::Times(1.0, Side::Peer)];
            suite.throughput(&format!("{name}, {size} values"), &Workload { op, ..workload }, &entrants, &goals)?;
        }
    }
    Ok(())
}
