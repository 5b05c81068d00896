//! Data that is many times the memory: reads of the store beside writes, its space, and moving to the other store.

use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};

use nmdb_client::Level;
use nmdb_tests::collections::{kill_and_check, repeat};
use nmdb_tests::mirrors::{count_filled, fill};
use nmdb_tests::redis::Redis;
use nmdb_tests::{Daemon, Process, artifact, run, wait_until, web};

const STORES: [&str; 2] = ["sled", "fjall"];

fn start(store: &str) -> Daemon {
    Daemon::builder().redis().metrics().args(["-b", store, "--memory", "4M"]).start()
}

fn figure(daemon: &Daemon, pointer: &str) -> u64 {
    daemon.status().pointer(pointer).and_then(|value| value.as_u64()).unwrap()
}

/// The folders in `/proc` of the threads that read the store.
fn readers(daemon: &Daemon) -> Vec<std::path::PathBuf> {
    let tasks = std::fs::read_dir(format!("/proc/{}/task", figure(daemon, "/pid"))).unwrap().flatten();
    tasks
        .map(|task| task.path())
        .filter(|it| std::fs::read(it.join("comm")).is_ok_and(|it| it == b"reader\n"))
        .collect()
}

/// Each key has one writer, whose values rise and are made of their own number. Some are long enough for sled's chunks.
#[test]
fn reads_of_the_store_never_show_a_torn_or_an_older_value_while_rounds_rewrite_it() {
    const KEYS: usize = 600;
    for store in STORES {
        let (daemon, is_done) = (start(store), AtomicBool::new(false));
        let value =
            |key: usize, turn: usize| format!("{turn:08}").repeat(if key.is_multiple_of(2) { 50 } else { 2500 });
        let mut writer = Redis::connect(daemon.redis());
        let mut write_all =
            |turn| (0..KEYS).for_each(|key| assert_eq!(writer.ask(&format!("SET {key} {}", value(key, turn))), "OK"));
        write_all(0);
        std::thread::scope(|scope| {
            for seed in 0..3 {
                let (mut redis, mut rng, is_done) =
                    (Redis::connect(daemon.redis()), fastrand::Rng::with_seed(seed), &is_done);
                scope.spawn(move || {
                    let mut seen = [0; KEYS];
                    while !is_done.load(Ordering::Relaxed) {
                        let keys = [(); 24].map(|()| rng.usize(..KEYS));
                        keys.iter().for_each(|key| redis.send_line(&format!("GET {key}")));
                        for key in keys {
                            let read = redis.hear();
                            let turn =
                                read.trim_matches('"')[..8].parse().unwrap_or_else(|_| panic!("{store}: {read}"));
                            assert!(
                                read.trim_matches('"') == value(key, turn) && turn >= seen[key],
                                "{store}: key {key}"
                            );
                            seen[key] = turn;
                        }
                    }
                });
            }
            let outcome = scope.spawn(|| (1..5).for_each(write_all)).join();
            is_done.store(true, Ordering::Relaxed);
            outcome.unwrap();
        });
        assert!(figure(&daemon, "/store/reads") > 100 && figure(&daemon, "/store/rounds") > 10);
        assert!(daemon.status()["store"]["damage"].is_null());
        assert!(readers(&daemon).len() > 1, "{store} is read by several threads");
        let metrics = web::get(&daemon, "/metrics").1;
        let reads = format!("\nnmdb_read_duration_seconds_count {}\n", figure(&daemon, "/store/reads"));
        assert!(metrics.contains(&reads) && metrics.contains("\nnmdb_disk_bytes "), "{metrics}");
    }
}

