//! What operators and clients are told of the nodes.

use nmdb_mirror::cluster::{Health, Listener, Member};

use crate::world::World;

#[test]
fn a_node_is_down_if_it_refuses_connections_or_is_silent_and_unregistered() {
    let mut world = World::create(1, 2, 1);
    world.settle();
    let mirror = world.state.partitions[&0].mirrors[0].node.address.clone();
    let cases = [
        (true, None, vec![]),
        (true, Some(false), vec!["waiting for a lost mirror", "is down"]),
        (false, None, vec!["waiting for a lost mirror", "is down"]),
        (false, Some(true), vec!["is not registered"]),
    ];
    for (is_registered, listens, expected) in cases {
        let mut state = world.state.clone();
        state.nodes.retain(|address, _| is_registered || *address != mirror);
        let problems = Health::new(state, |address| listens.filter(|_| address == mirror)).problems();
        let texts: Vec<_> = problems.iter().map(|problem| &problem.text).collect();
        assert_eq!(texts.len(), expected.len(), "{texts:?}");
        assert!(texts.iter().zip(expected).all(|(text, end)| text.ends_with(end)), "{texts:?}");
    }
}

#[test]
fn redirects_name_the_listener_that_other_hosts_can_reach() {
    for (address, endpoints, best) in [
        ("10.0.0.1:1", ["127.0.0.1:2", "10.0.0.1:2"], "10.0.0.1:2"),
        ("10.0.0.1:1", ["10.9.9.9:2", "10.0.0.1:2"], "10.0.0.1:2"),
        ("10.0.0.1:1", ["[::1]:2", "10.9.9.9:2"], "10.9.9.9:2"),
        ("127.0.0.1:1", ["127.0.0.1:2", "10.0.0.1:2"], "10.0.0.1:2"),
        ("127.0.0.1:1", ["unix:///run/nmdb", "127.0.0.1:2"], "127.0.0.1:2"),
    ] {
        let listener = |at: &str| Listener { bucket: "default".into(), protocol: "redis".into(), endpoint: at.into() };
        let node = Member { address: address.into(), listeners: endpoints.map(listener).into(), ..Member::default() };
        assert_eq!(node.endpoints("default", "redis", false).next(), Some(best));
        assert_eq!(node.endpoints("default", "redis", true).next(), None);
    }
}

#[test]
fn a_damaged_store_and_a_conflict_over_lost_writes_are_problems() {
    let mut world = World::create(1, 2, 1);
    world.settle();
    for (is_damaged, end) in [(true, "has a damaged store"), (false, "has lost writes")] {
        let mut state = world.state.clone();
        let node = state.nodes.values_mut().next().unwrap();
        (node.is_damaged, node.is_in_conflict) = (is_damaged, !is_damaged);
        let problems = Health::new(state, |_| None).problems();
        assert!(matches!(&problems[..], [problem] if problem.text.ends_with(end)));
    }
}
