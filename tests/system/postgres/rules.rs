//! The rules for lazy writes whose rows have changed, and `nmdb-cli conflicts`.

use nmdb_tests::mirrors::{operate, refusal, run_json};
use nmdb_tests::postgres::{await_tables, counter};

use super::*;

fn shop(rule: &str) -> Shop {
    Shop::new(&format!("write = 'lazy'\nconflict = {rule}"))
}

/// Runs commands that are acknowledged while a SQL writer has changes under way, and returns the table after both.
fn after_race(shop: &mut Shop, sql: &str, commands: &[&str]) -> String {
    shop.cache.ask("MGET 1 2 3 4");
    let mut rival = shop.begin(&format!("LOCK nmdb_fence; {sql}"));
    commands.iter().for_each(|command| assert!(!shop.cache.ask(command).starts_with('-'), "{command}"));
    rival.run("COMMIT");
    await_tables(&shop.daemon, "pending_writes", 0);
    let rows = shop
        .sql
        .run("SELECT coalesce(to_json(users)::text, 'nil') FROM generate_series(1, 4) id LEFT JOIN users USING (id) ORDER BY id");
    await_reply(&mut shop.cache, "MGET 1 2 3 4", &format!("[{rows}]"));
    shop.sql.run(ALL_USERS)
}

fn parked(shop: &Shop) -> Vec<serde_json::Value> {
    operate(&shop.daemon, &["conflicts"])["conflicts"].as_array().unwrap().clone()
}

