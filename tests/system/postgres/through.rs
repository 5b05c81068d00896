//! The strategies that write through.

use std::io::Write;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;

use nmdb_client::{Client, Options, Outcome, Store};
use nmdb_tests::PATIENCE;
use nmdb_tests::postgres::{await_tables, counter};
use nmdb_tests::raw::{connect, read_bytes, read_until_closed};

use super::*;

const RIVAL: &str = "UPDATE users SET name = 'rival', n = 15 WHERE id = 1";

#[test]
fn overwrite_sets_the_named_columns_whatever_the_row_held() {
    let mut shop = Shop::new("write = 'overwrite'");
    shop.cache.ask("GET 1");
    assert_eq!(shop.race(RIVAL, &[&["SET", "1", r#"{"n": 10}"#]]), "OK");
    assert_eq!(shop.cache.ask("GET 1"), user(1, "rival", 10));
    assert_eq!(shop.race("INSERT INTO users VALUES (4, 'di')", &[&["SET", "4", r#"{"n": "4"}"#]]), "OK");
    assert_eq!(["SET 5 {}", "DEL 2 9"].map(|command| shop.cache.ask(command)), ["OK", "1"]);
    assert_eq!(shop.sql.run(ALL_USERS), "1|rival|10 3|cy|30 4|di|4 5||0");
    assert_eq!(shop.cache.ask("MGET 2 5"), format!("[nil {}]", user(5, "", 0)));
}

#[test]
fn optimistic_refuses_a_changed_row_and_refreshes_it() {
    let mut shop = Shop::new("write = 'optimistic'");
    assert_error(&shop.race(RIVAL, &[&["SET", "1", r#"{"n": 11}"#]]), "CONFLICT");
    assert_eq!(shop.cache.ask("GET 1"), user(1, "rival", 15));
    assert_error(&shop.race("INSERT INTO users VALUES (4, 'di')", &[&["SET", "4", "{}"]]), "CONFLICT");
    assert_error(&shop.race("UPDATE users SET n = 21 WHERE id = 2", &[&["DEL", "2"]]), "CONFLICT");
    assert_eq!(shop.cache.ask(r#"SET 1 {"n":16}"#), "OK");
    assert_eq!(shop.sql.run(ALL_USERS), "1|rival|16 2|bob|21 3|cy|30 4|di|0");

    // A row that is only read is not checked, so this does not wait for the rival.
    let _rival = shop.begin("UPDATE users SET n = 0 WHERE id = 3");
    assert_eq!(shop.cache.eval(r#"redis.call('GET', '3') return redis.call('SET', '2', '{"n":22}')"#), "OK");
}

#[test]
fn checked_also_refuses_a_change_to_a_row_that_was_only_read() {
    let mut shop = Shop::new("write = 'checked'");
    let transaction: [&[&str]; 4] = [&["MULTI"], &["GET", "1"], &["SET", "2", r#"{"n": 21}"#], &["EXEC"]];
    assert_error(&shop.race(RIVAL, &transaction), "CONFLICT");
    assert_eq!(shop.sql.run("SELECT n FROM users WHERE id = 2"), "20");
    let replies = transaction.map(|words| shop.cache.call(words).to_string());
    assert_eq!(replies[3], format!("[{} OK]", user(1, "rival", 15)));
    assert_eq!(shop.sql.run("SELECT n FROM users WHERE id = 2"), "21");
}

#[test]
fn locked_runs_the_command_on_the_row_as_it_is_under_the_lock() {
    let mut shop = Shop::new("write = 'locked'");
    shop.cache.ask("GET 1");
    assert_eq!(shop.race(RIVAL, &[&["EVAL", ADD, "1", "1", "1"]]), "16");
    let transaction: [&[&str]; 4] = [&["MULTI"], &["SET", "2", "{}", "XX"], &["SET", "3", r#"{"n":1}"#], &["EXEC"]];
    assert_eq!(shop.race("DELETE FROM users WHERE id = 2", &transaction), "[nil OK]");

    // The locked row leads the script to a row that it had not used before.
    let follow = "return redis.call('SET', cjson.decode(redis.call('GET', '3')).n, '{\"name\":\"found\"}')";
    assert_eq!(shop.race("UPDATE users SET n = 7 WHERE id = 3", &[&["EVAL", follow, "0"]]), "OK");
    assert_eq!(shop.sql.run(ALL_USERS), "1|rival|16 3|cy|7 7|found|0");
}

#[test]
fn a_write_holds_its_key_and_shows_nothing_before_the_commit() {
    let mut shop = Shop::new("");
    shop.cache.ask("MGET 1 2");
    let (mut rival, mut reader, mut other) = (shop.begin(RIVAL), redis(&shop.daemon, 0), redis(&shop.daemon, 0));
    shop.cache.send(&["SET", "1", r#"{"n": 11}"#]);
    shop.sql.await_blocked_daemon();
    reader.send(&["GET", "1"]);
    assert_eq!(other.ask("MGET 2 3"), format!("[{} {}]", user(2, "bob", 20), user(3, "cy", 30)));
    rival.run("COMMIT");
    assert_eq!([shop.cache.read(), reader.read()].map(|reply| reply.to_string()), ["OK", &user(1, "rival", 11)]);
}

#[test]
fn bad_writes_are_clear_errors_and_undo_their_whole_transaction() {
    let mut shop = Shop::new("");
    let faults = [
        ("SET 1 {", "JSON"),
        ("SET 1 [1]", "JSON"),
        (r#"SET 1 {"nope\"--":1}"#, r#"no column "nope\"--""#),
        (r#"SET 1 {"n":-1}"#, "users_n_check"),
        (r#"SET 1 {"n":"many"}"#, "bigint"),
        (r#"SET 1 {"name":null}"#, "not-null"),
        (r#"SET 1 {"name":"\u0000"}"#, "Unicode"),
        (r#"SET 1 {"id":2}"#, "differs from the key"),
        ("SET one {}", "integer"),
        ("RENAME 1 4", "differs from the key"),
        ("RPUSH 4 a", "SET"),
        ("HSET 4 a b", "no column"),
        ("MOVE 1 1", "database 0"),
        ("KEYS *", "cannot be listed"),
        (r#"MSET 4 {} 1 {"n":-1}"#, "users_n_check"),
    ];
    faults.into_iter().for_each(|(command, cause)| assert_error(&shop.cache.ask(command), cause));
    let replies = ["MULTI", "DEL 2", r#"SET 1 {"n":-1}"#, "EXEC", "GET 2"].map(|command| shop.cache.ask(command));
    assert_error(&replies[3], "users_n_check");
    assert_eq!(replies[4], user(2, "bob", 20));
    assert_eq!(shop.sql.run(ALL_USERS), "1|ann|10 2|bob|20 3|cy|30");

    let replies = ["MULTI", "DEL 1", "SET 1 {}", r#"SET 2 {"n":2}"#, "GET 2", "EXEC"].map(|line| shop.cache.ask(line));
    assert_eq!(replies[5], format!("[1 OK OK {}]", user(2, "bob", 2)));
    assert_eq!(shop.sql.run(ALL_USERS), "1||0 2|bob|2 3|cy|30");
    assert_eq!(shop.sql.run("SELECT count(DISTINCT xmin::text) FROM users WHERE id < 3"), "1");
}

#[test]
fn memcached_and_datagrams_write_through_too() {
    for strategy in ["optimistic", "locked"] {
        let postgres = Postgres::start(USERS);
        let config = postgres.bucket("users", "users", &format!("write = '{strategy}'"));
        let daemon = set_up(Daemon::builder(), &config.replace("nmdb = '", "nmdb = 'udp://"));
        let mut memcached = connect(daemon.memcached());
        memcached.write_all(b"set 1 5 0 7\r\n{\"n\":1}\r\nadd 2 0 0 2\r\n{}\r\ndelete 3 noreply\r\nget 1\r\n").unwrap();
        let replies = format!("STORED\r\nNOT_STORED\r\nVALUE 1 5 27\r\n{}\r\nEND\r\n", user(1, "ann", 1));
        assert_eq!(read_bytes(&mut memcached, replies.len()), replies.as_bytes());
        let options = Options { timeout: PATIENCE, ..Options::default() };
        let mut own = Client::connect_with(daemon.endpoints("nmdb").last().unwrap(), options).unwrap();
        assert_eq!(own.cas("2", user(2, "bob", 20), r#"{"n":2}"#).unwrap(), Outcome::Done(()));
        assert!(own.cache_set("2", "{}").unwrap_err().refusal_kind().is_some());
        assert_eq!(postgres.session().run(ALL_USERS), "1|ann|1 2|bob|2");
    }
}

#[test]
fn an_oversized_set_leaves_the_row() {
    let postgres = Postgres::start(USERS);
    let daemon = set_up(Daemon::builder().args(["--max-value", "1K"]), &postgres.bucket("users", "users", ""));
    let mut text = std::io::BufReader::new(connect(daemon.memcached()));
    let reply = crate::memcached::ask_text(&mut text, &format!("set 1 0 0 2000~{}~mg 1", "v".repeat(2000)));
    assert_eq!(reply, "SERVER_ERROR object too large for cache\r\nHD\r\nMN\r\n");
}

#[test]
fn a_version_lasts_until_the_row_changes() {
    let mut shop = Shop::new("");
    let mut client = Client::connect(shop.daemon.endpoints("nmdb").last().unwrap()).unwrap();
    let Outcome::Done(version) = client.store("1", r#"{"n":1}"#, Store::default()).unwrap() else { panic!() };
    assert_eq!(client.fetch("1").unwrap().unwrap().version, version);
    shop.sql.run("UPDATE users SET n = 2");
    wait_until("the version changes", || client.fetch("1").unwrap().unwrap().version > version);
}

#[test]
fn a_commit_with_an_unknown_outcome_says_so_and_drops_the_copies() {
    let mut shop =
        Shop::with_schema(&during_commit("DELETE", "pg_terminate_backend(pg_backend_pid()), pg_sleep(9)"), "");
    shop.cache.ask("MGET 1 2");
    assert_error(&shop.cache.ask("DEL 1"), "may have taken effect");
    assert_eq!(shop.cache.ask("GET 1"), user(1, "ann", 10));
    let loads = counter(&shop.daemon, "postgres_loads");
    shop.cache.ask("GET 2");
    assert_eq!(counter(&shop.daemon, "postgres_loads"), loads + 1);
    assert_eq!(shop.cache.ask("SET 4 {}"), "OK");
}

#[test]
fn every_type_goes_round_exactly() {
    let postgres = Postgres::start(
        r#"CREATE TABLE things (id uuid PRIMARY KEY, exact numeric, real float8, big int8, at timestamptz, day timestamp,
               span interval, other uuid, bytes bytea, grid int[], words text[], doc jsonb, "it's ""odd""" text, gap text,
               twice numeric GENERATED ALWAYS AS (2 * exact) STORED);
           INSERT INTO things VALUES ('00000000-0000-0000-0000-00000000000a', 123456789012345678901234567890.000000000100,
               0.1::float8 + 0.2, -9223372036854775808, '2024-02-29 23:59:59.999999+05:30', 'infinity', '1 mon -2 days 0.000003 s',
               gen_random_uuid(), '\x00ff5c22', '{{1,NULL},{3,4}}', ARRAY['a,"b', NULL, 'NULL', 'é'],
               '{"n": 1.000000000000000000001, "s": ["x", null]}', E'\'); --\n\\', NULL);
           ALTER DATABASE postgres SET TimeZone = 'Asia/Tokyo'; ALTER DATABASE postgres SET extra_float_digits = -5"#,
    );
    let strategies = ["overwrite", "optimistic", "locked", "lazy"];
    let config = strategies.map(|name| postgres.bucket(name, "things", &format!("write = '{name}'"))).concat();
    let (daemon, mut sql) = (set_up(Daemon::builder(), &config), postgres.session());
    let key = |last: usize| format!("00000000-0000-0000-0000-00000000000{last:x}");
    for index in 0..strategies.len() {
        let mut cache = redis(&daemon, index);
        let row = cache.ask(&format!("GET {}", key(10)));
        assert!(
            row.contains(r#"890.000000000100,"real":0.30000000000000004,"#) && row.contains(r#""gap":null"#),
            "{row}"
        );
        let copy = row.replace(&key(10), &key(index));
        assert_eq!(cache.call(&["SET", &key(index), &copy]).to_string(), "OK");
        await_tables(&daemon, "pending_writes", 0);
        assert_eq!(cache.ask(&format!("GET {}", key(index))), copy);
    }
    let distinct = "SET extra_float_digits = 1; SELECT count(*), count(DISTINCT substr(things::text, 38)) FROM things";
    assert_eq!(sql.run(distinct), "5|1");

    // JSON has one null for both kinds, so a column that is sent back as it came must be left alone.
    sql.run("UPDATE things SET doc = 'null'");
    let row = r#"{"doc":null,"gap":"filled"}"#;
    assert_eq!(redis(&daemon, 0).call(&["SET", &key(0), row]).to_string(), "OK");
    assert_eq!(sql.run("SELECT doc FROM things WHERE gap = 'filled'"), "null");
}

/// While one client keeps the budget for replies full, another may have only a little unsent.
#[test]
fn a_write_runs_once_though_its_connection_must_pause_before_the_reply() {
    let postgres = Postgres::start(&format!("{USERS} UPDATE users SET name = repeat('x', 250000) WHERE id = 2"));
    let builder = Daemon::builder().redis().args(["--memory", "16M"]);
    // A unix socket takes a fixed amount, which is a little less than that row.
    let socket = builder.scratch("redis.sock");
    let listeners = format!("redis = ['127.0.0.1:0', 'unix://{}']", socket.display());
    let config = postgres.bucket("users", "users", "write = 'overwrite'").replace("redis = '127.0.0.1:0'", &listeners);
    let daemon = set_up(builder, &config);
    let (mut hog, mut sql, mut rival) = (redis(&daemon, 0), postgres.session(), postgres.session());
    assert_eq!(hog.ask("SETRANGE large 12000000 x"), "12000001");

    rival.run("BEGIN; SELECT FROM users WHERE id = 1 FOR UPDATE");
    let mut writer = UnixStream::connect(socket).unwrap();
    writer.write_all(&[Redis::encode(&["GET", "2"]), Redis::encode(&["EVAL", ADD, "1", "1", "1"])].concat()).unwrap();
    sql.await_blocked_daemon();
    hog.send(&["GET", "large"]);
    read_bytes(&mut hog.0, 1);
    rival.run("COMMIT");
    sql.await_rows("SELECT n FROM users WHERE id = 1", "11");
    wait_until("the daemon has heard of the commit", || redis(&daemon, 1).ask("GET 1") == user(1, "ann", 11));
    drop(hog);

    writer.shutdown(Shutdown::Write).unwrap();
    let replies = read_until_closed(&mut writer);
    assert_eq!(replies[replies.len() - 5..].escape_ascii().to_string(), ":11\\r\\n");
    assert_eq!(sql.run("SELECT n FROM users WHERE id = 1"), "11");
}
