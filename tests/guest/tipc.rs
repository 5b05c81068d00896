//! TIPC: other clients, the topology service, and classic passive servers.

use std::io::ErrorKind;
use std::thread;
use std::time::Duration;

use nix::sys::signal::Signal;
use nmdb_client::Link;
use nmdb_tests::carriers::{TipcNodes, fresh_instance, run};
use nmdb_tests::conformance::{GET, HIT, Messages, OK, SET, client, reply};
use nmdb_tests::raw::{request, sized};
use nmdb_tests::{Builder, Daemon, PATIENCE, artifact, wait_until};

fn on_instance(instance: u32) -> Builder {
    Daemon::builder().args(["-l", &instance.to_string()])
}

mod on_tipc {
    use ::tipc::{SockType, TipcConn, TipcScope};

    use super::*;

    #[test]
    fn an_independent_client_is_served_over_the_whole_range_by_multicast_and_anycast() {
        let lower = fresh_instance();
        let _daemon = on_instance(lower).args(["-L", &(lower + 2).to_string()]).start();
        let socket = TipcConn::new(SockType::SockRdm).unwrap();
        let receive = || {
            let mut buffer = [0; ::tipc::MAX_MSG_SIZE];
            let len = socket.recv(&mut buffer).unwrap();
            buffer[..len as usize].to_vec()
        };
        let set = request(1, SET, 0, &sized(&[b"key", b"value"]));
        socket.multicast(&set, 26001, lower, lower, TipcScope::Cluster).unwrap();
        assert_eq!(receive(), reply(1, OK, &[]));
        let get = request(2, GET, 0, &sized(&[b"key"]));
        socket.anycast(&get, 26001, lower + 2, TipcScope::Cluster).unwrap();
        assert_eq!(receive(), reply(2, HIT, &[b"value"]));
        assert!(socket.anycast(&get, 26001, lower + 3, TipcScope::Cluster).is_err());
    }

    #[test]
    fn a_client_waits_for_its_server_and_learns_when_it_is_gone() {
        let instance = fresh_instance();
        let endpoint = format!("tipc://{instance}").parse().unwrap();
        let absent = Link::connect(&endpoint, Duration::from_millis(50)).err().unwrap();
        assert!(absent.to_string().contains("no server has bound"), "{absent}");

        let waiting = thread::spawn(move || Link::connect(&endpoint, PATIENCE).unwrap());
        let mut daemon = on_instance(instance).start();
        let mut link = waiting.join().unwrap();
        daemon.kill();
        assert_eq!(link.receive(&mut Vec::new(), PATIENCE).unwrap_err().kind(), ErrorKind::ConnectionReset);
    }

    #[test]
    fn only_the_active_server_answers_and_sigusr2_flips_either() {
        let instance = fresh_instance();
        let (first, second) = (on_instance(instance).start(), on_instance(instance).arg("-p").start());
        let mut messages = Messages::connect(&first.endpoint("tipc"));
        assert_eq!(messages.exchange(request(1, SET, 0, &sized(&[b"both", b"1"]))), reply(1, OK, &[]));
        // Had the passive server answered too, that reply would come first here.
        assert_eq!(messages.exchange(request(2, GET, 0, &sized(&[b"both"]))), reply(2, HIT, &[b"1"]));
        first.client().set("both", "only the first").unwrap();

        first.signal(Signal::SIGUSR2);
        second.signal(Signal::SIGUSR2);
        wait_until("the roles are swapped", || {
            first.status()["role"] == "passive" && second.status()["role"] == "primary"
        });
        for id in 3..6 {
            assert_eq!(messages.exchange(request(id, GET, 0, &sized(&[b"both"]))), reply(id, HIT, &[b"1"]));
        }
    }

