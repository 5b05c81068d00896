//! The near cache of the Rust client.

use std::time::Duration;

use nix::sys::signal::Signal;
use nmdb_client::{Client, Level, NearCache, Store};
use nmdb_tests::cluster::Cluster;
use nmdb_tests::redis::Redis;
use nmdb_tests::{Daemon, wait_until};

const HOUR: Duration = Duration::from_secs(3600);

fn keeping(mut client: Client, bytes_max: usize, staleness: Duration) -> Client {
    client.set_near_cache(Some(NearCache { bytes_max, staleness })).unwrap();
    client
}

fn read(client: &mut Client, key: &str) -> String {
    client.get(key).unwrap().map_or("nil".into(), |value| String::from_utf8(value).unwrap())
}

/// Reads until the near cache answers with this.
fn await_hit(client: &mut Client, key: &str, expected: &str) {
    wait_until(&format!("{key} is kept as {expected}"), || {
        let hits = client.near_counts().hits;
        read(client, key) == expected && client.near_counts().hits > hits
    });
}

#[test]
fn every_kind_of_change_reaches_the_cache_and_hits_reach_no_server() {
    let daemon = Daemon::builder().redis().password("secret").start();
    let (mut client, mut other) = (keeping(daemon.client(), 1 << 20, HOUR), Redis::connect(daemon.redis()));
    other.ask("AUTH secret");
    await_hit(&mut client, "k", "nil");
    let changes = [
        ("SET k 1", "1"),
        ("INCR k", "2"),
        ("RENAME k j", "nil"),
        ("MSET k 3 j 4", "3"),
        ("SWAPDB 0 1", "nil"),
        ("SET k 5", "5"),
        ("PEXPIRE k 50", "nil"),
        ("SET k 6", "6"),
        ("FLUSHALL", "nil"),
        ("SET k 7", "7"),
    ];
    for (command, expected) in changes {
        other.ask(command);
        await_hit(&mut client, "k", expected);
    }
    let reads = || daemon.status()["counters"]["cache_hits"].take();
    let before = reads();
    assert!((0..1000).all(|_| read(&mut client, "k") == "7"));
    assert_eq!((reads(), daemon.status()["near_caches"].take()), (before, 1.into()));

    other.ask_all(&["DEL k", "HSET k field 1"]);
    wait_until("a hash is refused as it is without the cache", || client.get("k").is_err());
    drop(client);
    wait_until("the server forgets it", || daemon.status()["near_caches"] == 0);
}

#[test]
fn a_client_reads_its_own_writes_at_once() {
    let daemon = Daemon::start();
    let mut client = keeping(daemon.client(), 1 << 20, HOUR);
    for round in (0..300).map(|round| round.to_string()) {
        match round.len() {
            1 => client.set("k", &round).unwrap(),
            2 => _ = client.store("k", &round, Store::default()).unwrap(),
            _ => {
                client.transact(Level::Async, |it| Ok(["first", "k"].map(|key| it.set(key, &round)))).map(drop).unwrap()
            }
        }
        assert_eq!([read(&mut client, "k"), read(&mut client, "k")], [&round[..]; 2]);
    }
    assert!(client.near_counts().hits > 0);
}

#[test]
fn it_keeps_to_its_size_and_reads_cold_and_large_values() {
    let mut daemon = Daemon::start();
    let mut writer = daemon.client();
    (0..500).for_each(|key| writer.set(key.to_string(), [b'x'; 1000]).unwrap());
    writer.set("large", vec![b'y'; 100_000]).unwrap();
    daemon.stop();
    daemon.restart();
    let mut client = keeping(daemon.client(), 50_000, HOUR);
    assert!((0..500).all(|key| read(&mut client, &key.to_string()).len() == 1000));
    assert_eq!(read(&mut client, "large").len(), 100_000);
    assert!((40_000..=50_000).contains(&client.near_counts().bytes));

    let mut over_udp = Client::connect(&daemon.endpoint("udp")).unwrap();
    let refusal = over_udp.set_near_cache(Some(NearCache { bytes_max: 1, staleness: HOUR })).unwrap_err();
    assert!(refusal.to_string().starts_with("a near cache needs a stream"), "{refusal}");
}

#[test]
fn nothing_is_served_once_the_server_is_silent_or_gone() {
    let mut daemon = Daemon::start();
    daemon.client().set("k", "1").unwrap();
    let staleness = Duration::from_millis(200);
    let [mut hasty, mut patient] = [staleness, HOUR].map(|bound| keeping(daemon.client(), 1 << 20, bound));
    [&mut hasty, &mut patient].into_iter().for_each(|client| await_hit(client, "k", "1"));
    daemon.signal(Signal::SIGSTOP);
    std::thread::sleep(staleness);
    hasty.set_timeout(staleness);
    assert!(hasty.get("k").is_err());
    daemon.kill();
    patient.set_timeout(staleness);
    assert!(patient.get("k").is_err());
}

#[test]
fn in_a_cluster_it_follows_a_switchover() {
    let cluster = Cluster::with_nodes(4, Daemon::builder);
    cluster.operate("create --mirrors 1");
    cluster.wait_until_whole(1);
    let (mut client, mut other) = (keeping(cluster.client(), 1 << 20, HOUR), cluster.client());
    for value in ["1", "2"] {
        other.transact(Level::Async, |it| Ok(["a", "b"].map(|key| it.set(key, value)))).unwrap();
        ["a", "b"].into_iter().for_each(|key| await_hit(&mut client, key, value));
        cluster.operate(&format!("switchover {}", cluster.nodes[cluster.primary(0)].address));
        cluster.wait_until_whole(1);
    }
}

#[test]
fn a_server_that_turns_passive_keeps_no_reader() {
    let daemon = Daemon::builder().arg("-p").start();
    daemon.signal(Signal::SIGUSR2);
    let mut client = keeping(daemon.client(), 1 << 20, HOUR);
    wait_until("it is active", || client.set("k", "1").is_ok());
    await_hit(&mut client, "k", "1");
    daemon.signal(Signal::SIGUSR2);
    wait_until("the read is refused", || client.get("k").is_err());
}
