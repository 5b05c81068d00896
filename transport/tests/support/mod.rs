//! Drives a reactor in tests. The guest tests use this file too.

use std::time::{Duration, Instant};

use nmdb_transport::Endpoint;
use nmdb_transport::link::Link;
use nmdb_transport::reactor::{Event, Reactor, StreamId};

pub const PATIENCE: Duration = Duration::from_secs(60);

pub fn listening(endpoint: &str) -> (Reactor, Endpoint) {
    let mut reactor = Reactor::new().unwrap();
    let listener = reactor.listen(&endpoint.parse().unwrap()).unwrap();
    let endpoint = reactor.local_endpoint(listener);
    (reactor, endpoint)
}

/// Runs turns until `handle` yields a value for some event.
pub fn run<T>(reactor: &mut Reactor, mut handle: impl FnMut(&mut Reactor, Event) -> Option<T>) -> T {
    let (start, mut events) = (Instant::now(), Vec::new());
    loop {
        assert!(start.elapsed() < PATIENCE, "the awaited event never came");
        reactor.flush();
        reactor.poll(Duration::from_millis(100), &mut events);
        if let Some(value) = events.iter().filter_map(|&event| handle(reactor, event)).reduce(|first, _| first) {
            reactor.flush();
            return value;
        }
    }
}

pub fn await_event(reactor: &mut Reactor, awaited: Event) {
    run(reactor, |_, event| (event == awaited).then_some(()));
}

pub fn append(reactor: &mut Reactor, id: StreamId, bytes: &[u8]) {
    reactor.stream(id).unwrap().buffers().1.extend_from_slice(bytes);
}

pub fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}

/// Echoes, with back pressure, until a client leaves.
pub fn echo(reactor: &mut Reactor) {
    run(reactor, |reactor, event| match event {
        Event::Input(id) | Event::Drained(id) => {
            let stream = reactor.stream(id).filter(|stream| stream.unsent() == 0)?;
            let (input, output) = stream.buffers();
            output.extend_from_slice(input);
            let len = input.len();
            stream.consume(len);
            None
        }
        Event::Ended(_) | Event::Closed(_) => Some(()),
        _ => None,
    });
}

pub fn exchange(mut link: Link, len: usize) {
    let (sent, mut received) = (noise(len), Vec::new());
    link.send(&sent).unwrap();
    while received.len() < len {
        link.receive(&mut received, PATIENCE).unwrap();
    }
    assert!(received == sent);
}
