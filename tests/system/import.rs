//! Imports from running servers: all of the source arrives, or the exit status says that it did not.

use std::io::Write;
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;

use nmdb_client::Level;
use nmdb_tests::cluster::Cluster;
use nmdb_tests::mirrors::{count_filled, fill, operate, refusal};
use nmdb_tests::peers::Peer;
use nmdb_tests::redis::Redis;
use nmdb_tests::{Daemon, make_certificate, raw, wait_until};
use serde_json::json;

/// Sends memcached's text commands, and returns all the replies.
fn converse(address: SocketAddr, commands: &str) -> String {
    let mut stream = raw::connect(address);
    stream.write_all(format!("{commands}quit\r\n").as_bytes()).unwrap();
    String::from_utf8_lossy(&raw::read_until_closed(&mut stream)).into_owned()
}

/// Runs an import that skips keys, and returns its counts and its messages.
fn partial_import(daemon: &Daemon, source: &str) -> (serde_json::Value, String) {
    let output = daemon.cli().args(["import", source, "--json"]).output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr).into_owned();
    assert_eq!(output.status.code(), Some(1), "{said}");
    (serde_json::from_slice(&output.stdout).unwrap(), said)
}

#[test]
fn a_memcached_whose_listing_outgrows_the_sockets_buffers_is_copied_whole() {
    const KEYS: usize = 100_000;
    let (daemon, memcached) = (Daemon::start(), Peer::memcached());
    let prefix = "k".repeat(100);
    let sets: String = (0..KEYS).map(|index| format!("set {prefix}{index} 0 0 1 noreply\r\nv\r\n")).collect();
    let long = "é".repeat(125);
    assert_eq!(converse(memcached.address, &format!("{sets}set {long} 0 0 1\r\nx\r\n")), "STORED\r\n");
    let imported = operate(&daemon, &["import", &format!("memcached://{}", memcached.address)]);
    assert_eq!(imported, json!({ "keys": KEYS + 1, "skipped": 0 }));
    assert_eq!(daemon.status()["keys"], KEYS + 1);
    assert_eq!(daemon.client().get(long).unwrap().unwrap(), b"x");
}

#[test]
fn memcached_gets_the_password_only_if_it_asks_for_one() {
    let (daemon, users) = (Daemon::start(), tempfile::NamedTempFile::new().unwrap());
    std::fs::write(&users, "me:secret\n").unwrap();
    std::fs::set_permissions(&users, PermissionsExt::from_mode(0o644)).unwrap();
    let (guarded, open) = (Peer::memcached_with(&["-Y", users.path().to_str().unwrap()]), Peer::memcached());
    converse(guarded.address, "set login 0 0 9\r\nme secret\r\nset key 0 0 1\r\nv\r\n");
    let password = daemon.scratch("source-password");
    let [guarded_url, open_url] = [&guarded, &open].map(|peer| format!("memcached://me@{}", peer.address));
    let import = |url| ["import", url, "--source-password-file", password.to_str().unwrap()];

    assert!(refusal(&daemon, &["import", &guarded_url]).contains("--source-password-file"));
    std::fs::write(&password, "wrong\n").unwrap();
    assert!(refusal(&daemon, &import(&guarded_url)).contains("refused the login"));
    std::fs::write(&password, "secret\n").unwrap();
    assert_eq!(operate(&daemon, &import(&guarded_url))["keys"], 1);
    assert_eq!(operate(&daemon, &import(&open_url))["keys"], 0);
    assert!(converse(open.address, "stats\r\n").contains("STAT cmd_set 0\r\n"));
}

#[test]
fn a_redis_cluster_is_copied_from_all_its_primaries_unless_slots_are_unowned_or_moving() {
    let daemon = Daemon::start();
    let nodes = ["first", "second"].map(|name| {
        let (file, bus) = (daemon.scratch(name), raw::free_address().port().to_string());
        let flags = ["--cluster-config-file", file.to_str().unwrap(), "--cluster-port", &bus, "--port"];
        (Peer::valkey_with(&[&["--cluster-enabled", "yes"], &flags[..]].concat()), bus)
    });
    let [mut first, mut second] = [0, 1].map(|index| Redis::connect(nodes[index].0.address));
    let source = format!("redis://{}", nodes[0].0.address);
    first.ask("CLUSTER ADDSLOTSRANGE 0 8191");
    assert!(refusal(&daemon, &["import", &source]).contains("only 8192 of the cluster's 16384 slots"));

    second.ask("CLUSTER ADDSLOTSRANGE 8192 16383");
    first.ask(&format!("CLUSTER MEET 127.0.0.1 {} {}", nodes[1].0.address.port(), nodes[1].1));
    for node in [&mut first, &mut second] {
        wait_until("the cluster is formed", || node.ask("CLUSTER INFO").contains("cluster_state:ok"));
    }
    for set in (0..500).map(|index| format!("SET key{index} v")) {
        assert!(first.ask(&set) == "OK" || second.ask(&set) == "OK");
    }
    assert_eq!(operate(&daemon, &["import", &source]), json!({ "keys": 500, "skipped": 0 }));
    assert_eq!(count_filled(&mut daemon.client(), "key", 500, b"v"), 500);

    assert_eq!(second.ask(&format!("CLUSTER SETSLOT 9000 MIGRATING {}", first.ask("CLUSTER MYID"))), "OK");
    assert!(refusal(&daemon, &["import", &source]).contains("is moving a slot"));
}

