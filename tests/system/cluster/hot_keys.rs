//! Copies of hot keys. Of two partitions, the first has `b` and forwards `a` to the second.

use std::io::{Read, Write};
use std::net::TcpStream;

use nix::sys::signal::Signal;
use nmdb_tests::cluster::{Cluster, unaware_client};
use nmdb_tests::redis::Redis;
use nmdb_tests::{Builder, Daemon, wait_until};

fn forwarding() -> Builder {
    Daemon::builder().memcached().args(["--redis-forward", "127.0.0.1:0"])
}

fn create(builder: fn() -> Builder) -> (Cluster, [usize; 2], [Redis; 2]) {
    let cluster = Cluster::with_nodes(2, builder);
    cluster.operate("create --mirrors 0");
    let nodes = [0, 1].map(|partition| cluster.primary(partition));
    let clients = nodes.map(|node| Redis::connect(cluster.nodes[node].daemon.address("redis-forward", "tcp")));
    (cluster, nodes, clients)
}

fn count(daemon: &Daemon, counter: &str) -> u64 {
    daemon.status()["counters"][counter].as_u64().unwrap()
}

/// Reads `a` until a copy answers. Every read gives what is expected.
fn heat(forwarder: &Daemon, reader: &mut Redis, expected: &str) {
    let before = count(forwarder, "copy_hits");
    wait_until("a copy answers", || {
        assert_eq!(reader.ask_all(&["GET a"; 100]), [expected; 100]);
        count(forwarder, "copy_hits") > before
    });
}

#[test]
fn a_copy_answers_every_protocol_and_no_write_leaves_it_behind() {
    let (cluster, nodes, [mut reader, mut writer]) = create(forwarding);
    let [forwarder, owner] = nodes.map(|node| &cluster.nodes[node].daemon);
    let writes = [
        ("SET a 1", "1"),
        ("INCR a", "2"),
        ("MSET a 3 b 3", "3"),
        ("RENAME a b", "nil"),
        ("RENAME b a", "3"),
        ("PEXPIREAT a 1", "nil"),
        ("SET a 4", "4"),
        ("FLUSHALL", "nil"),
        ("SET a 5 EX 1000", "5"),
    ];
    heat(forwarder, &mut reader, "nil");
    for (write, expected) in writes {
        assert!(!writer.ask(write).starts_with('-'));
        heat(forwarder, &mut reader, expected);
    }
    assert!(count(owner, "copies_recalled") > 0);

    let fetched = unaware_client(&forwarder.tcp().to_string()).unwrap().fetch("a").unwrap().unwrap();
    assert_eq!(fetched.version, owner.client().fetch("a").unwrap().unwrap().version);
    let (mut memcached, mut reply) = (TcpStream::connect(forwarder.memcached()).unwrap(), [0; 21]);
    memcached.write_all(b"get a\r\n").and_then(|()| memcached.read_exact(&mut reply)).unwrap();
    assert_eq!(&reply, b"VALUE a 0 1\r\n5\r\nEND\r\n");

    // A read does not overtake its own connection's write.
    heat(forwarder, &mut reader, "5");
    assert_eq!(reader.ask_all(&["GET a", "SET a 6", "GET a"]), ["5", "OK", "6"]);
}

#[test]
fn a_stopped_borrower_holds_a_write_up_only_for_its_lease() {
    let (cluster, nodes, [mut reader, mut writer]) = create(forwarding);
    let forwarder = &cluster.nodes[nodes[0]].daemon;
    heat(forwarder, &mut reader, "nil");
    forwarder.signal(Signal::SIGSTOP);
    assert_eq!(writer.ask("SET a 1"), "OK");
    forwarder.signal(Signal::SIGCONT);
    assert_eq!(reader.ask("GET a"), "1");
}

#[test]
fn what_can_change_without_a_write_is_not_copied() {
    let (cluster, nodes, [mut reader, mut writer]) = create(forwarding);
    let [forwarder, owner] = nodes.map(|node| &cluster.nodes[node].daemon);
    owner.client().cache_set("{a}evictable", "1").unwrap();
    writer.call(&["SET", "{a}large", &"x".repeat(20_000)]);
    writer.ask("HSET {a}hash field 1");
    wait_until("the plain key is copied", || {
        ["GET {a}evictable", "GET {a}large", "GET {a}hash", "GET a"]
            .iter()
            .for_each(|&read| _ = reader.ask_all(&[read; 50]));
        count(forwarder, "copy_hits") > 1000
    });
    assert!(owner.status()["cluster"]["hot_keys"]["lent"].as_u64() <= Some(1));
}

#[test]
fn a_lent_key_keeps_no_deleted_collection_of_its_slot_on_the_disk() {
    let (cluster, nodes, [mut reader, mut writer]) = create(forwarding);
    let [forwarder, owner] = nodes.map(|node| &cluster.nodes[node].daemon);
    (0..20).for_each(|_| _ = writer.call(&["RPUSH", "{a}list", &"x".repeat(1000)]));
    heat(forwarder, &mut reader, "nil");
    assert_eq!(writer.ask("DEL {a}list"), "1");
    wait_until("its pages are reclaimed", || {
        reader.ask_all(&["GET a"; 500]);
        count(owner, "pages_reclaimed") > 0 && owner.status()["cluster"]["hot_keys"]["lent"] == 1
    });
}

#[test]
fn a_new_primary_takes_no_write_while_its_forerunner_s_copies_answer() {
    let cluster = Cluster::with_nodes(4, forwarding);
    cluster.operate("create --mirrors 1");
    let forwarder = &cluster.nodes[cluster.primary(0)].daemon;
    let (mut reader, mut writer) = (Redis::connect(forwarder.address("redis-forward", "tcp")), cluster.client());
    writer.set("a", "0").unwrap();
    heat(forwarder, &mut reader, "0");
    std::thread::scope(|scope| {
        let owner = &cluster.nodes[cluster.primary(1)];
        let epoch = owner.daemon.status()["epoch"].take();
        let mut switchover = cluster.cli(&format!("switchover {}", owner.address));
        let switched = scope.spawn(move || nmdb_tests::run(&mut switchover));
        let mirrors: Vec<_> = cluster.nodes.iter().filter(|node| node.address != owner.address).collect();
        wait_until("another node leads", || {
            reader.ask_all(&["GET a"; 20]);
            mirrors.iter().any(|node| node.daemon.status()["epoch"].as_u64() > epoch.as_u64())
        });
        writer.set("a", "1").unwrap();
        assert_eq!(reader.ask("GET a"), "1");
        switched.join().unwrap();
    });
}
