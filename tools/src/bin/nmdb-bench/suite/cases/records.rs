//! Compression on real small records: the stanzas of Debian's package index, as JSON.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use nmdb_client::Client;
use serde_json::{Map, Value};

use crate::process;
use crate::script::resp;
use crate::suite::Suite;
use crate::suite::row::{Goal, Row, Sample, Side, Unit};
use crate::suite::server::Server;
use crate::workload::Durability;

/// The index is stored this many times under other keys, so that a server's own size counts for
/// little. A dictionary is some 500 times smaller than one copy, and gains nothing from the repeats.
const COPIES: u64 = 10;
const CONNECTIONS: usize = 50;
const DEPTH: usize = 32;

pub fn run(suite: &mut Suite) -> Result<()> {
    let stanzas = stanzas()?;
    let items = suite.scaled(COPIES) as usize * stanzas.len();
    let servers = [
        suite.nmdb(Durability::Cache, &["-b", "null", "--memory", "1G", "--compress"])?,
        suite.valkey(Durability::Cache, &[])?,
        suite.memcached(1024)?,
    ];
    let names = [("nmdb --compress", Side::Ours), ("Valkey", Side::Peer), ("memcached", Side::Reported)];
    let mean_bytes = stanzas.iter().map(String::len).sum::<usize>() / stanzas.len();
    let row = Row::new(
        &format!("items per GB, JSON records of {mean_bytes} B"),
        Unit::Count,
        &[Goal::Times(3.0, Side::Peer)],
    );
    suite.compare(row, &names, 1, |_, index| {
        fill(&servers[index], &stanzas, items)?;
        if index == 0 {
            // Longer than its pause between two samples.
            servers[index].await_idle(1.5)?;
            let status = Client::connect(&servers[index].address().to_string())?.status()?;
            ensure!(status["buckets"][0]["compression"][0]["ratio"].is_number(), "the daemon has compressed nothing");
        }
        Ok(Sample::of(items as f64 * 1e9 / process::resident_bytes(servers[index].pid())? as f64))
    })?;
    let row = Row::new("GET of those records, depth 32", Unit::PerSecond, &[Goal::Times(1.0, Side::Peer)]);
    suite.compare(row, &names[..2], suite.rounds(), |suite, index| {
        read(&servers[index], &stanzas, items, suite.seconds(0.8))
    })
}

pub fn stanzas() -> Result<Vec<String>> {
    let index = Command::new("apt-cache").arg("dumpavail").output().context("cannot run apt-cache")?.stdout;
    let to_json = |stanza: &str| {
        let unfolded = stanza.replace("\n ", " ");
        let fields = unfolded.lines().filter_map(|line| line.split_once(": "));
        Value::from(fields.map(|(name, value)| (name.into(), value.into())).collect::<Map<_, _>>()).to_string()
    };
    let stanzas: Vec<_> = String::from_utf8_lossy(&index).split_terminator("\n\n").map(to_json).collect();
    ensure!(stanzas.len() > 10_000, "the package index has only {} stanzas; run `apt-get update`", stanzas.len());
    Ok(stanzas)
}

pub fn key(item: usize) -> String {
    format!("package:{item:08}")
}

fn expect(stream: &mut TcpStream, expected: &[u8], buffer: &mut Vec<u8>) -> Result<()> {
    buffer.resize(expected.len(), 0);
    stream.read_exact(buffer)?;
    ensure!(buffer == expected, "a wrong reply: \"{}\"", buffer[..buffer.len().min(200)].escape_ascii());
    Ok(())
}

fn connect(address: std::net::SocketAddr) -> Result<TcpStream> {
    let stream = TcpStream::connect(address)?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(crate::pipes::PATIENCE))?;
    Ok(stream)
}

pub fn fill(server: &Server, stanzas: &[String], items: usize) -> Result<()> {
    let redis = server.redis_address().ok();
    let (mut stream, mut buffer) = (connect(redis.unwrap_or(server.address()))?, Vec::new());
    for first in (0..items).step_by(DEPTH) {
        let batch = (first..items.min(first + DEPTH)).map(|item| (key(item), &stanzas[item % stanzas.len()]));
        let (requests, replies): (String, String) = batch
            .map(|(key, value)| match redis {
                Some(_) => (resp(&["SET", &key, value]), "+OK\r\n"),
                None => (format!("set {key} 0 0 {}\r\n{value}\r\n", value.len()), "STORED\r\n"),
            })
            .unzip();
        stream.write_all(requests.as_bytes())?;
        expect(&mut stream, replies.as_bytes(), &mut buffer)?;
    }
    Ok(())
}

/// Keeps a batch of random GETs under way on each connection, and checks every byte of the replies.
fn read(server: &Server, stanzas: &[String], items: usize, seconds: f64) -> Result<Sample> {
    let replies: Vec<_> = stanzas.iter().map(|value| format!("${}\r\n{value}\r\n", value.len())).collect();
    let prefix = resp(&["GET", &key(0)]).replace("00000000\r\n", "");
    let mut streams =
        (0..CONNECTIONS).map(|_| Ok((connect(server.redis_address()?)?, Vec::new()))).collect::<Result<Vec<_>>>()?;
    let (start, mut answered, mut requests, mut buffer) = (Instant::now(), 0, Vec::new(), Vec::new());
    while start.elapsed().as_secs_f64() < seconds {
        for (stream, expected) in &mut streams {
            expect(stream, expected, &mut buffer)?;
            answered += if expected.is_empty() { 0 } else { DEPTH };
            requests.clear();
            expected.clear();
            for item in (0..DEPTH).map(|_| fastrand::usize(..items)) {
                write!(requests, "{prefix}{item:08}\r\n")?;
                expected.extend_from_slice(replies[item % replies.len()].as_bytes());
            }
            stream.write_all(&requests)?;
        }
    }
    Ok(Sample::of(answered as f64 / start.elapsed().as_secs_f64()))
}
