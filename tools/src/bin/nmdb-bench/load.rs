//! Runs a workload on one thread and measures it.
//!
//! In a closed loop each connection sends a batch and waits for all of its replies. In an open loop requests
//! leave on a schedule, and latency counts from when each was due, so a stall is charged to all that it delays.

use std::collections::VecDeque;
use std::fmt;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use hdrhistogram::Histogram;
use nmdb_transport::Endpoint;
use nmdb_transport::wire::nmdb::{CLASSIC_BYTES_MAX, Command, code};

use crate::keys::{Digits, Keys};
use crate::pipes::{Links, PATIENCE, Pipes, Ring};
use crate::process;
use crate::script::{Kind, Script, nmdb_reply};
use crate::workload::{Mix, Protocol, Target, Workload};

/// A timed run starts with this much unmeasured load, or a tenth of its length if that is less.
const WARM_UP_SECONDS: f64 = 0.2;
/// An open loop with this many bytes of requests unanswered has outrun the server for good, and fails.
const BACKLOG_BYTES_MAX: usize = 1 << 30;

#[derive(Clone, Debug, serde::Serialize)]
pub struct Report {
    pub requests: u64,
    pub misses: u64,
    pub seconds: f64,
    pub requests_per_second: f64,
    pub p50_us: f64,
    pub p99_us: f64,
    pub p999_us: f64,
    pub max_us: f64,
    pub server_cpu_us_per_request: Option<f64>,
    pub generator_cpu_us_per_request: f64,
    /// The share of one core.
    pub generator_load: f64,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { requests, misses, seconds, p50_us, p99_us, p999_us, max_us, .. } = self;
        writeln!(
            f,
            "throughput  {:.0}/s ({requests} requests in {seconds:.2} s, {misses} misses)",
            self.requests_per_second
        )?;
        writeln!(f, "latency     p50 {p50_us:.0} µs, p99 {p99_us:.0} µs, p99.9 {p999_us:.0} µs, max {max_us:.0} µs")?;
        if let Some(cpu) = self.server_cpu_us_per_request {
            writeln!(f, "server      {cpu:.3} µs of CPU per request")?;
        }
        let (cpu, percent) = (self.generator_cpu_us_per_request, 100.0 * self.generator_load);
        write!(f, "generator   {cpu:.3} µs of CPU per request, {percent:.0}% of a core")
    }
}

pub fn run(target: &Target, workload: &Workload) -> Result<Report> {
    workload.check()?;
    let streams = target.server.carrier().is_stream();
    ensure!(streams || target.protocol == Protocol::Nmdb, "only the nmdb protocol runs on datagrams");
    ensure!(target.wait.is_none() || target.protocol == Protocol::Redis, "--wait needs --protocol redis");
    // The kernel would otherwise send an open loop's requests up to 50 µs late.
    nix::sys::prctl::set_timerslack(1)?;
    let unreachable = || format!("cannot connect to {}, where a server must be running", target.server);
    match (&target.server, Ring::new()) {
        (&Endpoint::Tcp(address), Ok(ring)) => {
            measure(ring.connect(address, workload.connections).with_context(unreachable)?, target, workload)
        }
        (server, ring) => {
            if let (Endpoint::Tcp(_), Err(error)) = (server, ring) {
                eprintln!("nmdb-bench: no io_uring ({error}), so the generator may be slower than the server");
            }
            // A longer pipeline of datagrams can overflow the server's socket while it is being preloaded.
            let depth = if streams || workload.requests.is_none() { workload.depth } else { workload.depth.min(4) };
            let links = Links::connect(server, workload.connections).with_context(unreachable)?;
            measure(links, target, &Workload { depth, ..*workload })
        }
    }
}

