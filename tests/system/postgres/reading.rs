//! Read-through, and changes that are made in SQL.

use std::io::Write;

use nmdb_client::Client;
use nmdb_tests::postgres::{await_tables, counter};
use nmdb_tests::raw::{connect, read_bytes};

use super::*;

#[test]
fn every_protocol_reads_through_and_then_from_the_cache() {
    let mut shop = Shop::new("");
    assert_eq!(shop.cache.ask("GET 1"), user(1, "ann", 10));
    let mut own = Client::connect(shop.daemon.endpoints("nmdb").last().unwrap()).unwrap();
    assert_eq!(own.cache_get("2").unwrap(), None);
    assert_eq!(own.get("2").unwrap(), Some(user(2, "bob", 20).into()));
    let mut memcached = connect(shop.daemon.memcached());
    memcached.write_all(b"get 3\r\n").unwrap();
    let expected = format!("VALUE 3 0 27\r\n{}\r\nEND\r\n", user(3, "cy", 30));
    assert_eq!(read_bytes(&mut memcached, expected.len()), expected.as_bytes());
    assert_eq!(shop.cache.ask("GET 4"), "nil");

    let _lock = shop.begin("LOCK users");
    assert_eq!(shop.cache.ask("MGET 4 2"), format!("[nil {}]", user(2, "bob", 20)));
    for key in ["x", "01", "-0", "+1", "1.0", "", "99999999999", "1;DROP", "\u{0}", "\u{ff}", &"1".repeat(5000)] {
        assert_eq!(shop.cache.call(&["GET", key]).to_string(), "nil");
    }
    assert_eq!(counter(&shop.daemon, "postgres_queries"), 4);
}

#[test]
fn misses_share_loads_and_queries() {
    let mut shop = Shop::new("");
    let mut lock = shop.begin("LOCK users");
    let mut clients: Vec<_> = (0..20).map(|_| redis(&shop.daemon, 0)).collect();
    clients.iter_mut().for_each(|client| client.send(&["GET", "1"]));
    shop.sql.await_blocked_daemon();
    lock.run("COMMIT");
    clients.iter_mut().for_each(|client| assert_eq!(client.read().to_string(), user(1, "ann", 10)));
    assert_eq!(counter(&shop.daemon, "postgres_loads"), 1);

    assert_eq!(shop.cache.ask("EXISTS 1 2 3 4 5 6 7 8"), "3");
    let pipeline: Vec<_> = (10..40).flat_map(|id| Redis::encode(&["GET", &id.to_string()])).collect();
    shop.cache.0.get_mut().write_all(&pipeline).unwrap();
    (10..40).for_each(|_| assert_eq!(shop.cache.read().to_string(), "nil"));
    assert_eq!(counter(&shop.daemon, "postgres_queries"), 3);
}

