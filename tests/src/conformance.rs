//! What must hold on every carrier. [`conformance_tests!`](crate::conformance_tests) makes the tests for one.

use std::process::Command;

use nmdb_client::{Client, Link, Options};

use crate::carriers::daemon_on;
use crate::raw::{frame, request, sized, vectors};
use crate::{Daemon, PATIENCE, Process, seeds, wait_until};

pub const GET: u16 = 0x101;
pub const SET: u16 = 0x102;
pub const HIT: u32 = 0x801;
pub const OK: u32 = 0x803;
const NOT_IN: u32 = 0x804;
/// Makes the test binary play the client that is killed, against the endpoint in this variable.
const VICTIM: &str = "NMDB_TEST_VICTIM";

#[macro_export]
macro_rules! conformance_tests {
    ($carrier:literal) => {
        $crate::conformance_tests! {
            $carrier:
            the_originals_exchanges_are_reproduced,
            pipelined_requests_are_all_answered,
            the_largest_messages_pass,
            garbage_harms_nobody,
            a_client_killed_in_a_request_leaves_nothing_behind,
            a_client_that_never_reads_stalls_only_itself
        }
    };
    ($carrier:literal: $($name:ident),*) => {
        $(
            #[test]
            fn $name() {
                $crate::conformance::$name($carrier);
            }
        )*
    };
}

/// Whole nmdb messages on any carrier, without the client library's logic.
pub struct Messages {
    link: Link,
    input: Vec<u8>,
}

impl Messages {
    pub fn connect(endpoint: &str) -> Self {
        Self { link: Link::connect(&endpoint.parse().unwrap(), PATIENCE).expect("a connection"), input: Vec::new() }
    }

    /// On a stream they go in one write.
    pub fn send(&mut self, messages: &[Vec<u8>]) {
        if self.link.is_stream() {
            self.link.send(&messages.iter().flat_map(|message| frame(message)).collect::<Vec<_>>()).unwrap();
        } else {
            messages.iter().for_each(|message| self.link.send(message).unwrap());
        }
    }

    pub fn receive(&mut self) -> Vec<u8> {
        loop {
            let length = self.input.first_chunk().map(|&prefix| u32::from_be_bytes(prefix) as usize);
            if let Some(length) = length.filter(|&length| length <= self.input.len()) {
                return self.input.drain(..length).skip(4).collect();
            }
            self.link.receive(&mut self.input, PATIENCE).expect("a reply");
            if !self.link.is_stream() {
                return std::mem::take(&mut self.input);
            }
        }
    }

    pub fn exchange(&mut self, message: Vec<u8>) -> Vec<u8> {
        self.send(&[message]);
        self.receive()
    }
}

pub fn reply(id: u32, code: u32, blobs: &[&[u8]]) -> Vec<u8> {
    [&id.to_be_bytes()[..], &code.to_be_bytes(), &sized(blobs)].concat()
}

pub fn client(endpoints: &str) -> Client {
    let options = Options { timeout: PATIENCE, connect_timeout: PATIENCE, ..Options::default() };
    Client::connect_with(endpoints, options).expect("the daemon answers")
}

fn start(carrier: &str) -> (Daemon, Messages) {
    let daemon = daemon_on(carrier).start();
    let messages = Messages::connect(&daemon.endpoint(carrier));
    (daemon, messages)
}

fn noise(rng: &mut fastrand::Rng, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rng.fill(&mut bytes);
    bytes
}

pub fn the_originals_exchanges_are_reproduced(carrier: &str) {
    let (daemon, mut messages) = start(carrier);
    for vector in vectors() {
        assert_eq!(messages.exchange(vector.send), vector.expect, "{}", vector.name);
    }
    assert_eq!(client(&daemon.endpoint(carrier)).status().unwrap()["transport"], carrier);
}

pub fn pipelined_requests_are_all_answered(carrier: &str) {
    let (_daemon, mut messages) = start(carrier);
    // Datagrams have no flow control, so a burst has to fit the receivers' default buffers.
    let pairs = if messages.link.is_stream() { 300 } else { 50 };
    let (mut requests, mut expected) = (Vec::new(), Vec::new());
    for id in (0..2 * pairs).step_by(2) {
        let (key, value) = (format!("key{}", id % 14), id.to_string().repeat(id as usize % 41));
        requests.push(request(id, SET, 0, &sized(&[key.as_bytes(), value.as_bytes()])));
        requests.push(request(id + 1, GET, 0, &sized(&[key.as_bytes()])));
        expected.extend([reply(id, OK, &[]), reply(id + 1, HIT, &[value.as_bytes()])]);
    }
    messages.send(&requests);
    let mut replies: Vec<_> = requests.iter().map(|_| messages.receive()).collect();
    if !messages.link.is_stream() {
        replies.sort();
    }
    assert_eq!(replies, expected);
}

