//! What an operator sees of a cluster.

use nmdb_tests::cluster::Cluster;
use nmdb_tests::web::{get, page_text};
use nmdb_tests::{Daemon, run, tool};

#[test]
fn the_page_top_and_doctor_know_the_cluster() {
    let cluster = Cluster::with_nodes(2, || Daemon::builder().metrics());
    cluster.operate("create --mirrors 0");
    let daemon = &cluster.nodes[0].daemon;
    let (page, top) = (page_text(daemon), run(daemon.cli().args(["top", "--interval", "10ms"])));
    for node in &cluster.nodes {
        assert!(page.contains(&format!("{}\tnone\t8192", node.address)), "{page}");
        assert!(top.contains(&format!("{}  8192", node.address)), "{top}");
    }
    assert!(get(daemon, "/metrics").1.contains("\nnmdb_cluster_slots 8192\n"));
    let findings = run(tool("nmdb-cli").args(["doctor", "--etcd", &cluster.url, "--", "-b", "null", "--managed"]));
    assert!(findings.contains(&format!("{} is healthy", cluster.url)), "{findings}");
}
