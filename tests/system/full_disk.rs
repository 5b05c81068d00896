//! Deleting works on a full disk, and makes room.

use std::fs::File;
use std::io::Write;
use std::time::Duration;

use nmdb_client::Level;
use nmdb_tests::cluster::Cluster;
use nmdb_tests::mirrors::{assert_same_records, await_mirrors, count_filled, fill, mirror_of};
use nmdb_tests::redis::Redis;
use nmdb_tests::{Builder, Daemon, Disk, wait_until};

const VALUE_BYTES: usize = 20_000;

fn on(disk: &Disk, builder: Builder) -> Builder {
    builder.redis().args(["--memory", "32M", "--journal-size", "16M"]).directory(disk.path("database"))
}

fn start(disk: &Disk, store: &str) -> Daemon {
    on(disk, Daemon::builder()).args(["-b", store]).start()
}

/// Once the store has everything, another program takes all that is free.
fn take_last_block(disk: &Disk, daemon: &Daemon) {
    wait_until("the store has all writes", || daemon.status()["store"]["applied"] == daemon.status()["sequence"]);
    let mut ballast = File::options().append(true).create(true).open(disk.path("ballast")).unwrap();
    while ballast.write_all(&[0; 64 << 10]).is_ok() {}
    wait_until("the disk counts as full", || daemon.status()["journal"]["failure"].is_string());
}

/// Sets `PREFIX0`, `PREFIX1` and so on until the disk is full and stays so, and returns how many it set.
fn fill_up(daemon: &Daemon, prefix: &str) -> usize {
    let (mut client, mut count, mut refused_at) = (daemon.client(), 0, None);
    loop {
        match client.set(format!("{prefix}{count}"), [b'v'; VALUE_BYTES]) {
            Ok(()) => count += 1,
            Err(error) if !error.to_string().contains("space") => panic!("{error}"),
            Err(_) if refused_at.replace(count) == Some(count) => return count,
            // A round that ends gives back some of the journal.
            Err(_) => std::thread::sleep(Duration::from_secs(1)),
        }
    }
}

fn delete(daemon: &Daemon, prefix: &str, numbers: impl Iterator<Item = usize>) {
    let mut redis = Redis::connect(daemon.redis());
    numbers.for_each(|number| assert_eq!(redis.ask(&format!("DEL {prefix}{number}")), "1"));
}

fn await_room(daemon: &Daemon) {
    wait_until("writes are taken", || daemon.client().set_sync("later", [b'v'; VALUE_BYTES]).is_ok());
}

#[test]
fn a_flush_or_deletions_make_room_on_a_disk_that_the_database_has_filled() {
    for store in ["sled", "fjall"] {
        let Some(disk) = Disk::new(96) else { return };
        let mut daemon = start(&disk, store);
        let other_database = |daemon: &Daemon, command| {
            let mut redis = Redis::connect(daemon.redis());
            assert_eq!(redis.ask("SELECT 1"), "OK");
            redis.ask(command)
        };
        assert_eq!(other_database(&daemon, "INCR kept"), "1");
        let first = fill_up(&daemon, "first");
        daemon.restart();
        assert_eq!(Redis::connect(daemon.redis()).ask("FLUSHDB"), "OK");
        wait_until("the flushed records are gone", || {
            let status = daemon.status();
            status["store"]["bytes"].as_u64() < Some(100) && status["store"]["applied"] == status["sequence"]
        });
        await_room(&daemon);
        let second = fill_up(&daemon, "second");
        assert!(first > 500 && second > first / 2, "{store}: {first}, and then {second}");

        delete(&daemon, "second", (0..second).step_by(2));
        await_room(&daemon);
        daemon.restart();
        let mut client = daemon.client();
        for number in 0..second {
            let expected = (number % 2 == 1).then(|| vec![b'v'; VALUE_BYTES]);
            assert!(client.get(format!("second{number}")).unwrap() == expected, "{store}: key {number}");
        }
        assert_eq!(daemon.status()["keys"], second / 2 + 2);
        assert_eq!(other_database(&daemon, "EXISTS kept"), "1");
        await_room(&daemon);
    }
}