#[test]
fn the_cache_wins() {
    let rival = "UPDATE users SET n = 99, name = 'x'; DELETE FROM users WHERE id = 2";
    let rows = after_race(&mut shop("'cache-wins'"), rival, &[r#"SET 1 {"n":11}"#, r#"SET 2 {"n":21}"#, "DEL 3"]);
    assert_eq!(rows, "1|x|11 2|bob|21");
}

#[test]
fn the_database_wins_over_a_whole_command_and_what_was_built_on_it() {
    let mut shop = shop("'database-wins'");
    let commands = [r#"MSET 1 {"n":11} 4 {}"#, r#"SET 1 {"n":12}"#, r#"SET 2 {"n":21}"#];
    assert_eq!(after_race(&mut shop, "UPDATE users SET n = 99 WHERE id = 1", &commands), "1|ann|99 2|bob|21 3|cy|30");
    assert_eq!(counter(&shop.daemon, "lazy_discarded"), 2);
    shop.daemon.wait_for_log(r#"win over lazy writes to ["1""#);
}

#[test]
fn the_newest_wins_by_the_columns_own_order() {
    let mut shop = shop("'newest-wins'\nnewest-column = 'n'");
    let commands = [r#"SET 1 {"n":100,"name":"new"}"#, r#"SET 2 {"n":98,"name":"old"}"#, r#"SET 3 {"name":"undated"}"#];
    assert_eq!(after_race(&mut shop, "UPDATE users SET n = 99", &commands), "1|new|100 2|bob|99 3|cy|99");
    assert_eq!((counter(&shop.daemon, "lazy_discarded"), parked(&shop).len()), (2, 0));
}

#[test]
fn a_merge_keeps_both_sides_and_parks_a_clash() {
    let commands = [&format!("SET 1 {}", user(1, "ours", 10)), r#"SET 2 {"n":21}"#, r#"SET 3 {"n":99}"#];
    let mut by_field = shop("'merge'");
    assert_eq!(after_race(&mut by_field, "UPDATE users SET n = 99", &commands), "1|ours|99 2|bob|99 3|cy|99");
    assert_eq!(parked(&by_field).len(), 1);
    let mut by_group = shop("'merge'\nfield-groups = [['name', 'n']]");
    assert_eq!(after_race(&mut by_group, "UPDATE users SET n = 99", &commands), "1|ann|99 2|bob|99 3|cy|99");
    assert_eq!(parked(&by_group).len(), 2);
}

#[test]
fn deltas_add_up() {
    let commands = [r#"SET 1 {"n":15}"#, r#"SET 1 {"n":12,"name":"ours"}"#, r#"SET 2 {"n":120}"#, r#"SET 4 {"n":4}"#];
    let rival = "UPDATE users SET n = n + 100; INSERT INTO users VALUES (4, 'di', 40)";
    assert_eq!(after_race(&mut shop("'add'"), rival, &commands), "1|ours|112 2|bob|220 3|cy|130 4|di|44");
}

#[test]
fn what_the_database_does_to_a_row_is_no_conflict_for_the_next_write() {
    let schema = format!(
        "{USERS} CREATE FUNCTION stamp() RETURNS trigger LANGUAGE plpgsql
             AS 'BEGIN NEW.name = NEW.n; RETURN NEW; END';
         CREATE TRIGGER stamp BEFORE INSERT OR UPDATE ON users FOR EACH ROW EXECUTE FUNCTION stamp()"
    );
    let mut shop = Shop::with_schema(&schema, "write = 'lazy'\nconflict = 'park'");
    let commands: Vec<_> = (1..=600).map(|n| format!(r#"SET 4 {{"n":{n}}}"#)).collect();
    let rows = after_race(&mut shop, "", &commands.iter().map(String::as_str).collect::<Vec<_>>());
    assert_eq!((rows.as_str(), parked(&shop).len()), ("1|ann|10 2|bob|20 3|cy|30 4|600|600", 0));
}

#[test]
fn an_operator_resolves_parked_and_rejected_writes_which_block_no_others() {
    let mut shop = shop("'park'");
    let commands = [r#"SET 1 {"n":11}"#, "DEL 2", r#"MSET 5 {} 4 {"n":-1}"#, r#"SET 3 {"n":31}"#];
    assert_eq!(after_race(&mut shop, "UPDATE users SET n = 99 WHERE id < 3", &commands), "1|ann|99 2|bob|99 3|cy|31");
    shop.daemon.restart();
    let all = parked(&shop);
    assert_eq!(all.iter().map(|one| &one["reason"]).collect::<Vec<_>>(), ["conflict", "conflict", "rejected"]);
    assert_eq!(all[0]["writes"][0]["cache"], r#"{"n":11}"#);
    assert_eq!(all[0]["writes"][0]["database"], user(1, "ann", 99));
    assert!(all[2]["detail"].as_str().unwrap().contains("users_n_check"));

    let ids: Vec<_> = all.iter().map(|one| one["id"].to_string()).collect();
    let resolve = |index: usize, side| ["conflicts", "resolve", &ids[index], "--keep", side];
    operate(&shop.daemon, &resolve(0, "cache"));
    operate(&shop.daemon, &resolve(1, "database"));
    assert_eq!(run_json(shop.daemon.cli().args(resolve(1, "cache"))).0, 1);
    assert!(refusal(&shop.daemon, &resolve(2, "cache")).contains("users_n_check"));
    shop.sql.run("ALTER TABLE users DROP CONSTRAINT users_n_check");
    operate(&shop.daemon, &resolve(2, "cache"));
    assert_eq!(shop.sql.run(ALL_USERS), "1|ann|11 2|bob|99 3|cy|31 4||-1 5||0");
    assert_eq!((redis(&shop.daemon, 0).ask("GET 1"), parked(&shop).len()), (user(1, "ann", 11), 0));
}

#[test]
fn a_write_that_breaks_a_deferred_constraint_is_parked_too() {
    let schema = format!("{USERS} ALTER TABLE users ADD UNIQUE (name) INITIALLY DEFERRED");
    let mut shop = Shop::with_schema(&schema, "write = 'lazy'");
    let commands = [r#"SET 3 {"name":"ann"}"#, r#"MSET 1 {"name":"bob"} 2 {"name":"ann"}"#];
    assert_eq!(after_race(&mut shop, "", &commands), "1|bob|10 2|ann|20 3|cy|30");
    assert_eq!(parked(&shop).len(), 1);
}
