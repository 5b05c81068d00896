//! Lazy writes to several buckets of one database.

use nmdb_tests::postgres::{await_tables, counter};

use super::*;

const SCHEMA: &str = "
    CREATE TABLE customers (id int PRIMARY KEY, n int NOT NULL DEFAULT 0);
    CREATE TABLE orders (id int PRIMARY KEY, customer int NOT NULL REFERENCES customers)";

/// The bucket of the orders comes first.
fn start(postgres: &Postgres, more: &str) -> Daemon {
    let bucket = |name| postgres.bucket(name, name, &format!("write = 'lazy'\n{more}"));
    set_up(Daemon::builder(), &["orders", "customers"].map(bucket).concat())
}

#[test]
fn writes_to_two_buckets_keep_their_order_in_few_transactions_and_through_a_restart() {
    let postgres = Postgres::start(SCHEMA);
    let (mut daemon, mut sql) = (start(&postgres, ""), postgres.session());
    let (mut orders, mut customers) = (redis(&daemon, 0), redis(&daemon, 1));
    sql.run("BEGIN; LOCK nmdb_fence");
    // The customers fill their batches sooner than the orders, which must then wait for them.
    for id in 0..600 {
        assert_eq!(customers.ask(&format!("SET {id} {{}}")), "OK");
        if id % 3 == 0 {
            assert_eq!(orders.ask(&format!(r#"SET {id} {{"customer":{id}}}"#)), "OK");
        }
    }
    for id in (0..300).step_by(3) {
        assert_eq!([&mut orders, &mut customers].map(|cache| cache.ask(&format!("DEL {id}"))), ["1", "1"]);
    }
    daemon.restart();
    sql.run("COMMIT");
    let counts = "SELECT (SELECT count(*) FROM customers), (SELECT count(*) FROM orders), count(*) FROM nmdb_conflicts";
    sql.await_rows(counts, "500|100|0");
    await_tables(&daemon, "pending_writes", 0);
    assert_eq!(sql.run(counts), "500|100|0");
    assert!(counter(&daemon, "lazy_batches") <= 12);
}

#[test]
fn a_write_sees_what_another_buckets_write_has_done_to_its_row() {
    let postgres = Postgres::start(&format!(
        "{SCHEMA}; INSERT INTO customers VALUES (1, 10);
         CREATE FUNCTION tally() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN UPDATE customers SET n = n + 100; RETURN NULL; END';
         CREATE TRIGGER tally AFTER INSERT ON orders FOR EACH ROW EXECUTE FUNCTION tally()"
    ));
    let (daemon, mut sql) = (start(&postgres, "conflict = 'add'"), postgres.session());
    sql.run("BEGIN; LOCK nmdb_fence");
    assert_eq!(redis(&daemon, 1).ask("SET 2 {}"), "OK");
    sql.await_blocked_daemon();
    assert_eq!(redis(&daemon, 0).ask(r#"SET 1 {"customer":1}"#), "OK");
    assert_eq!(redis(&daemon, 1).ask(r#"SET 1 {"n":11}"#), "OK");
    sql.run("COMMIT");
    await_tables(&daemon, "pending_writes", 0);
    assert_eq!(sql.run("SELECT n FROM customers WHERE id = 1"), "111");
}

#[test]
fn a_bucket_without_its_table_waits_alone() {
    let postgres = Postgres::start(SCHEMA);
    let (daemon, mut sql) = (start(&postgres, ""), postgres.session());
    sql.run("ALTER TABLE orders RENAME TO away");
    wait_until("the daemon sees that", || daemon.status()["buckets"][1]["postgres"]["connected"] == false);
    let mut orders = redis(&daemon, 0);
    (0..300).for_each(|id| assert_eq!(orders.ask(&format!(r#"SET {id} {{"customer":1}}"#)), "OK"));
    assert_eq!(redis(&daemon, 1).ask("SET 1 {}"), "OK");
    sql.await_rows("SELECT id FROM customers", "1");
    sql.run("ALTER TABLE away RENAME TO orders");
    sql.await_rows("SELECT count(*) FROM orders", "300");
}