#[test]
fn deletions_make_room_on_a_disk_that_another_program_has_filled_to_the_last_block() {
    for store in ["sled", "fjall"] {
        let Some(disk) = Disk::new(160) else { return };
        let mut daemon = start(&disk, store);
        let mut client = daemon.client();
        (0..200).for_each(|number| client.set(format!("key{number}"), [b'v'; VALUE_BYTES]).unwrap());
        take_last_block(&disk, &daemon);
        assert!(client.set("probe", "v").is_err());

        delete(&daemon, "key", 10..200);
        await_room(&daemon);
        daemon.restart();
        assert_eq!(client.keys("key*").count(), 10);
        take_last_block(&disk, &daemon);
        assert_eq!(Redis::connect(daemon.redis()).ask("FLUSHALL"), "OK");
        daemon.restart();
        assert_eq!(daemon.status()["keys"], 0);
    }
}

#[test]
fn a_mirror_on_a_full_disk_acknowledges_deletions() {
    let Some(disks) = Disk::new(96).zip(Disk::new(96)) else { return };
    let primary = on(&disks.0, Daemon::builder()).args(["--min-mirrors", "1"]).start();
    let mirror = on(&disks.1, mirror_of(&primary)).start();
    await_mirrors(&primary, 1);
    fill(&mut primary.client(), "key", 200, &[b'v'; VALUE_BYTES], Level::Sync);
    take_last_block(&disks.0, &primary);
    take_last_block(&disks.1, &mirror);
    delete(&primary, "key", 10..200);
    await_room(&primary);
    assert_same_records(&primary, &mirror);
}

#[test]
fn a_partition_goes_on_without_a_primary_or_a_mirror_whose_disk_is_full() {
    let Some(disks) = Disk::new(96).zip(Disk::new(96)).map(<[Disk; 2]>::from) else { return };
    let mut cluster = Cluster::with_nodes(0, Daemon::builder);
    disks.iter().for_each(|disk| cluster.add(on(disk, Daemon::builder()), &[]));
    cluster.operate("create --mirrors 1 --forecast off");
    cluster.wait_until_whole(1);
    let (full, mut client, value) = (cluster.primary(0), cluster.client(), [b'v'; VALUE_BYTES]);
    fill(&mut client, "before", 50, &value, Level::Sync);
    for (role, event) in [("primary", "is the primary in epoch 2"), ("mirror", "cannot write to its disk")] {
        take_last_block(&disks[full], &cluster.nodes[full].daemon);
        let status = cluster.wait_until_whole(0);
        assert_eq!(cluster.primary(0), 1 - full);
        assert!(status["problems"].to_string().contains("has a full or failing disk"), "{status}");
        let events = cluster.operate("events -n 1").to_string();
        assert!(events.contains(event), "{events}");
        fill(&mut client, role, 50, &value, Level::Sync);
        std::fs::remove_file(disks[full].path("ballast")).unwrap();
        cluster.wait_until_whole(1);
    }
    cluster.nodes[1 - full].daemon.kill();
    for prefix in ["before", "primary", "mirror"] {
        assert_eq!(count_filled(&mut client, prefix, 50, &value), 50);
    }
}

#[test]
fn a_node_on_a_full_disk_gives_slots_away_and_so_makes_room() {
    let Some(disk) = Disk::new(96) else { return };
    let mut cluster = Cluster::with_nodes(1, || on(&disk, Daemon::builder()));
    cluster.operate("create --mirrors 0 --forecast off");
    let value = [b'v'; VALUE_BYTES];
    fill(&mut cluster.client(), "key", 200, &value, Level::Sync);
    take_last_block(&disk, &cluster.nodes[0].daemon);
    cluster.add(Daemon::builder(), &[]);
    cluster.operate("rebalance");
    let full = &cluster.nodes[0].daemon;
    wait_until("it has deleted what it gave away", || full.status()["keys"].as_u64() < Some(150));
    wait_until("it takes writes", || full.status()["journal"]["failure"].is_null());
    assert_eq!(count_filled(&mut cluster.client(), "key", 200, &value), 200);
}
