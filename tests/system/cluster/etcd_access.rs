//! An etcd that asks for TLS, a client certificate and a login.

use std::fs;

use etcd_client::{Client, Permission};
use nmdb_tests::cluster::Cluster;
use nmdb_tests::mirrors::run_json;
use nmdb_tests::{Daemon, Process, make_certificate, run, tool, wait_until};

/// The user `manager` gets the keys of the cluster `test`, and no others.
async fn require_logins(url: &str) -> Result<(), etcd_client::Error> {
    let mut etcd = Client::connect([url], None).await?;
    for name in ["root", "manager"] {
        etcd.user_add(name, "secret", None).await?;
        etcd.role_add(name).await?;
        etcd.user_grant_role(name, name).await?;
    }
    etcd.role_grant_permission("manager", Permission::read_write("/nmdb/test/").with_prefix()).await?;
    etcd.auth_enable().await.map(drop)
}

#[test]
fn a_cluster_fails_over_through_a_guarded_etcd_and_each_wrong_setting_is_named() {
    let home = tempfile::tempdir().unwrap();
    let file = |name: &str| home.path().join(name).display().to_string();
    ["etcd", "client"].iter().for_each(|name| make_certificate(&file(name), &file(&format!("{name}.key"))));
    fs::write(file("password"), "secret\r\n").unwrap();
    fs::write(file("wrong"), "wrong").unwrap();

    let mut cluster = Cluster::with_nodes(0, Daemon::builder);
    wait_until("etcd is up", || run_json(&mut cluster.cli("status")).1.to_string().contains("no cluster named"));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(require_logins(&cluster.url)).unwrap();
    let (plain, url) = (cluster.url.clone(), cluster.url.replace("http", "https"));
    let tls = format!("--cert-file {0} --key-file {0}.key --trusted-ca-file {1}", file("etcd"), file("client"));
    let flags = format!("--listen-client-urls {url} --advertise-client-urls {url} --client-cert-auth {tls}");
    cluster.configure_etcd(&flags.split(' ').collect::<Vec<_>>());
    cluster.url = url;
    cluster.environment = vec![
        ("NMDB_ETCD_CA", file("etcd")),
        ("NMDB_ETCD_CERTIFICATE", file("client")),
        ("NMDB_ETCD_KEY", file("client.key")),
        ("NMDB_ETCD_USER", "manager".into()),
        ("NMDB_ETCD_PASSWORD_FILE", file("password")),
    ];
    (0..2).for_each(|_| cluster.add(Daemon::builder(), &[]));
    cluster.operate("create --mirrors 1");

    let doctor = |words: &[&str]| {
        let mut command = tool("nmdb-cli");
        command.args(["doctor", "--config", "/dev/null", "--etcd", &cluster.url]).args(words);
        run_json(command.envs(cluster.environment.clone())).1.to_string()
    };
    let (named, unnamed) = (doctor(&["--cluster", "test"]), doctor(&[]));
    assert!(named.contains("is healthy") && named.contains("has 1 partitions"), "{named}");
    assert!(unnamed.contains("cannot list the clusters") && unnamed.contains("permission denied"), "{unnamed}");
    for (variable, value, cause) in [
        ("NMDB_ETCD_CA", file("client"), "certificate"),
        ("NMDB_ETCD_CA", file("missing"), "missing"),
        ("NMDB_ETCD_KEY", file("client"), "holds no PRIVATE KEY"),
        ("NMDB_ETCD_PASSWORD_FILE", file("wrong"), "invalid user ID or password"),
    ] {
        let (exit, said) = run_json(cluster.cli("status").env(variable, value));
        assert!(exit == 2 && said.to_string().contains(cause), "{variable}: {said}");
    }
    for (url, environment, cause) in
        [(&plain, &cluster.environment[..], "has no TLS"), (&cluster.url, &[], "--etcd-ca")]
    {
        let mut command = tool("nmdb-manager");
        command.args(["--etcd", url, "--cluster", "test", "--node", &cluster.nodes[0].address]);
        let mut manager = Process::spawn(command.envs(environment.to_vec()));
        assert_eq!(manager.wait().code(), Some(2));
        manager.wait_for_output(cause);
    }

    // A restart ends every login.
    cluster.restart_etcd();
    cluster.wait_until_whole(1);
    let (primary, mut client) = (cluster.primary(0), cluster.client());
    client.set("before", "kept").unwrap();
    cluster.nodes[primary].daemon.kill();
    assert_eq!(client.get("before").unwrap().unwrap(), b"kept");
    assert!(run(&mut cluster.cli("events")).contains("does not answer"));
}
