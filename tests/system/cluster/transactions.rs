//! Commands whose keys are in several partitions. Of two, the first has `b` and `c`, and the second `a` and `d`.

use std::net::SocketAddr;

use nix::sys::signal::Signal;
use nmdb_client::{Level, RefusalKind};
use nmdb_tests::cluster::Cluster;
use nmdb_tests::redis::{Redis, Value};
use nmdb_tests::{Builder, Daemon, wait_until};

fn forwarding() -> Builder {
    Daemon::builder().args(["--redis-forward", "127.0.0.1:0"])
}

/// With the primaries' listeners, by partition.
fn create(partitions: usize, builder: fn() -> Builder) -> (Cluster, Vec<SocketAddr>) {
    let cluster = Cluster::with_nodes(partitions, builder);
    cluster.operate("create --mirrors 0");
    let address = |partition| cluster.nodes[cluster.primary(partition)].daemon.address("redis-forward", "tcp");
    let addresses = (0..partitions).map(address).collect();
    (cluster, addresses)
}

fn transactions(daemon: &Daemon) -> serde_json::Value {
    daemon.status()["cluster"]["transactions"].take()
}

#[test]
fn watch_blocking_and_refusals_work_across_partitions() {
    let (cluster, at) = create(2, forwarding);
    let (mut one, mut other) = (Redis::connect(at[0]), Redis::connect(at[1]));
    assert_eq!(
        one.ask_all(&["MSET a 1 b 2", "WATCH a b", "MULTI", "INCR a", "EXEC"]),
        ["OK", "OK", "OK", "QUEUED", "[2]"]
    );
    assert_eq!((one.ask("WATCH a"), other.ask("INCR a")), ("OK".into(), "3".into()));
    assert_eq!(one.ask_all(&["MULTI", "INCR b", "EXEC", "GET b"]), ["OK", "QUEUED", "nil", "2"]);
    let selecting = ["MULTI", "GET a", "SELECT 1", "SET a 7", "EXEC", "GET a", "SELECT 0"];
    assert_eq!(one.ask_all(&selecting)[4..], ["[3 OK OK]", "7", "OK"]);

    // A message is sent once, and only with its transaction.
    let mut listener = Redis::connect(at[1]);
    listener.ask("SUBSCRIBE news");
    assert!(one.ask_all(&["MULTI", "DEL a b", "PUBLISH news lost", "FLUSHALL", "EXEC"])[4].starts_with("-CROSSSLOT"));
    one.ask_all(&["MULTI", "INCR a", "INCR b", "PUBLISH news kept", "EXEC", "PUBLISH news last"]);
    assert_eq!([listener.hear(), listener.hear()], ["[message news kept]", "[message news last]"]);

    let mut waiter = one.block_another("BLPOP c d 0");
    assert_eq!((other.ask("RPUSH d job"), waiter.hear()), ("1".into(), "[d job]".into()));
    let mut mover = one.block_another("BLMOVE c d LEFT LEFT 0");
    assert_eq!(
        (one.ask("RPUSH c next"), mover.hear(), other.ask("LPOP d")),
        ("1".into(), "next".into(), "next".into())
    );
    assert_eq!(one.ask("BLPOP c d 0.05"), "nil");
    drop(one.block_another("BLPOP c d 0"));
    one.await_blocked(0);
    assert_eq!(other.ask_all(&["RPUSH d kept", "LLEN d"]), ["1", "1"]);

    let value = "x".repeat(12 << 20);
    let refusal = one.call(&["MSET", "a", &value, "b", &value, "c", &value]).to_string();
    assert!(refusal.contains("a transaction across partitions may write 33554432 bytes at most"), "{refusal:.200}");
    assert_eq!(one.ask("MGET a b c"), "[4 3 nil]");

    let mut client = cluster.client();
    let moved = client.transact(Level::Sync, |transaction| {
        let value = transaction.get("a")?.unwrap();
        transaction.delete("a");
        transaction.set("c", &value);
        transaction.get("c")
    });
    assert_eq!((moved.unwrap().unwrap(), one.ask("MGET a c")), (b"4".into(), "[nil 4]".into()));
    let refused = client.transact(Level::Cache, |transaction| transaction.get("a"));
    assert_eq!(refused.unwrap_err().refusal_kind(), Some(RefusalKind::Malformed));
}