#[test]
fn fresh_reads_ask_each_time_and_keep_versions() {
    let mut shop = Shop::new("read = 'fresh'");
    shop.sql.run("ALTER TABLE users DISABLE TRIGGER USER");
    wait_until("the daemon sees that", || shop.daemon.status()["buckets"][1]["postgres"]["has_trigger"] == false);
    for n in 0..5 {
        shop.sql.run(&format!("UPDATE users SET n = {n}"));
        assert_eq!(shop.cache.ask("GET 1"), user(1, "ann", n));
    }
    let replies = ["WATCH 1", "MULTI", r#"SET 1 {"n":7}"#, "EXEC"].map(|line| shop.cache.ask(line));
    assert_eq!(replies[3], "[OK]");
}

#[test]
fn changes_in_sql_reach_the_cache() {
    let mut shop = Shop::new("");
    let changes = [
        ("UPDATE users SET n = 11 WHERE id = 1", "GET 1", user(1, "ann", 11)),
        ("INSERT INTO users VALUES (4, 'di')", "GET 4", user(4, "di", 0)),
        ("DELETE FROM users WHERE id = 2", "GET 2", "nil".into()),
        ("UPDATE users SET id = 5 WHERE id = 3", "MGET 3 5", format!("[nil {}]", user(5, "cy", 30))),
        ("INSERT INTO users SELECT generate_series(10, 20000)", "GET 20000", user(20000, "", 0)),
        ("ALTER TABLE users DROP n", "GET 1", r#"{"id":1,"name":"ann"}"#.into()),
        ("TRUNCATE users", "MGET 1 4", "[nil nil]".into()),
    ];
    for (sql, command, reply) in changes {
        assert_ne!(shop.cache.ask(command), reply);
        shop.sql.run(sql);
        await_reply(&mut shop.cache, command, &reply);
    }
}

#[test]
fn a_load_that_races_a_change_leaves_no_old_row() {
    // The policy holds a reader up after it has taken its snapshot.
    let postgres = Postgres::start(&format!(
        "{USERS} CREATE ROLE slow LOGIN; GRANT ALL ON users TO slow; ALTER TABLE users ENABLE ROW LEVEL SECURITY;
         CREATE POLICY wait ON users USING (pg_advisory_xact_lock_shared(7)::text = '')"
    ));
    let config = postgres.bucket("users", "users", "");
    drop(set_up(Daemon::builder(), &config));
    let daemon = Daemon::builder().config(config.replace("app@", "slow@")).start();
    let (mut cache, mut sql) = (redis(&daemon, 0), postgres.session());
    sql.run("SELECT pg_advisory_lock(7)");
    cache.send(&["GET", "1"]);
    sql.await_blocked_daemon();
    sql.run("UPDATE users SET n = 11 WHERE id = 1");
    sql.run("SELECT pg_advisory_unlock(7)");
    assert_eq!(cache.read().to_string(), user(1, "ann", 10));
    await_reply(&mut cache, "GET 1", &user(1, "ann", 11));
}

#[test]
fn nothing_is_served_from_before_a_lost_connection() {
    let mut shop = Shop::new("");
    assert_eq!(shop.cache.ask("GET 1"), user(1, "ann", 10));
    shop.postgres.stop();
    await_tables(&shop.daemon, "connected", false);
    assert_error(&shop.cache.ask("GET 1"), "PostgreSQL");
    assert_error(&shop.cache.ask("SET 1 {}"), "PostgreSQL");

    shop.daemon.process().freeze();
    shop.postgres.restart();
    shop.postgres.session().run("UPDATE users SET n = 11");
    shop.daemon.signal(nix::sys::signal::Signal::SIGCONT);
    await_tables(&shop.daemon, "connected", true);
    assert_eq!(shop.cache.ask("GET 1"), user(1, "ann", 11));
    assert_eq!(shop.cache.ask(r#"SET 1 {"n":12}"#), "OK");
}

#[test]
fn a_slow_database_stalls_only_its_own_buckets_and_times_out() {
    let postgres = Postgres::start(USERS);
    let mut sql = postgres.session();
    sql.run("CREATE DATABASE other");
    let other = postgres.bucket("other", "users", "timeout = '2s'").replace("/postgres'", "/other'");
    let mut other_sql = postgres::Client::connect(&postgres.url().replace("/postgres", "/other"), postgres::NoTls);
    other_sql.as_mut().unwrap().batch_execute(USERS).unwrap();
    let daemon = set_up(Daemon::builder(), &(postgres.bucket("users", "users", "") + &other));
    let (mut stalled, mut free) = (redis(&daemon, 0), redis(&daemon, 1));
    sql.run("BEGIN; LOCK users");
    stalled.send(&["GET", "1"]);
    sql.await_blocked_daemon();
    await_reply(&mut free, r#"SET 1 {"n":1}"#, "OK");
    await_reply(&mut free, "GET 1", &user(1, "ann", 1));
    other_sql.as_mut().unwrap().batch_execute("BEGIN; LOCK users").unwrap();
    assert_error(&free.ask("GET 2"), "PostgreSQL");
    sql.run("COMMIT");
    assert_eq!(stalled.read().to_string(), user(1, "ann", 10));
}

#[test]
fn expiry_and_flush_drop_copies_and_never_rows() {
    for strategy in ["overwrite", "locked", "lazy"] {
        let mut shop = Shop::new(&format!("write = '{strategy}'"));
        assert_eq!(shop.cache.ask("EXPIRE 1 1000"), "1");
        assert!(shop.cache.ask("PTTL 1").parse::<i64>().unwrap() > 0);
        for command in ["EXPIRE 1 -1", "PEXPIREAT 2 0", "GETEX 3 PXAT 1", r#"SET 4 {"n":4} PXAT 1"#, "FLUSHALL"] {
            assert!(!shop.cache.ask(command).starts_with('-'), "{command}");
        }
        assert_eq!(shop.cache.ask("EXISTS 1 2 3 4"), "4");
        shop.sql.await_rows(ALL_USERS, "1|ann|10 2|bob|20 3|cy|30 4||4");
        let loads = counter(&shop.daemon, "postgres_loads");
        assert_eq!(["FLUSHDB", "TTL 1"].map(|command| shop.cache.ask(command)), ["OK", "-1"]);
        assert!(counter(&shop.daemon, "postgres_loads") > loads);
    }
}
