//! Queries that become SQL, tables that share a port with plain keys, and tables behind a cluster.

use nmdb_tests::cluster::Cluster;
use nmdb_tests::postgres::{Postgres, Session, await_tables, counter, redis, set_up};
use nmdb_tests::seeds;

use super::model::{FIELDS, Model};
use super::*;

const ITEMS: &str = "CREATE TABLE items (id int PRIMARY KEY, colour text, price int, place text, about varchar(99))";

/// Makes or replaces random rows, in SQL if a session is given, and deletes some.
fn change_rows(model: &mut Model, cache: &mut Redis, mut sql: Option<&mut Session>, count: usize) {
    for turn in 0..count {
        let (key, item) = (model.key(), model.item());
        let mut row = serde_json::Value::from_iter(item.fields());
        row["id"] = key["item:".len()..].parse::<u32>().unwrap().into();
        model.items.insert(key.clone(), item);
        match &mut sql {
            Some(sql) => drop(sql.run(&format!(
                "DELETE FROM items WHERE id = {}; INSERT INTO items SELECT * FROM json_populate_record(NULL::items, $${row}$$)",
                row["id"]
            ))),
            None if turn % 5 == 0 => (_, _) = (model.items.remove(&key), run_all(cache, [format!("DEL {key}")])),
            None => run_all(cache, [format!("SET {key} {row}")]),
        }
    }
}

#[test]
fn random_queries_of_a_table_agree_with_the_model_and_see_lazy_writes() {
    let (postgres, mut model) = (Postgres::start(ITEMS), Model::new(seeds(1).next().unwrap(), 300));
    let daemon = set_up(Daemon::builder(), &postgres.bucket("items", "items", "prefix = 'item:'\nwrite = 'lazy'"));
    let mut cache = redis(&daemon, 0);
    change_rows(&mut model, &mut cache, Some(&mut postgres.session()), 300);
    assert_eq!(cache.ask(&format!("FT.CREATE items {FIELDS}")), "OK");
    for _ in 0..10 {
        model.check(&mut cache, 6);
        change_rows(&mut model, &mut cache, None, 20);
    }
}

#[test]
fn a_result_and_its_rows_come_from_the_cache_until_the_table_changes() {
    let postgres = Postgres::start(
        r#"CREATE TABLE users (id int PRIMARY KEY, name text, tags text[], more jsonb, seen timestamptz, secret text);
           INSERT INTO users VALUES (1, 'ann', '{a,b}', '{"size": [3, 9]}', '1970-01-02Z', 'x'), (2, 'bob''; --', '{}', '{}', NULL, 'y')"#,
    );
    let daemon =
        set_up(Daemon::builder(), &postgres.bucket("users", "users", "columns = ['name', 'tags', 'more', 'seen']"));
    let (mut cache, mut sql) = (redis(&daemon, 0), postgres.session());
    assert_error(&cache.ask("FT.CREATE users SCHEMA secret TAG"), "has no column \"secret\"");
    assert_error(&cache.ask("FT.CREATE users SCHEMA name NUMERIC"), "cannot be NUMERIC");
    let schema = "$.name AS name TAG $.tags AS tag TAG $.more.size AS size NUMERIC $.seen AS seen NUMERIC";
    assert_eq!(cache.ask(&format!("FT.CREATE users ON JSON SCHEMA {schema}")), "OK");
    assert_eq!(keys(&mut cache, "users", "@tag:{B} @size>5 @seen:[86400] -@size:[4 8]"), "[1 1]");
    assert_eq!(keys(&mut cache, "users", "@name:{bob'; --}"), "[1 2]");
    assert_eq!(keys(&mut cache, "users", "@name:{x') OR true; DROP TABLE users; -- | \0 | \u{ff}}"), "[0]");
    assert_eq!(
        sql.run("SELECT count(*) FROM pg_stat_activity WHERE application_name = 'nmdb' AND query LIKE '%DROP%'"),
        "0"
    );

    let search = |cache: &mut Redis| {
        let before = ["postgres_queries", "postgres_loads"].map(|name| counter(&daemon, name));
        let reply = cache.ask("FT.SEARCH users @name:{a*} RETURN 1 name");
        (reply, counter(&daemon, "postgres_queries") - before[0], counter(&daemon, "postgres_loads") - before[1])
    };
    cache.ask("GET 1");
    assert_eq!(search(&mut cache), ("[1 1 [name ann]]".into(), 1, 0));
    assert_eq!(search(&mut cache), ("[1 1 [name ann]]".into(), 0, 0));
    sql.run("INSERT INTO users (id, name) VALUES (3, 'al')");
    wait_until("the new row is found", || search(&mut cache).0 == "[2 1 [name ann] 3 [name al]]");
    let replies = cache.ask_all(&["HSET 3 name zed", "FT.SEARCH users @name:{a*} RETURN 1 name"]);
    assert_eq!(replies[1], "[1 1 [name ann]]");

    // A query that waits for a lock is cancelled, and cached rows are served meanwhile.
    sql.run("BEGIN; LOCK users");
    cache.send_line("FT.SEARCH users * TIMEOUT 300");
    assert_eq!(redis(&daemon, 0).ask("HGET 1 name"), "ann");
    assert_error(&cache.hear(), "PostgreSQL");
}

