//! Reads by primary key from a bucket in front of a table, beside PostgreSQL's own under `pgbench`.

use std::fs;
use std::process::Command;

use anyhow::Result;
use nmdb_transport::Endpoint;

use crate::suite::Suite;
use crate::suite::postgres::{Postgres, output};
use crate::suite::row::{Goal, Row, Sample, Side, Unit};
use crate::suite::server::{free_addresses, sibling};
use crate::workload::{Durability, Mix, Workload};

pub fn run(suite: &mut Suite) -> Result<()> {
    let workload = Workload { keys: suite.scaled(100_000), are_rows: true, ..suite.workload() };
    let postgres = Postgres::start(suite)?;
    // The same rows twice: under the keys that the generator makes, and under numbers, which suit PostgreSQL best.
    let (last, name) = (workload.keys - 1, "x".repeat(workload.value_size));
    let tables = format!(
        "CREATE TABLE numbered AS SELECT id::bigint, '{name}'::text AS name FROM generate_series(0, {last}) id;
         CREATE TABLE named AS SELECT 'key:' || lpad(id::text, 12, '0') AS id, name FROM numbered;
         ALTER TABLE numbered ADD PRIMARY KEY (id); ALTER TABLE named ADD PRIMARY KEY (id)"
    );
    postgres.execute(&[&tables, "VACUUM ANALYZE"])?;

    let ([own, redis], config) = (free_addresses()?, postgres.directory.path().join("nmdb.toml"));
    let bucket = format!("[[bucket]]\nname = 'rows'\nnmdb = '{own}'\nredis = '{redis}'\n");
    fs::write(&config, format!("{bucket}[bucket.postgres]\nurl = '{}'\ntable = 'named'\nkey = 'id'", postgres.url))?;
    output(Command::new(sibling("nmdb-cli")?).args(["postgres", "setup", "--config"]).arg(&config))?;
    let nmdb = suite.nmdb(Durability::Async, &["--memory", "1G", "--config", &config.to_string_lossy()])?;
    nmdb.redis(&["PING"])?;
    let mut entrants = nmdb.entrants();
    entrants.truncate(2);
    entrants.iter_mut().zip([own, redis]).for_each(|(entrant, address)| entrant.target.server = Endpoint::Tcp(address));
    entrants[0].run(&Workload { op: Mix::Get, ..workload.preload() })?;

    let mut names: Vec<_> = entrants.iter().map(|entrant| (entrant.name.as_str(), entrant.side)).collect();
    names.push(("PostgreSQL, prepared", Side::Peer));
    // At depth 1 the kernel's work for a round trip bounds the ratio, whatever the server does.
    for (depth, goals) in [(32, &[Goal::Times(20.0, Side::Peer)][..]), (1, &[])] {
        let workload = Workload { depth, ..workload };
        let row = Row::new(&format!("read a row by primary key, depth {depth}"), Unit::PerSecond, goals);
        suite.compare(row, &names, suite.few_rounds(), |_, index| match entrants.get(index) {
            Some(entrant) => entrant.run(&workload).map(Sample::throughput),
            None => reads_per_second(&postgres, &workload).map(Sample::of),
        })?;
    }
    Ok(())
}

fn reads_per_second(postgres: &Postgres, workload: &Workload) -> Result<f64> {
    let Workload { keys, depth, connections, seconds, .. } = *workload;
    let reads = format!("\\set id random(0, {})\nSELECT * FROM numbered WHERE id = :id;\n", keys - 1).repeat(depth);
    let script = if depth > 1 { format!("\\startpipeline\n{reads}\\endpipeline\n") } else { reads };
    Ok(postgres.best_rate(&script, connections, seconds)? * depth as f64)
}
