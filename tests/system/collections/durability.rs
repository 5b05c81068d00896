//! Kills, power cuts and failovers leave every collection whole, with all that was acknowledged.

use nmdb_tests::collections::{Window, kill_and_check};
use nmdb_tests::mirrors::{assert_same_records, await_mirrors, mirror_of, operate};
use nmdb_tests::redis::Redis;
use nmdb_tests::{Daemon, Disk, seeds, wait_until};

use super::small;

#[test]
fn kills_under_load_lose_no_page() {
    for (seed, store) in seeds(2).zip(["sled", "fjall"]) {
        let (mut daemon, window) = (small().args(["-b", store]).start(), Window::new("a", 1500));
        let mut random = fastrand::Rng::with_seed(seed);
        for _ in 0..3 {
            window.write_while(daemon.redis(), random.u64(500..1500), || daemon.kill());
            assert!(kill_and_check(&mut daemon).starts_with("5 collections"));
            daemon.restart();
            window.assert_whole(&mut Redis::connect(daemon.redis()), window.acknowledged());
        }
    }
}

#[test]
fn power_cuts_under_load_lose_no_page() {
    ["sled", "fjall"].into_iter().for_each(cut_the_power_twice);
}

fn cut_the_power_twice(store: &str) {
    let Some(mut disk) = Disk::new(256) else { return };
    let start =
        |disk: &Disk| small().args(["-b", store, "--durability", "sync"]).directory(disk.path("database")).start();
    let (mut daemon, window) = (start(&disk), Window::new("a", 1000));
    for _ in 0..2 {
        let survivor = window.write_while(daemon.redis(), 1200, || {
            daemon.process().freeze();
            let survivor = disk.after_power_cut();
            daemon.kill();
            survivor
        });
        (daemon, disk) = (start(&survivor), survivor);
        window.assert_whole(&mut Redis::connect(daemon.redis()), window.acknowledged());
    }
    kill_and_check(&mut daemon);
}

#[test]
fn a_mirror_that_was_copied_under_load_takes_over_whole() {
    for durability in ["async", "cache"] {
        let flags = [
            "--durability",
            durability,
            "--journal-size",
            "4M",
            "--memory",
            if durability == "cache" { "64M" } else { "8M" },
        ];
        let (mut primary, window) = (Daemon::builder().redis().args(flags).start(), Window::new("a", 2000));
        let mut mirror = window.write_while(primary.redis(), 2500, || {
            let mirror = mirror_of(&primary).redis().args(flags).start();
            wait_until("the mirror is in sync", || primary.status()["mirrors_in_sync"] == 1);
            mirror
        });
        window.write_up_to(primary.redis(), window.acknowledged() + 300);
        await_mirrors(&primary, 1);
        assert_same_records(&primary, &mirror);
        let least = window.acknowledged();
        window.write_while(primary.redis(), 200, || primary.kill());
        operate(&mirror, &["promote", "--force"]);
        window.assert_whole(&mut Redis::connect(mirror.redis()), least);
        window.write_up_to(mirror.redis(), window.acknowledged() + 100);
        window.assert_whole(&mut Redis::connect(mirror.redis()), window.acknowledged());
        kill_and_check(&mut mirror);
    }
}

#[test]
fn a_mirror_with_a_cold_cache_reads_whole_collections_while_they_are_patched() {
    let (primary, window) = (small().start(), Window::new("a", 1000));
    let mirror = mirror_of(&primary).redis().args(["-c", "1"]).start();
    let mut reader = Redis::connect(mirror.redis());
    assert_eq!(reader.ask("READONLY"), "OK");
    let script = "local set = redis.call('SMEMBERS', '{a}set') \
                  for _, member in ipairs(redis.call('ZRANGE', '{a}zset', 0, -1)) do set[#set] = nil end return #set";
    window.write_while(primary.redis(), 1200, || (0..10).for_each(|_| assert_eq!(reader.eval(script), "0")));
    await_mirrors(&primary, 1);
    window.assert_whole(&mut reader, window.acknowledged());
}
