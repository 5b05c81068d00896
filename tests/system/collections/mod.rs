//! Collections together with everything else. What their commands answer is compared with Valkey in `redis`.

mod copies;
mod durability;
mod large;
mod reclaiming;

use nmdb_tests::collections::repeat;
use nmdb_tests::{Builder, Daemon};

/// With a short journal and little memory, so that pages pass through the store and come back from it.
fn small() -> Builder {
    Daemon::builder().redis().args(["--journal-size", "4M", "--memory", "8M"])
}

fn reclaimed(daemon: &Daemon) -> u64 {
    daemon.status()["counters"]["pages_reclaimed"].as_u64().unwrap()
}
