//! `MULTI` and `WATCH`.

use nmdb_tests::redis::Redis;
use nmdb_tests::{Daemon, wait_until};

use crate::buckets::uncached;

pub fn transact(redis: &mut Redis, lines: &[&str]) -> String {
    assert_eq!(redis.ask("MULTI"), "OK");
    lines.iter().for_each(|line| assert_eq!(redis.ask(line), "QUEUED"));
    redis.ask("EXEC")
}

#[test]
fn any_change_to_a_watched_key_aborts_the_transaction_and_nothing_else_does() {
    let daemon = Daemon::builder().config(uncached("redis")).start();
    let [mut watcher, mut other] = [(); 2].map(|()| Redis::connect(daemon.redis()));
    let cases: [(&[&str], bool); 8] = [
        (&["SET k 1", "DEL k"], true),
        (&["DEL k", "SELECT 1", "SET k 1", "SELECT 0"], false),
        (&["SET k 1"], true),
        (&["GET k", "SETNX k 2", "SET other 1"], false),
        (&["SET k 1"], true),
        (&["EXPIRE k 9000"], true),
        (&["FLUSHDB"], true),
        (&["FLUSHDB"], false),
    ];
    for (lines, aborts) in cases {
        assert_eq!(watcher.ask("WATCH k"), "OK");
        lines.iter().for_each(|line| _ = other.ask(line));
        assert_eq!(transact(&mut watcher, &["PING"]), if aborts { "nil" } else { "[PONG]" }, "{lines:?}");
    }
}

#[test]
fn a_transaction_that_is_refused_halfway_writes_nothing() {
    let daemon = Daemon::builder().redis().args(["--max-value", "100"]).start();
    let mut redis = Redis::connect(daemon.redis());
    assert!(transact(&mut redis, &["SET a 1", "SELECT 1", &format!("SET b {}", "v".repeat(101))]).contains("exceeds"));
    assert_eq!([redis.ask("GET a"), redis.ask("EXEC")], ["nil", "-ERR EXEC without MULTI"]);
    assert!(redis.ask("CLIENT INFO").contains(" db=0 "));
}

#[test]
fn transactions_and_scripts_are_whole_after_a_kill() {
    let mut daemon = Daemon::builder().config(uncached("redis")).start();
    for round in 1..=3 {
        let mut redis = Redis::connect(daemon.redis());
        for _ in 0..100 {
            ["MULTI", "INCR a", "INCR b", "EXEC"]
                .iter()
                .for_each(|line| redis.send(&line.split(' ').collect::<Vec<_>>()));
            redis.send(&["EVAL", "redis.call('incr', 'a') redis.call('incr', 'b')", "0"]);
        }
        (0..5 * 10).for_each(|_| _ = redis.read());
        daemon.restart();
        let mut redis = Redis::connect(daemon.redis());
        let [a, b] = ["GET a", "GET b"].map(|line| redis.ask(line).parse::<u32>().unwrap());
        assert!(a == b && a >= 20 * round, "{a} and {b}");
    }
}

#[test]
fn all_connections_share_a_bound_that_one_transaction_at_a_time_may_exceed() {
    let daemon = Daemon::builder().redis().args(["--memory", "16M"]).start();
    let [mut large, mut small, mut late] = [(); 3].map(|()| Redis::connect(daemon.redis()));
    let set = |kilobytes: usize| format!("SET k {}", "v".repeat(kilobytes << 10));
    let begin = |redis: &mut Redis, kilobytes: usize| [redis.ask("MULTI"), redis.ask(&set(kilobytes))];
    assert_eq!(begin(&mut large, 2000), ["OK", "QUEUED"]);
    assert_eq!(begin(&mut small, 600), ["OK", "QUEUED"]);

    let cause = "of all clients exceed 1048576 bytes";
    assert!(begin(&mut late, 600)[1].contains(cause));
    assert_eq!(late.ask("SET other v"), "QUEUED");
    assert!(late.ask("EXEC").starts_with("-EXECABORT"));
    let keys: String = (0..5000).map(|number| format!(" k{number}")).collect();
    assert!(late.ask(&format!("WATCH{keys}")).contains(cause));
    assert_eq!(transact(&mut late, &["EXISTS k other"]), "[0]");

    assert_eq!(small.ask("EXEC"), "[OK]");
    assert_eq!(transact(&mut late, &[&set(600)]), "[OK]");
    drop(large);
    wait_until("a closed connection has given its turn back", || {
        begin(&mut late, 2000);
        late.ask("EXEC") == "[OK]"
    });
}

#[test]
fn a_run_that_is_abandoned_leaves_the_scripts_and_the_client_as_they_were() {
    let daemon = Daemon::builder().config(uncached("redis")).args(["--max-value", "100"]).start();
    let mut redis = Redis::connect(daemon.redis());
    let digest = redis.call(&["SCRIPT", "LOAD", "return 7"]).to_string();
    let (run, too_large) = (format!("EVALSHA {digest} 0"), format!("SET k {}", "v".repeat(101)));
    assert_eq!([redis.ask("CLIENT SETNAME old"), redis.ask("SET cold 1")], ["OK"; 2]);

    let changes = ["SCRIPT FLUSH", "CLIENT SETNAME new", "CLIENT SETINFO lib-name new", &too_large];
    assert!(transact(&mut redis, &changes).contains("exceeds"));
    assert_eq!([redis.ask(&run), redis.ask("CLIENT GETNAME")], ["7", "old"]);
    let info = redis.ask("CLIENT INFO");
    assert!(info.contains("name=old") && !info.contains("new"), "{info}");

    // The first run parks at the GET, and the second must start as the first did.
    let parking = [&run, "CLIENT GETNAME", "SCRIPT FLUSH", "CLIENT SETNAME new", "GET cold"];
    assert_eq!(transact(&mut redis, &parking), "[7 old OK OK 1]");
    assert!(redis.ask(&run).starts_with("-NOSCRIPT"));
    assert_eq!(redis.ask("CLIENT GETNAME"), "new");
}

#[test]
fn a_connection_can_watch_many_keys() {
    let daemon = Daemon::builder().redis().start();
    let [mut watcher, mut other] = [(); 2].map(|()| Redis::connect(daemon.redis()));
    let keys: String = (0..50_000).map(|index| format!(" key{index}")).collect();
    assert_eq!([watcher.ask(&format!("WATCH{keys}")), other.ask("SET key49999 v")], ["OK", "OK"]);
    assert_eq!(transact(&mut watcher, &["PING"]), "nil");
}
