//! The reactor and the link on their own, where the daemon cannot show a behaviour on demand.

use std::thread;

use nmdb_transport::link::Link;
use nmdb_transport::reactor::{Datagrams, Event, Reactor};

use crate::support::{PATIENCE, append, await_event, echo, exchange, listening, noise, run};

mod on_rdma {
    use nmdb_tests::carriers::rdma_host;

    use super::*;

    fn any_port() -> String {
        format!("rdma://{}:0", rdma_host())
    }

    #[test]
    fn a_pipeline_longer_than_all_credits_is_echoed() {
        let (mut reactor, endpoint) = listening(&any_port());
        let client = thread::spawn(move || exchange(Link::connect(&endpoint, PATIENCE).unwrap(), 1 << 20));
        echo(&mut reactor);
        client.join().unwrap();
    }

    #[test]
    fn outgoing_streams_share_the_send_slots_and_deliver_everything_before_they_close() {
        // Together they have credit for more messages than there are slots.
        const STREAMS: usize = 20;
        let (mut reactor, endpoint) = listening(&any_port());
        let bytes = noise(140_000);
        for _ in 0..STREAMS {
            let id = reactor.connect(&endpoint).unwrap();
            append(&mut reactor, id, &bytes);
            reactor.close(id);
        }
        let (mut whole, mut closed) = (0, 0);
        run(&mut reactor, |reactor, event| {
            match event {
                Event::Accepted { stream, peer, .. } => {
                    assert_eq!(peer.unwrap().ip().to_string(), rdma_host());
                    reactor.stream(stream)?.set_input_limit(1 << 20);
                }
                Event::Ended(id) => {
                    whole += usize::from(reactor.input(id) == bytes);
                    reactor.close(id);
                }
                Event::Closed(_) => closed += 1,
                _ => {}
            }
            (closed == 2 * STREAMS).then_some(())
        });
        assert_eq!(whole, STREAMS);
        assert_eq!((reactor.rdma_usage().registered_bytes, reactor.rdma_usage().unread_bytes), (4 << 20, 0));
    }

    #[test]
    fn connecting_to_a_closed_port_fails() {
        let (mut reactor, endpoint) = listening(&any_port());
        reactor.stop_listening();
        assert_eq!(Link::connect(&endpoint, PATIENCE).err().unwrap().kind(), std::io::ErrorKind::ConnectionRefused);
        let id = reactor.connect(&endpoint).unwrap();
        await_event(&mut reactor, Event::Closed(id));
    }
}

/// Receives until `count` datagrams have come.
fn collect(reactor: &mut Reactor, count: usize) -> Vec<Vec<u8>> {
    let (mut batch, mut received) = (Datagrams::default(), Vec::new());
    run(reactor, |reactor, event| {
        let Event::Datagrams(listener) = event else { return None };
        reactor.receive(listener, &mut batch);
        received.extend(batch.iter().map(|(_, datagram)| datagram.to_vec()));
        (received.len() >= count).then_some(())
    });
    received
}

mod on_tipc {
    use nmdb_tests::carriers::fresh_instance;
    use nmdb_transport::reactor::Peer;

    use super::*;

    #[test]
    fn one_multicast_reaches_every_socket_on_another_service() {
        let (mut reactor, instance) = (Reactor::new().unwrap(), fresh_instance());
        let sender = reactor.listen_tipc(777, instance + 1).unwrap();
        reactor.listen_tipc(777, instance).unwrap();
        reactor.listen_tipc(777, instance).unwrap();
        let largest = noise(reactor.datagram_bytes_max(sender));
        reactor.send_to(sender, &Peer::tipc_multicast(777, instance + 2), b"to nobody");
        reactor.send_to(sender, &Peer::tipc_multicast(777, instance), &largest);
        assert!(collect(&mut reactor, 2) == [largest.clone(), largest]);
        assert_eq!(reactor.datagram_send_drops(), 1);
    }
}

mod on_sctp {
    use super::*;

    #[test]
    fn a_record_that_arrives_in_pieces_is_one_message() {
        let (mut reactor, endpoint) = listening("sctp://127.0.0.1:0");
        let mut link = Link::connect(&endpoint, PATIENCE).unwrap();
        let oversized = noise(200_000);
        link.send(&oversized).unwrap();
        link.send(b"next").unwrap();
        let received = collect(&mut reactor, 2);
        assert!(oversized.starts_with(&received[0]) && received[0].len() > 66_000);
        assert_eq!(received[1..], [b"next"]);
    }
}
