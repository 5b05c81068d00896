//! Putting a bucket in front of a table, as an operator does.

use std::fs;
use std::process::Command;

use nmdb_tests::mirrors::operate;
use nmdb_tests::postgres::{PROGRAMS, await_tables};
use nmdb_tests::raw::free_address;
use nmdb_tests::{Process, artifact, repository, run};

use super::*;

#[test]
fn a_bad_config_names_its_fault() {
    let faults = [
        ("url = 'http://x'", "url is not like"),
        ("url = 'host=/a,/b port=1,2,3'", "do not pair up"),
        ("write = 'eager'", "optimistic"),
        ("conflict = 'merge'", "only for write = \"lazy\""),
        ("write = 'lazy'\nconflict = 'newest-wins'", "newest-column"),
        ("write = 'lazy'", "needs the journal"),
        ("ca-file = '/nonexistent'", "/nonexistent"),
        ("timeout = '0s'", "timeout"),
    ];
    for (keys, cause) in faults {
        let url = if keys.contains("url") { "" } else { "url = 'postgresql:///shop?host=/nonexistent'" };
        let config = format!("[[bucket]]\nname = 'a'\n[bucket.postgres]\ntable = 't'\nkey = 'id'\n{url}\n{keys}");
        let said = Daemon::builder().args(["-b", "null"]).config(config).refused();
        assert!(said.contains(cause), "{said}");
    }
}

