//! Publishing and waking blocked clients, per second of the server's CPU, and what idle listeners cost others.

use anyhow::{Result, ensure};

use crate::process;
use crate::suite::Suite;
use crate::suite::client::{Connection, Request};
use crate::suite::row::{Goal, Row, Sample, Side, Unit};
use crate::suite::server::Server;
use crate::workload::{Durability, Mix, Workload};

const PUBLISHERS: usize = 8;
const DEPTH: usize = 32;
const WORKERS: usize = 50;
const PAYLOAD: &str = "0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef";

/// It does this many requests at least, and returns how many.
type Work = fn(&Server, u64) -> Result<u64>;

pub fn run(suite: &mut Suite) -> Result<()> {
    let cases: [(&str, u64, Work); 3] = [
        ("PUBLISH to 1 subscriber", 2_000_000, |server, count| publish(server, 1, count)),
        ("PUBLISH to 100 subscribers", 200_000, |server, count| publish(server, 100, count)),
        ("LPUSH that wakes a BRPOP", 150_000, wake),
    ];
    let servers = [suite.nmdb(Durability::Async, &[])?, suite.valkey(Durability::Async, &[])?];
    for (name, count, work) in cases {
        let row = Row::new(&format!("{name}, per server CPU second"), Unit::PerSecond, &[Goal::Times(1.5, Side::Peer)]);
        let (names, count) = ([("nmdb", Side::Ours), ("Valkey, AOF everysec", Side::Peer)], suite.scaled(count));
        suite.compare(row, &names, suite.rounds(), |_, index| {
            let before = process::cpu_seconds(servers[index].pid())?;
            let done = work(&servers[index], count)?;
            Ok(Sample::of(done as f64 / (process::cpu_seconds(servers[index].pid())? - before)))
        })?;
    }
    drop(servers);
    beside_listeners(suite)
}

fn open_all(server: &Server, count: usize) -> Result<Vec<Connection>> {
    (0..count).map(|_| Connection::open(server)).collect()
}

fn publish(server: &Server, subscribers: usize, count: u64) -> Result<u64> {
    let (mut publishers, mut subscribers) = (open_all(server, PUBLISHERS)?, open_all(server, subscribers)?);
    let channel = format!("{:016x}", fastrand::u64(..));
    for subscriber in &mut subscribers {
        subscriber.send_alone(&format!("SUBSCRIBE {channel}"))?;
        subscriber.expect(format!("*3\r\n$9\r\nsubscribe\r\n$16\r\n{channel}\r\n:1\r\n").as_bytes())?;
    }
    let messages =
        format!("*3\r\n$7\r\nmessage\r\n$16\r\n{channel}\r\n$64\r\n{PAYLOAD}\r\n").repeat(PUBLISHERS * DEPTH);
    let (rounds, receivers) = (count.div_ceil((PUBLISHERS * DEPTH) as u64), subscribers.len().to_string());
    let request = |_| Request::new(format!("PUBLISH {channel} {PAYLOAD}")).expecting(&receivers);
    for _ in 0..rounds {
        publishers.iter_mut().try_for_each(|publisher| publisher.send((0..DEPTH).map(request)))?;
        publishers.iter_mut().try_for_each(Connection::receive)?;
        subscribers.iter_mut().try_for_each(|subscriber| subscriber.expect(messages.as_bytes()))?;
    }
    Ok(rounds * (PUBLISHERS * DEPTH) as u64)
}

/// Each push must find the list empty, so each has woken a worker.
fn wake(server: &Server, count: u64) -> Result<u64> {
    let (mut pusher, mut workers) = (Connection::open(server)?, open_all(server, WORKERS)?);
    let (rounds, job) = (count.div_ceil(WORKERS as u64), format!("*2\r\n$4\r\njobs\r\n$64\r\n{PAYLOAD}\r\n"));
    for _ in 0..rounds {
        workers.iter_mut().try_for_each(|worker| worker.send_alone("BRPOP jobs 0"))?;
        await_blocked(&mut pusher, WORKERS)?;
        pusher.send((0..WORKERS).map(|_| Request::new(format!("LPUSH jobs {PAYLOAD}")).expecting("1")))?;
        pusher.receive()?;
        workers.iter_mut().try_for_each(|worker| worker.expect(job.as_bytes()))?;
    }
    Ok(rounds * WORKERS as u64)
}

fn await_blocked(connection: &mut Connection, count: usize) -> Result<()> {
    let (line, began) = (format!("blocked_clients:{count}\r"), std::time::Instant::now());
    while !connection.ask("INFO clients")?.contains(&line) {
        ensure!(began.elapsed() < crate::pipes::PATIENCE, "the clients do not all block");
    }
    Ok(())
}

fn beside_listeners(suite: &mut Suite) -> Result<()> {
    let (idle, reads) = (suite.scaled(10_000) as usize, Workload { depth: 32, ..suite.workload() });
    let start = || suite.nmdb(Durability::Cache, &[])?.preloaded(&reads);
    let (servers, mut listeners) = ([start()?, start()?], Vec::new());
    for number in 0..idle {
        let mut listener = Connection::open(&servers[0])?;
        listener.send_alone(&if number % 2 == 0 {
            format!("BLPOP q{number} 0")
        } else {
            format!("SUBSCRIBE c{number}")
        })?;
        listeners.push(listener);
    }
    await_blocked(&mut Connection::open(&servers[0])?, idle.div_ceil(2))?;
    for (name, workload) in [("GET", reads.clone()), ("SET", Workload { op: Mix::Set, ..reads })] {
        let case = format!("CPU per {name}, depth 32, beside {idle} blocked or subscribed clients");
        let row = Row::new(&case, Unit::Microseconds, &[Goal::Times(1.05, Side::Baseline)]);
        suite.compare(row, &[("nmdb", Side::Ours), ("without them", Side::Baseline)], suite.rounds(), |_, index| {
            let run = servers[index].entrant().run(&workload)?;
            Ok(Sample::from_run(run, |run| run.server_cpu_us_per_request.unwrap_or(f64::NAN)))
        })?;
    }
    Ok(())
}
