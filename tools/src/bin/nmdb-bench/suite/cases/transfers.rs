//! Transfers between accounts in two partitions, beside PostgreSQL.
//!
//! Both nodes share the servers' core, as all of PostgreSQL's processes do. Every transfer is synced before it is answered.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nmdb_backend::Slot;

use crate::script::resp;
use crate::suite::Suite;
use crate::suite::cluster::Cluster;
use crate::suite::postgres::Postgres;
use crate::suite::row::{Goal, Row, Sample, Side, Unit};

const CLIENTS: usize = 32;
const ACCOUNTS: usize = 100_000;

pub fn run(suite: &mut Suite) -> Result<()> {
    let (etcd, postgres) = (suite.etcd()?, Postgres::start(suite)?);
    let cluster = Cluster::start(suite, &etcd, 2, &[])?;
    postgres.execute(&[
        &format!("CREATE TABLE accounts AS SELECT id, 0::bigint AS balance FROM generate_series(0, {ACCOUNTS}) id"),
        "ALTER TABLE accounts ADD PRIMARY KEY (id)",
        "VACUUM ANALYZE",
    ])?;
    for (name, accounts) in [("uniform", ACCOUNTS), ("30 hot accounts", 30)] {
        let (half, seconds) = (accounts / 2, suite.seconds(3.0));
        let of_partition = |partition| {
            let keys = (0..).map(|number| format!("account:{number}"));
            keys.filter(|key| usize::from(Slot::of(key.as_bytes()).0) * 2 / Slot::COUNT == partition)
                .take(half)
                .collect()
        };
        let keys: [Vec<_>; 2] = [0, 1].map(of_partition);
        // The lower half comes first, so that PostgreSQL meets no deadlock. It takes one round trip, as for nmdb.
        let script = format!(
            "\\set a random(0, {last})\n\\set b {half} + random(0, {last})\n\\startpipeline\nBEGIN;\n\
             UPDATE accounts SET balance = balance - 1 WHERE id = :a;\n\
             UPDATE accounts SET balance = balance + 1 WHERE id = :b;\nCOMMIT;\n\\endpipeline\n",
            last = half - 1
        );
        let case = format!("transfers across two partitions, {name}, {CLIENTS} clients");
        let row = Row::new(&case, Unit::PerSecond, &[Goal::Times(3.0, Side::Peer)]);
        let names = [("nmdb", Side::Ours), ("PostgreSQL, synchronous_commit on", Side::Peer)];
        suite.compare(row, &names, suite.few_rounds(), |_, index| {
            let rate = match index {
                0 => transfers_per_second(&cluster.forwarding, &keys, Duration::from_secs_f64(seconds)),
                _ => postgres.best_rate(&script, CLIENTS, seconds),
            };
            rate.map(Sample::of)
        })?;
    }
    Ok(())
}

fn transfers_per_second(nodes: &[SocketAddr], keys: &[Vec<String>; 2], length: Duration) -> Result<f64> {
    let start = Instant::now();
    let work = |node: usize| {
        let mut stream = BufReader::new(TcpStream::connect(nodes[node])?);
        stream.get_ref().set_nodelay(true)?;
        let (mut transfers, mut reply) = (0.0, String::new());
        while start.elapsed() < length {
            let [from, to] =
                [node, 1 - node].map(|partition| &keys[partition][fastrand::usize(..keys[partition].len())]);
            let requests = [&["MULTI"][..], &["DECR", from], &["INCR", to], &["EXEC"]].map(resp);
            stream.get_mut().write_all(requests.concat().as_bytes())?;
            for start in ["+OK", "+QUEUED", "+QUEUED", "*2", ":", ":"] {
                reply.clear();
                stream.read_line(&mut reply)?;
                ensure!(reply.starts_with(start), "a transfer got {reply:?}");
            }
            transfers += 1.0;
        }
        Ok(transfers)
    };
    let transfers: f64 = std::thread::scope(|scope| {
        let threads: Vec<_> = (0..CLIENTS).map(|client| scope.spawn(move || work(client % 2))).collect();
        threads.into_iter().map(|thread| thread.join().expect("a client does not panic")).sum::<Result<_>>()
    })?;
    Ok(transfers / start.elapsed().as_secs_f64())
}
