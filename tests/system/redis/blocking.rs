//! Commands that wait for other clients.

use std::collections::BTreeSet;
use std::io::{BufRead, Write};
use std::sync::atomic::{AtomicUsize, Ordering};

use nmdb_tests::mirrors::{await_mirrors, mirror_of, operate};
use nmdb_tests::redis::Redis;
use nmdb_tests::{Daemon, wait_until};

#[test]
fn waiters_are_served_in_their_order_and_before_the_pushers_next_command() {
    let daemon = Daemon::builder().redis().start();
    let mut pusher = Redis::connect(daemon.redis());
    let lines = [
        "BLPOP other q 0",
        "BLMOVE q taken LEFT RIGHT 0",
        "BZPOPMIN q 0",
        "BLMPOP 0 1 q LEFT COUNT 2",
        "BLPOP taken 0",
    ];
    let mut waiters = lines.map(|line| pusher.block_another(line));
    assert_eq!(pusher.ask_all(&["RPUSH q a b c d e", "LRANGE q 0 -1"]), ["5", "[e]"]);
    assert_eq!(pusher.ask_all(&["DEL q", "ZADD q 1.5 m"]), ["1", "1"]);
    assert_eq!(waiters.each_mut().map(Redis::hear), ["[q a]", "b", "[q m 1.5]", "[q [c d]]", "[taken b]"]);

    // It sees only what a whole transaction has left.
    let mut waiter = pusher.block_another("BRPOP q 0");
    pusher.ask_all(&["MULTI", "RPUSH q gone", "DEL q", "EXEC", "RPUSH q kept"]);
    assert_eq!(waiter.hear(), "[q kept]");
    assert_eq!(pusher.ask_all(&["MULTI", "BLPOP q 0", "XREAD BLOCK 0 STREAMS s $", "EXEC"])[3], "[nil nil]");
    assert_eq!(pusher.eval("return redis.call('blpop', 'q', 0)"), "nil");
}

#[test]
fn a_string_in_the_awaited_key_ends_only_the_wait_of_a_group() {
    let daemon = Daemon::builder().redis().start();
    let mut redis = Redis::connect(daemon.redis());
    let mut waiters = [(); 2].map(|()| redis.block_another("BLPOP q 0"));
    redis.ask_all(&["MULTI", "RPUSH q gone", "SET q text", "EXEC", "DEL q", "RPUSH q a b"]);
    assert_eq!(waiters.each_mut().map(Redis::hear), ["[q a]", "[q b]"]);

    redis.ask("XGROUP CREATE s g $ MKSTREAM");
    let mut consumer = redis.block_another("XREADGROUP GROUP g c BLOCK 0 STREAMS s >");
    redis.ask("SET s text");
    assert!(consumer.hear().starts_with("-WRONGTYPE"));
}

#[test]
fn a_wait_ends_with_its_time_its_client_or_an_unblock() {
    let daemon = Daemon::builder().redis().args(["--durability", "sync"]).start();
    let [mut redis, mut waiter] = [daemon.redis(); 2].map(Redis::connect);
    assert_eq!(waiter.ask_all(&["BLPOP q 0.01", "XREAD BLOCK 10 STREAMS s $"]), ["nil", "nil"]);

    let id = waiter.ask("CLIENT ID");
    for (reason, reply) in [("TIMEOUT", "nil"), ("ERROR", "-UNBLOCKED client unblocked via CLIENT UNBLOCK")] {
        waiter.0.get_mut().write_all(b"SET earlier 1\r\nBLPOP q 0\r\nPING\r\n").unwrap();
        assert_eq!(waiter.hear(), "OK", "an earlier reply leaves first");
        assert_eq!(redis.ask(&format!("CLIENT UNBLOCK {id} {reason}")), "1");
        assert_eq!([waiter.hear(), waiter.hear()], [reply, "PONG"]);
    }

    drop(redis.block_another("BLPOP q 0"));
    redis.await_blocked(0);
    assert_eq!(redis.ask_all(&["RPUSH q stays", "LLEN q"]), ["1", "1"]);
}