#[test]
fn odd_names_and_keys_stay_text_and_the_printed_sql_works() {
    let postgres = Postgres::start(
        r#"CREATE SCHEMA "My Shop"; CREATE TABLE "My Shop"."a""; --'$nmdb$" ("k'ey ""%s" text PRIMARY KEY, t text, r text);
           CREATE TABLE days (id timestamptz PRIMARY KEY); CREATE TABLE loose (id int)"#,
    );
    let odd = postgres.bucket("odd", "TABLE", "write = 'lazy'");
    let odd = odd.replace("'TABLE'", r#""My Shop.a\"; --'$nmdb$""#).replace("'id'", r#""k'ey \"%s""#);
    let builder = Daemon::builder().config(odd + &postgres.bucket("days", "days", ""));
    let script =
        run(tool("nmdb-cli").args(["postgres", "setup", "--print", "--config"]).arg(builder.scratch("nmdb.toml")));
    let (daemon, mut sql) = (builder.start(), postgres.session());
    let (mut cache, key) = (redis(&daemon, 0), "'); DROP TABLE days; --");
    assert_eq!(cache.call(&["SET", key, r#"{"t":"1"}"#]).to_string(), "OK");
    daemon.wait_for_log("must wait: PostgreSQL: run `nmdb-cli postgres setup`");
    sql.run(&script.repeat(2));
    await_tables(&daemon, "has_trigger", true);
    await_tables(&daemon, "pending_writes", 0);
    cache.call(&["GET", key]);
    sql.run(r#"UPDATE "My Shop"."a""; --'$nmdb$" SET r = t"#);
    let row = format!(r#"{{"k'ey \"%s":"{key}","t":"1","r":"1"}}"#);
    wait_until("the change arrives", || cache.call(&["GET", key]).to_string() == row);

    let (mut days, day) = (redis(&daemon, 1), "2024-01-01T00:00:00+00:00");
    assert_eq!(days.ask(&format!("MGET never {day} 2024-01-01")), "[nil nil nil]");
    sql.run("SET TimeZone = 'Asia/Tokyo'; INSERT INTO days VALUES ('2024-01-01 09:00')");
    await_reply(&mut days, &format!("MGET {day} 2024-01-01"), &format!(r#"[{{"id":"{day}"}} nil]"#));
    assert_error(&days.ask("SET 2024-01-01 {}"), "as PostgreSQL spells it");

    for (table, cause) in [("missing", "there is no table"), ("loose", "not the primary key")] {
        let daemon = Daemon::builder().config(postgres.bucket("b", table, "")).start();
        assert_error(&redis(&daemon, 0).ask("GET 1"), cause);
    }
}

const OWN_OBJECTS: &str = "
    SELECT tgname FROM pg_trigger WHERE tgname ~ 'nmdb' UNION ALL SELECT proname FROM pg_proc WHERE proname ~ 'nmdb'
    UNION ALL SELECT relname FROM pg_class WHERE relname ~ 'nmdb' AND relkind = 'r' ORDER BY 1";

#[test]
fn a_renamed_key_column_breaks_no_sql() {
    let mut shop = Shop::new("");
    shop.sql.run("ALTER TABLE users RENAME id TO number; INSERT INTO users VALUES (4); DELETE FROM users WHERE n = 20");
    wait_until("the bucket says why it fails", || shop.cache.ask("GET 1").contains("not the primary key"));
    shop.sql.run("UPDATE users SET n = 11; ALTER TABLE users RENAME number TO id");
    await_reply(&mut shop.cache, "GET 1", &user(1, "ann", 11));
    shop.sql.run("ALTER TABLE users DROP id; UPDATE users SET n = 12");
}

#[test]
fn setup_warns_of_prepared_transactions_and_teardown_removes_all_once_nothing_is_parked() {
    let mut shop = Shop::new("write = 'lazy'");
    assert!(!shop.prepare("setup").unwrap().contains("PREPARE"));
    shop.postgres.put_file("postgresql.auto.conf", "max_prepared_transactions = 1");
    shop.postgres.restart();
    assert!(shop.prepare("setup").unwrap().contains("warning: PREPARE TRANSACTION now fails"));
    assert_eq!(shop.cache.ask(r#"SET 1 {"n":-1}"#), "OK");
    await_tables(&shop.daemon, "pending_writes", 0);

    let mut sql = shop.postgres.session();
    let objects = sql.run(OWN_OBJECTS);
    assert!(shop.prepare("teardown").unwrap_err().contains("are parked"));
    assert_eq!(sql.run(OWN_OBJECTS), objects);
    operate(&shop.daemon, &["conflicts", "resolve", "1", "--keep", "database"]);
    (0..2).for_each(|_| assert_eq!(shop.prepare("teardown").unwrap(), ""));
    assert_eq!(sql.run(OWN_OBJECTS), "");
    sql.run("BEGIN; UPDATE users SET n = n + 1; PREPARE TRANSACTION 't'");
    sql.run("COMMIT PREPARED 't'");
    assert_eq!(sql.run(ALL_USERS), "1|ann|11 2|bob|21 3|cy|31");
}

#[test]
fn teardown_leaves_what_another_table_needs() {
    let mut shop = Shop::with_schema(&format!("{USERS} CREATE TABLE others (id int PRIMARY KEY)"), "write = 'lazy'");
    let objects = shop.sql.run(OWN_OBJECTS);
    let other = set_up(Daemon::builder(), &shop.postgres.bucket("others", "others", "write = 'lazy'"));
    let print = ["postgres", "teardown", "--print", "--config"];
    shop.sql.run(&run(tool("nmdb-cli").args(print).arg(other.scratch("nmdb.toml"))));
    assert_eq!(shop.sql.run(OWN_OBJECTS), objects);
}

#[test]
fn an_owner_needs_no_rights_outside_the_tables_schema() {
    let postgres = Postgres::start(&format!(
        "CREATE ROLE owner LOGIN; CREATE SCHEMA shop AUTHORIZATION owner; REVOKE ALL ON SCHEMA public FROM public;
         SET ROLE owner; SET search_path = shop; {USERS}"
    ));
    let config = postgres.bucket("users", "shop.users", "write = 'lazy'").replace("app@", "owner@");
    let daemon = set_up(Daemon::builder(), &config);
    let mut shop = Shop { cache: redis(&daemon, 0), sql: postgres.session(), daemon, postgres };
    assert_eq!([r#"SET 1 {"n":-1}"#, r#"SET 2 {"n":21}"#].map(|line| shop.cache.ask(line)), ["OK", "OK"]);
    shop.sql.await_rows("SELECT n FROM shop.users WHERE id = 2", "21");
    assert_eq!(operate(&shop.daemon, &["conflicts"])["conflicts"][0]["id"], 1);
    operate(&shop.daemon, &["conflicts", "resolve", "1", "--keep", "database"]);
    shop.prepare("teardown").unwrap();
    assert_eq!(shop.sql.run(OWN_OBJECTS), "");
}

#[test]
fn a_table_that_release_1_0_0_prepared_works_and_keeps_its_parked_writes_through_a_new_setup() {
    let postgres = Postgres::start(&format!("CREATE SCHEMA shop; SET search_path = shop; {USERS}"));
    postgres.session().run(include_str!("setup-1.0.0.sql"));
    let config = postgres.bucket("users", "shop.users", "write = 'lazy'");
    let daemon = Daemon::builder().config(&config).start();
    let mut shop = Shop { cache: redis(&daemon, 0), sql: postgres.session(), daemon, postgres };
    await_tables(&shop.daemon, "has_trigger", true);
    for round in 1..=2 {
        shop.cache.ask("GET 3");
        shop.sql.run(&format!("UPDATE shop.users SET n = {round} WHERE id = 3"));
        await_reply(&mut shop.cache, "GET 3", &user(3, "cy", round));
        assert_eq!(shop.cache.ask(r#"SET 1 {"n":-1}"#), "OK");
        assert_eq!(shop.cache.ask(&format!(r#"SET 2 {{"n":{round}}}"#)), "OK");
        shop.sql.await_rows("SELECT n FROM shop.users WHERE id = 2", &round.to_string());
        assert_eq!(shop.sql.run("SELECT count(*) FROM public.nmdb_conflicts"), round.to_string());
        shop.prepare("setup").unwrap();
    }
    shop.sql.run("DELETE FROM nmdb_conflicts");
    shop.prepare("teardown").unwrap();
    assert_eq!(shop.sql.run(OWN_OBJECTS), "");

    // That release's trigger fails once the key's column has another name, so a new setup replaces it.
    shop.sql.run(concat!(include_str!("setup-1.0.0.sql"), "ALTER TABLE shop.users RENAME id TO number"));
    drop(set_up(Daemon::builder(), &config.replace("'id'", "'number'")));
    shop.sql.run("UPDATE shop.users SET n = 0");
}

#[test]
fn tls_verifies_the_server_if_a_ca_is_given() {
    let mut postgres = Postgres::start(&format!("{USERS} ALTER ROLE app PASSWORD 'secret'"));
    let directory = tempfile::tempdir().unwrap();
    let path = |name: &str| directory.path().join(name);
    for name in ["server", "other"] {
        let options = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} -keyout {name}.key \
             -out {name}.crt -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
        );
        run(Command::new("openssl").current_dir(&directory).args(options.split_whitespace()));
    }
    ["server.crt", "server.key"].into_iter().for_each(|name| postgres.put_file(name, fs::read(path(name)).unwrap()));
    postgres.put_file("postgresql.auto.conf", "ssl = on");
    postgres.put_file("pg_hba.conf", "hostssl all all 127.0.0.1/32 scram-sha-256");
    postgres.restart();
    fs::write(path("password"), "secret\n").unwrap();
    let file = |key: &str, name: &str| format!("{key}-file = '{}'\n", path(name).display());
    let password = file("password", "password");
    let settings = [password.clone(), file("ca", "server.crt") + &password, file("ca", "other.crt") + &password];
    let config = settings.iter().enumerate().map(|(index, keys)| postgres.bucket(&format!("b{index}"), "users", keys));
    let daemon = Daemon::builder().config(config.collect::<String>()).start();
    (0..2).for_each(|index| assert_eq!(redis(&daemon, index).ask("GET 1"), user(1, "ann", 10)));
    assert_error(&redis(&daemon, 2).ask("GET 1"), "certificate");
    assert!(!daemon.log().contains("secret"));
}

/// Runs the page's `console` blocks and compares what they print, with its ports changed for free ones.
#[test]
fn the_walk_through_works_as_written() {
    let postgres = Postgres::start("CREATE DATABASE shop");
    let (directory, [own, redis]) = (tempfile::tempdir().unwrap(), [(); 2].map(|()| free_address().port()));
    let page = fs::read_to_string(repository("docs/postgres.md")).unwrap();
    let page =
        page.replace("127.0.0.1/shop", &format!("{}/shop", postgres.address)).replace("6380", &redis.to_string());
    let blocks = |kind: &str| -> Vec<_> {
        page.split(&format!("```{kind}\n")).skip(1).filter_map(|rest| rest.split("```").next()).collect()
    };
    let ports = format!("tcp-port = {own}\ndisable = ['udp', 'sctp', 'tipc']\n");
    fs::write(directory.path().join("shop.toml"), ports + blocks("toml")[0]).unwrap();
    let built = artifact("nmdb").with_file_name("");
    let path = format!("{}:{}:{}", built.display(), PROGRAMS.display(), std::env::var("PATH").unwrap());
    let shell = |line: &str| {
        let mut command = Command::new("bash");
        command.args(["-ec", line]).current_dir(&directory).env("PATH", &path);
        command.env("NMDB_SERVER", format!("127.0.0.1:{own}"));
        command
    };
    let (steps, mut _daemon) = (blocks("console").concat(), None);
    assert!(steps.matches("\n$ ").count() >= 8);
    for (line, printed) in steps[2..].split("\n$ ").map(|step| step.split_once('\n').unwrap_or((step, ""))) {
        if let Some(line) = line.strip_suffix(" &") {
            _daemon.insert(Process::spawn(&mut shell(&format!("exec {line}")))).wait_for_output("follows its table");
        } else if line.contains(" GET ") {
            wait_until(line, || run(&mut shell(line)).trim() == printed.trim());
        } else {
            assert_eq!(run(&mut shell(line)).trim(), printed.trim(), "{line}");
        }
    }
}
