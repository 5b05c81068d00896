//! A URL with several hosts.

use nmdb_tests::postgres::await_tables;

use super::*;

/// Two servers whose first rows tell them apart, and a daemon that uses the first.
fn pair(settings: &str) -> (Daemon, [Postgres; 2]) {
    let servers = [(); 2].map(|()| Postgres::start(USERS));
    servers[1].session().run("UPDATE users SET name = 'second' WHERE id = 1");
    drop(set_up(Daemon::builder(), &servers[1].bucket("users", "users", settings)));
    let [first, second] = servers.each_ref().map(|server| server.address.to_string());
    let config = servers[0].bucket("users", "users", settings).replace(&first, &format!("{first},{second}"));
    let daemon = set_up(Daemon::builder(), &config);
    await_reply(&mut redis(&daemon, 0), r#"SET 2 {"n":21}"#, "OK");
    await_tables(&daemon, "pending_writes", 0);
    await_reply(&mut redis(&daemon, 0), "GET 1", &user(1, "ann", 10));
    (daemon, servers)
}

#[test]
fn a_frozen_host_is_left_for_good() {
    let (daemon, [first, second]) = pair("timeout = '2s'");
    let (mut cache, frozen) = (redis(&daemon, 0), first.freeze());
    await_reply(&mut cache, "GET 1", &user(1, "second", 10));
    drop(frozen);
    await_reply(&mut cache, r#"SET 2 {"n":22}"#, "OK");
    assert_eq!([first, second].map(|server| server.session().run("SELECT n FROM users WHERE id = 2")), ["21", "22"]);
}

#[test]
fn a_host_that_becomes_read_only_is_left() {
    const READ_ONLY: &str = "ALTER SYSTEM SET default_transaction_read_only = on";
    let (daemon, [first, second]) = pair("write = 'lazy'");
    let demote = |server: &Postgres| [READ_ONLY, "SELECT pg_reload_conf()"].map(|sql| server.session().run(sql));
    let mut cache = redis(&daemon, 0);
    demote(&first);
    await_reply(&mut cache, "GET 1", &user(1, "second", 10));
    assert_eq!(cache.ask(r#"SET 2 {"n":22}"#), "OK");
    second.session().await_rows("SELECT n FROM users WHERE id = 2", "22");
    demote(&second);
    let cause = "host 1: the server is read-only; host 2: the server is read-only";
    wait_until(cause, || cache.ask("GET 1").contains(cause));
}

#[test]
fn a_role_that_is_read_only_itself_can_use_several_hosts() {
    let postgres = Postgres::start(&format!("{USERS} ALTER ROLE app SET default_transaction_read_only = on"));
    let address = postgres.address.to_string();
    let config = postgres.bucket("users", "users", "").replace(&address, &format!("{address},{address}"));
    assert_eq!(redis(&Daemon::builder().config(config).start(), 0).ask("GET 1"), user(1, "ann", 10));
}

#[test]
fn a_host_may_be_a_socket_or_a_bare_address() {
    let postgres = Postgres::start(USERS);
    for host in [format!("host={}", postgres.socket_directory().display()), "hostaddr=127.0.0.1".into()] {
        let url = format!("{host} port={} user=app dbname=postgres", postgres.address.port());
        let daemon = set_up(Daemon::builder(), &postgres.bucket("users", "users", "").replace(&postgres.url(), &url));
        assert_eq!(redis(&daemon, 0).ask("GET 1"), user(1, "ann", 10));
    }
}