#[test]
fn postgres_can_use_its_indexes_for_tags_and_ranges() {
    let postgres = Postgres::start(&format!(
        "{ITEMS}; INSERT INTO items SELECT id, 'C' || id, id, NULL, id FROM generate_series(1, 5000) id;
         CREATE INDEX by_colour ON items (lower(colour)); CREATE INDEX by_price ON items (price);
         CREATE INDEX by_about ON items (about); ANALYZE"
    ));
    let daemon = set_up(Daemon::builder(), &postgres.bucket("items", "items", ""));
    let (mut cache, mut sql) = (redis(&daemon, 0), postgres.session());
    cache.ask("FT.CREATE items SCHEMA colour TAG price NUMERIC about TAG CASESENSITIVE");
    for (query, bound, index) in [
        ("@colour:{c7}", "'c7'", "by_colour"),
        ("@price:[6.5 (8]", "'7', '8'", "by_price"),
        ("@about:{7}", "'7'", "by_about"),
    ] {
        assert_eq!(keys(&mut cache, "items", query), "[1 7]");
        let text = sql.run("SELECT query FROM pg_stat_activity WHERE query LIKE 'SELECT n::text%'");
        let plan = sql.run(&format!("DEALLOCATE ALL; PREPARE q AS {text}; EXPLAIN EXECUTE q({bound}, '10')"));
        assert!(plan.contains(index) && !plan.contains("Seq Scan"), "{plan}");
    }
}

