//! One backup of a whole cluster, and restoring it into other shapes.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use nmdb_client::Level;
use nmdb_tests::cluster::Cluster;
use nmdb_tests::mirrors::{count_filled, fill, operate};
use nmdb_tests::redis::{Redis, Value};
use nmdb_tests::{Builder, Daemon, PATIENCE};

const ACCOUNTS: [&str; 6] = ["a", "b", "c", "d", "e", "f"];

fn forwarding() -> Builder {
    Daemon::builder().args(["--redis-forward", "127.0.0.1:0"])
}

fn redis(daemon: &Daemon) -> Redis {
    Redis::connect(daemon.address("redis-forward", "tcp"))
}

fn numbers(redis: &mut Redis, keys: &[&str]) -> Vec<i64> {
    let number = |value: &Value| value.to_string().parse().unwrap_or(0);
    redis.call(&[&["MGET"], keys].concat()).list().iter().map(number).collect()
}

#[track_caller]
fn assert_is_one_cut(daemon: &Daemon) {
    let redis = &mut redis(daemon);
    assert_eq!(numbers(redis, &ACCOUNTS).iter().sum::<i64>(), 0);
    let [earlier, later] = numbers(redis, &["{a}step", "{b}step"])[..] else { unreachable!() };
    assert!(earlier > 0 && (later..=later + 1).contains(&earlier), "{earlier} was written before {later}");
    assert_eq!(count_filled(&mut daemon.client(), "ballast", 3000, b"kept"), 3000);
    assert_eq!(redis.ask_all(&["LLEN list", "LINDEX list 1234", "FCALL one 0"]), ["2000", "1235", "1"]);
}

#[test]
fn a_backup_under_transfers_and_slot_moves_is_one_cut_and_goes_into_any_shape() {
    let mut cluster = Cluster::with_nodes(2, forwarding);
    cluster.operate("create --mirrors 0");
    cluster.add(forwarding(), &[]);
    let (first, is_done, start) = (&cluster.nodes[0].daemon, AtomicBool::new(false), Instant::now());
    fill(&mut cluster.client(), "ballast", 3000, b"kept", Level::Async);
    redis(first).eval("for i = 1, 2000 do redis.call('RPUSH', 'list', i) end");
    redis(first).call(&["FUNCTION", "LOAD", "#!lua name=own\nredis.register_function('one', function() return 1 end)"]);
    redis(first).ask("MSET {a}step 1 {b}step 1");
    let files = ["during", "after", "dump.rdb"].map(|name| first.scratch(name).display().to_string());
    let goes_on = || !is_done.load(Ordering::Relaxed) && start.elapsed() < PATIENCE;
    std::thread::scope(|scope| {
        for node in &cluster.nodes[..2] {
            let mut redis = redis(&node.daemon);
            scope.spawn(move || {
                while goes_on() {
                    let [from, to] = fastrand::choose_multiple(ACCOUNTS, 2)[..] else { unreachable!() };
                    redis.ask_all(&["MULTI", &format!("DECR {from}"), &format!("INCR {to}"), "EXEC"]);
                }
            });
        }
        let mut redis = redis(first);
        scope.spawn(move || {
            for step in (2..).take_while(|_| goes_on()) {
                // A write that is refused during a hand-over is made again.
                ["a", "b"]
                    .iter()
                    .for_each(|tag| while redis.ask(&format!("SET {{{tag}}}step {step}")) != "OK" && goes_on() {});
            }
        });
        let mut rebalancing = nmdb_tests::Process::spawn(&mut cluster.cli("rebalance"));
        cluster.wait_for("the new partition is there", |status| status["partitions"][2].is_object());
        cluster.operate(&format!("backup {}", files[0]));
        assert!(rebalancing.wait().success());
        assert_eq!(cluster.operate(&format!("backup {}", files[1]))["partitions"], 3);
        operate(first, &["export", &files[2]]);
        is_done.store(true, Ordering::Relaxed);
    });

    for (command, file) in [("restore", &files[0]), ("import", &files[2])] {
        let server = forwarding().start();
        operate(&server, &[command, file]);
        assert_is_one_cut(&server);
    }
    let smaller = Cluster::with_nodes(2, forwarding);
    smaller.operate("create --mirrors 0");
    operate(&smaller.nodes[0].daemon, &["restore", &files[1]]);
    assert_is_one_cut(&smaller.nodes[1].daemon);
}

#[test]
fn a_backup_that_lacks_a_partition_fails_and_leaves_no_file() {
    let mut cluster = Cluster::with_nodes(2, Daemon::builder);
    cluster.operate("create --mirrors 0");
    cluster.nodes[1].daemon.kill();
    let file = cluster.nodes[0].daemon.scratch("backup");
    let output = cluster.cli(&format!("backup {} --timeout 1s", file.display())).output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(2) && said.contains(&cluster.nodes[1].address) && !file.exists(), "{said}");
}