#[test]
fn the_space_comes_back_after_a_flush_deletions_and_expiry() {
    for (store, way) in
        [("fjall", "FLUSHDB"), ("fjall", "DEL"), ("fjall", "PEXPIRE"), ("sled", "FLUSHDB"), ("sled", "DEL")]
    {
        let (mut daemon, value) = (start(store), [b'v'; 100_000]);
        let mut redis = Redis::connect(daemon.redis());
        assert_eq!(redis.ask_all(&["SELECT 1", "SET kept 1", "SELECT 0"]), ["OK"; 3]);
        fill(&mut daemon.client(), "key", 400, &value, Level::Async);
        wait_until("the store has it all", || figure(&daemon, "/buckets/0/stored_bytes") > 40_000_000);
        wait_until("that shows on the disk", || figure(&daemon, "/store/disk_bytes") > 70_000_000);
        match way {
            "FLUSHDB" => assert_eq!(redis.ask(way), "OK"),
            "DEL" => (0..400).for_each(|key| assert_eq!(redis.ask(&format!("DEL key{key}")), "1")),
            _ => (0..400).for_each(|key| assert_eq!(redis.ask(&format!("PEXPIRE key{key} 3000")), "1")),
        }
        let store_megabytes = || {
            let mut du = Command::new("du");
            let output = du.args(["-sm", "--exclude=journal", "--exclude=reserve"]).arg(daemon.directory()).output();
            String::from_utf8(output.unwrap().stdout).unwrap().split('\t').next().unwrap().parse::<u64>().unwrap()
        };
        // sled moves to a new store while the last 4 MiB are still to be deleted.
        let most = if (store, way) == ("sled", "DEL") { 16 } else { 5 };
        wait_until(&format!("{store} has shrunk after {way}"), || store_megabytes() <= most);
        daemon.restart();
        assert_eq!(Redis::connect(daemon.redis()).ask_all(&["DBSIZE", "SELECT 1", "EXISTS kept"]), ["0", "OK", "1"]);
    }
}

#[test]
fn the_doctor_sends_an_outgrown_sled_to_fjall_and_a_conversion_keeps_all_also_after_kills() {
    let (mut daemon, value) = (start("sled"), [b'v'; 10_000]);
    let advice = |daemon: &Daemon| {
        String::from_utf8(daemon.cli().args(["doctor", "--", "-b", "null"]).output().unwrap().stdout).unwrap()
    };
    assert!(!advice(&daemon).contains("--convert-to"));
    fill(&mut daemon.client(), "key", 3000, &value, Level::Async);
    repeat(&mut Redis::connect(daemon.redis()), 5000, "'RPUSH', 'list', i");
    assert!(advice(&daemon).contains("nmdb --convert-to fjall"));
    let convert = |daemon: &Daemon, store: &str| {
        let mut command = Command::new(artifact("nmdb"));
        command.args(["--convert-to", store, "-d"]).arg(daemon.directory());
        command
    };
    let in_use = convert(&daemon, "fjall").output().unwrap();
    assert!(!in_use.status.success() && String::from_utf8_lossy(&in_use.stderr).contains("is in use"), "{in_use:?}");

    for (turn, store) in ["fjall", "sled"].into_iter().enumerate() {
        // The journal alone has this write.
        daemon.client().set_sync("last", turn.to_string()).unwrap();
        daemon.kill();
        let mut interrupted = Process::spawn(&mut convert(&daemon, store));
        interrupted.wait_for_output("copied ");
        interrupted.kill();
        let report = run(&mut convert(&daemon, store));
        assert!(report.contains(&format!("`-b {store}`")) || report.contains("already"), "{report}");
        daemon.set_flag("-b", Some(store));
        daemon.restart();
        assert_eq!(count_filled(&mut daemon.client(), "key", 3000, &value), 3000);
        let replies = Redis::connect(daemon.redis()).ask_all(&["DBSIZE", "LLEN list", "INCRBY last 0"]);
        assert_eq!(replies, ["3002", "5000", &turn.to_string()]);
        assert_eq!(advice(&daemon).contains("--convert-to"), store == "sled");
    }
    kill_and_check(&mut daemon);
}

#[test]
fn a_set_loads_nothing_and_a_miss_on_fjall_seldom_reads_the_disk() {
    const KEYS: usize = 2000;
    for store in STORES {
        let mut daemon = start(store);
        fill(&mut daemon.client(), "key", KEYS, &[b'v'; 5000], Level::Async);
        daemon.stop();
        daemon.restart();
        let mut redis = Redis::connect(daemon.redis());
        let read_by = |task: &std::path::PathBuf| -> usize {
            std::fs::read_to_string(task.join("io")).unwrap().split_whitespace().nth(1).unwrap().parse().unwrap()
        };
        let read_bytes = || readers(&daemon).iter().map(read_by).sum::<usize>();
        (0..KEYS).for_each(|key| assert_eq!(redis.ask(&format!("EXISTS absent{key}")), "0"));
        assert!(store == "sled" || (1..KEYS * 5000 / 10).contains(&read_bytes()), "{} bytes were read", read_bytes());
        let loads = figure(&daemon, "/counters/loads");
        assert!(loads > 0);
        (0..KEYS).step_by(10).for_each(|key| assert_eq!(redis.ask(&format!("SET key{key} new")), "OK"));
        assert_eq!(figure(&daemon, "/counters/loads"), loads, "{store}");
    }
}
