//! Far more data than memory.

use nmdb_client::{Answer, Command, Level, Operation};
use nmdb_tests::redis::Redis;
use nmdb_tests::{Daemon, Writers, value, wait_until};

const VALUE_BYTES: usize = 4096;
const BATCH: usize = 256;

/// Writes the data, reads all of it back, and returns the daemon's peak RSS in megabytes.
fn write_and_read_back(data_megabytes: usize, memory: &str) -> u64 {
    let mut daemon = Daemon::builder().args(["--memory", memory]).start();
    let mut client = daemon.client();
    let keys: Vec<_> = (0..(data_megabytes << 20) / VALUE_BYTES).map(|number| format!("key:{number}")).collect();
    let values = |keys: &[String]| keys.iter().map(|key| value(key, 0, VALUE_BYTES)).collect::<Vec<_>>();
    for keys in keys.chunks(BATCH) {
        let values = values(keys);
        let writes = keys.iter().zip(&values).map(|(key, value)| Command::Set { key: key.as_bytes(), value });
        let answers = client.pipeline(&writes.map(Operation::from).collect::<Vec<_>>()).unwrap();
        assert_eq!(answers.into_iter().find(|answer| *answer != Answer::Done), None);
    }
    for keys in keys.chunks(BATCH) {
        let reads: Vec<_> = keys.iter().map(|key| Command::Get { key: key.as_bytes() }.into()).collect();
        let expected = values(keys).into_iter().map(Answer::Bytes);
        assert!(client.pipeline(&reads).unwrap().into_iter().eq(expected), "a value from {} on is wrong", keys[0]);
    }
    let cached = daemon.status()["buckets"][0]["cached_items"].as_u64().unwrap();
    assert!(cached < keys.len() as u64 / 4, "most reads must have gone to the store");
    let peak = daemon.process().memory_bytes("VmHWM") >> 20;
    println!("{data_megabytes} MB through --memory {memory}: peak RSS {peak} MB");
    peak
}

#[test]
fn data_larger_than_memory_all_reads_back() {
    write_and_read_back(48, "8M");
}

#[test]
#[ignore = "long; `make soak` runs it"]
fn two_gigabytes_pass_through_256_megabytes() {
    assert!(write_and_read_back(2048, "256M") < 512);
}

#[test]
fn the_cache_makes_room_for_memory_that_no_part_counts() {
    let daemon = Daemon::builder().args(["-b", "null", "--memory", "48M"]).redis().start();
    let (mut client, megabytes) = (daemon.client(), |part| daemon.status()["memory"][part].as_u64().unwrap() >> 20);
    (0..1000).for_each(|key| client.set(key.to_string(), [0; 60_000]).unwrap());
    assert!(megabytes("cache_bytes") >= 40);
    // One transaction may be larger than the bound that all share.
    let mut redis = Redis::connect(daemon.redis());
    assert_eq!(redis.ask("MULTI"), "OK");
    (0..400).for_each(|_| assert_eq!(redis.call(&["ECHO", &"x".repeat(50_000)]).to_string(), "QUEUED"));
    wait_until("the cache has shrunk", || megabytes("uncounted_bytes") >= 15 && megabytes("cache_bytes") <= 36);
    assert_eq!(redis.ask("DISCARD"), "OK");
    wait_until("the memory is back", || megabytes("uncounted_bytes") <= 8);
}

#[test]
fn an_atomic_write_larger_than_the_queue_gets_through_beside_small_ones() {
    let daemon = Daemon::builder().args(["--memory", "8M"]).redis().start();
    let (mut redis, large) = (Redis::connect(daemon.redis()), "v".repeat(600 << 10));
    Writers::new(1, &[Level::Async; 4], 100).write_while(&daemon.endpoint("tcp"), |progress| {
        progress.wait_for_more(100);
        redis.call(&["MSET", "a", &large, "b", &large, "c", &large]);
    });
    assert_eq!(redis.ask("EXISTS a b c"), "3");
}