pub fn the_largest_messages_pass(carrier: &str) {
    const MAX_VALUE: usize = 1 << 20;
    let daemon = daemon_on(carrier).args(["--max-value", "1M"]).start();
    let (mut messages, mut rng) = (Messages::connect(&daemon.endpoint(carrier)), fastrand::Rng::with_seed(1));
    let key_and_value = match carrier {
        "udp" => 65_491,
        "tipc" | "sctp" => 65_536,
        _ => 65_516,
    };
    let value = noise(&mut rng, key_and_value - 1);
    assert_eq!(messages.exchange(request(1, SET, 0, &sized(&[b"k", &value]))), reply(1, OK, &[]));
    assert!(messages.exchange(request(2, GET, 0, &sized(&[b"k"]))) == reply(2, HIT, &[&value]));

    let (mut client, value) = (client(&daemon.endpoint(carrier)), noise(&mut rng, MAX_VALUE + 1));
    assert!(client.set("large", &value).is_err());
    if messages.link.is_stream() {
        client.set("large", &value[..MAX_VALUE]).unwrap();
        assert!(client.get("large").unwrap().unwrap() == value[..MAX_VALUE]);
    } else {
        daemon.client().set("large", &value[..MAX_VALUE]).unwrap();
        assert!(client.get("large").unwrap_err().to_string().contains("too large"));
    }
}

pub fn garbage_harms_nobody(carrier: &str) {
    let (daemon, mut bystander) = start(carrier);
    bystander.exchange(request(1, SET, 0, &sized(&[b"kept", b"value"])));
    let mut rng = fastrand::Rng::with_seed(seeds(1).next().unwrap());
    for len in [1, 3, 7, 8, 11, 12, 100, 5000, 60_000] {
        let mut vandal = Messages::connect(&daemon.endpoint(carrier));
        // A declared size that the message cannot hold gets the protocol's error.
        let oversized = request(9, SET, 0, &[&[0xff; 4][..], &noise(&mut rng, len)].concat());
        assert_eq!(vandal.exchange(oversized), [9, 0x800, 0x103].map(u32::to_be_bytes).concat());
        // The server may close a stream before all of this is written.
        let _ = vandal.link.send(&noise(&mut rng, len));
        assert_eq!(bystander.exchange(request(2, GET, 0, &sized(&[b"kept"]))), reply(2, HIT, &[b"value"]));
    }
}

/// Asks for more replies than the carrier's buffers can hold, and returns how many.
fn ask_without_reading(messages: &mut Messages) -> usize {
    let count = if messages.link.carrier().name() == "rdma" { 10 } else { 200 };
    messages.send(&vec![request(2, GET, 0, &sized(&[b"large"])); count]);
    count
}

pub fn a_client_killed_in_a_request_leaves_nothing_behind(carrier: &str) {
    if let Ok(endpoint) = std::env::var(VICTIM) {
        let mut messages = Messages::connect(&endpoint);
        ask_without_reading(&mut messages);
        let whole = request(3, SET, 0, &sized(&[b"half", &[7; 20_000]]));
        let whole = if messages.link.is_stream() { frame(&whole) } else { whole };
        messages.link.send(&whole[..10_000]).unwrap();
        println!("half sent");
        return std::thread::sleep(PATIENCE);
    }
    let (daemon, mut bystander) = start(carrier);
    bystander.exchange(request(1, SET, 0, &sized(&[b"large", &[1; 60_000]])));
    let mut observer = daemon.client();
    let mut holdings = || {
        let status = observer.status().unwrap();
        let counts = ["connections", "registered_bytes"].map(|field| status["rdma"][field].as_u64().unwrap());
        let descriptors = std::fs::read_dir(format!("/proc/{}/fd", daemon.pid())).unwrap();
        let targets = descriptors.filter_map(|entry| std::fs::read_link(entry.ok()?.path()).ok());
        (counts, targets.filter(|target| target.to_string_lossy().starts_with("socket:")).count())
    };
    // The status is a moment behind.
    wait_until("the bystander is counted", || holdings().0[0] == u64::from(carrier == "rdma"));
    let before = holdings();

    let mut this_test = Command::new(std::env::current_exe().unwrap());
    this_test.args(["--exact", std::thread::current().name().unwrap(), "--nocapture"]);
    let mut victim = Process::spawn(this_test.env(VICTIM, daemon.endpoint(carrier)));
    victim.wait_for_output("half sent");
    wait_until("the client is counted", || holdings().0[0] == 2 * u64::from(carrier == "rdma"));
    victim.kill();

    assert_eq!(bystander.exchange(request(4, GET, 0, &sized(&[b"half"]))), reply(4, NOT_IN, &[]));
    wait_until("the daemon has freed what the client held", || holdings() == before);
}

pub fn a_client_that_never_reads_stalls_only_itself(carrier: &str) {
    let (daemon, mut bystander) = start(carrier);
    bystander.exchange(request(1, SET, 0, &sized(&[b"large", &[1; 60_000]])));
    let mut sleeper = Messages::connect(&daemon.endpoint(carrier));
    let asked = ask_without_reading(&mut sleeper);
    for id in 0..5 {
        assert!(bystander.exchange(request(id, GET, 0, &sized(&[b"large"]))) == reply(id, HIT, &[&[1; 60_000]]));
    }
    if sleeper.link.is_stream() {
        (0..asked).for_each(|_| assert!(sleeper.receive() == reply(2, HIT, &[&[1; 60_000]])));
    }
}
