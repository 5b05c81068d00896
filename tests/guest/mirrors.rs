//! Failover with the log on TIPC multicast, and on RDMA.

use std::os::fd::AsRawFd;

use nix::sys::socket::{AddressFamily, SockaddrLike, SockaddrStorage, getsockname, setsockopt, sockopt};
use nmdb_tests::mirrors::{await_mirrors, fail_over_under_load, mirror_of};
use nmdb_tests::{Daemon, seeds, wait_until};
use rustix::process::{Pid, PidfdFlags, PidfdGetfdFlags, pidfd_getfd, pidfd_open};

const ONE_MIRROR: [&str; 2] = ["--min-mirrors", "1"];

/// Shrinks the daemon's TIPC receive buffers until the kernel drops nearly any datagram that finds another there.
fn force_drops(daemon: &Daemon) {
    let process = pidfd_open(Pid::from_raw(daemon.pid().cast_signed()).unwrap(), PidfdFlags::empty()).unwrap();
    let numbers = std::fs::read_dir(format!("/proc/{}/fd", daemon.pid())).unwrap().flatten();
    for number in numbers.filter_map(|file| file.file_name().to_str()?.parse().ok()) {
        let Ok(socket) = pidfd_getfd(&process, number, PidfdGetfdFlags::empty()) else { continue };
        let family = getsockname::<SockaddrStorage>(socket.as_raw_fd()).map(|address| address.family());
        // nix may not name the family, so it is told by being none of the others.
        if family.is_ok_and(|family| family.is_none_or(|family| family == AddressFamily::Tipc)) {
            setsockopt(&socket, sockopt::RcvBuf, &1).unwrap();
        }
    }
}

fn await_multicast(primary: &Daemon, count: usize) {
    wait_until("the mirrors hear multicast", || {
        primary.status()["mirrors"].as_array().unwrap().iter().filter(|mirror| mirror["multicast"] == true).count()
            == count
    });
}

fn fail_over_on_tipc(rounds: usize) {
    for seed in seeds(rounds) {
        let primary = Daemon::builder().args(ONE_MIRROR).start();
        let mirrors = [(); 2].map(|()| mirror_of(&primary).args(ONE_MIRROR).start());
        await_multicast(&primary, 2);
        fail_over_under_load(seed, primary, mirrors, |mirrors| {
            let repairs = |mirror: &Daemon| mirror.status()["repairs"].as_u64().unwrap();
            let before = mirrors.each_ref().map(repairs);
            mirrors.iter().for_each(force_drops);
            wait_until("gaps are repaired", || {
                mirrors.iter().zip(before).all(|(mirror, before)| repairs(mirror) > before + 2)
            });
        });
    }
}

fn fail_over_on_rdma(rounds: usize) {
    let on_rdma = || Daemon::builder().args(ONE_MIRROR).args(["--rdma", "192.0.2.1:0", "--mirror-multicast", "false"]);
    for seed in seeds(rounds) {
        let primary = on_rdma().start();
        let mirrors = [(); 2].map(|()| on_rdma().args(["--mirror-of", &primary.endpoint("rdma")]).start());
        fail_over_under_load(seed, primary, mirrors, |mirrors| {
            for status in mirrors.each_ref().map(Daemon::status) {
                assert!(status["primary"].as_str().unwrap().starts_with("rdma://") && status["multicast"] == false);
            }
        });
    }
}

#[test]
fn a_failover_over_multicast_with_drops_loses_nothing() {
    fail_over_on_tipc(1);
}

#[test]
fn a_failover_over_rdma_loses_nothing() {
    fail_over_on_rdma(1);
}

#[test]
#[ignore = "a soak"]
fn a_hundred_failovers_on_each_carrier_lose_nothing() {
    fail_over_on_tipc(100);
    fail_over_on_rdma(100);
}

#[test]
fn with_a_password_the_log_is_multicast_only_if_the_config_says_so() {
    let opted_in = ["--mirror-multicast", "true"];
    let primary = Daemon::builder().password("secret").args(opted_in).start();
    let by_stream = mirror_of(&primary).password("secret").start();
    await_mirrors(&primary, 1);
    let _by_multicast = mirror_of(&primary).password("secret").args(opted_in).start();
    await_multicast(&primary, 1);
    primary.client().set("key", "value").unwrap();
    await_mirrors(&primary, 2);
    assert_eq!(by_stream.status()["multicast"], false);
}

#[test]
fn a_mirror_ignores_clients_on_tipc() {
    let primary = Daemon::start();
    let instance = primary.endpoint("tipc");
    let mirror = mirror_of(&primary).args(["-l", instance.trim_start_matches("tipc://")]).start();
    await_mirrors(&primary, 1);
    let mut client = nmdb_client::Client::connect(&instance).unwrap();
    (0..20).for_each(|index| client.set(format!("key{index}"), "value").unwrap());
    await_mirrors(&primary, 1);
    let status = mirror.status();
    assert!(status["keys"] == 20 && status["counters"]["messages_tipc"] == 0, "{status}");
}
