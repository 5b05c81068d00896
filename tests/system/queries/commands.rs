//! What each `FT` command answers.

use std::io::{BufReader, Write};

use nmdb_tests::raw::connect;

use super::*;

fn shop() -> (Daemon, Redis) {
    let daemon = server().memcached().start();
    let mut redis = Redis::connect(daemon.redis());
    let lines = [
        "FT.CREATE shop ON HASH PREFIX 1 p: SCHEMA colour TAG cost AS price NUMERIC SORTABLE name TEXT",
        "HSET p:1 colour red cost 10 name boots",
        "HSET p:2 colour red cost 2.5 name socks size 4",
        "HSET p:3 colour blue cost 7 name Hat",
        "HSET p:bad colour red cost dear",
        "HSET other colour red",
    ];
    run_all(&mut redis, lines.map(String::from));
    (daemon, redis)
}

#[test]
fn a_search_has_the_forms_of_redis_in_both_protocols() {
    let (_daemon, mut redis) = shop();
    for (query, options, reply) in [
        ("@colour:{red}", "", "[2 p:1 [colour red cost 10 name boots] p:2 [colour red cost 2.5 name socks size 4]]"),
        ("*", "SORTBY price DESC LIMIT 1 1 RETURN 4 price name AS n", "[3 p:3 [price 7 n Hat]]"),
        ("*", "SORTBY name RETURN 0", "[3 p:1 p:3 p:2]"),
        ("*", "LIMIT 0 0", "[3]"),
        ("@price:[$low (10] @colour:{$c}", "PARAMS 4 low 1 c RED DIALECT 2 RETURN 1 size", "[1 p:2 [size 4]]"),
        ("boot", "NOCONTENT", "[1 p:1]"),
        ("boot", "VERBATIM", "[0]"),
    ] {
        assert_eq!(ask(&mut redis, "FT.SEARCH shop", query, options), reply, "{query} {options}");
    }
    redis.ask("HELLO 3");
    let row = "[id p:3 extra_attributes [name Hat] values []]";
    let reply = format!("[attributes [] format STRING results [{row}] total_results 1 warning []]");
    assert_eq!(redis.ask("FT.SEARCH shop hat RETURN 1 name"), reply);
}

#[test]
fn an_aggregation_groups_sorts_and_limits_in_the_order_of_its_steps() {
    let (_daemon, mut redis) = shop();
    for (steps, reply) in [
        (
            "GROUPBY 1 @colour REDUCE SUM 1 @price AS sum SORTBY 2 @sum DESC",
            "[2 [colour red sum 12.5] [colour blue sum 7]]",
        ),
        ("GROUPBY 0 REDUCE AVG 1 @price", "[1 [__generated_aliasavgprice 6.5]]"),
        ("LOAD 4 @__key @name AS n SORTBY 1 @price MAX 1", "[3 [__key p:2 n socks price 2.5]]"),
        ("GROUPBY 1 @colour REDUCE COUNT 0 AS n GROUPBY 0 REDUCE MAX 1 @n AS most", "[1 [most 2]]"),
        ("SORTBY 1 @price LIMIT 0 2 GROUPBY 1 @colour REDUCE MIN 1 @price AS p LIMIT 1 5", "[2 [colour red p 2.5]]"),
    ] {
        assert_eq!(ask(&mut redis, "FT.AGGREGATE shop", "*", steps), reply, "{steps}");
    }
}

#[test]
fn indexes_are_described_explained_listed_and_dropped() {
    let (_daemon, mut redis) = shop();
    await_info(&mut redis, "shop", "num_docs", 3);
    let figures =
        ["hash_indexing_failures", "percent_indexed", "index_definition"].map(|it| info(&mut redis, "shop", it));
    assert_eq!(figures, ["1", "1", "[key_type HASH prefixes [p:] default_score 1]"]);
    assert!(info(&mut redis, "shop", "attributes").contains("[identifier cost attribute price type NUMERIC SORTABLE]"));
    let plan = "INTERSECT {\n  TAG:@colour {red}\n  NOT {\n    NUMERIC {1 < @price <= 5}\n  }\n}\n";
    assert_eq!(ask(&mut redis, "FT.EXPLAIN shop", "@colour:{red} -@price:[(1 5]", ""), plan);
    assert!(redis.ask("COMMAND INFO ft.search").starts_with("[[ft.search -3 [readonly"));
    assert_error(&redis.ask("FT.CREATE shop SCHEMA a TAG"), "Index already exists");
    assert_eq!(
        redis.ask_all(&["FT._LIST", "FT.DROPINDEX shop", "FT._LIST", "EXISTS p:1"]),
        ["[shop]", "OK", "[]", "1"]
    );
    assert_error(&redis.ask("FT.DROPINDEX shop"), "Unknown index name");

    redis.ask("FT.CREATE shop PREFIX 1 p: SCHEMA cost NUMERIC");
    run_all(&mut redis, (4..500).map(|at| format!("HSET p:{at} cost 1")));
    let replies = redis.ask_all(&["SET p:1 string", "HSET p:new cost 1", "FT.DROPINDEX shop DD", "FT._LIST", "DBSIZE"]);
    assert_eq!(
        (&replies[2..], redis.ask("EXISTS p:1 p:bad other")),
        (&["OK", "[]", "3"].map(String::from)[..], "3".into())
    );
}

