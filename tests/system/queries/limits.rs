//! Queries that are too much, and writers that are faster than the index.

use super::*;

#[test]
fn a_query_that_is_too_deep_too_long_or_too_slow_is_refused_and_holds_nobody_up() {
    let daemon = server().start();
    let (mut redis, mut other) = (Redis::connect(daemon.redis()), Redis::connect(daemon.redis()));
    let text = "the-quick-brown-fox-".repeat(100);
    run_all(&mut redis, (0..3000).map(|at| format!("HSET {at} text {text}")));
    let replies = redis.ask_all(&["FT.CREATE long SCHEMA text TEXT NOSTEM", "FT.SEARCH long * TIMEOUT 1"]);
    assert_error(&replies[1], "TRYAGAIN the index 'long' is being built");
    assert_eq!(redis.ask("FT.SEARCH long fox LIMIT 0 0 TIMEOUT 0"), "[3000]");
    for (query, cause) in [
        ("(".repeat(50_000), "nested more than 32 deep"),
        ("-".repeat(50_000), "nested more than 32 deep"),
        ("word ".repeat(300), "the query is too long"),
        ("x".repeat(100_000), "longer than 65536 bytes"),
        ("x".repeat(2 << 20), "longer than 1048576 bytes"),
    ] {
        assert_error(&keys(&mut redis, "long", &query), cause);
    }
    assert_error(&redis.ask("FT.SEARCH long * LIMIT 100000 1"), "LIMIT exceeds maximum");

    // This takes many seconds, and other commands and queries are answered meanwhile.
    let slow = ["\"the fox\""; 125].join("|");
    assert_error(&ask(&mut redis, "FT.SEARCH long", &slow, "TIMEOUT 50"), "Timeout limit was reached");
    redis.send(&["FT.SEARCH", "long", &slow, "TIMEOUT", "0"]);
    (0..5).for_each(|_| assert_eq!([other.ask("HLEN 1"), keys(&mut other, "long", "dog")], ["1", "[0]"]));
    redis.0.get_ref().set_nonblocking(true).unwrap();
    assert!(redis.0.get_ref().peek(&mut [0]).is_err());
}

#[test]
fn a_write_of_more_keys_than_may_be_marked_is_indexed_and_the_next_one_waits_for_that() {
    let daemon = server().start();
    let mut redis = Redis::connect(daemon.redis());
    assert_eq!(redis.ask("FT.CREATE all ON JSON SCHEMA $ AS n NUMERIC"), "OK");
    assert_eq!(keys(&mut redis, "all", "*"), "[0]");
    let many: String = (0..12_000).map(|at| format!(" key{at} {at}")).collect();
    let lines =
        [&format!("MSET{many}"), "FT.SEARCH all @n>5 LIMIT 0 0 TIMEOUT 0", &format!("MSET{many}"), "SET key0 9"];
    assert_eq!(redis.ask_all(&lines), ["OK", "[11994]", "OK", "OK"]);
    assert!(nmdb_tests::postgres::counter(&daemon, "write_stalls") > 0);
    assert_eq!(keys(&mut redis, "all", "@n:[9]"), "[2 key0 key9]");
}
