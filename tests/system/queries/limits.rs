//! Queries that are too much, and writers that are faster than the index.

use nmdb_tests::mirrors::run_json;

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

#[test]
fn a_value_that_is_slow_to_judge_is_found_and_holds_nobody_up() {
    let daemon = server().start();
    let (mut redis, mut other) = (Redis::connect(daemon.redis()), Redis::connect(daemon.redis()));
    let repeated = "a,".repeat(10_000);
    run_all(&mut redis, ["FT.CREATE tags SCHEMA tag TAG".into(), "HSET small tag z".into()]);
    run_all(&mut redis, ["z", "y"].map(|last| format!("HSET ends-with-{last} tag {repeated}{last}")));
    let slow = (0..1000).map(|at| format!("*x{at}*|")).fold(String::from("@tag:{"), |all, it| all + &it) + "z}";
    assert_eq!(keys(&mut redis, "tags", "@tag:{b|c|d|e|f|g|h|z}"), "[2 ends-with-z small]");

    redis.send(&["FT.SEARCH", "tags", &slow, "RETURN", "1", "other", "TIMEOUT", "0"]);
    (0..20).for_each(|round| assert_eq!(other.ask("INCR rounds"), (round + 1).to_string()));
    redis.0.get_ref().set_nonblocking(true).unwrap();
    assert!(redis.0.get_ref().peek(&mut [0]).is_err());
    redis.0.get_ref().set_nonblocking(false).unwrap();
    assert_eq!(redis.hear(), "[2 ends-with-z [] small []]");
}

#[test]
fn a_row_that_repeats_a_large_value_is_refused_before_it_is_built() {
    let daemon = server().args(["--memory", "32M"]).start();
    let mut redis = Redis::connect(daemon.redis());
    run_all(&mut redis, ["FT.CREATE all SCHEMA a TAG".into(), format!("HSET key a {}", "x".repeat(200_000))]);
    let aliases: String = (0..120).map(|at| format!(" a AS n{at}")).collect();
    let commands = [
        format!("FT.SEARCH all * RETURN 360{aliases}"),
        format!("FT.AGGREGATE all * LOAD 360{aliases} LIMIT 0 1"),
        format!("FT.AGGREGATE all * GROUPBY 120{}", " @a".repeat(120)),
    ];
    commands.iter().for_each(|command| assert_error(&redis.ask(command), "the query needs more than"));
    assert_eq!(keys(&mut redis, "all", "*"), "[1 key]");
}

#[test]
fn a_large_result_is_grouped_and_sorted_for_either_protocol() {
    let daemon = server().start();
    let mut redis = Redis::connect(daemon.redis());
    run_all(&mut redis, ["FT.CREATE all SCHEMA n NUMERIC".into()]);
    run_all(&mut redis, (0..4000).map(|at| format!("HSET {at} n {}", at / 2)));
    let steps = "GROUPBY 1 @n REDUCE COUNT 0 AS c SORTBY 2 @n DESC MAX 1 TIMEOUT 0";
    assert_eq!(ask(&mut redis, "FT.AGGREGATE all", "*", steps), "[2000 [n 1999 c 2]]");
    let said = run_json(daemon.cli().args(["query", "all", "*"]).args(steps.split(' '))).1;
    assert_eq!(said["total"], 2000, "{said}");
}
