//! Redis clients with TLS in a cluster.

use std::process::Command;

use nmdb_tests::cluster::Cluster;
use nmdb_tests::redis::Redis;
use nmdb_tests::{Builder, Daemon, make_certificate, run};

/// With two partitions, one of these is on each.
const KEYS: [&str; 2] = ["a", "b"];

struct Certificate(tempfile::TempDir);

impl Certificate {
    fn new() -> Self {
        let it = Self(tempfile::tempdir().unwrap());
        make_certificate(&it.file("certificate"), &it.file("key"));
        it
    }

    fn file(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    fn node(&self) -> Builder {
        let listeners = ["--redis", "tls://127.0.0.1:0", "--redis-forward", "tls://127.0.0.1:0"];
        let files = ["--tls-certificate", &self.file("certificate"), "--tls-key", &self.file("key")];
        Daemon::builder().redis().args(listeners).args(files)
    }

    /// The lines that `redis-cli` prints.
    fn ask(&self, port: &str, words: &str) -> Vec<String> {
        let mut command = Command::new("redis-cli");
        command.args(["--tls", "--cacert", &self.file("certificate"), "-p", port]).args(words.split(' '));
        run(&mut command).lines().map(String::from).collect()
    }
}

fn tls_port(daemon: &Daemon, protocol: &str) -> String {
    daemon.address(protocol, "tls").port().to_string()
}

#[test]
fn a_client_is_sent_only_to_listeners_that_are_like_its_own() {
    let certificate = Certificate::new();
    let cluster = Cluster::with_nodes(2, || certificate.node());
    cluster.operate("create --mirrors 0");
    let [here, there] = [0, 1].map(|node| &cluster.nodes[node].daemon);
    let ask = |words: &str| certificate.ask(&tls_port(here, "redis"), words);
    for key in KEYS {
        assert_eq!(ask(&format!("-c set {key} kept")).last().unwrap(), "OK");
    }
    let mut plain = Redis::connect(here.redis());
    let foreign = KEYS.into_iter().find(|key| plain.ask(&format!("GET {key}")).contains("MOVED")).unwrap();
    assert!(plain.ask(&format!("GET {foreign}")).ends_with(&there.redis().to_string()));
    assert!(ask(&format!("get {foreign}"))[0].ends_with(&format!(":{}", tls_port(there, "redis"))));
    let slots = ask("cluster slots");
    for daemon in [here, there] {
        assert!(slots.contains(&tls_port(daemon, "redis")), "{slots:?}");
        assert!(!slots.contains(&daemon.redis().port().to_string()), "{slots:?}");
    }
    let primary = certificate.ask(&tls_port(here, "redis-forward"), "sentinel get-master-addr-by-name mymaster");
    assert_eq!(primary, ["127.0.0.1".into(), tls_port(here, "redis-forward")]);
}

#[test]
fn a_client_with_tls_is_refused_a_key_whose_owner_has_no_listener_for_it() {
    let certificate = Certificate::new();
    let mut cluster = Cluster::with_nodes(1, || certificate.node());
    cluster.add(Daemon::builder().redis(), &[]);
    cluster.operate("create --mirrors 0");
    let port = tls_port(&cluster.nodes[0].daemon, "redis");
    let replies = KEYS.map(|key| certificate.ask(&port, &format!("set {key} v")).concat());
    assert!(replies.contains(&"OK".into()), "{replies:?}");
    assert!(replies.iter().any(|reply| reply.ends_with("has no redis listener with TLS")), "{replies:?}");
}
