//! Random commands go to nmdb and to the real Valkey, and must get the same replies.

mod collections;
mod strings;

use std::net::SocketAddr;

use fastrand::Rng;
use nmdb_tests::cluster::{Cluster, Node};
use nmdb_tests::collections::kill_and_check;
use nmdb_tests::peers::Peer;
use nmdb_tests::redis::{Redis, Value};
use nmdb_tests::template::expand;
use nmdb_tests::{Daemon, seeds};

use self::collections::{COLLECTIONS, without_times};
use self::strings::STRINGS;
use crate::buckets::{assert_mostly_from_disk, uncached};

/// Patterns of commands, for [`expand`].
struct Language {
    commands: &'static [&'static str],
    /// Their replies are compared without order, or with some slack in time.
    loose_commands: &'static [&'static str],
    /// `SCRIPT0` stands for the first.
    scripts: &'static [&'static str],
    fill: fn(&str, &mut Rng) -> String,
}

impl Language {
    fn command(&self, patterns: &[&str], random: &mut Rng) -> Vec<String> {
        let line = expand(patterns[random.usize(..patterns.len())], random, self.fill);
        let word = |word: &str| match word.strip_prefix("SCRIPT") {
            Some(index) => self.scripts[index.parse::<usize>().unwrap()].into(),
            None => {
                word.replace("EMPTY", "").replace("LONG", &"long".repeat(40)).replace("NEW", ">").replace("ARROW", "->")
            }
        };
        line.split(' ').filter(|word| !word.is_empty()).map(word).collect()
    }
}

/// Drops the place in the script that ends a script's error.
fn without_location(value: Value) -> Value {
    match value {
        Value::Text('-', text) => Value::Text('-', text.split(" script: ").next().unwrap().into()),
        Value::List(marker, values) => Value::List(marker, values.into_iter().map(without_location).collect()),
        other => other,
    }
}

fn is_close(ours: &Value, theirs: &Value, name: &str) -> bool {
    let sorted = |values: &[Value]| {
        let mut entries: Vec<_> = values.chunks(if name == "HGETALL" { 2 } else { 1 }).map(<[_]>::to_vec).collect();
        entries.sort();
        entries
    };
    match (ours, theirs) {
        _ if name.starts_with('X') => {
            without_times(ours, name == "XPENDING") == without_times(theirs, name == "XPENDING")
        }
        (Value::Integer(ours @ 1..), Value::Integer(theirs @ 1..)) => {
            ours.abs_diff(*theirs) <= if name.contains("PTTL") || name.contains("PEXP") { 30_000 } else { 30 }
        }
        (Value::List(_, ours), Value::List(_, theirs)) if name.ends_with("TTL") || name.ends_with("TIME") => {
            ours.len() == theirs.len() && ours.iter().zip(theirs).all(|(ours, theirs)| is_close(ours, theirs, name))
        }
        (Value::List(_, ours), Value::List(_, theirs)) if name == "SCAN" => {
            ours[0] == theirs[0] && is_close(&ours[1], &theirs[1], "KEYS")
        }
        (Value::List(a, ours), Value::List(b, theirs)) => a == b && sorted(ours) == sorted(theirs),
        _ => ours == theirs,
    }
}

struct Pair {
    servers: [Redis; 2],
    history: Vec<String>,
    is_cluster: bool,
}

impl Pair {
    fn compare(&mut self, words: &[impl AsRef<str>], loosely: bool) {
        // A cluster's SCAN ends a page where it likes.
        if self.is_cluster && (words[0].as_ref() == "SWAPDB" || words.iter().skip(1).any(|it| it.as_ref() == "TYPE")) {
            return;
        }
        self.servers.iter_mut().for_each(|server| server.send(words));
        let [ours, theirs] = self.servers.each_mut().map(|server| without_location(server.read()));
        let line = words.iter().map(|word| format!("{:.60}", word.as_ref())).collect::<Vec<_>>().join(" ");
        self.history.push(format!("{line} -> {:.100}", theirs.to_string()));
        let agree = ours == theirs || loosely && is_close(&ours, &theirs, words[0].as_ref());
        let recent = &self.history[self.history.len().saturating_sub(40)..];
        assert!(
            agree,
            "{}\nnmdb:   {:.2000}\nValkey: {:.2000}",
            recent.join("\n"),
            format!("{ours:?}"),
            format!("{theirs:?}")
        );
    }

