//! `--disk`, and the buckets' quotas: what is refused, and what is evicted.

use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};

use nmdb_client::Level;
use nmdb_tests::collections::{kill_and_check, repeat};
use nmdb_tests::mirrors::{assert_same_records, await_mirrors, count_filled, fill, mirror_of};
use nmdb_tests::redis::Redis;
use nmdb_tests::{Builder, Daemon, wait_until};

const STORES: [&str; 2] = ["sled", "fjall"];
static VALUE: [u8; 20_000] = [b'v'; 20_000];

/// Runs `work`, and returns the most that the directory took meanwhile, in MiB.
fn peak_megabytes(daemon: &Daemon, work: impl FnOnce() + Send) -> u64 {
    let (is_done, mut peak) = (AtomicBool::new(false), 0);
    std::thread::scope(|scope| {
        let worker = scope.spawn(work);
        while !is_done.fetch_or(worker.is_finished(), Ordering::Relaxed) {
            // Files go while it looks, which is no failure.
            let output = Command::new("du").arg("-sm").arg(daemon.directory()).output().unwrap().stdout;
            peak = String::from_utf8(output).unwrap().split('\t').next().unwrap().parse::<u64>().unwrap().max(peak);
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
    });
    peak
}

/// Returns how many keys it set, and the refusal of the next.
fn fill_up(redis: &mut Redis) -> (usize, String) {
    let value = String::from_utf8_lossy(&VALUE);
    (0..100_000).map(|key| (key, redis.ask(&format!("SET key{key} {value}")))).find(|(_, reply)| reply != "OK").unwrap()
}

fn with_tenant(builder: Builder, store: &str, settings: &str) -> Daemon {
    let config = format!("memory = '4M'\n[[bucket]]\nname = 'tenant'\nredis = '127.0.0.1:0'\n{settings}");
    builder.args(["-b", store]).config(config).start()
}

fn tenant(daemon: &Daemon, field: &str) -> u64 {
    daemon.status()["buckets"][1][field].as_u64().unwrap()
}

#[test]
fn a_limit_on_the_directory_refuses_writes_by_name_and_takes_deletions() {
    for store in STORES {
        let mut daemon = Daemon::builder().redis().args(["-b", store, "--memory", "16M", "--disk", "100M"]).start();
        let (mut redis, mut filled) = (Redis::connect(daemon.redis()), Default::default());
        let peak = peak_megabytes(&daemon, || filled = fill_up(&mut redis));
        let (count, refusal) = filled;
        assert!(refusal.contains("within the 104857600 bytes of --disk"), "{store}: {refusal}");
        assert!(peak <= 100 && count > 1000, "{store}: {count} keys in {peak} MiB");
        assert_eq!(daemon.status()["store"]["disk_limit_bytes"], 100 << 20);
        daemon.restart();
        assert_eq!(count_filled(&mut daemon.client(), "key", count, &VALUE), count);
        let mut redis = Redis::connect(daemon.redis());
        (0..count / 2).for_each(|key| assert_eq!(redis.ask(&format!("DEL key{key}")), "1"));
        wait_until("writes are taken", || daemon.client().set("later", VALUE).is_ok());
    }
}

#[test]
fn a_directory_that_evicts_takes_writes_without_end_and_keeps_what_is_read() {
    for store in STORES {
        let flags = ["-b", store, "--memory", "4M", "--disk", "100M", "--when-disk-full", "evict"];
        let daemon = Daemon::builder().args(flags).start();
        let mut client = daemon.client();
        fill(&mut client, "read", 50, &VALUE, Level::Async);
        let peak = peak_megabytes(&daemon, || {
            // Each batch pushes the keys that are read out of the cache.
            for batch in 0..30 {
                assert_eq!(count_filled(&mut client, "read", 50, &VALUE), 50, "{store}");
                fill(&mut client, &format!("{batch}:"), 300, &VALUE, Level::Async);
            }
        });
        let kept = [0, 29].map(|batch| count_filled(&mut client, &format!("{batch}:"), 300, &VALUE));
        assert!(peak <= 100 && kept[0] < 10 && kept[1] > 270, "{store}: {kept:?} in {peak} MiB");
        let status = daemon.status();
        assert_eq!(
            status["keys"].as_u64().unwrap() + status["buckets"][0]["evicted_from_disk"].as_u64().unwrap(),
            9050
        );
        assert!(status["keys"].as_u64() > Some(600), "{status}");
    }
}

#[test]
fn a_full_bucket_refuses_only_its_own_writes_and_only_those_that_add() {
    for store in STORES {
        let mut daemon = with_tenant(Daemon::builder(), store, "disk = '4M'");
        let mut redis = Redis::connect(daemon.redis());
        repeat(&mut redis, 3000, "'RPUSH', 'list', i");
        // Overwriting takes no more room, however much is written.
        (0..600).for_each(|_| assert_eq!(redis.ask(&format!("SET key0 {}", "v".repeat(20_000))), "OK"));
        let (count, refusal) = fill_up(&mut redis);
        assert!(refusal.contains("the bucket tenant has no space left in its `disk` quota"), "{refusal}");
        assert!((205..=225).contains(&count), "{store}: {count}");
        fill(&mut daemon.client(), "other", 300, &VALUE, Level::Async);

        daemon.stop();
        daemon.restart();
        let mut redis = Redis::connect(daemon.redis());
        ["SET one more", "RPUSH list more", "INCR count"]
            .iter()
            .for_each(|line| assert!(redis.ask(line).contains("quota")));
        assert!(!redis.ask("LPOP list").contains("quota") && redis.ask("LLEN list") == "2999");
        (0..30).for_each(|key| assert_eq!(redis.ask(&format!("DEL key{key}")), "1"));
        wait_until("there is room", || redis.ask("SET one more") == "OK");
        assert!(fill_up(&mut redis).1.contains("quota"));
        assert_eq!(redis.ask_all(&["FLUSHALL", "SET one more"]), ["OK"; 2]);
        assert_eq!((tenant(&daemon, "evicted_from_disk"), tenant(&daemon, "disk_limit_bytes")), (0, 4 << 20));
    }
}

#[test]
fn a_bucket_evicts_whole_collections_of_its_own_and_its_mirror_and_subscribers_hear_of_it() {
    const SETTINGS: &str = "disk = '4M'\nwhen-disk-full = 'evict'\nnotify-keyspace-events = 'Ee'";
    let mut primary = with_tenant(Daemon::builder(), "fjall", SETTINGS);
    let mirror = with_tenant(mirror_of(&primary), "sled", SETTINGS);
    await_mirrors(&primary, 1);
    fill(&mut primary.client(), "other", 300, &VALUE, Level::Async);
    let [mut redis, mut subscriber] = [(); 2].map(|()| Redis::connect(primary.redis()));
    assert_eq!(redis.info("maxmemory_policy"), "allkeys-lru");
    subscriber.ask("SUBSCRIBE __keyevent@0__:evicted");
    (0..100).for_each(|list| repeat(&mut redis, 200, &format!("'RPUSH', 'list{list}', string.rep('v', 1000)")));
    assert!(subscriber.hear().contains("list"));
    wait_until("the bucket is within its quota", || {
        let status = primary.status();
        status["store"]["applied"] == status["sequence"] && tenant(&primary, "stored_bytes") <= 4 << 20
    });
    let lengths: Vec<_> = (0..100).map(|list| redis.ask(&format!("LLEN list{list}"))).collect();
    let whole = lengths.iter().filter(|length| *length == "200").count();
    assert!(
        (14..=20).contains(&whole) && lengths.iter().all(|it| it == "200" || it == "0") && lengths[99] == "200",
        "{lengths:?}"
    );
    assert_eq!(count_filled(&mut primary.client(), "other", 300, &VALUE), 300);
    assert_same_records(&primary, &mirror);
    kill_and_check(&mut primary);
}

#[test]
fn limits_that_cannot_hold_are_refused_with_their_cause() {
    for (config, cause) in [
        ("disk = '100'", "must be 64M or more; is its unit missing?"),
        ("disk = '1G'\nbackend = 'null'", "the null store uses no disk"),
        ("disk = '1G'\njournal-size = '512M'", "more than a quarter of --disk"),
        ("when-disk-full = 'evict'", "needs a limit to evict at"),
        ("disk = '1G'\nwhen-disk-full = 'drop'", "refuse"),
        ("[[bucket]]\nname = 'b'\nwhen-disk-full = 'evict'", "the bucket \"b\" needs a limit"),
        ("[[bucket]]\nname = 'b'\ndisk = '10'", "must be 1M or more"),
    ] {
        let refusal = Daemon::builder().config(config).refused();
        assert!(refusal.contains(cause), "{config}: {refusal}");
    }
}