#[test]
fn an_import_or_a_restore_into_a_cluster_reaches_every_partition() {
    let cluster = Cluster::with_nodes(2, Daemon::builder);
    cluster.operate("create --mirrors 0");
    let (node, valkey, single) = (&cluster.nodes[0].daemon, Peer::valkey(), Daemon::start());
    Redis::connect(valkey.address).eval("for n = 0, 2999 do redis.call('set', 'imported' .. n, 'v') end");
    assert_eq!(operate(node, &["import", &format!("redis://{}", valkey.address)])["keys"], 3000);

    let file = single.scratch("backup");
    fill(&mut single.client(), "restored", 3000, b"v", Level::Async);
    operate(&single, &["backup", file.to_str().unwrap()]);
    assert_eq!(operate(node, &["restore", file.to_str().unwrap()])["keys"], 3000);
    for prefix in ["imported", "restored"] {
        assert_eq!(count_filled(&mut cluster.client(), prefix, 3000, b"v"), 3000);
    }
}

#[test]
fn a_url_may_name_one_database_and_ask_for_tls() {
    let daemon = Daemon::builder().redis().start();
    let [certificate, key] = ["certificate", "key"].map(|name| daemon.scratch(name).to_str().unwrap().to_owned());
    make_certificate(&certificate, &key);
    let plain = raw::free_address();
    let files = ["--tls-cert-file", &certificate, "--tls-key-file", &key, "--tls-auth-clients", "no"];
    let valkey = Peer::valkey_with(&[&files[..], &["--port", &plain.port().to_string(), "--tls-port"]].concat());
    Redis::connect(plain).eval("for n = 0, 2 do redis.call('select', n) redis.call('set', 'key', n) end");

    assert_eq!(operate(&daemon, &["import", &format!("redis://{plain}/0")])["keys"], 1);
    assert!(refusal(&daemon, &["import", &format!("rediss://{}", valkey.address)]).contains("certificate"));
    assert_eq!(operate(&daemon, &["import", &format!("rediss://{}/2?ca={certificate}", valkey.address)])["keys"], 1);
    let read =
        "local all = {} for n = 0, 2 do redis.call('select', n) all[n + 1] = redis.call('get', 'key') end return all";
    assert_eq!(Redis::connect(daemon.redis()).eval(read), "[0 nil 2]");
}

#[test]
fn a_hash_is_never_copied_without_the_expiry_of_its_fields() {
    let daemon = Daemon::builder().redis().start();
    let (open, renamed) = (Peer::valkey(), Peer::valkey_with(&["--rename-command", "hpexpiretime", "", "--port"]));
    let [open_url, renamed_url] = [&open, &renamed].map(|peer| format!("redis://{}", peer.address));
    let [mut open, mut renamed, mut ours] = [open.address, renamed.address, daemon.redis()].map(Redis::connect);
    // So far this one is like a server from before fields could expire.
    renamed.ask("HSET hash a 1 b 2");
    assert_eq!(operate(&daemon, &["import", &renamed_url])["keys"], 1);

    open.ask("HSET hash a 1 b 2");
    for source in [&mut open, &mut renamed] {
        source.ask("HPEXPIREAT hash 9000000000000 FIELDS 1 a");
    }
    operate(&daemon, &["import", &open_url]);
    open.ask("ACL SETUSER default -hpexpiretime");
    for (url, cause) in [(open_url, "NOPERM"), (renamed_url, "unknown command")] {
        let (counts, said) = partial_import(&daemon, &url);
        assert_eq!(counts, json!({ "keys": 0, "skipped": 1 }));
        assert!(said.contains("skipped hash") && said.contains(cause), "{said}");
    }
    assert_eq!(ours.ask("HPEXPIRETIME hash FIELDS 2 a b"), "[9000000000000 -1]");
}

#[test]
fn an_import_that_stops_tells_how_many_keys_were_written() {
    let (daemon, read_only) = (Daemon::start(), Daemon::builder().arg("--read-only").start());
    let dump = daemon.scratch("dump");
    std::fs::write(&dump, "61\t31\n62\t32\nnonsense\n").unwrap();
    let said = refusal(&daemon, &["import", dump.to_str().unwrap()]);
    assert!(said.contains("with 2 keys written") && daemon.status()["keys"] == 2, "{said}");
    std::fs::write(&dump, "61\t31\n").unwrap();
    let said = refusal(&read_only, &["import", dump.to_str().unwrap()]);
    assert!(said.contains("at least 0 keys written") && said.contains("read-only"), "{said}");
}

#[test]
fn a_replica_that_never_reached_its_primary_is_no_source() {
    let (daemon, valkey, primary) = (Daemon::start(), Peer::valkey(), Peer::valkey());
    Redis::connect(primary.address).ask("CONFIG SET requirepass secret");
    Redis::connect(valkey.address).ask(&format!("REPLICAOF 127.0.0.1 {}", primary.address.port()));
    let said = refusal(&daemon, &["import", &format!("redis://{}", valkey.address)]);
    assert!(said.contains("has not got its primary's data"), "{said}");
}