    fn step(&mut self, language: &Language, random: &mut Rng) {
        match random.u8(..100) {
            0 => self.compare(&language.command(&["{FLUSHDB|FLUSHALL|PING|PING|PING|PING|PING|PING}"], random), false),
            1..6 => {
                self.compare(&["MULTI"], false);
                for words in (0..random.u8(..5)).map(|_| language.command(language.commands, random)) {
                    if !self.is_cluster || !["DBSIZE", "KEYS", "SCAN", "RANDOMKEY"].contains(&words[0].as_str()) {
                        self.compare(&words, false);
                    }
                }
                self.compare(&language.command(&["{EXEC|EXEC|EXEC|DISCARD}"], random), false);
            }
            6..20 => self.compare(&language.command(language.loose_commands, random), true),
            _ => self.compare(&language.command(language.commands, random), false),
        }
    }
}

/// Goes on from whatever both servers hold.
fn compare(servers: [SocketAddr; 2], language: &Language, seed: u64, steps: usize) {
    compare_pair(
        Pair { servers: servers.map(Redis::connect), history: Vec::new(), is_cluster: false },
        language,
        seed,
        steps,
    );
}

fn compare_pair(mut pair: Pair, language: &Language, seed: u64, steps: usize) {
    let mut random = Rng::with_seed(seed);
    pair.servers.iter_mut().for_each(|server| _ = server.call(&["HELLO", ["2", "3"][seed as usize % 2]]));
    (0..steps).for_each(|_| pair.step(language, &mut random));
}

fn compare_with_valkey(server: SocketAddr, language: &Language, seeds: impl Iterator<Item = u64>, steps: usize) {
    let valkey = Peer::valkey();
    seeds.for_each(|seed| compare([server, valkey.address], language, seed, steps));
}

#[test]
fn random_commands_get_the_same_replies_as_from_valkey() {
    compare_with_valkey(Daemon::builder().redis().start().redis(), &STRINGS, 0..4, 3000);
}

#[test]
fn the_replies_are_the_same_when_keys_come_from_disk() {
    let daemon = Daemon::builder().config(uncached("redis")).start();
    compare_with_valkey(daemon.redis(), &STRINGS, 4..8, 1000);
    assert_mostly_from_disk(&daemon);
}

#[test]
fn commands_on_collections_get_the_same_replies_as_from_valkey() {
    for (seed, durability) in [(0, "async"), (2, "cache")] {
        let mut daemon = Daemon::builder().redis().args(["--durability", durability]).start();
        compare_with_valkey(daemon.redis(), &COLLECTIONS, seed..seed + 2, 2500);
        kill_and_check(&mut daemon);
    }
}

#[test]
fn they_are_the_same_when_pages_come_from_disk_and_with_kills_between() {
    let (mut daemon, valkey) = (Daemon::builder().config(uncached("redis")).start(), Peer::valkey());
    for seed in 4..8 {
        compare([daemon.redis(), valkey.address], &COLLECTIONS, seed, 600);
        assert!(daemon.status()["counters"]["loads"].as_u64() > Some(600));
        kill_and_check(&mut daemon);
        daemon.restart();
    }
}

#[test]
fn they_are_the_same_from_a_cluster_whatever_partitions_their_keys_are_in() {
    let cluster = Cluster::with_nodes(3, || Daemon::builder().args(["--redis-forward", "127.0.0.1:0"]));
    cluster.operate("create --mirrors 0");
    let valkey = Peer::valkey();
    for (seed, (node, language)) in (0..).zip(cluster.nodes.iter().zip([&STRINGS, &COLLECTIONS, &COLLECTIONS])) {
        let servers = [node.daemon.address("redis-forward", "tcp"), valkey.address].map(Redis::connect);
        compare_pair(Pair { servers, history: Vec::new(), is_cluster: true }, language, seed, 1500);
    }
    let committed = |node: &Node| node.daemon.status()["cluster"]["transactions"]["committed"].as_u64().unwrap();
    assert!(cluster.nodes.iter().map(committed).sum::<u64>() > 300);
}

#[test]
#[ignore = "a long run, for `make soak`"]
fn many_more_random_commands_get_the_same_replies_as_from_valkey() {
    for language in [&STRINGS, &COLLECTIONS] {
        compare_with_valkey(Daemon::builder().redis().start().redis(), language, seeds(4), 30_000);
    }
}
