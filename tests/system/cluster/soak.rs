//! All protocols on a mirrored cluster for a long time, while nodes are killed and disks fill up.

use std::collections::HashMap;
use std::fs;
use std::io::{self, BufRead, BufReader, Write};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use nmdb_client::{Client, Options};
use nmdb_tests::cluster::Cluster;
use nmdb_tests::raw::connect;
use nmdb_tests::{Daemon, Disk, seeds, value, wait_for, wait_until};

const NODES: usize = 4;
const KEYS_PER_WRITER: u32 = 500;
const VALUE_BYTES: usize = 1000;
const FAULT_TIME: Duration = Duration::from_secs(3);
/// What the second half of the run may add to the first half's peaks.
const MEMORY_SLACK_BYTES: u64 = 16 << 20;
const DESCRIPTOR_SLACK: usize = 16;

#[derive(Clone, Copy, Debug)]
enum Protocol {
    Tcp,
    Udp,
    Redis,
    Memcached,
}

/// Sets a key, and tells whether that was acknowledged.
type Setter = Box<dyn FnMut(&str, &[u8]) -> bool + Send>;

/// For the protocols whose answer is one line.
fn line_setter(address: SocketAddr, head: fn(&str) -> String, done: &'static str) -> Setter {
    let mut stream = BufReader::new(connect(address));
    Box::new(move |key, value| {
        let mut line = String::new();
        let sent = stream.get_mut().write_all(&[head(key).as_bytes(), value, b"\r\n"].concat());
        sent.and_then(|()| stream.read_line(&mut line)).expect("the steady node answers");
        line == done
    })
}

impl Protocol {
    fn connect(self, daemon: &Daemon) -> Setter {
        let native = |carrier| -> Setter {
            let options = Options { timeout: Duration::from_secs(5), ..Options::default() };
            let mut client = Client::connect_with(&daemon.endpoint(carrier), options).unwrap();
            Box::new(move |key, value| client.set_sync(key, value).is_ok())
        };
        let resp = |key: &str| format!("*3\r\n$3\r\nSET\r\n${}\r\n{key}\r\n${VALUE_BYTES}\r\n", key.len());
        let text = |key: &str| format!("set {key} 0 0 {VALUE_BYTES}\r\n");
        match self {
            Self::Tcp => native("tcp"),
            Self::Udp => native("udp"),
            Self::Redis => line_setter(daemon.address("redis-forward", "tcp"), resp, "+OK\r\n"),
            Self::Memcached => line_setter(daemon.memcached(), text, "STORED\r\n"),
        }
    }
}

#[derive(Default)]
struct Writes {
    acknowledged: Option<u64>,
    /// A write without an answer may land at any later time.
    unconfirmed: Vec<u64>,
}

struct Writer {
    protocol: Protocol,
    set: Setter,
    count: u64,
    keys: HashMap<String, Writes>,
}

impl Writer {
    fn write(&mut self, acknowledged: &AtomicU64) {
        self.count += 1;
        let key = format!("{:?}:{}", self.protocol, fastrand::u32(..KEYS_PER_WRITER));
        let is_done = (self.set)(&key, &value(&key, self.count, VALUE_BYTES));
        let writes = self.keys.entry(key).or_default();
        if is_done {
            writes.acknowledged = Some(self.count);
            acknowledged.fetch_add(1, Ordering::Relaxed);
        } else {
            writes.unconfirmed.push(self.count);
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    fn verify(&self, client: &mut Client) {
        for (key, Writes { acknowledged, unconfirmed }) in &self.keys {
            let found = wait_for("the key can be read", || client.get(key).ok());
            let mut possible = unconfirmed.iter().copied().map(Some).chain([*acknowledged]);
            let is_kept = possible.any(|write| write.map(|write| value(key, write, VALUE_BYTES)) == found);
            assert!(is_kept, "{key} has lost its write {acknowledged:?}: {:?}", found.map(String::from_utf8));
        }
    }
}

/// Runs `fault` under load, between stretches in which every protocol gets writes acknowledged.
fn write_through(writers: &mut [Writer], fault: impl FnOnce()) -> u64 {
    let (is_running, counts) = (&AtomicBool::new(true), Vec::from_iter(writers.iter().map(|_| AtomicU64::new(0))));
    let await_progress = || {
        for count in &counts {
            let goal = count.load(Ordering::Relaxed) + 100;
            wait_until("writes are acknowledged", || count.load(Ordering::Relaxed) >= goal);
        }
    };
    std::thread::scope(|scope| {
        for (writer, count) in writers.iter_mut().zip(&counts) {
            scope.spawn(move || {
                while is_running.load(Ordering::Relaxed) {
                    writer.write(count);
                }
            });
        }
        let ran = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            await_progress();
            fault();
            await_progress();
        }));
        is_running.store(false, Ordering::Relaxed);
        ran.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
    });
    counts.into_iter().map(AtomicU64::into_inner).sum()
}

