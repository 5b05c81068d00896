//! What an operator sees of a cluster.

use nmdb_tests::cluster::Cluster;
use nmdb_tests::mirrors::run_json;
use nmdb_tests::web::{browse, get};
use nmdb_tests::{Daemon, run, tool, wait_until};
use serde_json::json;

#[test]
fn the_page_top_and_doctor_know_the_cluster() {
    let mut cluster = Cluster::with_nodes(2, || Daemon::builder().metrics());
    cluster.operate("create --mirrors 0");
    let daemon = &cluster.nodes[0].daemon;
    let top = run(daemon.cli().args(["top", "--interval", "10ms"]));
    for node in &cluster.nodes {
        assert!(top.contains(&format!("{}  8192", node.address)), "{top}");
    }
    assert!(get(daemon, "/metrics").1.contains("\nnmdb_cluster_slots 8192\n"));
    let findings = run(tool("nmdb-cli").args(["doctor", "--etcd", &cluster.url, "--", "-b", "null", "--managed"]));
    assert!(findings.contains(&format!("{} is healthy", cluster.url)), "{findings}");

    cluster.nodes[1].daemon.kill();
    let rows: Vec<_> = cluster.nodes.iter().map(|node| format!("{}\tnone\t8192", node.address)).collect();
    let down = format!("is down: its primary {} does not serve its 8192 slots", cluster.nodes[1].address);
    let steps = json!([{ "await": rows }, { "width": 360, "await": [down, "\tserving\t"] }]);
    let alarms = browse(&[&cluster.nodes[0].daemon], steps)[2]["alarms"].take();
    let has_row = alarms
        .as_array()
        .unwrap()
        .iter()
        .filter_map(|it| it.as_str())
        .any(|it| it.contains("\tDOWN\t") && it.contains(&rows[1]));
    assert!(has_row && !alarms.to_string().contains(&cluster.nodes[0].address), "{alarms}");
}

#[test]
fn status_shows_dead_nodes_as_down_and_fails_for_them_and_for_a_misspelt_name() {
    let mut cluster = Cluster::with_nodes(2, Daemon::builder);
    assert_eq!(run_json(&mut cluster.cli("status")).0, 0, "a cluster that is yet to be created has no problem");
    cluster.operate("create --mirrors 1");
    assert_eq!(cluster.operate("status")["problems"], json!([]));
    for command in ["status", "events"] {
        let (exit, said) =
            run_json(tool("nmdb-cli").args(["cluster", command, "--etcd", &cluster.url, "--cluster", "tset"]));
        assert!(exit == 2 && said.to_string().contains("no cluster named"), "{said}");
    }

    let primary = cluster.primary(0);
    let [first, second] = [primary, 1 - primary].map(|node| cluster.nodes[node].address.clone());
    cluster.nodes[1 - primary].daemon.kill();
    cluster.wait_for("the primary serves alone", |status| {
        status["partitions"][0]["serving"] == true && status["partitions"][0]["mirrors"] == json!([])
    });
    let (exit, status) = run_json(&mut cluster.cli("status"));
    let partition = &status["partitions"][0];
    assert_eq!((exit, &partition["joining"], &partition["down"]), (1, &json!([]), &json!([second])));

    // The registration outlives these two.
    cluster.nodes[primary].manager.kill();
    cluster.nodes[primary].daemon.kill();
    let (exit, status) = run_json(&mut cluster.cli("status"));
    let partition = &status["partitions"][0];
    assert_eq!((exit, &partition["serving"], &partition["down"]), (1, &json!(false), &json!([first, second])));
    let text = String::from_utf8(cluster.cli("status").output().unwrap().stdout).unwrap();
    assert!(text.contains("PROBLEM: partition 0: its primary is down") && !text.contains("serving"), "{text}");
}

#[test]
fn a_full_etcd_is_named_and_the_primary_that_it_stalls_is_unhealthy() {
    let mut cluster = Cluster::with_nodes(2, || Daemon::builder().metrics());
    let (code, text) = get(&cluster.nodes[0].daemon, "/healthz");
    assert!(code == 503 && text.contains("in no cluster yet"), "{text}");
    cluster.operate("create --mirrors 1");
    let primary = cluster.primary(0);
    wait_until("both are healthy", || cluster.nodes.iter().all(|node| get(&node.daemon, "/healthz").0 == 200));

    cluster.configure_etcd(&["--quota-backend-bytes", "4096"]);
    wait_until("etcd refuses a change", || {
        run_json(&mut cluster.cli("set --spares 0")).1.to_string().contains("space")
    });
    cluster.nodes[1 - primary].daemon.kill();
    let daemon = &cluster.nodes[primary].daemon;
    wait_until("it says that it cannot serve", || {
        get(daemon, "/healthz")
            == (503, "this primary has lost touch with a mirror that may have succeeded it\n".into())
    });
    let (exit, report) = run_json(tool("nmdb-cli").args(["doctor", "--etcd", &cluster.url, "--config", "/dev/null"]));
    assert!(
        exit == 1 && ["alarm NOSPACE", "alarm disarm"].iter().all(|it| report.to_string().contains(it)),
        "{report}"
    );
    let (exit, status) = run_json(&mut cluster.cli("status"));
    assert!(exit == 1 && status["problems"][0]["text"].to_string().contains("alarm NOSPACE"), "{status}");
    assert_eq!(status["partitions"][0]["serving"], false);
}

#[test]
fn a_primary_below_its_minimum_of_mirrors_is_unhealthy() {
    let mut cluster = Cluster::with_nodes(2, || Daemon::builder().metrics());
    cluster.operate("create --mirrors 1 --min-mirrors 1");
    let primary = cluster.primary(0);
    cluster.nodes[1 - primary].daemon.kill();
    wait_until("it says why", || {
        let (code, text) = get(&cluster.nodes[primary].daemon, "/healthz");
        code == 503 && text.contains("0 mirrors are in sync and a write needs 1")
    });
    cluster.wait_for("status says so too", |status| status["problems"].to_string().contains("too few mirrors"));
    cluster.nodes[1 - primary].daemon.restart();
    wait_until("it is healthy again", || get(&cluster.nodes[primary].daemon, "/healthz").0 == 200);
}
