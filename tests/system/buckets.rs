//! Buckets keep tenants apart.

use nmdb_tests::Daemon;

/// A config whose only listener for `protocol` belongs to a bucket with no room to cache anything.
pub fn uncached(protocol: &str) -> String {
    format!("[[bucket]]\nname = 'uncached'\n{protocol} = '127.0.0.1:0'\nmemory = '1'")
}

#[track_caller]
pub fn assert_mostly_from_disk(daemon: &Daemon) {
    let counters = &daemon.status()["counters"];
    assert!(counters["db_hits"].as_u64() > counters["cache_hits"].as_u64(), "{counters}");
}
