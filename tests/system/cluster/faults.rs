//! What clients see of faults, on hosts that are network namespaces.

use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use nmdb_client::Level;
use nmdb_tests::cluster::{Cluster, Counters, Network, record};
use nmdb_tests::mirrors::{count_filled, fill};
use nmdb_tests::{Daemon, seeds};
use serde_json::json;

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    KillManager,
    Stop,
    Silence,
    Deafen,
    CutFromPeers,
    CutFromPeersAndEtcd,
    Wipe,
    EtcdOutage,
    RestartEverything,
}

const FAULTS: [Fault; 10] = {
    use Fault::*;
    [Kill, KillManager, Stop, Silence, Deafen, CutFromPeers, CutFromPeersAndEtcd, Wipe, EtcdOutage, RestartEverything]
};

fn create(network: &mut Network, hosts: usize, flags: &str) -> (Cluster, Vec<String>) {
    let mut cluster = Cluster::on(Network::ETCD);
    for host in 0..hosts {
        cluster.add(Daemon::builder().args(["-T", &Network::address(host)]), &network.add_host());
    }
    cluster.operate(&format!("create {flags}"));
    let addresses = cluster.nodes.iter().map(|node| node.address.clone()).collect();
    (cluster, addresses)
}

fn inflict(cluster: &mut Cluster, network: &Network, fault: Fault, host: usize, length: Duration) {
    let node = &mut cluster.nodes[host];
    match fault {
        Fault::Kill | Fault::Wipe => node.daemon.kill(),
        Fault::KillManager => node.manager.kill(),
        Fault::Stop => node.daemon.signal(Signal::SIGSTOP),
        Fault::Silence => network.silence(host, true),
        Fault::Deafen => network.silence(host, false),
        Fault::CutFromPeers => network.cut_from_peers(host),
        Fault::CutFromPeersAndEtcd => {
            network.cut_from_peers(host);
            network.cut_from_etcd(host);
        }
        Fault::EtcdOutage => cluster.etcd.kill(),
        Fault::RestartEverything => {
            cluster.nodes.iter_mut().for_each(|node| node.daemon.kill());
            cluster.etcd.kill();
        }
    }
    // Only silence takes a while to be noticed.
    let is_plain =
        matches!(fault, Fault::Kill | Fault::Wipe | Fault::KillManager | Fault::EtcdOutage | Fault::RestartEverything);
    sleep(if is_plain { length / 4 } else { length });
    let node = &mut cluster.nodes[host];
    match fault {
        Fault::Kill => node.daemon.restart(),
        Fault::Wipe => {
            std::fs::remove_dir_all(node.daemon.directory()).unwrap();
            node.daemon.restart();
        }
        Fault::KillManager => node.restart_manager(),
        Fault::Stop => node.daemon.signal(Signal::SIGCONT),
        Fault::Silence | Fault::Deafen | Fault::CutFromPeers | Fault::CutFromPeersAndEtcd => network.heal(host),
        Fault::EtcdOutage => cluster.restart_etcd(),
        Fault::RestartEverything => {
            cluster.restart_etcd();
            cluster.nodes.iter_mut().for_each(|node| node.daemon.restart());
            cluster.nodes.iter_mut().for_each(|node| node.restart_manager());
        }
    }
}

/// A fault begins while slots are moving, if a move starts soon enough: the two partitions take turns at being the larger.
fn histories_are_linearizable(seed: u64, mirrors: usize, faults: &[Fault]) {
    Network::within(|mut network| {
        let mut random = fastrand::Rng::with_seed(seed);
        let flags = format!("--mirrors {mirrors} --every 1s --replace-after 1h");
        let (mut cluster, addresses) = create(&mut network, 2 * (mirrors + 1), &flags);
        fill(&mut cluster.client(), "ballast", 2000, b"kept", Level::Async);
        let scales = [0, 1].map(|partition| addresses[cluster.primary(partition)].clone());
        cluster.operate(&format!("set --node {} --capacity 1G", scales[0]));
        let mut faults_in_moves = 0;
        let mut inflict_all = || {
            for &fault in faults {
                let status = cluster.wait_until_whole(mirrors);
                let capacity = if status["partitions"][1]["slots"].as_u64() < Some(8192) { "8G" } else { "128M" };
                cluster.operate(&format!("set --node {} --capacity {capacity}", scales[1]));
                let start = Instant::now();
                let is_moving =
                    |status: &serde_json::Value| status["slots_to_move"] != 0 || start.elapsed().as_secs() > 4;
                let status = cluster.wait_for("slots move", is_moving);
                faults_in_moves += usize::from(status["slots_to_move"] != 0);
                let partition = &status["partitions"][random.usize(..2)];
                let victim =
                    partition["mirrors"].get(0).filter(|_| random.u8(..4) == 0).unwrap_or(&partition["primary"]);
                println!("{fault:?} at {victim}");
                let host = cluster.index(victim);
                inflict(&mut cluster, &network, fault, host, Duration::from_millis(random.u64(3500..5000)));
                // The record may not show the fault yet, but it does once every partition has taken writes again.
                let mut client = cluster.client();
                for key in ["a", "b"] {
                    nmdb_tests::wait_until("writes succeed", || client.set_sync(key, "probe").is_ok());
                }
            }
            cluster.wait_until_whole(mirrors);
            let has_hits = |daemon: &Daemon| daemon.status()["counters"]["copy_hits"] != 0;
            nmdb_tests::wait_until("a hot key is copied", || cluster.nodes.iter().any(|node| has_hits(&node.daemon)));
        };
        let (counters, history) = Counters::record(&addresses, || record(&addresses, &mut inflict_all));
        println!("{} operations were answered, and {} transactions", history.answered(), counters.committed());
        assert!(counters.committed() > 20 * faults.len() && counters.is_strictly_serializable());
        assert!(faults_in_moves > 0, "no fault fell into a move");
        assert!(history.answered() > 100 * faults.len() && history.is_linearizable());
        assert_eq!(count_filled(&mut cluster.client(), "ballast", 2000, b"kept"), 2000);
    });
}

