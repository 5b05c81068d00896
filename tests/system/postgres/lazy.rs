//! Lazy writes through outages, crashes and failovers.

use nix::sys::signal::Signal;
use nmdb_tests::mirrors::{await_mirrors, mirror_of, operate};
use nmdb_tests::postgres::{await_tables, counter};

use super::*;

/// Under this rule a write that was applied twice would show.
const ADDING: &str = "write = 'lazy'\nconflict = 'add'";
const STOP_BATCHES: &str = "LOCK nmdb_fence";

fn add(cache: &mut Redis, key: &str, times: usize) {
    (0..times).for_each(|_| cache.send(&["EVAL", ADD, "1", key, "1"]));
    (0..times).for_each(|_| assert!(!cache.read().to_string().starts_with('-')));
}

#[test]
fn writes_are_acknowledged_at_once_and_written_behind_in_batches() {
    let mut shop = Shop::new("write = 'lazy'");
    let mut lock = shop.begin(STOP_BATCHES);
    (10..610).for_each(|id| shop.cache.send(&["SET", &id.to_string(), r#"{"n":"1"}"#]));
    (10..610).for_each(|_| assert_eq!(shop.cache.read().to_string(), "OK"));
    assert_eq!([r#"SET 1 {"n":11}"#, "DEL 2", "FLUSHALL"].map(|line| shop.cache.ask(line)), ["OK", "1", "OK"]);
    assert_eq!(shop.cache.ask("MGET 1 2"), format!("[{} nil]", user(1, "ann", 11)));
    assert_error(&shop.cache.ask(r#"SET 1 {"nope":1}"#), "no column");
    assert_eq!(shop.sql.run(ALL_USERS), "1|ann|10 2|bob|20 3|cy|30");
    lock.run("COMMIT");
    await_tables(&shop.daemon, "pending_writes", 0);
    assert_eq!(shop.sql.run("SELECT count(*), sum(n) FROM users"), "602|641");
    assert_eq!(shop.cache.ask("GET 10"), user(10, "", 1));
    assert!(counter(&shop.daemon, "lazy_batches") <= 6);
}

#[test]
fn writes_survive_an_outage_and_a_crash_during_it() {
    let mut shop = Shop::new(ADDING);
    shop.cache.ask("GET 1");
    shop.postgres.stop();
    await_tables(&shop.daemon, "connected", false);
    assert_eq!([r#"SET 1 {"n":11}"#, r#"SET 2 {"name":"bo"}"#].map(|line| shop.cache.ask(line)), ["OK", "OK"]);
    add(&mut shop.cache, "1", 9);
    shop.daemon.restart();
    let mut cache = redis(&shop.daemon, 0);
    assert_eq!(cache.ask("GET 1"), user(1, "ann", 20));
    assert_error(&cache.ask("GET 2"), "PostgreSQL");
    shop.postgres.restart();
    shop.postgres.session().await_rows(ALL_USERS, "1|ann|20 2|bo|20 3|cy|30");
}

#[test]
fn writes_survive_a_crash_of_a_server_that_commits_asynchronously() {
    let postgres = &mut Postgres::start(&format!(
        "{USERS} ALTER TABLE users ALTER name SET DEFAULT current_setting('synchronous_commit')"
    ));
    postgres.put_file("postgresql.auto.conf", "synchronous_commit = off\nwal_writer_delay = 10s");
    let config = postgres.bucket("lazy", "users", "write = 'lazy'") + &postgres.bucket("through", "users", "");
    let daemon = set_up(Daemon::builder(), &config);
    for bucket in 0..2 {
        postgres.restart();
        for id in 0..5 {
            assert_eq!(redis(&daemon, bucket).ask(&format!("SET 1{bucket}{id} {{}}")), "OK");
            await_tables(&daemon, "pending_writes", 0);
        }
    }
    postgres.restart();
    assert_eq!(postgres.session().run("SELECT name, count(*) FROM users WHERE id >= 100 GROUP BY 1"), "on|10");
}

#[test]
fn pending_rows_read_the_same_after_a_restart_and_stay_out_of_a_restore() {
    let mut shop = Shop::new("write = 'lazy'");
    let _lock = shop.begin(STOP_BATCHES);
    assert_eq!(shop.cache.ask("GET 4"), "nil");
    assert_eq!(shop.cache.ask(r#"MSET 1 {"n":11} 4 {"n":4} 5 {}"#), "OK");
    let rows = format!(r#"[{} {{"id":4,"n":4}} {{"id":5}}]"#, user(1, "ann", 11));
    assert_eq!(shop.cache.ask("MGET 1 4 5"), rows);
    shop.daemon.restart();
    assert_eq!(redis(&shop.daemon, 0).ask("MGET 1 4 5"), rows);

    shop.daemon.client().set("plain", "kept").unwrap();
    let file = shop.daemon.scratch("backup").display().to_string();
    operate(&shop.daemon, &["backup", &file]);
    let other = Daemon::builder().config(shop.postgres.bucket("users", "users", "write = 'lazy'")).start();
    operate(&other, &["restore", &file]);
    assert_eq!(other.client().get("plain").unwrap(), Some("kept".into()));
    assert_eq!(redis(&other, 0).ask("MGET 1 4"), format!("[{} nil]", user(1, "ann", 10)));
}

#[test]
fn a_batch_that_is_replayed_after_a_crash_applies_nothing() {
    let mut shop = Shop::with_schema(&during_commit("UPDATE", "pg_advisory_xact_lock(7)"), ADDING);
    let mut lock = shop.begin("SELECT pg_advisory_xact_lock(7)");
    add(&mut shop.cache, "1", 1);
    shop.sql.await_blocked_daemon();
    add(&mut shop.cache, "1", 300);
    // The daemon dies during the COMMIT, which then succeeds.
    shop.daemon.kill();
    lock.run("COMMIT");
    shop.sql.await_rows("SELECT n FROM users WHERE id = 1", "11");
    shop.daemon.restart();
    shop.sql.await_rows("SELECT n >= 311 FROM users WHERE id = 1", "t");
    await_tables(&shop.daemon, "pending_writes", 0);
    assert_eq!(shop.sql.run("SELECT n FROM users WHERE id = 1"), "311");
}

#[test]
fn every_acknowledged_write_is_applied_once_however_often_either_side_is_killed() {
    let mut shop = Shop::new(ADDING);
    for round in 0..4 {
        await_tables(&shop.daemon, "connected", true);
        let mut cache = redis(&shop.daemon, 0);
        ["1", "2", "3"].into_iter().for_each(|key| add(&mut cache, key, 100));
        if round % 2 == 1 {
            shop.postgres.restart();
        }
        shop.daemon.restart();
    }
    assert_eq!(redis(&shop.daemon, 0).ask("GET 1"), user(1, "ann", 410));
    await_tables(&shop.daemon, "pending_writes", 0);
    assert_eq!(shop.postgres.session().run(ALL_USERS), "1|ann|410 2|bob|420 3|cy|430");
}

#[test]
fn a_promoted_mirror_finishes_the_writes_and_the_old_primary_is_fenced() {
    let mut shop = Shop::new(ADDING);
    let mirror = set_up(mirror_of(&shop.daemon), &shop.postgres.bucket("users", "users", ADDING));
    add(&mut shop.cache, "1", 5);
    await_tables(&shop.daemon, "pending_writes", 0);
    let mut lock = shop.begin(STOP_BATCHES);
    add(&mut shop.cache, "1", 20);
    await_mirrors(&shop.daemon, 1);
    assert_error(&redis(&mirror, 0).ask("SET 2 {}"), "READONLY");
    let mut stale = redis(&mirror, 0);
    assert_eq!(["READONLY", "GET 1"].map(|command| stale.ask(command)), ["OK", &user(1, "ann", 15)]);
    shop.sql.await_blocked_daemon();
    shop.daemon.kill();
    operate(&mirror, &["promote", "--force"]);
    let mut cache = redis(&mirror, 0);
    assert_eq!(cache.ask("GET 1"), user(1, "ann", 35));
    add(&mut cache, "1", 1);
    lock.run("COMMIT");
    await_tables(&mirror, "pending_writes", 0);
    assert_eq!(shop.sql.run("SELECT n FROM users WHERE id = 1"), "36");

    // The old one must not hear of its successor in any other way.
    drop(mirror);
    // Its first start opens an epoch with the successor's number, and its second a higher one.
    for _ in 0..2 {
        shop.daemon.restart();
        shop.daemon.wait_for_log("another primary");
        assert_error(&redis(&shop.daemon, 0).ask("SET 2 {}"), "another primary");
    }
    assert_eq!(shop.sql.run("SELECT n FROM users WHERE id = 1"), "36");
}

#[test]
fn a_write_that_no_mirror_has_acknowledged_stays_out_of_the_table() {
    let postgres = Postgres::start(USERS);
    let config = postgres.bucket("users", "users", "write = 'lazy'");
    let primary = set_up(Daemon::builder().args(["--min-mirrors", "1", "--write-timeout", "1s"]), &config);
    let (mut mirror, mut sql) = (set_up(mirror_of(&primary), &config), postgres.session());
    await_mirrors(&primary, 1);
    sql.await_rows("SELECT count(*) FROM nmdb_fence", "1");
    mirror.process().freeze();
    assert_error(&redis(&primary, 0).ask(r#"SET 1 {"n":11}"#), "not confirmed");
    assert_eq!(sql.run("SELECT n FROM users WHERE id = 1"), "10");
    mirror.signal(Signal::SIGCONT);
    sql.await_rows("SELECT n FROM users WHERE id = 1", "11");
}

#[test]
fn a_full_backlog_refuses_writes_and_loses_none() {
    let mut postgres = Postgres::start(USERS);
    let config = postgres.bucket("users", "users", "write = 'lazy'");
    let daemon = set_up(Daemon::builder().args(["--memory", "8M"]), &config);
    postgres.stop();
    let (mut cache, row) = (redis(&daemon, 0), format!(r#"{{"name":"{}"}}"#, "x".repeat(10_000)));
    let mut replies = (10..1000).map(|id| cache.ask(&format!("SET {id} {row}"))).enumerate();
    let (taken, refusal) = replies.find(|(_, reply)| reply != "OK").unwrap();
    assert_error(&refusal, "no more fit");
    postgres.restart();
    await_tables(&daemon, "pending_writes", 0);
    assert_eq!(postgres.session().run("SELECT count(*) FROM users WHERE id >= 10"), taken.to_string());
}