#[test]
fn several_tables_and_plain_keys_share_one_port() {
    let postgres = Postgres::start(&format!(
        "{ITEMS}; CREATE TABLE users (id int PRIMARY KEY, name text); INSERT INTO users VALUES (1, 'ann')"
    ));
    let guest = |table, more| postgres.bucket(table, table, &format!("within = 'default'\n{more}"));
    let config =
        guest("users", "prefix = 'user:'\nwrite = 'locked'") + &guest("items", "prefix = 'item:'\nwrite = 'lazy'");
    let daemon = set_up(server(), &config);
    let (mut cache, mut sql) = (Redis::connect(daemon.redis()), postgres.session());
    let long = format!("RPUSH list{}", " element".repeat(500));
    let lines =
        ["SET plain 1", &long, "HSET item:7 price 3", "HSET user:2 name bob", "HSET h price 3", "HGET item:7 price"];
    assert_eq!(cache.ask_all(&lines), ["OK", "500", "1", "1", "1", "3"]);
    assert_eq!(cache.ask("MGET user:1 plain item:8 user:2"), r#"[{"id":1,"name":"ann"} 1 nil {"id":2,"name":"bob"}]"#);
    assert_eq!(cache.eval("return redis.call('HSET', 'user:1', 'name', redis.call('HGET', 'item:7', 'price'))"), "0");
    for line in ["MSET user:3 {} plain 2", "MSET user:3 {} item:3 {}"] {
        assert_error(&cache.ask(line), "writes the rows of one table, or plain keys");
    }
    assert_error(&cache.ask(&long.replace("list", "user:9")), "WRONGTYPE");
    assert_error(&cache.ask("FT.CREATE all SCHEMA price NUMERIC"), "narrow its PREFIX");
    cache.ask_all(&[
        "FT.CREATE items PREFIX 1 item: SCHEMA price NUMERIC",
        "FT.CREATE plain PREFIX 1 h SCHEMA price NUMERIC",
    ]);
    assert_eq!(["items", "plain"].map(|index| keys(&mut cache, index, "@price:[3]")), ["[1 item:7]", "[1 h]"]);
    assert_eq!(
        cache.ask_all(&["DBSIZE", "FLUSHALL", "FT._LIST", "EXISTS plain user:1 item:7"]),
        ["3", "OK", "[items]", "2"]
    );
    assert_eq!(sql.run("SELECT * FROM users ORDER BY id; SELECT id, price FROM items"), "1|3 2|bob 7|3");
    sql.run("UPDATE users SET name = 'anna'");
    wait_until("the change is heard of", || cache.ask("HGET user:1 name") == "anna");

    assert!(server().config(config.replace("'item:'", "'user:i'")).refused().contains("must differ"));
    assert!(server().config(config.replace("'default'", "'users'")).refused().contains("a bucket that has no table"));
}

#[test]
fn each_partition_serves_its_own_rows_and_no_lazy_write_is_lost_or_made_twice_in_a_move_or_a_failover() {
    let postgres = Postgres::start(&format!("{ITEMS}; CREATE TABLE counters (id int PRIMARY KEY, n int DEFAULT 0)"));
    let guest = |table, more| postgres.bucket(table, table, &format!("within = 'default'\n{more}"));
    // Under `add`, a write that is made twice, or on an old copy, shows in the sum.
    let config =
        guest("items", "prefix = 'item:'") + &guest("counters", "prefix = 'n:'\nwrite = 'lazy'\nconflict = 'add'");
    drop(set_up(server(), &config));
    let node = || super::cluster::node().config(&config);
    let (mut cluster, mut model) = (Cluster::with_nodes(2, node), Model::new(seeds(1).next().unwrap(), 200));
    cluster.operate("create --mirrors 1");
    let connect =
        |cluster: &Cluster, node: usize| Redis::connect(cluster.nodes[node].daemon.address("redis-forward", "tcp"));
    let (mut cache, mut sql, mut rounds) = (connect(&cluster, 0), postgres.session(), 0);
    let mut count = |cache: &mut Redis| {
        rounds += 1;
        let lines: Vec<_> = (0..40).map(|id| format!("HINCRBY n:{id} n 1")).collect();
        assert_eq!(cache.ask_all(&lines.iter().map(String::as_str).collect::<Vec<_>>()), vec![rounds.to_string(); 40]);
        rounds
    };
    assert_eq!(cache.ask(&format!("FT.CREATE items PREFIX 1 item: {FIELDS}")), "OK");
    assert_eq!(cache.ask("FT.CREATE counters PREFIX 1 n: SCHEMA n NUMERIC"), "OK");
    (0..2).for_each(|_| cluster.add(node(), &[]));
    std::thread::scope(|scope| {
        let mut rebalance = cluster.cli("rebalance");
        let moves = scope.spawn(move || rebalance.output().unwrap());
        while !moves.is_finished() {
            count(&mut cache);
            change_rows(&mut model, &mut cache, None, 3);
        }
        assert!(moves.join().unwrap().status.success());
    });
    cluster.wait_until_whole(1);
    model.check(&mut cache, 5);
    let last = count(&mut cache);
    assert_eq!(ask(&mut cache, "FT.SEARCH counters", &format!("@n:[{last}]"), "LIMIT 0 0"), "[40]");
    let primaries = [0, 1].map(|partition| cluster.primary(partition));
    let cached = primaries.map(|node| cluster.nodes[node].daemon.status()["buckets"][2]["keys"].as_u64().unwrap());
    assert!(cached[1] > 0 && cached[1] < 40, "{cached:?}");
    assert_eq!(
        cache.call(&["MGET", "n:1", "n:2", "n:3", "n:4", "n:99"]).to_string().matches(&format!(":{last}}}")).count(),
        4
    );
    let own = cluster.nodes[0].daemon.endpoints("nmdb").pop().unwrap();
    let listed = nmdb_tests::cluster::unaware_client(&own).unwrap().keys("*").next().unwrap();
    assert!(listed.unwrap_err().to_string().contains("cannot be listed"));
    let both = "MSET n:1 {} n:2 {} n:3 {} n:4 {} n:5 {} n:6 {} n:7 {} n:8 {}";
    assert_error(&cache.ask(both), "cannot span partitions");

    // The lock keeps the last writes from the table until their primary is dead.
    await_tables(&cluster.nodes[primaries[1]].daemon, "pending_writes", 0);
    let mut cache = connect(&cluster, primaries[0]);
    sql.run("BEGIN; LOCK counters IN SHARE MODE");
    count(&mut cache);
    cluster.nodes[primaries[1]].daemon.kill();
    sql.run("COMMIT");
    wait_until("the mirror has taken over", || !keys(&mut cache, "counters", "*").starts_with('-'));
    let last = count(&mut cache);
    sql.await_rows("SELECT min(n), max(n), count(*) FROM counters", &format!("{last}|{last}|40"));
    sql.run("UPDATE counters SET n = 0");
    wait_until("every partition has heard", || (0..40).all(|id| cache.ask(&format!("HGET n:{id} n")) == "0"));
}

#[test]
fn keys_and_indexes_from_before_a_change_of_tables_reach_no_row() {
    let postgres = Postgres::start(&format!("{ITEMS}; INSERT INTO items (id, price) VALUES (1, 5)"));
    let directory = tempfile::tempdir().unwrap();
    let builder = || server().directory(directory.path().join("database"));
    let mut daemon = builder().start();
    let lines = ["HSET item:1 price 3", "SET plain 1", "FT.CREATE old PREFIX 1 item: SCHEMA price NUMERIC"];
    assert_eq!(Redis::connect(daemon.redis()).ask_all(&lines), ["1", "OK", "OK"]);
    daemon.stop();

    let mut daemon = set_up(builder(), &postgres.bucket("items", "items", "within = 'default'\nprefix = 'item:'"));
    let mut cache = Redis::connect(daemon.redis());
    assert_eq!(cache.ask_all(&["KEYS *", "FT.CREATE new PREFIX 1 item: SCHEMA price NUMERIC"]), ["[plain]", "OK"]);
    nmdb_tests::run(daemon.cli().args(["del", "--prefix", "item:"]));
    assert_eq!(postgres.session().run("SELECT price FROM items"), "5");
    ["FT.SEARCH old *", "FT.DROPINDEX old DD"].iter().for_each(|it| assert_error(&cache.ask(it), "had a table"));
    daemon.stop();

    let daemon = set_up(builder(), &postgres.bucket("items", "items", "prefix = 'item:'"));
    let mut cache = Redis::connect(daemon.redis());
    assert_error(&cache.ask("FT.SEARCH new *"), "stopped serving its table");
    assert_eq!(cache.ask_all(&["HGET item:1 price", "FT.DROPINDEX new"]), ["3", "OK"]);
}
