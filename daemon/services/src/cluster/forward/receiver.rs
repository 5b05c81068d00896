//! Running the requests that other nodes forward.

use foldhash::HashMap;
use nmdb_commands::Client;
use nmdb_core::{Core, DATABASES, Ticket};
use nmdb_requests::{AnyWire, Executor, RequestPool, Served, Standalone};
use nmdb_transport::Carrier;
use nmdb_transport::reactor::{Reactor, StreamId};
use nmdb_transport::wire::Dialect;
use nmdb_transport::wire::nmdb::Fields;

use super::{ENDINGS, Envelope, SMALL_BYTES_MAX, frame};
use crate::cluster::channels::Channels;
use crate::peers::{self, Frame, PeerStream};

/// One connection's share of a turn.
const TURN_REQUESTS_MAX: usize = 256;
/// A connection's requests wait while this much of its replies is unsent.
const OUTPUT_BYTES_MAX: usize = 256 << 10;

/// Where a request has come from, and as whose it runs.
#[derive(Clone, Copy)]
struct Caller {
    stream: StreamId,
    id: u64,
    is_large: bool,
    dialect: Dialect,
    bucket: usize,
    database: u8,
}

#[derive(Default)]
pub struct Receiver {
    channels: Vec<PeerStream>,
    /// While it is full, no more requests are read.
    pool: RequestPool<Caller>,
    /// The commands that wait for other clients, by their stream and id.
    blocked: HashMap<(StreamId, u64), Ticket>,
}

impl Receiver {
    pub fn accept(&mut self, channel: PeerStream) {
        self.channels.push(channel);
    }

    /// Returns whether it has run any request, and so may have more.
    pub fn serve(&mut self, executor: &mut Executor, reactor: &mut Reactor, channels: &Channels) -> bool {
        let (mut all, mut has_run) = (std::mem::take(&mut self.channels), false);
        all.retain_mut(|channel| {
            for _ in 0..TURN_REQUESTS_MAX {
                let is_idle = reactor.input(channel.id).is_empty() || !self.pool.has_room(executor.core());
                if is_idle || channel.unsent(reactor) >= OUTPUT_BYTES_MAX {
                    break;
                }
                match channel.receive(reactor) {
                    Ok(Some(frame)) => self.take(executor, reactor, channel.id, &frame),
                    Ok(None) => break,
                    Err(_) => reactor.abort(channel.id),
                }
                has_run = true;
            }
            if !channels.is_open(channel) {
                let orphans: Vec<_> = self.blocked.extract_if(|(stream, _), _| *stream == channel.id).collect();
                orphans.into_iter().for_each(|(_, ticket)| self.cancel(executor.core(), reactor, ticket));
            }
            channels.is_open(channel)
        });
        self.channels = all;
        has_run
    }

    fn take(&mut self, executor: &mut Executor, reactor: &mut Reactor, stream: StreamId, frame: &Frame) {
        if frame.kind() == frame::END_WAIT {
            return self.end_wait(executor, reactor, stream, Fields(frame.payload())).unwrap_or_default();
        }
        let (mut fields, is_large) = (Fields(frame.payload()), frame.kind() != frame::REQUEST);
        let caller = fields.u64().zip(Envelope::decode(&mut fields)).and_then(|(id, envelope)| {
            let Envelope { dialect, database, bucket } = envelope;
            let bucket = executor.core().bucket_named(str::from_utf8(bucket).ok()?)?;
            (usize::from(database) < DATABASES).then_some(Caller { stream, id, is_large, dialect, bucket, database })
        });
        let Some(caller) = caller else {
            log::warn!("a forwarded request is garbled, or for an unknown bucket; give all nodes the same buckets");
            return reactor.abort(stream);
        };
        self.run(executor, reactor, caller, fields.0, None);
    }

    /// It does nothing if the command has been answered meanwhile.
    fn end_wait(
        &mut self,
        executor: &mut Executor,
        reactor: &mut Reactor,
        stream: StreamId,
        mut fields: Fields,
    ) -> Option<()> {
        let name = (stream, fields.u64()?);
        match *ENDINGS.get(usize::from(*fields.0.first()?))? {
            Some(ending) => executor.engine.unblock(*self.blocked.get(&name)?, ending),
            None => self.blocked.remove(&name).map(|ticket| self.cancel(executor.core(), reactor, ticket))?,
        }
        Some(())
    }

    fn cancel(&mut self, core: &mut Core, reactor: &mut Reactor, ticket: Ticket) {
        self.pool.wake(ticket).inspect(|(caller, _)| caller.send(reactor, frame::AGAIN, &[]));
        core.release(&mut Some(ticket));
    }

    pub fn wake(&mut self, executor: &mut Executor, reactor: &mut Reactor, ticket: Ticket) {
        if let Some((mut caller, message)) = self.pool.wake(ticket) {
            // A command that has blocked cannot be sent again for its reply's length, as it would forget what it waits for.
            caller.is_large |= self.blocked.remove(&(caller.stream, caller.id)).is_some();
            self.run(executor, reactor, caller, &message, Some(ticket));
        }
    }

    fn run(
        &mut self,
        executor: &mut Executor,
        reactor: &mut Reactor,
        from: Caller,
        message: &[u8],
        ticket: Option<Ticket>,
    ) {
        let mut client = Client::new(&executor.tenants()[from.bucket], Carrier::Tcp, None, true);
        (client.database, client.is_forwarded) = (from.database, true);
        let (wire, reply_bytes_max) =
            (AnyWire::speaking(from.dialect), if from.is_large { usize::MAX } else { SMALL_BYTES_MAX });
        let request = Standalone { address: from, client, wire, message, ticket, is_datagram: false, reply_bytes_max };
        match self.pool.serve(executor, request) {
            Served::Reply(reply) => from.send(reactor, frame::REPLY, reply),
            Served::Later => {}
            Served::Blocked(ticket) => {
                self.blocked.insert((from.stream, from.id), ticket);
                from.send(reactor, frame::BLOCKED, &[]);
            }
            Served::Stalled => from.send(reactor, frame::AGAIN, &[]),
            Served::TooLong => from.send(reactor, frame::TOO_LONG, &[]),
        }
    }

    /// Sends the held replies that may leave now.
    pub fn release(&mut self, core: &mut Core, reactor: &mut Reactor) {
        self.pool.release(core, |caller, reply| caller.send(reactor, frame::REPLY, reply));
    }
}

impl Caller {
    fn send(&self, reactor: &mut Reactor, kind: u8, reply: &[u8]) {
        peers::send(reactor, self.stream, kind, &[&self.id.to_be_bytes(), reply]);
    }
}
