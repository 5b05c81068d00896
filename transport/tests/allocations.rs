//! A busy reactor does not allocate. This has a binary of its own because it replaces the allocator.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::io::{Read, Write};
use std::net::{TcpStream, UdpSocket};
use std::time::Duration;

use nmdb_transport::Endpoint;
use nmdb_transport::reactor::{Datagrams, Event, Reactor};

thread_local! {
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: it passes every call on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: the caller's promises.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn steady_traffic_allocates_nothing() {
    const MESSAGE: [u8; 3000] = [7; 3000];
    let mut reactor = Reactor::new().unwrap();
    let listeners = ["127.0.0.1:0", "udp://127.0.0.1:0"].map(|text| reactor.listen(&text.parse().unwrap()).unwrap());
    let [Endpoint::Tcp(tcp), Endpoint::Udp(udp)] = listeners.map(|id| reactor.local_endpoint(id)) else {
        panic!("a listener changed its carrier");
    };
    let mut streams = [(); 8].map(|()| TcpStream::connect(tcp).unwrap());
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let (mut events, mut batch) = (Vec::new(), Datagrams::default());
    let mut round = || {
        let before = ALLOCATIONS.get();
        streams.iter_mut().for_each(|stream| stream.write_all(&MESSAGE).unwrap());
        socket.send_to(&MESSAGE, udp).unwrap();
        let mut echoed = 0;
        while echoed < (streams.len() + 1) * MESSAGE.len() {
            reactor.poll(Duration::from_secs(1), &mut events);
            for &event in &events {
                if let Event::Input(id) = event {
                    let stream = reactor.stream(id).unwrap();
                    let (input, output) = stream.buffers();
                    output.extend_from_slice(input);
                    let len = input.len();
                    stream.consume(len);
                    echoed += len;
                } else if let Event::Datagrams(id) = event {
                    reactor.receive(id, &mut batch);
                    for (peer, datagram) in batch.iter() {
                        reactor.send_to(id, &peer, datagram);
                        echoed += datagram.len();
                    }
                }
            }
            reactor.flush();
        }
        streams.iter_mut().for_each(|stream| stream.read_exact(&mut [0; MESSAGE.len()]).unwrap());
        socket.recv(&mut [0; MESSAGE.len()]).unwrap();
        ALLOCATIONS.get() - before
    };
    // The first rounds fill the pool, and a long pause on a loaded machine lets it shrink again.
    let allocating = (0..1000).filter(|_| round() > 0).count();
    assert!((1..20).contains(&allocating), "{allocating} of 1000 rounds allocated");
}
