//! TLS in a cluster, for clients and between the nodes.

use std::process::Command;

use nmdb_tests::cluster::Cluster;
use nmdb_tests::redis::Redis;
use nmdb_tests::{Builder, Daemon, make_certificate, run, tool, wait_until};
use serde_json::json;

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

/// Those to its plain listener, beside that of its own manager.
fn plain_connections(daemon: &Daemon) -> usize {
    let filter = format!("dport = :{}", daemon.tcp().port());
    run(Command::new("ss").args(["-Htn", "state", "established", &filter])).lines().count() - 1
}

#[test]
fn a_cluster_is_switched_to_tls_one_node_at_a_time_while_it_serves() {
    let certificate = Certificate::new();
    let mut cluster = Cluster::with_nodes(4, || certificate.node().metrics());
    cluster.operate("create --mirrors 1");
    let ca = certificate.file("certificate");
    for step in 0..4 {
        let daemon = &mut cluster.nodes[step].daemon;
        daemon.set_flag("--tls", Some("127.0.0.1:0"));
        daemon.set_flag("--peer-ca", Some(&ca));
        daemon.restart();
        let port = tls_port(daemon, "redis-forward");
        wait_until("it serves", || certificate.ask(&port, &format!("mset a {step} b {step}")) == ["OK"]);
        cluster.wait_until_whole(1);
    }
    for node in &cluster.nodes {
        wait_until("all peers have TLS", || node.daemon.status()["cluster"]["peers_without_tls"] == json!([]));
        assert_eq!(certificate.ask(&tls_port(&node.daemon, "redis-forward"), "mget a b"), ["3", "3"]);
    }
    wait_until("the status page reaches the other nodes", || {
        let nodes = nmdb_tests::web::get_json(&cluster.nodes[0].daemon, "/details.json")["nodes"].take();
        nodes.as_array().unwrap().iter().filter(|node| node["page"].is_string()).count() == 3
    });
    cluster
        .nodes
        .iter()
        .for_each(|node| wait_until("nobody calls it in the plain", || plain_connections(&node.daemon) == 0));

    let secure = format!("tls://{}?ca={ca}", cluster.nodes[0].daemon.address("nmdb", "tls"));
    let mut client = nmdb_client::Client::connect(&secure).unwrap();
    assert!(client.primaries().len() == 2 && client.primaries().iter().all(|it| it.to_string().starts_with("tls://")));
    let file = cluster.nodes[0].daemon.scratch("backup").display().to_string();
    cluster.operate(&format!("backup {file} --peer-ca {ca}"));
    KEYS.iter().for_each(|key| client.set(key, "changed").unwrap());
    run(tool("nmdb-cli").args(["-s", &secure, "restore", &file]));
    assert_eq!(KEYS.map(|key| client.get(key).unwrap().unwrap()), [b"3", b"3"]);
}

#[test]
fn peer_ca_is_refused_where_it_would_not_hold() {
    let certificate = Certificate::new();
    let node = |flags: &[&str]| certificate.node().args(flags).refused();
    assert!(node(&["--managed", "--peer-ca", &certificate.file("certificate")]).contains("--peer-ca needs --tls"));
    assert!(
        node(&["--managed", "--tls", "127.0.0.1:0", "--peer-ca", &certificate.file("key")]).contains("it holds none")
    );
}
