//! A bucket's users, and what each may do.

use nmdb_tests::Daemon;
use nmdb_tests::mirrors::{await_mirrors, mirror_of};
use nmdb_tests::raw::read_until_closed;
use nmdb_tests::redis::Redis;

fn log_in(daemon: &Daemon, words: &str) -> Redis {
    let mut redis = Redis::connect(daemon.redis());
    assert_eq!(redis.ask(&format!("AUTH {words}")), "OK");
    redis
}

#[test]
fn a_user_has_only_its_commands_keys_and_channels_in_transactions_and_scripts_too() {
    let daemon = Daemon::builder().redis().password("root").start();
    let mut root = log_in(&daemon, "root");
    let rules = "on >pw ~own:* %R~shared:* &news.* +@all -@dangerous +sort -incr (+incr ~count)";
    assert_eq!(root.ask_all(&[&format!("ACL SETUSER app {rules}"), "SET secret s"]), ["OK", "OK"]);
    let mut app = log_in(&daemon, "app pw");
    let allowed =
        ["SET own:a 1", "GET shared:a", "COPY shared:a own:b", "INCR count", "PUBLISH news.a m", "ACL WHOAMI"];
    assert_eq!(app.ask_all(&allowed), ["OK", "nil", "0", "1", "0", "app"]);
    let denied = "GET secret, SET secret 1, SET shared:a 1, MGET own:a secret, RENAME shared:a own:a, INCR own:a, FLUSHALL, \
        PUBLISH other m, PSUBSCRIBE news.a*, SORT own:l GET s*, ACL SETUSER app ~*, MONITOR, SYNC";
    denied.split(", ").for_each(|line| assert!(app.ask(line).starts_with("-NOPERM"), "{line}"));
    assert!(app.eval("return redis.call('get', 'secret')").contains("ACL failure in script"));
    assert_eq!(
        app.eval("return {redis.acl_check_cmd('get', 'own:a'), redis.acl_check_cmd('get', 'secret')}"),
        "[1 nil]"
    );
    assert!(app.ask_all(&["MULTI", "GET secret", "EXEC"])[2].starts_with("-EXECABORT"));

    app.ask_all(&["MULTI", "GET own:a"]);
    root.ask("ACL SETUSER app resetkeys");
    assert!(app.ask("EXEC").starts_with("[-NOPERM"));
    assert!(root.ask("ACL LOG 1").contains("reason key context multi object own:a username app"));
    assert!(
        root.ask("ACL SETUSER app ~* +nonsense").contains("'+nonsense'") && app.ask("GET own:a").starts_with("-NOPERM")
    );
    assert!(root.ask("ACL SETUSER default off").contains("--password-file"));
}

#[test]
fn passwords_rotate_and_users_outlast_a_restart_and_reach_mirrors() {
    let mut primary = Daemon::builder().redis().password("root").start();
    log_in(&primary, "root").ask_all(&["ACL SETUSER app on >old &a &b +@all", "ACL SETUSER app >new"]);
    primary.restart();
    let mirror = mirror_of(&primary).redis().password("root").start();
    await_mirrors(&primary, 1);
    let (mut root, mut early, mut listener) =
        (log_in(&primary, "root"), log_in(&primary, "app old"), log_in(&mirror, "app new"));
    listener.ask("SUBSCRIBE b");
    assert_eq!(root.ask("ACL SETUSER app <old resetchannels &a"), "OK");
    assert!(Redis::connect(primary.redis()).ask("AUTH app old").starts_with("-WRONGPASS"));
    assert_eq!((early.ask("PING"), read_until_closed(&mut listener.0)), ("PONG".into(), Vec::new()));
    assert_eq!(root.ask("ACL DELUSER app none"), "1");
    assert_eq!(read_until_closed(&mut early.0), b"");
}
