//! Buckets keep tenants apart.

use nmdb_tests::Daemon;
use nmdb_tests::raw::read_until_closed;
use nmdb_tests::redis::Redis;

/// A config whose only listener for `protocol` belongs to a bucket with no room to cache anything.
pub fn uncached(protocol: &str) -> String {
    format!("[[bucket]]\nname = 'uncached'\n{protocol} = '127.0.0.1:0'\nmemory = '1'")
}

#[track_caller]
pub fn assert_mostly_from_disk(daemon: &Daemon) {
    let counters = &daemon.status()["counters"];
    assert!(counters["db_hits"].as_u64() > counters["cache_hits"].as_u64(), "{counters}");
}

/// The default bucket's Redis port, and that of a bucket with these settings.
fn with_tenant(settings: &str) -> (Daemon, [Redis; 2]) {
    let config = format!("memory = '8M'\n[[bucket]]\nname = 'tenant'\nredis = '127.0.0.1:0'\n{settings}");
    let daemon = Daemon::builder().redis().config(config).start();
    let clients = connect_both(&daemon);
    (daemon, clients)
}

fn connect_both(daemon: &Daemon) -> [Redis; 2] {
    let endpoints = daemon.endpoints("redis");
    [0, 1].map(|index| Redis::connect(endpoints[index].parse().unwrap()))
}

#[test]
fn a_tenant_sees_and_flushes_only_its_own_keys_and_scripts() {
    let (mut daemon, [mut main, mut tenant]) = with_tenant("");
    for (client, value) in [(&mut main, "main"), (&mut tenant, "tenant")] {
        for line in [&format!("SET k {value}"), "SELECT 1", &format!("SET {value} 1")] {
            assert_eq!(client.ask(line), "OK");
        }
    }
    assert_eq!([main.ask("KEYS *"), tenant.ask("KEYS *")], ["[main]", "[tenant]"]);
    let digest = main.ask("SCRIPT LOAD return");
    assert_eq!(tenant.ask(&format!("SCRIPT EXISTS {digest}")), "[0]");
    assert_eq!(tenant.ask("FLUSHALL"), "OK");
    daemon.restart();
    let [mut main, mut tenant] = connect_both(&daemon);
    assert_eq!([main.ask("GET k"), tenant.ask("GET k")], ["main", "nil"]);
}

#[test]
fn a_tenant_evicts_only_its_own_keys_and_has_its_own_durability() {
    let (mut daemon, [mut main, mut tenant]) = with_tenant("durability = 'cache'\nmemory = '25%'");
    assert_eq!(main.ask("SET kept 1"), "OK");
    let value = "v".repeat(20_000);
    (0..600).for_each(|number| assert_eq!(tenant.ask(&format!("SET {number} {value}")), "OK"));
    assert_eq!(tenant.ask("EXISTS 599"), "1");
    let buckets = &daemon.status()["buckets"];
    assert!(buckets[1]["evicted"].as_u64() > Some(400), "{buckets}");
    assert!(buckets[0]["evicted"] == 0 && buckets[0]["cached_items"] == 1, "{buckets}");
    daemon.restart();
    let [mut main, mut tenant] = connect_both(&daemon);
    assert_eq!([main.ask("DBSIZE"), tenant.ask("DBSIZE")], ["1", "0"]);
}

#[test]
fn a_tenant_has_its_own_password() {
    let password = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&password, "secret\n").unwrap();
    let (_daemon, [mut main, mut tenant]) = with_tenant(&format!("password-file = {:?}", password.path()));
    assert_eq!([main.ask("PING"), tenant.ask("PING")], ["PONG", "-NOAUTH Authentication required."]);
    assert_eq!([tenant.ask("AUTH tenant secret"), tenant.ask("PING")], ["OK", "PONG"]);
}

#[test]
fn a_tenant_admits_only_its_own_source_addresses() {
    let (_daemon, [mut main, mut tenant]) = with_tenant("allow = ['127.0.0.2']");
    assert_eq!(read_until_closed(&mut tenant.0), b"");
    assert_eq!(main.ask("PING"), "PONG");
    let (_daemon, [_, mut tenant]) = with_tenant("allow = ['127.0.0.0/8']");
    assert_eq!(tenant.ask("PING"), "PONG");
}