#[test]
fn histories_are_linearizable_while_processes_die() {
    use Fault::*;
    seeds(1).for_each(|seed| {
        histories_are_linearizable(seed, 1, &[Kill, KillManager, Wipe, EtcdOutage, RestartEverything])
    });
}

#[test]
fn histories_are_linearizable_while_hosts_are_cut_off() {
    use Fault::*;
    seeds(1).for_each(|seed| histories_are_linearizable(seed, 1, &[Stop, Deafen, CutFromPeersAndEtcd]));
}

#[test]
#[ignore = "a soak test"]
fn histories_are_linearizable_under_many_faults() {
    for (round, seed) in seeds(6).enumerate() {
        let mut faults = FAULTS.repeat(2);
        fastrand::Rng::with_seed(seed).shuffle(&mut faults);
        histories_are_linearizable(seed, 1 + round % 2, &faults);
    }
}

/// The fence is that a primary stops waiting for its mirror only once etcd says so. Here a forged layout says so.
#[test]
fn the_checker_catches_a_broken_fence() {
    Network::within(|mut network| {
        let (cluster, addresses) = create(&mut network, 2, "--mirrors 1");
        let host = cluster.primary(0);
        let history = record(&addresses, || {
            network.cut_from_peers(host);
            // Or the mirror would get the forged layout with the log, and doubt the records.
            network.cut_from_peers(1 - host);
            network.cut_from_etcd(host);
            let (mut client, address) = (cluster.nodes[host].daemon.client(), &addresses[host]);
            let node =
                client.admin(&json!({ "command": "manage", "address": address })).unwrap()["registration"].take();
            let alone = json!({ "id": 0, "epoch": 1, "primary": node["node"], "mirrors": [], "minimum": 0, "slots": [[0, 16383]] });
            let layout =
                json!({ "cluster": node["cluster"], "revision": 1 << 30, "tipc_instance": 10, "partitions": [alone] });
            client.admin(&json!({ "command": "manage", "address": address, "layout": layout })).unwrap();
            let successor = &cluster.nodes[1 - host].daemon;
            let writes = || successor.status()["counters"]["writes"].as_u64();
            nmdb_tests::wait_until("the successor has taken writes too", || writes() > Some(100));
        });
        assert!(!history.is_linearizable());
    });
}

/// Prints what it measures, and so is best run on a quiet machine.
#[test]
#[ignore = "a soak test"]
fn writes_resume_soon_after_a_primary_is_lost() {
    Network::within(|mut network| {
        let (mut cluster, _) = create(&mut network, 2, "--mirrors 1");
        for (is_killed, limit_s) in [(true, 2), (false, 5)].repeat(3) {
            cluster.wait_until_whole(1);
            let (host, mut client) = (cluster.primary(0), cluster.client());
            client.set("key", "before").unwrap();
            if is_killed {
                cluster.nodes[host].daemon.kill()
            } else {
                network.silence(host, true)
            }
            let start = Instant::now();
            while client.set("key", "after").is_err() && start.elapsed().as_secs() < limit_s {}
            println!("{}: writes resumed after {:?}", if is_killed { "kill -9" } else { "silence" }, start.elapsed());
            assert!(start.elapsed().as_secs() < limit_s);
            if is_killed { cluster.nodes[host].daemon.restart() } else { network.heal(host) }
        }
    });
}

/// Prints what it measures, and so is best run on a quiet machine.
#[test]
#[ignore = "a soak test"]
fn transactions_resume_soon_after_a_primary_is_killed() {
    Network::within(|mut network| {
        let (mut cluster, addresses) = create(&mut network, 4, "--mirrors 1");
        for partition in [0, 1].repeat(3) {
            cluster.wait_until_whole(1);
            let (host, mut client) = (cluster.primary(partition), cluster.client());
            let (counters, pause) = Counters::record(&addresses, || {
                sleep(Duration::from_millis(500));
                cluster.nodes[host].daemon.kill();
                let start = Instant::now();
                let touch_all = |transaction: &mut nmdb_client::Transaction<'_>| {
                    (0..8).try_for_each(|counter| transaction.get(format!("counter:{counter}")).map(drop))?;
                    ["a", "b"].iter().for_each(|key| transaction.set(key, "probe"));
                    Ok(())
                };
                nmdb_tests::wait_until("no key is locked", || client.transact(Level::Async, touch_all).is_ok());
                start.elapsed()
            });
            println!("transactions resumed after {pause:?}");
            assert!(pause.as_secs() < 3 && counters.is_strictly_serializable());
            cluster.nodes[host].daemon.restart();
        }
    });
}
