//! A load on one collection of each kind, whose whole state follows from the number of its steps.
//!
//! Each step is a transaction. It adds the step's element to all five, and removes the one of a window's length before.

use std::io::{BufRead, Write};
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use crate::redis::{Redis, Value};
use crate::{Daemon, wait_until};

const STEPS_AHEAD: u64 = 16;

pub struct Window {
    /// The hash tag of its keys.
    pub tag: String,
    pub length: u64,
    acknowledged: AtomicU64,
}

fn element(step: u64) -> String {
    format!("{step}:{}", "element ".repeat(step as usize % 23))
}

impl Window {
    pub fn new(tag: &str, length: u64) -> Self {
        Self { tag: tag.into(), length, acknowledged: AtomicU64::new(0) }
    }

    pub fn key(&self, name: &str) -> String {
        format!("{{{}}}{name}", self.tag)
    }

    pub fn acknowledged(&self) -> u64 {
        self.acknowledged.load(Ordering::Relaxed)
    }

    fn request(&self, step: u64) -> Vec<u8> {
        let [list, set, zset, hash, stream, counter] =
            ["list", "set", "zset", "hash", "stream", "steps"].map(|it| self.key(it));
        let (number, new, old) = (step.to_string(), element(step), element(step.saturating_sub(self.length)));
        let (id, length) = (format!("{step}-0"), self.length.to_string());
        let commands: [&[&str]; _] = [
            &["MULTI"],
            &["SET", &counter, &number],
            &["RPUSH", &list, &new],
            &["LTRIM", &list, &format!("-{length}"), "-1"],
            &["SADD", &set, &new],
            &["SREM", &set, &old],
            &["ZADD", &zset, &number, &new],
            &["ZREM", &zset, &old],
            &["HSET", &hash, &new, &number],
            &["HDEL", &hash, &old],
            &["XADD", &stream, "MAXLEN", &length, &id, "element", &new],
            &["EXEC"],
        ];
        commands.iter().flat_map(|words| Redis::encode(words)).collect()
    }

    /// Goes on from the server's last step, until `is_over` or the first reply that is not a success.
    fn write(&self, server: SocketAddr, is_over: impl Fn(u64) -> bool) {
        let mut redis = Redis::connect(server);
        let mut done = redis.ask(&format!("GET {}", self.key("steps"))).parse().unwrap_or(0);
        let mut lines =
            redis.0.get_ref().try_clone().map(|stream| (stream, redis.0.lines().map_while(Result::ok))).unwrap();
        while !is_over(done) {
            let requests: Vec<_> = (1..=STEPS_AHEAD).flat_map(|ahead| self.request(done + ahead)).collect();
            let _ = lines.0.write_all(&requests);
            for _ in 0..STEPS_AHEAD {
                // The id that XADD returns ends a transaction's reply.
                if lines
                    .1
                    .find(|line| line.starts_with('-') || line.ends_with("-0"))
                    .is_none_or(|line| line.starts_with('-'))
                {
                    return;
                }
                done += 1;
                self.acknowledged.store(done, Ordering::Relaxed);
            }
        }
    }

    #[track_caller]
    pub fn write_up_to(&self, server: SocketAddr, steps: u64) {
        self.write(server, |done| done >= steps);
        assert!(self.acknowledged() >= steps, "a write was refused");
    }

    /// Writes while `work` runs, which begins once some more steps are done. It stops at its first failure.
    pub fn write_while<T>(&self, server: SocketAddr, steps: u64, work: impl FnOnce() -> T) -> T {
        let (is_over, goal) = (AtomicBool::new(false), self.acknowledged() + steps);
        std::thread::scope(|scope| {
            scope.spawn(|| self.write(server, |_| is_over.load(Ordering::Relaxed)));
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
                wait_until("the load is under way", || self.acknowledged() >= goal);
                work()
            }));
            is_over.store(true, Ordering::Relaxed);
            outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    /// All five collections are as after one and the same step, which is not before `least`.
    #[track_caller]
    pub fn assert_whole(&self, redis: &mut Redis, least: u64) {
        let last: u64 = redis.ask(&format!("GET {}", self.key("steps"))).parse().unwrap();
        assert!(last >= least, "{last} steps are there, and {least} were acknowledged");
        let steps: RangeInclusive<u64> = last.saturating_sub(self.length) + 1..=last;
        let mut expected: Vec<_> = steps.map(element).collect();
        let mut read = |command: &str, name: &str, rest: &str, pick: fn(&Value) -> &Value| -> Vec<String> {
            let line = format!("{command} {} {rest}", self.key(name));
            redis
                .call(&line.split_whitespace().collect::<Vec<_>>())
                .list()
                .iter()
                .map(|it| pick(it).to_string())
                .collect()
        };
        assert!(read("LRANGE", "list", "0 -1", |it| it) == expected, "the list");
        assert!(read("ZRANGE", "zset", "0 -1", |it| it) == expected, "the sorted set");
        assert!(read("XRANGE", "stream", "- +", |it| &it.list()[1].list()[1]) == expected, "the stream");
        expected.sort();
        for (command, name) in [("SMEMBERS", "set"), ("HKEYS", "hash")] {
            let mut found = read(command, name, "", |it| it);
            found.sort();
            assert!(found == expected, "the {name}");
        }
    }
}

/// Runs `nmdb --check-data` on the directory of a daemon that has ended, and returns its exit status and its report.
pub fn check_data(daemon: &Daemon) -> (Option<i32>, String) {
    let output = std::process::Command::new(crate::artifact("nmdb"))
        .arg("--check-data")
        .arg("-d")
        .arg(daemon.directory())
        .output()
        .unwrap();
    (output.status.code(), String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned())
}

/// Kills the daemon. No page may be lost or leaked. Returns the report.
#[track_caller]
pub fn kill_and_check(daemon: &mut Daemon) -> String {
    daemon.kill();
    let (status, report) = check_data(daemon);
    assert!(status == Some(0) && report.contains(" 0 faults"), "{report}");
    report
}

/// Runs a command for each number from 1 up to `count`. `words` is a Lua expression list, in which that is `i`.
#[track_caller]
pub fn repeat(redis: &mut Redis, count: u64, words: &str) {
    for first in (1..=count).step_by(1000) {
        assert_eq!(
            redis.eval(&format!("for i = {first}, {} do redis.call({words}) end", count.min(first + 999))),
            "nil"
        );
    }
}