#[test]
fn json_is_indexed_whichever_protocol_wrote_it() {
    let (daemon, mut redis) = shop();
    assert_eq!(redis.ask("FT.CREATE json ON JSON SCHEMA $.price AS price NUMERIC $.tags[*] AS tag TAG"), "OK");
    assert_eq!(keys(&mut redis, "json", "*"), "[0]");
    redis.ask_all(&[r#"SET a {"price":1.50,"tags":["x","y"]}"#, "SET text not-json"]);
    let (mut client, mut memcached) = (daemon.client(), BufReader::new(connect(daemon.memcached())));
    client.set("b", r#"{"price": 2}"#).unwrap();
    memcached.get_mut().write_all(b"set c 0 0 11 noreply\r\n{\"price\":3}\r\n").unwrap();
    crate::memcached::ask_text(&mut memcached, "version");
    assert_eq!(redis.ask("FT.SEARCH json * RETURN 1 price"), "[3 a [price 1.50] b [price 2] c [price 3]]");
    assert_eq!(redis.ask("FT.SEARCH json @tag:{y}"), r#"[1 a [$ {"price":1.50,"tags":["x","y"]}]]"#);
    // A value in the cache alone hides the stored one from GET, and not from the index.
    client.cache_set("b", r#"{"price": 9}"#).unwrap();
    assert_eq!(redis.ask("FT.SEARCH json @price:[2]"), r#"[1 b [$ {"price": 2}]]"#);
}

#[test]
fn what_is_left_out_is_refused_by_name() {
    let (_daemon, mut redis) = shop();
    for (line, cause) in [
        ("FT.CREATE v SCHEMA v VECTOR FLAT 6 TYPE FLOAT32 DIM 2 DISTANCE_METRIC L2", "VECTOR fields are not supported"),
        ("FT.CREATE v FILTER x SCHEMA a TAG", "FILTER is not supported"),
        ("FT.CREATE v ON JSON SCHEMA $..a AS a TAG", "the path '$..a' is not supported"),
        ("FT.SEARCH shop *=>[KNN", "vector queries"),
        ("FT.SEARCH shop %bots%", "fuzzy"),
        ("FT.SEARCH shop * WITHSCORES", "WITHSCORES is not supported"),
        ("FT.SEARCH shop * SORTBY size", "'size' is not in the schema"),
        ("FT.SEARCH shop @price:[1", "Syntax error at offset 9"),
        ("FT.AGGREGATE shop * APPLY 1 AS x", "APPLY is not supported"),
        ("FT.AGGREGATE shop * GROUPBY 0 REDUCE STDDEV 1 @price", "STDDEV is not supported"),
        ("FT.DROPINDEX shop KEEPDOCS", "DD or nothing"),
    ] {
        assert_error(&redis.ask(line), cause);
    }
    assert_error(&redis.ask_all(&["MULTI", "FT.SEARCH shop *", "DISCARD"])[1], "not allowed inside a transaction");
    assert_error(&redis.eval("return redis.call('FT.SEARCH', 'shop', '*')"), "not allowed from script");
    assert_error(&redis.ask_all(&["SELECT 1", "FT.SEARCH shop *", "SELECT 0"])[1], "only for database 0");
    redis.ask_all(&["ACL SETUSER clerk on >secret +@all ~p:1", "AUTH clerk secret"]);
    assert_error(&redis.ask("FT.SEARCH shop *"), "NOPERM");
    assert_error(&redis.ask("FT.DROPINDEX shop DD"), "NOPERM");
    let cache = server().args(["--durability", "cache"]).start();
    assert_error(&Redis::connect(cache.redis()).ask("FT.CREATE shop SCHEMA a TAG"), "an index needs stored keys");
}

#[test]
fn the_command_line_and_the_rust_client_query_too() {
    let (daemon, _) = shop();
    let cli = |words: &str| {
        let output = daemon.cli().args(words.split(' ')).output().unwrap();
        (output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
    };
    let table = "key  colour  cost  name   size\np:2  red     2.5   socks  4\np:3  blue    7     Hat\n2 of 3\n";
    assert_eq!(cli("query shop * SORTBY price LIMIT 0 2"), (0, table.into()));
    assert_eq!(
        cli("query shop * GROUPBY 1 @colour REDUCE COUNT 0 AS n").1,
        "colour  n\nblue    1\nred     2\n2 of 2\n"
    );
    let json: serde_json::Value = serde_json::from_str(&cli("query shop hat RETURN 1 price --json").1).unwrap();
    assert_eq!(json, serde_json::json!({ "total": 1, "rows": [{ "key": "p:3", "fields": { "price": "7" } }] }));
    assert_eq!(cli("query shop sandals"), (1, "0 of 0\n".into()));
    assert!(matches!(cli("query shop (hat"), (2, said) if said.contains("offset 4")));

    let mut client = daemon.client();
    client.index_command(["FT.CREATE", "größe", "SCHEMA", "size", "NUMERIC"]).unwrap();
    let found = client.query("größe", "@size:[4 4]", &["RETURN", "1", "name"]).unwrap();
    let row = nmdb_client::Match { key: "p:2".into(), fields: vec![("name".into(), "socks".into())] };
    assert_eq!((found.total, found.rows), (1, vec![row]));
}

#[test]
fn the_names_in_a_result_count_towards_its_size() {
    let daemon = server().args(["--memory", "16M"]).start();
    let mut redis = Redis::connect(daemon.redis());
    run_all(&mut redis, ["FT.CREATE all SCHEMA n NUMERIC".into()]);
    run_all(&mut redis, (0..400).map(|key| format!("HSET {key} n 1")));
    let mut load = |count: usize, bytes: usize| {
        let aliases: String = (0..count).map(|number| format!(" @n AS {number:0bytes$}")).collect();
        ask(&mut redis, "FT.AGGREGATE all", "*", &format!("TIMEOUT 0 LOAD {}{aliases}", 3 * count))
    };
    assert_error(&load(1, 513), "a name after AS has more than 512 bytes");
    assert_error(&load(100, 512), "the query needs more than");
}
