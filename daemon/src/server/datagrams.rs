//! The nmdb protocol over datagrams: UDP, SCTP and TIPC.
//!
//! A sender can't be slowed down, so a request that finds a queue full is refused at once. Replies
//! leave as they become ready, and only their ids pair them with requests.

use nmdb_commands::Client;
use nmdb_core::{Core, Ticket};
use nmdb_requests::{AnyWire, Executor, RequestPool, Served, Standalone};
use nmdb_transport::Carrier;
use nmdb_transport::reactor::{Datagrams as Batch, Peer, Reactor};
use nmdb_transport::wire::nmdb::Nmdb;

use super::listeners::{Listener, Listeners};

/// Batches that one listener receives in a turn.
const TURN_BATCHES_MAX: usize = 8;

#[derive(Clone, Copy)]
struct Sender {
    listener: Listener,
    peer: Peer,
}

#[derive(Default)]
pub struct Datagrams {
    batch: Batch,
    pool: RequestPool<Sender>,
}

impl Datagrams {
    pub fn waiting_bytes(&self) -> usize {
        self.pool.waiting_bytes()
    }

    pub fn receive(&mut self, executor: &mut Executor, reactor: &mut Reactor, all: &Listeners, listener: Listener) {
        let mut batch = std::mem::take(&mut self.batch);
        for _ in 0..TURN_BATCHES_MAX {
            reactor.receive(listener.id, &mut batch);
            let mut count = 0;
            for (peer, message) in batch.iter() {
                count += 1;
                // A mirror's data comes from the log alone, and its refusal could overtake the primary's answer.
                let is_ignored = listener.carrier == Carrier::Tipc && !executor.core().admission().is_primary();
                if !is_ignored && all.admits(listener.bucket, peer.socket_addr()) {
                    self.serve(executor, reactor, Sender { listener, peer }, message, None);
                }
            }
            if count <= 1 {
                break;
            }
        }
        self.batch = batch;
    }

    /// Returns whether the ticket was a datagram's.
    pub fn wake(&mut self, executor: &mut Executor, reactor: &mut Reactor, ticket: Ticket) -> bool {
        let parked = self.pool.wake(ticket);
        parked.map(|(sender, message)| self.serve(executor, reactor, sender, &message, Some(ticket))).is_some()
    }

    fn serve(
        &mut self,
        executor: &mut Executor,
        reactor: &mut Reactor,
        sender: Sender,
        message: &[u8],
        ticket: Option<Ticket>,
    ) {
        let Sender { listener, peer } = sender;
        let request = Standalone {
            address: sender,
            client: Client::new(&executor.tenants()[listener.bucket], listener.carrier, peer.socket_addr(), true),
            wire: AnyWire::Nmdb(Nmdb::datagram(reactor.datagram_bytes_max(listener.id))),
            message,
            ticket,
            is_datagram: true,
            reply_bytes_max: usize::MAX,
        };
        if let Served::Reply(reply) = self.pool.serve(executor, request)
            && !executor.core().admission().is_passive()
        {
            reactor.send_to(listener.id, &peer, reply);
        }
    }

    /// Sends the held replies that may leave now.
    pub fn release(&mut self, core: &mut Core, reactor: &mut Reactor) {
        self.pool.release(core, |Sender { listener, peer }, reply| reactor.send_to(listener.id, peer, reply));
    }
}
