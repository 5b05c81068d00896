//! Blocking, messages and users across the nodes of a cluster.

use nmdb_tests::cluster::Cluster;
use nmdb_tests::redis::Redis;
use nmdb_tests::{Builder, Daemon, wait_until};

fn both_listeners() -> Builder {
    Daemon::builder().redis().args(["--redis-forward", "127.0.0.1:0", "--write-timeout", "1s"])
}

fn unaware(daemon: &Daemon) -> Redis {
    Redis::connect(daemon.address("redis-forward", "tcp"))
}

/// `b` is in slot 3300 and so in partition 0; `a` is in slot 15495.
#[test]
fn a_command_blocks_through_another_node_and_runs_there_as_its_user() {
    let cluster = Cluster::with_nodes(2, both_listeners);
    cluster.operate("create --mirrors 0");
    let (near, far) = (&cluster.nodes[cluster.primary(0)].daemon, &cluster.nodes[cluster.primary(1)].daemon);
    let (mut redis, mut owner) = (unaware(near), Redis::connect(far.redis()));
    assert_eq!(redis.ask_all(&["BLPOP a 0.01", "XGROUP CREATE {a}s g $ MKSTREAM"]), ["nil", "OK"]);

    let (leaver, mut waiter) = (redis.block_another("BLPOP {a}left 0"), redis.block_another("BLPOP a 0"));
    let mut reader = redis.block_another("XREADGROUP GROUP g ann BLOCK 0 STREAMS {a}s >");
    drop(leaver);
    wait_until("the owner has forgotten the one that left", || owner.info("total_blocking_keys") == "2");
    // Longer than any other request may take.
    std::thread::sleep(std::time::Duration::from_millis(2200));
    assert_eq!(
        redis.ask_all(&["RPUSH {a}left x", "RPUSH a y", "XADD {a}s 1 f v", "LLEN {a}left"]),
        ["1", "1", "1-0", "1"]
    );
    assert_eq!([waiter.hear(), reader.hear()], ["[a y]", "[[{a}s [[1-0 [f v]]]]]"]);

    let id = waiter.ask("CLIENT ID");
    waiter.send_line("BLPOP a 0");
    redis.await_blocked(1);
    assert_eq!(redis.ask(&format!("CLIENT UNBLOCK {id} ERROR")), "1");
    assert!(waiter.hear().starts_with("-UNBLOCKED"));

    assert_eq!(redis.ask_all(&["ACL SETUSER app on >pw ~a +@all", "AUTH app pw"]), ["OK", "OK"]);
    assert_eq!(redis.eval("return redis.call('llen', 'a')"), "0");
    assert!(redis.eval("return redis.call('llen', '{a}left')").contains("ACL failure in script"));
    assert!(redis.ask("CLIENT TRACKING ON").contains("--redis-forward"));
}

#[test]
fn a_message_reaches_every_node_and_a_notification_those_who_see_its_key() {
    let cluster = Cluster::with_nodes(4, both_listeners);
    cluster.operate("create --mirrors 1");
    cluster.wait_until_whole(1);
    let (near, far) = (&cluster.nodes[cluster.primary(0)].daemon, &cluster.nodes[cluster.primary(1)].daemon);
    let mut all: Vec<_> = cluster.nodes.iter().map(|node| Redis::connect(node.daemon.redis())).collect();
    all.iter_mut().for_each(|subscriber| _ = subscriber.ask("SUBSCRIBE news"));
    let mut redis = unaware(near);
    assert_eq!(redis.ask_all(&["MULTI", "PUBLISH news once", "SET a 1", "EXEC", "PUBLISH news twice"])[3], "[1 OK]");
    for subscriber in &mut all {
        let heard = std::collections::BTreeSet::from([subscriber.hear(), subscriber.hear()]);
        assert!(heard.iter().eq(["[message news once]", "[message news twice]"]), "{heard:?}");
    }

    let (mut aware, mut plain) = (Redis::connect(near.redis()), unaware(near));
    assert_eq!(aware.ask("SSUBSCRIBE a"), format!("-MOVED 15495 {}", far.redis()));
    plain.ask("SSUBSCRIBE a");
    assert_eq!(Redis::connect(far.redis()).ask("SPUBLISH a sharded"), "0");
    assert_eq!(plain.hear(), "[smessage a sharded]");

    assert_eq!(redis.ask("CONFIG SET notify-keyspace-events E$"), "OK");
    wait_until("the other node has the setting", || {
        unaware(far).ask("CONFIG GET notify-keyspace-events").contains("$E")
    });
    [&mut aware, &mut plain].into_iter().for_each(|it| _ = it.ask("SUBSCRIBE __keyevent@0__:set"));
    redis.ask("SET a 2");
    assert_eq!(plain.hear(), "[message __keyevent@0__:set a]");
    redis.ask("SET b 2");
    assert_eq!([plain.hear(), aware.hear()], ["[message __keyevent@0__:set b]"; 2]);
    let primary = format!("[127.0.0.1 {}]", near.address("redis-forward", "tcp").port());
    assert_eq!(redis.ask("SENTINEL GET-MASTER-ADDR-BY-NAME mymaster"), primary);
}

#[test]
fn those_who_wait_on_a_slot_are_told_when_it_moves() {
    let cluster = Cluster::with_nodes(2, both_listeners);
    cluster.operate("create --mirrors 0");
    let (near, far) = (&cluster.nodes[cluster.primary(0)].daemon, &cluster.nodes[cluster.primary(1)].daemon);
    let (mut subscriber, mut redis) = (Redis::connect(far.redis()), unaware(near));
    subscriber.ask("SSUBSCRIBE a");
    let (mut aware, mut forwarded) =
        (Redis::connect(far.redis()).block_another("BLPOP a 0"), redis.block_another("BLPOP a 0"));
    cluster.operate(&format!("drain {}", far.endpoint("tcp")));
    assert_eq!(aware.hear(), format!("-MOVED 15495 {}", near.redis()));
    assert_eq!(subscriber.hear(), "[sunsubscribe a 0]");
    assert_eq!([redis.ask("RPUSH a job"), forwarded.hear()], ["1", "[a job]"]);
}