#[test]
fn stream_readers_all_get_an_entry_and_one_consumer_of_a_group_does() {
    let daemon = Daemon::builder().redis().start();
    let mut redis = Redis::connect(daemon.redis());
    redis.ask_all(&["XADD s 1-0 old 1", "XGROUP CREATE s g $"]);
    let group = |name| format!("XREADGROUP GROUP g {name} BLOCK 0 STREAMS s >");
    let [mut one, mut other, mut ann, mut bob] =
        ["XREAD BLOCK 0 STREAMS s $", "XREAD BLOCK 0 STREAMS none s 0 $", &group("ann"), &group("bob")]
            .map(|line| redis.block_another(line));
    assert_eq!(redis.call(&["XINFO", "CONSUMERS", "s", "g"]).list().len(), 2);
    redis.ask("XADD s 2-0 new 2");
    assert_eq!([one.hear(), other.hear(), ann.hear()], ["[[s [[2-0 [new 2]]]]]"; 3]);
    redis.ask("DEL s");
    assert!(bob.hear().starts_with("-NOGROUP"));
}

#[test]
fn a_blocked_client_is_told_when_its_server_is_no_longer_the_primary() {
    let primary = Daemon::builder().redis().args(["--min-mirrors", "1"]).start();
    let mirror = mirror_of(&primary).redis().start();
    await_mirrors(&primary, 1);
    let mut redis = Redis::connect(primary.redis());
    assert_eq!(redis.ask_all(&["SET k v", "WAITAOF 1 1 0"]), ["OK", "[1 1]"]);
    let mut waiter = redis.block_another("BLPOP q 0");
    operate(&mirror, &["switchover"]);
    assert!(waiter.hear().starts_with("-READONLY"));
}

/// Sends each line until the connection breaks, and returns the replies that have come whole.
fn work<'a, F: Fn(usize) -> String>(
    daemon: &Daemon,
    count: &'a AtomicUsize,
    line: F,
) -> impl FnOnce() -> Vec<String> + use<'a, F> {
    let mut redis = Redis::connect(daemon.redis());
    move || {
        let step = |number| {
            redis.0.get_mut().write_all(format!("{}\r\n", line(number)).as_bytes()).ok()?;
            let mut reply = String::new();
            while reply.is_empty() || reply.starts_with('$') && reply.lines().count() < 2 {
                redis.0.read_line(&mut reply).ok().filter(|&bytes| bytes > 0 && reply.ends_with('\n'))?;
            }
            count.fetch_add(1, Ordering::Relaxed);
            Some(reply.lines().last()?.to_owned())
        };
        (0..).map_while(step).collect()
    }
}

#[test]
fn no_acknowledged_job_is_lost_or_doubled_when_the_primary_is_killed() {
    let mut primary = Daemon::builder().redis().args(["--min-mirrors", "1"]).start();
    let mirror = mirror_of(&primary).redis().start();
    await_mirrors(&primary, 1);
    let count = AtomicUsize::new(0);
    let pushers = [0, 1, 2].map(|name| work(&primary, &count, move |number| format!("LPUSH jobs {name}-{number}")));
    let workers =
        [0, 1, 2, 3].map(|name| work(&primary, &count, move |_| format!("BLMOVE jobs done{name} RIGHT LEFT 0")));
    let (pushed, moved) = std::thread::scope(|scope| {
        let (pushers, workers) = (pushers.map(|it| scope.spawn(it)), workers.map(|it| scope.spawn(it)));
        wait_until("some thousand jobs are done", || count.load(Ordering::Relaxed) > 3000);
        primary.kill();
        (pushers.map(|it| it.join().unwrap()), workers.map(|it| it.join().unwrap()))
    });
    operate(&mirror, &["promote"]);

    let mut redis = Redis::connect(mirror.redis());
    let mut list =
        |key: &str| redis.call(&["LRANGE", key, "0", "-1"]).list().iter().map(ToString::to_string).collect::<Vec<_>>();
    let mut all = list("jobs");
    for (name, moved) in moved.iter().enumerate() {
        let done = list(&format!("done{name}"));
        assert!(!moved.is_empty() && done.iter().rev().take(moved.len()).eq(moved), "worker {name}");
        all.extend(done);
    }
    let distinct: BTreeSet<_> = all.iter().collect();
    assert_eq!(distinct.len(), all.len());
    for (name, replies) in pushed.iter().enumerate() {
        assert!((0..replies.len()).all(|number| distinct.contains(&format!("{name}-{number}"))), "pusher {name}");
    }
}