#[test]
fn transfers_between_hot_accounts_keep_the_total_and_all_get_through() {
    const ACCOUNTS: [&str; 6] = ["a", "b", "c", "d", "e", "f"];
    const TRANSFER: &str =
        "redis.call('SET', KEYS[1], (redis.call('GET', KEYS[1]) or 0) - 1) return redis.call('INCR', KEYS[2])";
    let (cluster, at) = create(3, forwarding);
    std::thread::scope(|scope| {
        for (worker, address) in at.iter().cycle().take(9).enumerate() {
            scope.spawn(move || {
                let mut redis = Redis::connect(*address);
                for _ in 0..40 {
                    let [from, to] = fastrand::choose_multiple(ACCOUNTS, 2)[..] else { unreachable!() };
                    let (debit, credit) = (format!("DECR {from}"), format!("INCR {to}"));
                    let reply = match worker % 4 {
                        0 => redis.call(&["EVAL", TRANSFER, "2", from, to]).to_string(),
                        1 => redis.ask_all(&["MULTI", &debit, &credit, "INCR transfers", "EXEC"]).remove(4),
                        2 => redis.ask(&format!("INCRBY {from} 0")),
                        _ => {
                            let balances = redis.call(&[&["MGET"][..], &ACCOUNTS].concat());
                            let number = |it: &Value| it.to_string().parse::<i64>().unwrap_or(0);
                            assert_eq!(balances.list().iter().map(number).sum::<i64>(), 0, "{balances}");
                            balances.to_string()
                        }
                    };
                    assert!(!reply.starts_with("-E") && !reply.starts_with("-C"), "{reply}");
                }
            });
        }
    });
    assert_eq!(Redis::connect(at[0]).ask("GET transfers"), "80");
    for node in &cluster.nodes {
        wait_until("all is forgotten", || {
            ["prepared", "decisions"].iter().all(|it| transactions(&node.daemon)[it] == 0)
        });
    }
}

#[test]
fn an_intent_in_doubt_is_listed_keeps_its_keys_over_a_restart_and_is_resolved() {
    let (mut cluster, at) = create(2, forwarding);
    let [coordinator, participant] = [0, 1].map(|partition| cluster.primary(partition));
    let address = at[0];
    let writers: Vec<_> = (0..4)
        .map(|worker| {
            std::thread::spawn(move || {
                let mut redis = Redis::connect(address);
                let mut mset = |step: u64| redis.ask(&format!("MSET {{b}}{worker} {step} {{a}}{worker} {step}"));
                // It ends with a panic when the coordinator is killed.
                (0..).find(|step| mset(*step) != "OK")
            })
        })
        .collect();
    wait_until("the coordinator is stopped between two phases", || {
        cluster.nodes[coordinator].daemon.signal(Signal::SIGCONT);
        std::thread::sleep(std::time::Duration::from_millis(20));
        cluster.nodes[coordinator].daemon.signal(Signal::SIGSTOP);
        std::thread::sleep(std::time::Duration::from_millis(100));
        transactions(&cluster.nodes[participant].daemon)["prepared"] != 0
    });
    cluster.nodes[coordinator].daemon.kill();
    writers.into_iter().for_each(|writer| drop(writer.join()));
    cluster.nodes[participant].daemon.kill();
    cluster.nodes[participant].daemon.restart();
    let doubt = || transactions(&cluster.nodes[participant].daemon)["in_doubt"][0]["age_ms"].as_u64();
    wait_until("the intent is listed", || doubt() >= Some(1000));

    let mut reader = Redis::connect(cluster.nodes[participant].daemon.address("redis-forward", "tcp"));
    assert_eq!(reader.ask("SET {a}other 1"), "OK");
    reader.send_line("MGET {a}0 {a}1 {a}2 {a}3");
    cluster.nodes[coordinator].daemon.restart();
    let own = reader.hear();
    cluster.wait_until_whole(0);
    assert_eq!(reader.ask("MGET {b}0 {b}1 {b}2 {b}3"), own);
    assert_eq!(transactions(&cluster.nodes[participant].daemon)["prepared"], 0);
}

#[test]
fn a_forwarded_request_with_a_long_reply_takes_effect_once() {
    let (_cluster, at) = create(2, forwarding);
    let (mut redis, mut listener, long) = (Redis::connect(at[0]), Redis::connect(at[1]), "x".repeat(100_000));
    redis.call(&["RPUSH", "a", &long, &long, &long]);
    redis.call(&["SET", "d", &long]);
    assert_eq!(redis.ask("LMOVE a b LEFT RIGHT").len(), long.len());
    assert_eq!(redis.ask_all(&["LLEN a", "LLEN b"]), ["2", "1"]);
    redis.ask_all(&["MULTI", "GET d", "INCR {a}count", "INCR {b}count", "EXEC"]);
    assert_eq!(redis.ask("MGET {a}count {b}count"), "[1 1]");
    listener.ask("SUBSCRIBE news");
    redis.ask_all(&["MULTI", "GET d", "PUBLISH news first", "EXEC", "MULTI", "EXISTS d", "PUBLISH news last", "EXEC"]);
    assert_eq!([listener.hear(), listener.hear()], ["[message news first]", "[message news last]"]);
}

#[test]
fn a_cache_that_never_evicts_promises_no_write() {
    let (_cluster, at) = create(2, || forwarding().args(["--durability", "cache", "--eviction", "none"]));
    let replies = Redis::connect(at[0]).ask_all(&["MSET a 1 b 2", "MSET b 2 c 3", "MGET a b c", "DEL a b"]);
    assert!(replies[0].contains("with `eviction = none`"), "{}", replies[0]);
    assert_eq!(replies[1..], ["OK", "[nil 2 3]", "1"]);
}
