//! Reads that need no hop: from a client's near cache, and from a copy at the node that would forward them.

use std::hint::black_box;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nmdb_client::{Answer, Client, Command, NearCache, Operation, Options};

use crate::process::cpu_seconds;
use crate::suite::Suite;
use crate::suite::cluster::Cluster;
use crate::suite::row::{Goal, Row, Sample, Side, Unit};
use crate::workload::Durability;

const KEYS: usize = 1000;
const VALUE: [u8; 100] = [b'v'; 100];
const DEPTH: usize = 32;

pub fn run(suite: &mut Suite) -> Result<()> {
    near_cache(suite)?;
    copies(suite)
}

/// All in the second of two partitions.
fn fill(client: &mut Client) -> Result<Vec<String>> {
    let keys: Vec<_> = (0..KEYS).map(|number| format!("{{a}}{number:013}")).collect();
    keys.iter().try_for_each(|key| client.set(key, VALUE))?;
    Ok(keys)
}

fn near_cache(suite: &mut Suite) -> Result<()> {
    let server = suite.nmdb(Durability::Cache, &[])?;
    let address = server.address().to_string();
    let (mut reader, mut writer) = (Client::connect(&address)?, Client::connect(&address)?);
    reader.set_near_cache(Some(NearCache { bytes_max: 1 << 20, staleness: Duration::from_secs(1) }))?;
    let keys = fill(&mut writer)?;
    keys.iter().try_for_each(|key| reader.get(key).map(drop))?;

    let row = Row::new("near-cache hits", Unit::PerSecond, &[Goal::Absolute(1e7)]);
    suite.compare(row, &[("one client", Side::Ours)], suite.rounds(), |suite, _| {
        let (start, count) = (Instant::now(), suite.scaled(2_000_000));
        for _ in 0..count {
            ensure!(black_box(reader.get(&keys[fastrand::usize(..KEYS)])?).is_some(), "a key is missing");
        }
        Ok(Sample::of(count as f64 / start.elapsed().as_secs_f64()))
    })?;

    let mut times = Vec::new();
    for (key, value) in keys.iter().zip(0_u32..) {
        let (start, value) = (Instant::now(), value.to_be_bytes());
        writer.set(key, value)?;
        while reader.get(key)?.is_none_or(|read| read != value) {
            ensure!(start.elapsed().as_secs() < 10, "a write never reached the near cache");
        }
        times.push(start.elapsed().as_secs_f64() * 1e6);
    }
    let row = Row::new("from another client's write to its value", Unit::Microseconds, &[Goal::Absolute(1000.0)]);
    suite.record(row, ("near cache", Side::Ours), &times);
    Ok(())
}

fn copies(suite: &mut Suite) -> Result<()> {
    let etcd = suite.etcd()?;
    let clusters = [Cluster::start(suite, &etcd, 2, &[])?, Cluster::start(suite, &etcd, 2, &["--hot-keys", "0"])?];
    let case = "the owner's CPU per forwarded GET, nine in ten of one key";
    let names = [("nmdb", Side::Ours), ("nmdb --hot-keys 0", Side::Baseline)];
    let row = Row::new(case, Unit::Microseconds, &[Goal::Times(0.2, Side::Baseline)]);
    suite.compare(row, &names, suite.few_rounds(), |suite, index| {
        let Cluster { addresses, pids, .. } = &clusters[index];
        let mut client = Client::connect_with(&addresses[0], Options { routes: false, ..Options::default() })?;
        let keys = fill(&mut client)?;
        read(&mut client, &keys, 0.5)?;
        let before = cpu_seconds(pids[1])?;
        let requests = read(&mut client, &keys, suite.seconds(2.0))?;
        Ok(Sample::of((cpu_seconds(pids[1])? - before) * 1e6 / requests as f64))
    })
}

/// Returns the number of requests.
fn read(client: &mut Client, keys: &[String], seconds: f64) -> Result<usize> {
    let (start, mut requests) = (Instant::now(), 0);
    while start.elapsed().as_secs_f64() < seconds {
        let pick = || &keys[if fastrand::u8(..10) == 0 { fastrand::usize(1..KEYS) } else { 0 }];
        let gets = [(); DEPTH].map(|()| Operation::from(Command::Get { key: pick().as_bytes() }));
        ensure!(client.pipeline(&gets)?.iter().all(|it| matches!(it, Answer::Bytes(_))), "a read has failed");
        requests += DEPTH;
    }
    Ok(requests)
}
