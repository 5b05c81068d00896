//! Collections together with everything else. What their commands answer is compared with Valkey in `redis`.

mod copies;
mod durability;
mod formats;
mod large;
mod reclaiming;

use nmdb_tests::redis::Redis;
use nmdb_tests::{Builder, Daemon};

/// With a short journal and little memory, so that pages pass through the store and come back from it.
fn small() -> Builder {
    Daemon::builder().redis().args(["--journal-size", "4M", "--memory", "8M"])
}

/// Runs a command for each number from 1 up to `count`. `words` is a Lua expression list, in which that is `i`.
#[track_caller]
fn repeat(redis: &mut Redis, count: u64, words: &str) {
    for first in (1..=count).step_by(1000) {
        assert_eq!(
            redis.eval(&format!("for i = {first}, {} do redis.call({words}) end", count.min(first + 999))),
            "nil"
        );
    }
}

fn reclaimed(daemon: &Daemon) -> u64 {
    daemon.status()["counters"]["pages_reclaimed"].as_u64().unwrap()
}
