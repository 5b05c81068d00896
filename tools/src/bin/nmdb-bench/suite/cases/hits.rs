//! Hit ratios at equal RSS, for an application that writes each key that it misses.

use std::collections::{BTreeMap, HashMap};
use std::io::{Read, Write};
use std::net::TcpStream;

use anyhow::{Result, ensure};

use crate::keys::Distribution;
use crate::keys::{Digits, Keys};
use crate::process;
use crate::script::{Kind, Script};
use crate::suite::Suite;
use crate::suite::row::{Goal, Row, Sample, Side, Unit};
use crate::suite::server::Server;
use crate::workload::{Durability, Workload};

const RSS_BYTES: u64 = 32 << 20;
const KEYS: u64 = 2_000_000;
const REQUESTS: u64 = 2_000_000;
/// With scans, this many keys that never come again follow each twice as many others.
const SCAN_KEYS: usize = 200_000;
const BATCH: usize = 200;

const ENTRANTS: [(&str, Side); 5] = [
    ("nmdb, lru", Side::Reported),
    ("nmdb, frequency", Side::Ours),
    ("Valkey, allkeys-lru", Side::Peer),
    ("Valkey, allkeys-lfu", Side::Peer),
    ("memcached", Side::Peer),
];

pub fn run(suite: &mut Suite) -> Result<()> {
    let limits = (0..ENTRANTS.len()).map(|index| calibrate(suite, index)).collect::<Result<Vec<_>>>()?;
    let (mut rss, mut gaps) = (vec![0; ENTRANTS.len()], Vec::new());
    for (name, has_scans) in [("Zipf 0.99", false), ("Zipf 0.99 with scans", true)] {
        let (mut zipf, mut once) = (Keys::new(Distribution::Zipf, KEYS), Keys::new(Distribution::New, KEYS));
        let draw = |step| if has_scans && step / SCAN_KEYS % 3 == 2 { once.next() } else { zipf.next() };
        let trace: Vec<_> = (0..suite.scaled(REQUESTS) as usize).map(draw).collect();
        let row = Row::new(&format!("hit ratio at equal RSS, {name}"), Unit::Percent, &[Goal::Times(1.0, Side::Peer)]);
        suite.compare(row, &ENTRANTS, 1, |suite, index| {
            let server = start(suite, index, limits[index])?;
            let percent = replay(&server, &trace)?;
            rss[index] = process::resident_bytes(server.pid())?.max(rss[index]);
            if index == 0 {
                let items = server.redis(&["DBSIZE"])?.trim_start_matches(':').parse()?;
                gaps.push((name, (exact_lru(&trace, items) - percent).abs()));
            }
            Ok(Sample::of(percent))
        })?;
    }
    let names = ENTRANTS.map(|(name, _)| (name, Side::Reported));
    suite.compare(Row::new("RSS in those runs", Unit::Bytes, &[]), &names, 1, |_, index| {
        Ok(Sample::of(rss[index] as f64))
    })?;
    let row = Row::new("lru's distance from an exact LRU of as many items", Unit::Points, &[Goal::Absolute(1.0)]);
    let names: Vec<_> = gaps.iter().map(|(name, _)| (*name, Side::Ours)).collect();
    suite.compare(row, &names, 1, |_, index| Ok(Sample::of(gaps[index].1)))
}

fn start(suite: &Suite, index: usize, limit: u64) -> Result<Server> {
    let (policy, bytes) = (ENTRANTS[index].0.rsplit(' ').next().unwrap_or_default(), limit.to_string());
    match index {
        0 | 1 => suite.nmdb(Durability::Cache, &["-b", "null", "--memory", &bytes, "--eviction", policy]),
        2 | 3 => suite.valkey(Durability::Cache, &["--maxmemory", &bytes, "--maxmemory-policy", policy]),
        _ => suite.memcached(limit.div_ceil(1 << 20)),
    }
}

/// The limit at which a full server's RSS is `RSS_BYTES`.
fn calibrate(suite: &Suite, index: usize) -> Result<u64> {
    let guess = RSS_BYTES * 3 / 4;
    let server = start(suite, index, guess)?.preloaded(&Workload { keys: 300_000, ..suite.workload() })?;
    Ok((guess + RSS_BYTES).saturating_sub(process::resident_bytes(server.pid())?))
}

/// The share of hits in the second half of a trace, in percent.
fn percent(hits: impl Iterator<Item = bool>, requests: usize) -> f64 {
    100.0 * hits.skip(requests / 2).filter(|&is_hit| is_hit).count() as f64 / requests.div_ceil(2) as f64
}

fn replay(server: &Server, trace: &[Digits]) -> Result<f64> {
    let script = Script::new(server.entrant().target.protocol, Durability::Cache, Workload::standard().value_size, 0);
    let (mut stream, mut hits, mut buffer) = (TcpStream::connect(server.address())?, Vec::new(), vec![0; 64 << 10]);
    stream.set_nodelay(true)?;
    let mut exchange = |kind, keys: &[Digits]| {
        let (mut bytes, mut misses, mut used) = (Vec::new(), Vec::new(), 0);
        keys.iter().for_each(|key| script.exchange(kind).request.write(key, &mut bytes));
        stream.write_all(&std::mem::take(&mut bytes))?;
        while let Some(key) = keys.get(misses.len()) {
            if let Some((length, is_miss)) = script.check(kind, key, &bytes[used..])? {
                used += length;
                misses.push(is_miss);
            } else {
                let length = stream.read(&mut buffer)?;
                ensure!(length > 0, "the server closed the connection");
                bytes.extend_from_slice(&buffer[..length]);
            }
        }
        Ok(misses)
    };
    for batch in trace.chunks(BATCH) {
        let misses = exchange(Kind::Get, batch)?;
        exchange(
            Kind::Set,
            &batch.iter().zip(&misses).filter_map(|(key, is_miss)| is_miss.then_some(*key)).collect::<Vec<_>>(),
        )?;
        hits.extend(misses.into_iter().map(|is_miss| !is_miss));
    }
    Ok(percent(hits.into_iter(), trace.len()))
}

fn exact_lru(trace: &[Digits], items: usize) -> f64 {
    let (mut used_at, mut by_age) = (HashMap::new(), BTreeMap::new());
    let hits = trace.iter().enumerate().map(|(now, key)| {
        let is_hit = used_at.insert(key, now).and_then(|before| by_age.remove(&before)).is_some();
        by_age.insert(now, key);
        if let Some((_, oldest)) = (by_age.len() > items).then(|| by_age.pop_first()).flatten() {
            used_at.remove(oldest);
        }
        is_hit
    });
    percent(hits, trace.len())
}
