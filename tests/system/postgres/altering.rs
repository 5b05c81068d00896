//! Changes to a table's rows that fire no row trigger.

use std::process::Command;

use nmdb_tests::postgres::{PROGRAMS, await_tables, counter};
use nmdb_tests::run;

use super::*;

impl Shop {
    /// Makes a change while the reply before it is cached, and waits for the reply after it.
    #[track_caller]
    fn follows(&mut self, sql: &str, command: &str, reply: &str) {
        assert_ne!(self.cache.ask(command), reply);
        self.sql.run(sql);
        await_reply(&mut self.cache, command, reply);
    }
}

#[test]
fn partitions_that_come_and_go_reach_the_cache() {
    let mut shop = Shop::with_schema(
        "CREATE TABLE users (id int PRIMARY KEY) PARTITION BY RANGE (id);
         CREATE TABLE low PARTITION OF users FOR VALUES FROM (0) TO (10) PARTITION BY LIST (id);
         CREATE TABLE one PARTITION OF low FOR VALUES IN (1); CREATE TABLE two PARTITION OF low FOR VALUES IN (2);
         INSERT INTO users VALUES (1), (2); CREATE TABLE high (id int PRIMARY KEY); INSERT INTO high VALUES (10)",
        "",
    );
    shop.follows("ALTER TABLE users ATTACH PARTITION high FOR VALUES FROM (10) TO (20)", "GET 10", r#"{"id":10}"#);
    shop.follows("INSERT INTO high VALUES (11)", "GET 11", r#"{"id":11}"#);
    shop.follows("ALTER TABLE users DETACH PARTITION high", "GET 10", "nil");
    shop.follows("DROP TABLE one", "GET 1", "nil");
    shop.follows("TRUNCATE two", "GET 2", "nil");
    await_tables(&shop.daemon, "has_trigger", true);
}

#[test]
fn rewritten_columns_and_renamed_values_reach_the_cache() {
    let mut shop = Shop::with_schema(
        "CREATE TYPE mood AS ENUM ('sad'); CREATE TYPE size AS ENUM ('s'); CREATE DOMAIN sizes AS size[];
         CREATE TYPE kit AS (has sizes); CREATE TABLE users (id int PRIMARY KEY, cents int, mood mood, kit kit);
         INSERT INTO users VALUES (1, 5, 'sad', ROW('{s}'))",
        "",
    );
    let mut row = String::from(r#"{"id":1,"cents":5,"mood":"sad","kit":{"has":["s"]}}"#);
    for (sql, old, new) in [
        ("ALTER TABLE users ALTER cents TYPE int USING cents * 100", "5", "500"),
        ("ALTER TYPE mood RENAME VALUE 'sad' TO 'blue'", "sad", "blue"),
        ("ALTER TYPE size RENAME VALUE 's' TO 'small'", r#"["s"]"#, r#"["small"]"#),
        ("ALTER TYPE kit RENAME ATTRIBUTE has TO holds", "has", "holds"),
    ] {
        row = row.replace(old, new);
        shop.follows(sql, "GET 1", &row);
    }
}

#[test]
fn writes_to_inheriting_tables_reach_the_cache() {
    let schema = format!("{USERS} CREATE TABLE staff () INHERITS (users); INSERT INTO staff VALUES (4, 'di')");
    let mut shop = Shop::with_schema(&schema, "");
    await_tables(&shop.daemon, "has_trigger", true);
    shop.follows("UPDATE staff SET n = 4", "GET 4", &user(4, "di", 4));
    shop.sql.run("CREATE TABLE temps () INHERITS (staff)");
    await_tables(&shop.daemon, "has_trigger", false);
    shop.follows("INSERT INTO temps VALUES (5, 'ed')", "GET 5", &user(5, "ed", 0));
    shop.follows("UPDATE users SET n = 5 WHERE id = 5", "GET 5", &user(5, "ed", 5));
    shop.prepare("setup").unwrap();
    await_tables(&shop.daemon, "has_trigger", true);
}

#[test]
fn a_restored_dump_reaches_the_cache() {
    let mut shop = Shop::new("");
    let (url, dump) = (shop.postgres.url(), shop.daemon.scratch("dump"));
    run(Command::new(PROGRAMS.join("pg_dump")).args(["-Fc", "-d", &url, "-f"]).arg(&dump));
    for options in ["--clean", "--data-only --disable-triggers"] {
        shop.follows("DELETE FROM users", "GET 1", "nil");
        run(Command::new(PROGRAMS.join("pg_restore")).args(["-1", "-d", &url]).args(options.split(' ')).arg(&dump));
        await_reply(&mut shop.cache, "GET 1", &user(1, "ann", 10));
    }
}

#[test]
fn upkeep_and_other_tables_cost_no_copies() {
    let postgres = Postgres::start(&format!("{USERS} CREATE TABLE others (id int PRIMARY KEY)"));
    let config = postgres.bucket("users", "users", "") + &postgres.bucket("others", "others", "");
    let (daemon, mut sql) = (set_up(Daemon::builder(), &config), postgres.session());
    let (mut users, mut others) = (redis(&daemon, 0), redis(&daemon, 1));
    assert_eq!([users.ask("GET 1"), others.ask("GET 1")], [user(1, "ann", 10), "nil".into()]);
    sql.run("VACUUM (FREEZE, ANALYZE) users");
    sql.run("CREATE INDEX ON users (n); CREATE TYPE mood AS ENUM ('sad')");
    sql.run("ALTER TABLE others DISABLE TRIGGER USER; INSERT INTO others VALUES (1)");
    await_reply(&mut others, "GET 1", r#"{"id":1}"#);
    let loads = counter(&daemon, "postgres_loads");
    assert_eq!((users.ask("GET 1"), counter(&daemon, "postgres_loads")), (user(1, "ann", 10), loads));
}