fn measure(mut pipes: impl Pipes, target: &Target, workload: &Workload) -> Result<Report> {
    if target.protocol == Protocol::Nmdb && workload.value_size + 64 > CLASSIC_BYTES_MAX {
        greet(&mut pipes, workload.connections)?;
    }
    let script = match workload.are_rows {
        true => Script::for_rows(target.protocol, target.durability, workload.value_size),
        false => Script::new(target.protocol, target.durability, workload.value_size, target.wait.unwrap_or(0)),
    };
    let mut generator = Generator::new(target, workload, &script)?;
    if workload.requests.is_none() {
        generator.drive(&mut pipes, WARM_UP_SECONDS.min(workload.seconds / 10.0))?;
    }
    let server_cpu = || target.pid.map(process::cpu_seconds).transpose();
    let (server_before, own_before) = (server_cpu()?, process::thread_cpu_seconds()?);
    generator.drive(&mut pipes, workload.seconds)?;
    let seconds = generator.start.elapsed().as_secs_f64();
    let own_cpu = process::thread_cpu_seconds()? - own_before;
    let server_cpu = server_cpu()?.zip(server_before).map(|(after, before)| after - before);
    let requests = generator.latencies_ns.len();
    let quantile_us = |quantile| generator.latencies_ns.value_at_quantile(quantile) as f64 / 1e3;
    Ok(Report {
        requests,
        misses: generator.misses,
        seconds,
        requests_per_second: requests as f64 / seconds,
        p50_us: quantile_us(0.5),
        p99_us: quantile_us(0.99),
        p999_us: quantile_us(0.999),
        max_us: quantile_us(1.0),
        server_cpu_us_per_request: server_cpu.map(|cpu| 1e6 * cpu / requests as f64),
        generator_cpu_us_per_request: 1e6 * own_cpu / requests as f64,
        generator_load: own_cpu / seconds,
    })
}

/// Lifts the classic limit on the size of messages.
fn greet(pipes: &mut impl Pipes, connections: usize) -> Result<()> {
    let (welcome, start) = (nmdb_reply(code::OK, &[]), Instant::now());
    let mut replies = vec![Vec::new(); connections];
    (0..connections).for_each(|index| Command::Hello { password: b"" }.encode_frame(1, 0, pipes.output(index)));
    while replies.iter().any(|reply| reply.len() < welcome.len()) && start.elapsed() < PATIENCE {
        pipes.turn(Duration::from_secs(1), |index, bytes| {
            replies[index].extend_from_slice(bytes);
            Ok(())
        })?;
    }
    ensure!(replies.iter().all(|reply| *reply == welcome), "the server refused HELLO, which large values need");
    Ok(())
}

#[derive(Clone, Copy)]
struct Pending {
    digits: Digits,
    kind: Kind,
    due_ns: u64,
}

#[derive(Clone, Default)]
struct Connection<'a> {
    pending: VecDeque<Pending>,
    /// The start of a reply whose end has not come yet.
    partial: Vec<u8>,
    /// Or, for a long reply whose start has been checked, the rest of it.
    expected: &'a [u8],
}

struct Generator<'a> {
    workload: &'a Workload,
    waits: bool,
    script: &'a Script,
    keys: Keys,
    connections: Vec<Connection<'a>>,
    /// Connections with nothing pending, for a closed loop.
    idle: Vec<usize>,
    start: Instant,
    issued: u64,
    in_flight: usize,
    last_reply_ns: u64,
    misses: u64,
    latencies_ns: Histogram<u64>,
}

impl<'a> Generator<'a> {
    fn new(target: &Target, workload: &'a Workload, script: &'a Script) -> Result<Self> {
        Ok(Self {
            workload,
            waits: target.wait.is_some(),
            script,
            keys: Keys::new(workload.distribution, workload.keys),
            connections: vec![Connection::default(); workload.connections],
            idle: (0..workload.connections).collect(),
            start: Instant::now(),
            issued: 0,
            in_flight: 0,
            last_reply_ns: 0,
            misses: 0,
            latencies_ns: Histogram::new_with_max(3_600_000_000_000, 3)?,
        })
    }

    fn now_ns(&self) -> u64 {
        self.start.elapsed().as_nanos() as u64
    }

