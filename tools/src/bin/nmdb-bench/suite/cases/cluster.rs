//! What the cached slot map is worth, against sending each request to a random node, which forwards it.
//!
//! All nodes share the servers' core, so the ratio is that of the work which a request costs.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nmdb_client::{Client, Options};

use crate::suite::Suite;
use crate::suite::cluster::Cluster;
use crate::suite::row::{Goal, Row, Sample, Side, Unit};

const KEYS: u32 = 10_000;
const CLIENTS: usize = 4;

pub fn run(suite: &mut Suite) -> Result<()> {
    let etcd = suite.etcd()?;
    for (count, times) in [(2, 1.7), (3, 2.0)] {
        let cluster = Cluster::start(suite, &etcd, count, &[])?;
        let addresses = &cluster.addresses;
        let keys: Vec<_> = (0..KEYS).map(u32::to_be_bytes).collect();
        let sets = keys.iter().map(|key| nmdb_client::Command::Set { key, value: &[b'v'; 100] }.into());
        Client::connect(&addresses[0])?.pipeline(&sets.collect::<Vec<_>>())?;

        let row =
            Row::new(&format!("GET in a cluster of {count}"), Unit::PerSecond, &[Goal::Times(times, Side::Baseline)]);
        let names = [("nmdb, cached slot map", Side::Ours), ("nmdb, a random node first", Side::Baseline)];
        suite.compare(row, &names, suite.rounds(), |suite, index| {
            let length = Duration::from_secs_f64(suite.seconds(0.8));
            std::thread::scope(|scope| {
                let threads = [(); CLIENTS].map(|()| scope.spawn(|| rate(addresses, index == 0, length)));
                let rates = threads.into_iter().map(|thread| thread.join().expect("a client does not panic"));
                rates.sum::<Result<f64>>().map(Sample::of)
            })
        })?;
    }
    Ok(())
}

/// One client's requests per second, one at a time.
fn rate(addresses: &[String], routes: bool, length: Duration) -> Result<f64> {
    let connect = |address: &String| Client::connect_with(address, Options { routes, ..Options::default() });
    let entries = if routes { &addresses[..1] } else { addresses };
    let mut clients = entries.iter().map(connect).collect::<Result<Vec<_>, _>>()?;
    let (start, mut requests) = (Instant::now(), 0_u32);
    while start.elapsed() < length {
        clients[fastrand::usize(..entries.len())]
            .get(fastrand::u32(..KEYS).to_be_bytes())?
            .context("a key is missing")?;
        requests += 1;
    }
    Ok(f64::from(requests) / start.elapsed().as_secs_f64())
}
