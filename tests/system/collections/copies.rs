//! Collections travel whole: in backups, imports and slot moves, and compressed.

use std::time::Duration;

use nmdb_tests::cluster::Cluster;
use nmdb_tests::collections::{Window, kill_and_check};
use nmdb_tests::mirrors::operate;
use nmdb_tests::peers::Peer;
use nmdb_tests::redis::Redis;
use nmdb_tests::{Daemon, wait_for_within, wait_until};
use serde_json::json;

use super::{repeat, small};

#[test]
fn a_backup_under_load_restores_one_moment_beside_other_collections() {
    for durability in ["async", "cache"] {
        let builder = || Daemon::builder().redis().args(["--durability", durability]);
        let (source, mut target) = (builder().start(), builder().start());
        let (window, other, file) = (Window::new("a", 3000), Window::new("b", 300), source.scratch("backup"));
        let file = file.to_str().unwrap();
        let least =
            window.write_while(source.redis(), 3200, || (window.acknowledged(), operate(&source, &["backup", file])).0);
        assert!(std::fs::read(file).unwrap().starts_with(b"nmdb backup format 2\n"));
        other.write_up_to(target.redis(), 400);
        (0..2).for_each(|_| assert_eq!(operate(&target, &["restore", file])["keys"], 6));
        window.assert_whole(&mut Redis::connect(target.redis()), least);
        other.assert_whole(&mut Redis::connect(target.redis()), 400);
        wait_until("what the first restore brought is reclaimed", || super::reclaimed(&target) > 500);
        kill_and_check(&mut target);
    }
}

#[test]
fn an_import_brings_every_kind_with_its_groups_and_expiries() {
    let (valkey, mut daemon, window) = (Peer::valkey(), small().start(), Window::new("a", 2000));
    window.write_up_to(valkey.address, 2100);
    let mut source = Redis::connect(valkey.address);
    let setup = [
        "XGROUP CREATE {a}stream workers 0",
        "XREADGROUP GROUP workers ann COUNT 300 STREAMS {a}stream >",
        "XCLAIM {a}stream workers bob 0 200-0 201-0",
        "XDEL {a}stream 99999-0",
        "HPEXPIREAT {a}hash 4100000000000 FIELDS 1 2001:",
        "ZADD few -inf low 0.1 middle",
        "EXPIREAT few 4100000000",
        "XGROUP CREATE empty idle $ MKSTREAM",
    ];
    setup.iter().for_each(|line| assert!(!source.ask(line).starts_with('-'), "{line}"));
    assert_eq!(
        operate(&daemon, &["import", &format!("redis://{}", valkey.address)]),
        json!({ "keys": 8, "skipped": 0 })
    );
    let mut target = Redis::connect(daemon.redis());
    window.assert_whole(&mut target, 2100);
    for line in
        ["XPENDING {a}stream workers", "XINFO GROUPS {a}stream", "XINFO GROUPS empty", "ZRANGE few 0 -1 WITHSCORES"]
    {
        assert_eq!(target.ask(line), source.ask(line));
    }
    assert_eq!(target.ask("HPEXPIRETIME {a}hash FIELDS 1 2001:"), "[4100000000000]");
    assert!(target.ask("EXPIRETIME few").parse::<u64>().unwrap().abs_diff(4_100_000_000) < 60);
    kill_and_check(&mut daemon);
}

/// The report on a copy of a running daemon's directory.
fn check_copy(daemon: &mut Daemon, copy: &std::path::Path) -> String {
    let _ = std::fs::remove_dir_all(copy);
    daemon.process().freeze();
    nmdb_tests::run(std::process::Command::new("cp").arg("-a").arg(daemon.directory()).arg(copy));
    daemon.process().signal(nix::sys::signal::Signal::SIGCONT);
    let output = nmdb_tests::tool("nmdb").args(["--check-data", "-d"]).arg(copy).output().unwrap();
    String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned()
}

fn forwarding() -> nmdb_tests::Builder {
    Daemon::builder().args(["--redis-forward", "127.0.0.1:0"])
}

#[test]
fn slots_move_with_their_collections_under_load_and_after_a_kill() {
    let mut cluster = Cluster::with_nodes(1, forwarding);
    cluster.operate("create --mirrors 0");
    let windows = ["a", "b", "c", "d", "e", "f"].map(|tag| Window::new(tag, 600));
    let server = cluster.nodes[0].daemon.address("redis-forward", "tcp");
    windows.iter().for_each(|window| window.write_up_to(server, 700));
    cluster.add(forwarding(), &[]);
    let under_load = |work: &mut dyn FnMut()| {
        windows[0]
            .write_while(server, 1, || windows[1].write_while(server, 1, || windows[2].write_while(server, 1, work)));
    };
    under_load(&mut || {
        let mut first = cluster.cli("rebalance").stdout(std::process::Stdio::null()).spawn().unwrap();
        wait_until("records arrive", || cluster.nodes[1].daemon.status()["keys"] != 0);
        cluster.nodes[1].daemon.kill();
        cluster.nodes[1].daemon.restart();
        first.wait().unwrap();
        cluster.wait_until_whole(0);
        cluster.operate("rebalance");
    });
    windows.iter().for_each(|window| window.assert_whole(&mut Redis::connect(server), window.acknowledged()));
    let keys = |cluster: &Cluster| [0, 1].map(|index| cluster.nodes[index].daemon.status()["keys"].as_u64().unwrap());
    wait_until("the moved keys are gone from their source", || keys(&cluster).iter().sum::<u64>() == 36);
    assert!(keys(&cluster).iter().all(|&keys| keys > 0));
    for node in &mut cluster.nodes {
        let copy = node.daemon.scratch("copy");
        wait_until("no page is left over", || {
            check_copy(&mut node.daemon, &copy).contains(" 0 more to be reclaimed, 0 faults")
        });
        kill_and_check(&mut node.daemon);
    }
}

#[test]
fn pages_are_compressed_and_still_take_changes() {
    let (mut daemon, window) = (Daemon::builder().redis().arg("--compress").start(), Window::new("a", 500));
    let mut redis = Redis::connect(daemon.redis());
    let job = r#"'{"class":"WelcomeMailer","queue":"default","retry":true,"args":[' .. i .. '],"locale":"en-GB"}'"#;
    repeat(&mut redis, 40_000, &format!("'RPUSH', 'jobs', {job}"));
    window.write_up_to(daemon.redis(), 600);
    let cache_bytes = || daemon.status()["memory"]["cache_bytes"].as_u64().unwrap();
    wait_for_within(Duration::from_secs(180), "the pages are compressed", || (cache_bytes() < 2_000_000).then_some(()));
    window.write_up_to(daemon.redis(), 1200);
    assert!(redis.ask("LINDEX jobs 29999").contains("[30000]"));
    kill_and_check(&mut daemon);
    daemon.restart();
    window.assert_whole(&mut Redis::connect(daemon.redis()), 1200);
}