    #[test]
    fn losing_the_passive_server_does_not_disturb_a_client_but_losing_the_active_one_does() {
        let instance = fresh_instance();
        let mut active = on_instance(instance).start();
        let mut passives = [(); 2].map(|()| on_instance(instance).arg("-p").start());
        let mut link = Link::connect(&active.endpoint("tipc").parse().unwrap(), PATIENCE).unwrap();
        link.send(&request(1, GET, 0, &sized(&[b"key"]))).unwrap();
        link.receive(&mut Vec::new(), PATIENCE).unwrap();
        passives[0].kill();
        assert_eq!(link.receive(&mut Vec::new(), Duration::from_millis(500)).unwrap_err().kind(), ErrorKind::TimedOut);
        active.kill();
        assert_eq!(link.receive(&mut Vec::new(), PATIENCE).unwrap_err().kind(), ErrorKind::ConnectionReset);
    }

    #[test]
    fn a_passive_server_that_dropped_datagrams_says_so() {
        let passive = on_instance(fresh_instance()).arg("-p").start();
        assert_eq!(passive.status()["passive_drops"], 0);
        let mut messages = Messages::connect(&passive.endpoint("tipc"));
        passive.signal(Signal::SIGSTOP);
        // More than its receive buffer holds. These are reads, to keep the work that follows small.
        let large = [request(1, GET, 0, &[&sized(&[b"key"])[..], &[0; 65_000]].concat())];
        (0..1200).for_each(|_| messages.send(&large));
        passive.signal(Signal::SIGCONT);
        passive.wait_for_log("may differ from the active server");
        assert!((1..1200).contains(&passive.status()["passive_drops"].as_u64().unwrap()));
    }

    #[test]
    fn a_write_after_the_server_has_restarted_is_not_in_doubt() {
        let mut daemon = Daemon::start();
        let mut client = client(&daemon.endpoint("tipc"));
        daemon.restart();
        client.set("key", "value").unwrap();
    }
}

#[test]
fn across_a_bearer_the_passive_server_takes_over_with_every_write() {
    let (nodes, instance) = (TipcNodes::join(), fresh_instance());
    let mut active = on_instance(instance).wrapper(nodes.on(0)).start();
    let survivor = on_instance(instance).wrapper(nodes.on(1)).arg("-p").start();
    let names = || run(&format!("{} tipc nametable show", nodes.on(0).join(" ")));
    let servers = || names().lines().filter(|line| line.contains(&instance.to_string())).count();
    wait_until("the first node knows both servers", || servers() == 2);

    let endpoint = active.endpoint("tipc");
    let value = |index: usize| index.to_string().repeat(1 + index % 50 * 100).into_bytes();
    nodes.enter(0, || {
        let mut client = client(&endpoint);
        (0..60).for_each(|index| client.set(format!("key{index}"), value(index)).unwrap());
    });
    active.kill();
    survivor.signal(Signal::SIGUSR2);
    nodes.enter(0, || {
        let mut client = client(&endpoint);
        (0..60).for_each(|index| assert!(client.get(format!("key{index}")).unwrap() == Some(value(index)), "{index}"));
    });
    let cli = format!("{} {} -s {endpoint} get key0", nodes.on(0).join(" "), artifact("nmdb-cli").display());
    assert_eq!(run(&cli).trim_end(), "0");
}

#[test]
fn a_congested_link_delays_only_the_clients_behind_it() {
    let nodes = TipcNodes::join();
    let daemon = on_instance(fresh_instance()).wrapper(nodes.on(0)).start();
    let endpoint = daemon.endpoint("tipc");
    let [mut near, mut far] = [0, 1].map(|node| nodes.enter(node, || Messages::connect(&endpoint)));
    assert_eq!(far.exchange(request(0, SET, 0, &sized(&[b"large", &[1; 60_000]]))), reply(0, OK, &[]));
    let get = |id| request(id, GET, 0, &sized(&[b"large"]));

    // Each reply is forty packets, and the link's queue takes about one such before it refuses more.
    far.send(&(0..40).map(get).collect::<Vec<_>>());
    (100..110).for_each(|id| assert!(near.exchange(get(id)) == reply(id, HIT, &[&[1; 60_000]])));
    (0..40).for_each(|id| assert!(far.receive() == reply(id, HIT, &[&[1; 60_000]]), "{id}"));
}