    /// Counts afresh, sends for `seconds` or up to the workload's number of requests, and waits for all replies.
    fn drive(&mut self, pipes: &mut impl Pipes, seconds: f64) -> Result<()> {
        let Workload { requests, rate, depth, value_size, .. } = *self.workload;
        let (total, end_ns) = requests.map_or((u64::MAX, (seconds * 1e9) as u64), |total| (total, u64::MAX));
        self.latencies_ns.reset();
        (self.start, self.issued, self.last_reply_ns, self.misses) = (Instant::now(), 0, 0, 0);
        loop {
            let now_ns = self.now_ns();
            let mut timeout = Duration::from_secs(1);
            let finished = if let Some(rate) = rate {
                let due_ns = |issued: u64| (issued as f64 * 1e9 / rate) as u64;
                while self.issued < total && due_ns(self.issued) <= now_ns.min(end_ns) {
                    self.issue(pipes, self.issued as usize % self.connections.len(), 1, due_ns(self.issued));
                    ensure!(
                        self.in_flight * (value_size + 64) < BACKLOG_BYTES_MAX,
                        "the server can't keep up with --rate"
                    );
                }
                let finished = self.issued == total || due_ns(self.issued) > end_ns;
                if !finished {
                    timeout = Duration::from_nanos(due_ns(self.issued) - now_ns);
                }
                finished
            } else {
                while let Some(index) =
                    self.idle.pop_if(|_| self.issued < total && (now_ns < end_ns || self.issued == 0))
                {
                    self.issue(pipes, index, (total - self.issued).min(depth as u64), now_ns);
                }
                self.issued == total || now_ns >= end_ns
            };
            if finished && self.in_flight == 0 {
                return Ok(());
            }
            let silence = Duration::from_nanos(now_ns.saturating_sub(self.last_reply_ns));
            ensure!(silence < PATIENCE, "{} requests got no reply in {PATIENCE:?}", self.in_flight);
            pipes.turn(timeout, |index, bytes| self.receive(index, bytes))?;
        }
    }

    #[inline]
    fn issue(&mut self, pipes: &mut impl Pipes, index: usize, count: u64, due_ns: u64) {
        let (output, pending) = (pipes.output(index), &mut self.connections[index].pending);
        let mut add = |kind, digits| {
            self.script.exchange(kind).request.write(&digits, output);
            pending.push_back(Pending { digits, kind, due_ns });
            self.in_flight += 1;
        };
        for _ in 0..count {
            let reads = match self.workload.op {
                Mix::Get => true,
                Mix::Set => false,
                Mix::Mixed => self.keys.rng.bool(),
                Mix::MostlyGet => self.keys.rng.u8(..20) != 0,
            };
            add(if reads { Kind::Get } else { Kind::Set }, self.keys.next());
        }
        if self.waits {
            add(Kind::Wait, Digits::default());
        }
        self.issued += count;
    }

    fn receive(&mut self, index: usize, mut bytes: &[u8]) -> Result<()> {
        self.last_reply_ns = self.now_ns();
        let Connection { pending, partial, expected } = &mut self.connections[index];
        let mut end_reply = |pending: &mut VecDeque<Pending>| {
            if let Some(request) = pending.pop_front().filter(|request| request.kind != Kind::Wait) {
                self.latencies_ns.saturating_record(self.last_reply_ns.saturating_sub(request.due_ns));
            }
            self.in_flight -= 1;
        };
        if !expected.is_empty() {
            let length = ..bytes.len().min(expected.len());
            ensure!(bytes.split_off(length) == expected.split_off(length), "a long value has a wrong byte");
            if expected.is_empty() {
                end_reply(pending);
            }
        }
        let continues = !partial.is_empty();
        if continues {
            partial.extend_from_slice(bytes);
        }
        let input = if continues { &partial[..] } else { bytes };
        let mut used = 0;
        while used < input.len() {
            let Pending { kind, digits, .. } =
                pending.front().context("the server sent a reply that nothing asked for")?;
            if let Some((length, missed)) = self.script.check(*kind, digits, &input[used..])? {
                used += length;
                self.misses += u64::from(missed);
                end_reply(pending);
            } else if let Some(rest) = self.script.rest_of(*kind, digits, &input[used..]) {
                (*expected, used) = (rest, input.len());
            } else {
                break;
            }
        }
        if continues {
            partial.drain(..used);
        } else {
            partial.extend_from_slice(&bytes[used..]);
        }
        if pending.is_empty() && self.workload.rate.is_none() {
            self.idle.push(index);
        }
        Ok(())
    }
}
