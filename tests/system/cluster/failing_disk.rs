//! A member whose syncs fail, in a partition that needs a mirror to write.

use std::process::Command;

use nmdb_client::Level;
use nmdb_tests::cluster::Cluster;
use nmdb_tests::mirrors::{count_filled, fill};
use nmdb_tests::{Daemon, repository, run, wait_until};

/// `place` is that of the member in its partition's status.
fn replace_with_a_spare(place: &str) {
    let home = tempfile::tempdir().unwrap();
    let (shim, switch) = (home.path().join("shim.so"), |node: usize| home.path().join(format!("failing-{node}")));
    run(Command::new("cc").args(["-shared", "-fPIC", "-o"]).arg(&shim).arg(repository("tests/c/failing_sync.c")));
    let mut cluster = Cluster::with_nodes(0, Daemon::builder);
    for node in 0..3 {
        cluster.add(Daemon::builder().env("LD_PRELOAD", &shim).env("FAIL_SYNC_WHILE", switch(node)), &[]);
    }
    cluster.operate("create --mirrors 1 --min-mirrors 1 --replace-after 1s --forecast off");
    let status = cluster.wait_until_whole(1);
    let address = status["partitions"][0].pointer(place).unwrap();
    let (failing, mut client) = (cluster.index(address), cluster.client());
    fill(&mut client, "before", 100, b"kept", Level::Sync);

    std::fs::write(switch(failing), "").unwrap();
    // The disk fails at its next sync. Whether this write is acknowledged depends on how soon the member leaves.
    let _ = client.set_sync("first", "v");
    cluster.wait_for("a spare is in its place", |status| {
        let partition = &status["partitions"][0];
        partition["primary"] != *address
            && partition["mirrors"].as_array().is_some_and(|all| all.len() == 1 && all[0] != *address)
    });
    wait_until("writes resume", || client.set_sync("after", "kept").is_ok());
    assert_eq!(count_filled(&mut client, "before", 100, b"kept"), 100);
}

#[test]
fn a_primary_with_a_failing_disk_is_replaced() {
    replace_with_a_spare("/primary");
}

#[test]
fn a_mirror_with_a_failing_disk_is_replaced() {
    replace_with_a_spare("/mirrors/0");
}
