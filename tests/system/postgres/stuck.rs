//! Lazy writes that fail or are slow, and must not hold up the rest.

use nmdb_tests::postgres::{await_tables, counter};

use super::*;

const IMPATIENT: &str = "write = 'lazy'\ntimeout = '1s'";
const PARKED: &str = "SELECT reason, writes::json -> 0 ->> 'key' FROM nmdb_conflicts ORDER BY id";

/// The table `users`, with a trigger that runs these statements for each new row.
fn with_trigger(when: &str, statements: &str) -> String {
    format!(
        "{USERS} CREATE FUNCTION act() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {statements}; RETURN NULL; END $$;
         CREATE CONSTRAINT TRIGGER act AFTER INSERT ON users INITIALLY {when} FOR EACH ROW EXECUTE FUNCTION act()"
    )
}

impl Shop {
    /// A read under the short timeout may fail on a busy machine, and then nothing was written.
    fn write_all(&mut self, commands: impl IntoIterator<Item = impl AsRef<str>>) {
        commands.into_iter().for_each(|command| await_reply(&mut self.cache, command.as_ref(), "OK"));
    }
}

#[test]
fn a_write_that_fails_with_any_state_is_parked() {
    let raise = "IF NEW.name <> '' THEN RAISE 'no' USING ERRCODE = NEW.name; END IF";
    let schema = with_trigger("IMMEDIATE", raise) + "; CREATE EXTENSION hstore; ALTER TABLE users ADD tags hstore";
    let mut shop = Shop::with_schema(&schema, IMPATIENT);
    shop.write_all([
        r#"SET 4 {"name":"55000"}"#,
        r#"SET 5 {"tags":"a=>"}"#,
        "SET 6 {}",
        r#"SET 7 {"name":"40001"}"#,
        "SET 8 {}",
    ]);
    await_tables(&shop.daemon, "pending_writes", 0);
    assert_eq!(
        [PARKED, "SELECT id FROM users WHERE id > 3"].map(|sql| shop.sql.run(sql)),
        ["rejected|4 rejected|5 stuck|7", "6 8"]
    );
    assert_eq!(shop.cache.ask("MGET 4 5 7"), "[nil nil nil]");
}

#[test]
fn a_write_that_hangs_or_ends_its_connection_is_parked() {
    let (hang, end) = ("pg_sleep(600)", "pg_terminate_backend(pg_backend_pid()), pg_sleep(600)");
    for (when, calls) in [("DEFERRED", hang), ("IMMEDIATE", end)] {
        let mut shop =
            Shop::with_schema(&with_trigger(when, &format!("IF NEW.id = 5 THEN PERFORM {calls}; END IF")), IMPATIENT);
        shop.write_all(["SET 4 {}", "SET 5 {}", "SET 6 {}"]);
        await_tables(&shop.daemon, "pending_writes", 0);
        assert_eq!([PARKED, "SELECT id FROM users WHERE id > 3"].map(|sql| shop.sql.run(sql)), ["stuck|5", "4 6"]);
    }
}

#[test]
fn slow_writes_commit_in_parts_and_a_slow_command_whole() {
    let mut shop = Shop::with_schema(&with_trigger("IMMEDIATE", "PERFORM pg_sleep(0.03)"), IMPATIENT);
    let pairs: String = (200..290).map(|id| format!(" {id} {{}}")).collect();
    shop.write_all((100..190).map(|id| format!("SET {id} {{}}")).chain([format!("MSET{pairs}")]));
    await_tables(&shop.daemon, "pending_writes", 0);
    let by_hundreds = "SELECT count(*), count(DISTINCT xmin::text) > 3, count(DISTINCT xmin::text) = 1 FROM users
                       WHERE id >= 100 GROUP BY id / 100 ORDER BY id / 100";
    assert_eq!([by_hundreds, PARKED].map(|sql| shop.sql.run(sql)), ["90|t|f 90|f|t", ""]);
}

#[test]
fn writes_to_a_row_that_stays_locked_make_way() {
    let mut shop = Shop::new(IMPATIENT);
    let _lock = shop.begin("UPDATE users SET n = 0 WHERE id = 1");
    shop.write_all((1..=300).map(|n| format!(r#"SET 1 {{"n":{n}}}"#)).chain([r#"SET 2 {"n":21}"#.into()]));
    await_tables(&shop.daemon, "pending_writes", 0);
    assert_eq!(shop.sql.run(ALL_USERS), "1|ann|10 2|bob|21 3|cy|30");
    assert_eq!((counter(&shop.daemon, "lazy_parked"), shop.cache.ask("GET 1")), (300, user(1, "ann", 10)));
}

#[test]
fn a_lock_on_everything_parks_nothing() {
    for lock in ["SELECT FROM users FOR UPDATE", "LOCK users IN SHARE MODE"] {
        let mut shop = Shop::new("write = 'lazy'\ntimeout = '500ms'");
        let mut lock = shop.begin(lock);
        shop.write_all([r#"SET 1 {"n":11}"#, r#"SET 2 {"n":21}"#, r#"SET 3 {"n":30}"#]);
        // Time enough for two trials.
        shop.sql.run("SELECT pg_sleep(4)");
        lock.run("COMMIT");
        await_tables(&shop.daemon, "pending_writes", 0);
        assert_eq!([ALL_USERS, PARKED].map(|sql| shop.sql.run(sql)), ["1|ann|11 2|bob|21 3|cy|30", ""]);
    }
}
