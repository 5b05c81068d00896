//! The tables that people have: keys of several columns, views, columns to hide, and rows as hashes.

use nmdb_tests::postgres::{await_tables, counter};

use super::*;

const STOCK: &str = "
    CREATE TABLE stock (shop text, sku int, count int DEFAULT 0, cost numeric, PRIMARY KEY (sku, shop) INCLUDE (count));
    INSERT INTO stock VALUES ('north', 1, 5, 9.5), ('a:b\\', 2, 6, 1);";

/// A shop whose bucket is in front of this table, with this key.
fn in_front_of(schema: &str, table: &str, key: &str, settings: &str) -> Shop {
    let postgres = Postgres::start(schema);
    let config = postgres.bucket(table, table, settings).replace("key = 'id'", &format!("key = {key}"));
    let daemon = set_up(Daemon::builder(), &config);
    Shop { cache: redis(&daemon, 0), sql: postgres.session(), daemon, postgres }
}

#[test]
fn a_key_of_several_columns_is_read_written_and_followed_and_a_hidden_column_stays_unseen() {
    for strategy in ["optimistic", "locked", "lazy"] {
        let settings = format!("prefix = 'stock/'\ncolumns = ['count']\nwrite = '{strategy}'");
        let Shop { cache, sql, daemon, .. } = &mut in_front_of(STOCK, "stock", "['shop', 'sku']", &settings);
        let found = r#"[{"shop":"north","sku":1,"count":5} {"shop":"a:b\\","sku":2,"count":6} nil nil nil nil]"#;
        assert_eq!(
            cache.ask(r"MGET stock/north:1 stock/a\:b\\:2 stock/north:2 stock/north stock/north:01 north:1"),
            found
        );
        let writes = ["HINCRBY stock/north:1 count 2", "SET stock/south:1 {}", "DEL stock/north:3"];
        assert_eq!(cache.ask_all(&writes), ["7", "OK", "0"]);
        assert_error(&cache.ask("SET stock/north {}"), "after a ':' of the column \"sku\"");
        assert_error(&cache.ask(r#"SET stock/north:1 {"sku":2}"#), "differs from the key");
        assert_error(&cache.ask(r#"SET stock/north:1 {"cost":2}"#), "has no column \"cost\"");
        await_tables(daemon, "pending_writes", 0);
        assert_eq!(sql.run("SELECT * FROM stock WHERE sku = 1 ORDER BY shop"), "north|1|7|9.5 south|1|0|");

        // Only the row that has changed is dropped.
        assert_eq!(cache.ask_all(&["HGET stock/south:1 count", r"HGET stock/a\:b\\:2 count"]), ["0", "6"]);
        sql.run("UPDATE stock SET count = 60 WHERE sku = 2");
        await_reply(cache, r"HGET stock/a\:b\\:2 count", "60");
        let loads = counter(daemon, "postgres_loads");
        assert_eq!((cache.ask("HGET stock/south:1 count"), counter(daemon, "postgres_loads")), ("0".into(), loads));
    }
}

#[test]
fn a_list_of_all_columns_keeps_out_one_that_is_added_later() {
    let schema = "CREATE TABLE people (id int PRIMARY KEY, name text); INSERT INTO people VALUES (1, 'ann')";
    let Shop { cache, sql, .. } = &mut in_front_of(schema, "people", "'id'", "columns = ['name']");
    assert_eq!(cache.ask("HGET 1 name"), "ann");
    sql.run("ALTER TABLE people ADD secret text DEFAULT 'hidden'; INSERT INTO people VALUES (2, 'bob')");
    assert_eq!(cache.ask("GET 2"), r#"{"id":2,"name":"bob"}"#);
}

#[test]
fn columns_that_are_not_unique_together_are_no_key() {
    let postgres = Postgres::start(STOCK);
    let config = postgres.bucket("stock", "stock", "").replace("'id'", "['sku', 'count']");
    Daemon::builder().config(config).start().wait_for_log("\"sku, count\" is not the primary key");
}

#[test]
fn a_view_is_read_and_follows_every_table_under_it() {
    let schema = format!(
        "{USERS} CREATE TABLE orders (buyer int, total int) PARTITION BY LIST (buyer);
         CREATE TABLE other_orders PARTITION OF orders DEFAULT; INSERT INTO orders VALUES (1, 5);
         CREATE VIEW sums AS SELECT buyer, sum(total) FROM orders GROUP BY buyer;
         CREATE VIEW spent AS SELECT id, name, sum FROM users JOIN sums ON buyer = id"
    );
    let mut shop = in_front_of(&schema, "spent", "'id'", "");
    await_tables(&shop.daemon, "has_trigger", true);
    assert_eq!(shop.cache.ask_all(&["HGETALL 1", "GET 2"]), ["[id 1 name ann sum 5]", "nil"]);
    for (change, row) in [
        ("INSERT INTO other_orders VALUES (1, 2)", "[id 1 name ann sum 7]"),
        ("UPDATE users SET name = 'anna'", "[id 1 name anna sum 7]"),
        ("TRUNCATE orders", "[]"),
    ] {
        shop.sql.run(change);
        await_reply(&mut shop.cache, "HGETALL 1", row);
    }
    assert_error(&shop.cache.ask("SET 1 {}"), "is only read");
    shop.sql.run("CREATE OR REPLACE VIEW spent AS SELECT 1 AS id, name, n AS sum FROM users");
    wait_until("the new view is read", || shop.cache.ask("GET 1").contains("several rows with the key"));
    shop.sql.run("CREATE OR REPLACE VIEW spent AS SELECT id, name, sum FROM users JOIN sums ON buyer = id");
    shop.prepare("teardown").unwrap();
    assert_eq!(shop.sql.run("SELECT count(*) FROM pg_trigger WHERE tgname LIKE 'nmdb%'"), "0");
}

#[test]
fn in_a_read_only_bucket_a_delete_drops_the_copy_and_keeps_the_row() {
    let postgres = Postgres::start(USERS);
    let daemon = Daemon::builder().config(postgres.bucket("users", "users", "read-only = true")).start();
    await_tables(&daemon, "connected", true);
    let (mut cache, mut sql) = (redis(&daemon, 0), postgres.session());
    assert_eq!(cache.ask("HGET 1 n"), "10");
    sql.run("UPDATE users SET n = 11 WHERE id = 1");
    assert_eq!(cache.ask_all(&["HGET 1 n", "DEL 1", "HGET 1 n"]), ["10", "1", "11"]);
    ["SET 1 {}", "HSET 1 n 0", "HDEL 1 n"].iter().for_each(|line| assert_error(&cache.ask(line), "is only read"));
    assert_eq!(sql.run(ALL_USERS), "1|ann|11 2|bob|20 3|cy|30");
}

#[test]
fn hash_commands_read_a_row_and_write_only_the_columns_that_they_name() {
    let schema =
        "CREATE TABLE users (id int PRIMARY KEY, name text, n numeric(4, 1), is_new bool, tags text[], more jsonb)";
    let mut shop = Shop::with_schema(schema, "");
    let hset = r#"HSET 1 name 007 n 2 is_new true tags ["a","b"] more {"x":1}"#;
    assert_eq!(shop.cache.ask_all(&["HGETALL 1", hset]), ["[]", "5"]);
    assert!(shop.cache.ask("GET 1").starts_with(r#"{"id":1,"name":"007","n":2.0,"#));
    assert_eq!(shop.sql.run("SELECT * FROM users"), r#"1|007|2.0|t|{a,b}|{"x": 1}"#);
    let reads = ["HGETALL 1", "HMGET 1 n other", "HDEL 1 more tags other", "HLEN 1", "HEXISTS 1 tags"];
    let all = r#"[id 1 name 007 n 2.0 is_new true tags ["a","b"] more {"x": 1}]"#;
    assert_eq!(shop.cache.ask_all(&reads), [all, "[2.0 nil]", "2", "4", "0"]);
    assert_eq!(shop.race("UPDATE users SET name = 'sql'", &[&["HINCRBYFLOAT", "1", "n", "0.5"]]), "2.5");
    assert_eq!(shop.sql.run("SELECT * FROM users"), "1|sql|2.5|t||");
    assert_error(&shop.cache.ask("HSET 1 n many"), "invalid input syntax");
    assert_error(&shop.cache.ask("HEXPIRE 1 9 FIELDS 1 n"), "cannot expire");
}

#[test]
fn write_auto_takes_locks_while_there_are_conflicts_and_stops_when_they_end() {
    let mut shop = Shop::new("write = 'auto'");
    let rival = "UPDATE users SET n = n + 100 WHERE id = 1";
    await_tables(&shop.daemon, "writing", "optimistic");
    for _ in 0..3 {
        assert_error(&shop.race(rival, &[&["HINCRBY", "1", "n", "1"]]), "CONFLICT");
    }
    await_tables(&shop.daemon, "writing", "locked");
    assert_eq!(shop.race(rival, &[&["HINCRBY", "1", "n", "1"]]), "411");
    assert_eq!(shop.cache.ask_all(&["HINCRBY 2 n 1"; 60]).last().unwrap(), "80");
    await_tables(&shop.daemon, "writing", "locked");
    shop.cache.ask_all(&["HINCRBY 2 n 1"; 5]);
    await_tables(&shop.daemon, "writing", "optimistic");
    await_tables(&shop.daemon, "write", "auto");
}