fn fill_for_a_while(disk: &Disk) {
    let _ = io::copy(&mut io::repeat(0), &mut fs::File::create(disk.path("ballast")).unwrap());
    std::thread::sleep(FAULT_TIME);
    fs::remove_file(disk.path("ballast")).unwrap();
}

/// Node 0 is never killed: the clients start from it, and its memory and descriptors are measured.
#[test]
#[ignore = "runs for NMDB_SOAK_MINUTES, by default 20"]
fn a_cluster_under_kills_and_full_disks_loses_nothing_and_stays_flat() {
    let minutes = std::env::var("NMDB_SOAK_MINUTES").map_or(20, |text| text.parse().expect("a number of minutes"));
    let Some(disks) = (0..NODES).map(|_| Disk::new(192)).collect::<Option<Vec<_>>>() else { return };
    let mut cluster = Cluster::with_nodes(0, Daemon::builder);
    for disk in &disks {
        let flags =
            ["--redis-forward", "127.0.0.1:0", "--memory", "32M", "--journal-size", "4M", "--write-timeout", "2s"];
        cluster.add(Daemon::builder().memcached().args(flags).directory(disk.path("database")), &[]);
    }
    cluster.operate("create --mirrors 1 --replace-after 1h --forecast off");
    cluster.wait_until_whole(1);
    let mut writers = [Protocol::Tcp, Protocol::Udp, Protocol::Redis, Protocol::Memcached].map(|protocol| Writer {
        protocol,
        set: protocol.connect(&cluster.nodes[0].daemon),
        count: 0,
        keys: HashMap::new(),
    });

    let (start, mut random) = (Instant::now(), fastrand::Rng::with_seed(seeds(1).next().unwrap()));
    let mut readings = Vec::new();
    while start.elapsed() < Duration::from_mins(minutes) || readings.len() < 4 {
        let (fault, victim) =
            (["kill", "full disk", "kill", "manager kill"][readings.len() % 4], random.usize(..NODES));
        let victim = if fault == "kill" { random.usize(1..NODES) } else { victim };
        let acknowledged = write_through(&mut writers, || {
            let node = &mut cluster.nodes[victim];
            match fault {
                "kill" => {
                    node.daemon.kill();
                    std::thread::sleep(FAULT_TIME.mul_f64(random.f64()));
                    node.daemon.restart();
                }
                "full disk" => fill_for_a_while(&disks[victim]),
                _ => node.restart_manager(),
            }
            cluster.wait_until_whole(1);
        });
        let mut client = wait_for("a client connects", || Client::connect(&cluster.nodes[0].address).ok());
        writers.iter().for_each(|writer| writer.verify(&mut client));
        let steady = cluster.nodes[0].daemon.process();
        let (memory, descriptors) = (steady.memory_bytes("RssAnon"), steady.descriptor_count());
        println!(
            "{:5} s: {fault} on node {victim}, {acknowledged} writes kept; node 0 has {} KiB and {descriptors} descriptors",
            start.elapsed().as_secs(),
            memory >> 10
        );
        readings.push((memory, descriptors));
    }
    let peaks = |part: &[(u64, usize)]| part.iter().fold((0, 0), |peak, it| (it.0.max(peak.0), it.1.max(peak.1)));
    let (first, second) = readings.split_at(readings.len() / 2);
    let (first, second) = (peaks(first), peaks(second));
    assert!(
        second.0 <= first.0 + MEMORY_SLACK_BYTES && second.1 <= first.1 + DESCRIPTOR_SLACK,
        "{first:?} to {second:?}"
    );
}
