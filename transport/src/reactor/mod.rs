//! The event loop's sockets: listeners, streams and datagrams of every carrier behind one interface.
//!
//! One thread owns a [`Reactor`] and works in turns: [`Reactor::poll`] waits and reads, the owner consumes input and
//! appends output, and [`Reactor::flush`] writes. Nothing blocks but the wait. A busy stream costs one read and one
//! write in a turn and no allocation; an idle one holds no buffer. With io_uring a turn's reads share one system
//! call, and so do its writes. With [threads](Reactor::start_threads) the owner's thread makes neither.

mod entry;
mod files;
mod libevent;
mod listener;
mod outlet;
mod pool;
mod rdma;
mod ring;
mod stream;
mod streams;
mod threads;

use std::io;
use std::mem;
use std::net::SocketAddr;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

pub use self::files::FileLimit;
pub use self::listener::{ListenError, ListenerId};
pub use self::outlet::Outlet;
pub use self::stream::{Stream, StreamId, Unsent};
pub use crate::carrier::datagram::Datagrams;
pub use crate::carrier::peer::Peer;
pub use crate::carrier::rdma::RdmaUsage;
pub use crate::carrier::tls::{check_authorities, check_certificate};

use self::entry::Entry;
use self::libevent::{EventLoop, Interest, Token};
use self::listener::{Listener, Source};
use self::rdma::Rdma;
use self::streams::Streams;
use self::threads::Threads;
use crate::Endpoint;
use crate::carrier::datagram::{DatagramSocket, RETRY_INTERVAL};
use crate::carrier::{Channel, has_hung_up, is_transient, tcp, tipc, tls, unix};

/// The period of housekeeping: time limits, spare buffers and paused listeners. It runs only while there is any.
const TICK: Duration = Duration::from_millis(250);
/// Connections that one listener accepts in a turn.
const ACCEPTS_MAX: usize = 256;

#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub struct WatchId(usize);

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Event {
    Accepted {
        stream: StreamId,
        listener: ListenerId,
        peer: Option<SocketAddr>,
    },
    /// The stream's input has grown.
    Input(StreamId),
    /// Output that a flush could not finish has now all gone.
    Drained(StreamId),
    /// The peer sends no more. The input remains and output can still be written; the owner calls `close`.
    Ended(StreamId),
    /// The stream broke or has finished closing, and its id is dead. Sent exactly once for every stream.
    Closed(StreamId),
    /// `receive` has something to return. Repeats every turn until all is received.
    Datagrams(ListenerId),
    /// A watched descriptor is readable. Repeats every turn until it is not.
    Ready(WatchId),
}

pub struct Reactor {
    streams: Streams,
    listeners: Vec<Listener>,
    rdma: Rdma,
    watches: Vec<(Interest, OwnedFd)>,
    tick: Interest,
    ticking: bool,
    /// Accepting failed for lack of resources, and is tried again at the next tick.
    accepts_paused: bool,
    /// Keeps a lasting shortage to one line in the log.
    shortage_logged: bool,
    file_limit: FileLimit,
    /// Connections that were closed because only reserved descriptors were free.
    turned_away: u64,
    ready: Vec<Token>,
    event_loop: EventLoop,
}

impl Reactor {
    pub fn new() -> io::Result<Self> {
        let event_loop = EventLoop::new()?;
        Ok(Self {
            streams: Streams::new(),
            listeners: Vec::new(),
            rdma: Rdma::default(),
            watches: Vec::new(),
            tick: event_loop.timer(Token::Tick)?,
            ticking: false,
            accepts_paused: false,
            shortage_logged: false,
            file_limit: FileLimit(u64::MAX),
            turned_away: 0,
            ready: Vec::new(),
            event_loop,
        })
    }

    /// From now on, the reads, writes and TLS of the sockets that it accepts are done by this many threads.
    pub fn start_threads(&mut self, count: usize) -> io::Result<()> {
        self.streams.threads = (count > 0).then(|| Threads::start(count, &self.event_loop)).transpose()?;
        Ok(())
    }

    fn adopt(&mut self, channel: Box<dyn Channel>, carrier: crate::Carrier) -> io::Result<StreamId> {
        self.streams.insert(&self.event_loop, channel, carrier)
    }

    pub fn listen(&mut self, endpoint: &Endpoint) -> Result<ListenerId, ListenError> {
        self.add_listener(endpoint, |reactor, id| {
            let Endpoint::Rdma(address) = endpoint else {
                return Listener::open(&reactor.event_loop, id, endpoint, None);
            };
            let address = reactor.rdma.listen(&reactor.event_loop, *address, id)?;
            Ok(Listener { interest: None, source: Source::Rdma, endpoint: Endpoint::Rdma(address) })
        })
    }

    /// Listens on a TCP endpoint with TLS, which the owner of a stream does not see. The files are PEM: the
    /// certificate chain, and its private key.
    pub fn listen_tls(&mut self, endpoint: &Endpoint, chain: &Path, key: &Path) -> Result<ListenerId, ListenError> {
        self.add_listener(endpoint, |reactor, id| {
            Listener::open(&reactor.event_loop, id, endpoint, Some(tls::Acceptor::load(chain, key)?))
        })
    }

    /// Reads every TLS listener's files again, for new connections. After an error all keep their old certificates.
    pub fn renew_certificates(&mut self) -> io::Result<()> {
        let acceptors = self.listeners.iter_mut().filter_map(|listener| match &mut listener.source {
            Source::Streams { tls, .. } => tls.as_mut(),
            _ => None,
        });
        let pairs = acceptors.map(|old| old.renewed().map(|new| (old, new))).collect::<io::Result<Vec<_>>>()?;
        pairs.into_iter().for_each(|(old, new)| *old = new);
        Ok(())
    }

    /// Opens a TIPC socket on another service type than the clients'. Reach it with [`Peer::tipc_multicast`].
    pub fn listen_tipc(&mut self, service: u32, instance: u32) -> Result<ListenerId, ListenError> {
        let endpoint = Endpoint::Tipc { lower: instance, upper: instance };
        self.add_listener(&endpoint, |reactor, id| {
            let socket = tipc::listen(service, instance, instance)?;
            Listener::for_datagrams(&reactor.event_loop, id, endpoint.clone(), socket)
        })
    }

    fn add_listener(
        &mut self,
        endpoint: &Endpoint,
        open: impl FnOnce(&mut Self, ListenerId) -> io::Result<Listener>,
    ) -> Result<ListenerId, ListenError> {
        let id = ListenerId(self.listeners.len());
        let listener = open(self, id).map_err(|cause| ListenError { endpoint: endpoint.clone(), cause })?;
        self.listeners.push(listener);
        Ok(id)
    }

    /// The listener's endpoint, with the port that the kernel chose in place of 0.
    pub fn local_endpoint(&self, listener: ListenerId) -> Endpoint {
        self.listeners[listener.0].endpoint.clone()
    }

    /// From now on, a connection that would take one of this limit's reserved descriptors is closed at once.
    pub fn set_file_limit(&mut self, limit: FileLimit) {
        self.file_limit = limit;
    }

    /// How many have been closed so since the last call.
    pub fn take_turned_away(&mut self) -> u64 {
        mem::take(&mut self.turned_away)
    }

    /// Takes no more connections or datagrams. Streams go on, and datagrams can still be sent.
    pub fn stop_listening(&mut self) {
        self.listeners.iter_mut().for_each(Listener::stop);
        self.rdma.stop_listening();
    }

    /// Starts an outgoing stream, to which output may be appended at once. A failure that is not known
    /// immediately arrives as [`Event::Closed`].
    pub fn connect(&mut self, endpoint: &Endpoint) -> io::Result<StreamId> {
        let channel: Box<dyn Channel> = match endpoint {
            Endpoint::Tcp(address) => Box::new(tcp::connect(*address)?),
            Endpoint::Tls { address, host, ca } => {
                Box::new(tls::Session::client(tcp::connect(*address)?, host, ca.as_deref())?)
            }
            Endpoint::Rdma(address) => return self.rdma.connect(&self.event_loop, *address, &mut self.streams),
            Endpoint::Unix(path) => Box::new(unix::connect(path)?),
            _ => return Err(io::Error::new(io::ErrorKind::InvalidInput, format!("{endpoint} carries no streams"))),
        };
        self.streams.insert(&self.event_loop, channel, endpoint.carrier())
    }

    /// A stream to another thread of this process, which gets the blocking end.
    pub fn pair(&mut self) -> io::Result<(StreamId, std::os::unix::net::UnixStream)> {
        let (near, far) = std::os::unix::net::UnixStream::pair()?;
        near.set_nonblocking(true)?;
        let near = Box::new(socket2::Socket::from(near));
        Ok((self.streams.insert(&self.event_loop, near, crate::Carrier::Unix)?, far))
    }

    /// Reports [`Event::Ready`] while `fd` is readable. The reactor keeps a duplicate of it.
    pub fn watch(&mut self, fd: BorrowedFd<'_>) -> io::Result<WatchId> {
        let (index, fd) = (self.watches.len(), fd.try_clone_to_owned()?);
        self.watches.push((self.event_loop.readable(fd.as_fd(), Token::Watch(index))?, fd));
        Ok(WatchId(index))
    }

    /// Waits for at most `timeout`, accepts, reads every ready stream once, and replaces the contents of `events`.
    /// It may return early with none. The timeout is measured on the kernel's coarse clock, in steps of 1 to 10 ms.
    pub fn poll(&mut self, mut timeout: Duration, events: &mut Vec<Event>) {
        self.streams.begin_turn();
        if self.streams.is_due()
            || !timeout.is_zero() && self.streams.threads.as_mut().is_some_and(|it| !it.may_sleep())
        {
            timeout = Duration::ZERO;
        } else if self.datagram_sockets().any(|socket| socket.backlog_bytes() > 0) {
            timeout = timeout.min(RETRY_INTERVAL);
        }
        if !self.ticking && (self.accepts_paused || self.streams.needs_tick() || self.rdma.needs_tick()) {
            self.tick.fire_after(TICK);
            self.ticking = true;
        }
        let (mut ready, mut was_rung) = (mem::take(&mut self.ready), false);
        self.event_loop.wait(timeout, &mut ready);
        for &token in &ready {
            match token {
                Token::Readable(index) => self.streams.readable.push(index),
                Token::Writable(index) => self.streams.resume(index),
                Token::Listener(index) => self.serve_listener(ListenerId(index)),
                Token::Watch(index) => self.streams.events.push(Event::Ready(WatchId(index))),
                Token::Rdma(index) => self.rdma.serve(index),
                Token::Threads => was_rung = true,
                Token::Tick => self.tick(),
                Token::Timeout => {}
            }
        }
        self.ready = ready;
        self.streams.read_all();
        self.streams.hear_threads(was_rung);
        self.rdma.deliver(&self.event_loop, &mut self.streams);
        self.streams.end_turn(events);
    }

    fn serve_listener(&mut self, id: ListenerId) {
        let Listener { interest: Some(interest), source, endpoint } = &mut self.listeners[id.0] else { return };
        let Source::Streams { socket, tls, .. } = source else { return self.streams.events.push(Event::Datagrams(id)) };
        for _ in 0..ACCEPTS_MAX {
            let accepted = socket.accept4(libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC).and_then(|(socket, peer)| {
                if socket.as_raw_fd() as u64 >= self.file_limit.first_reserved() {
                    return Ok(None);
                }
                let socket = Arc::new(socket);
                let channel: Box<dyn Channel> = match tls {
                    Some(tls) => Box::new(tls.accept(Arc::clone(&socket))?),
                    None => Box::new(Arc::clone(&socket)),
                };
                let stream = self.streams.accept(&self.event_loop, (channel, socket), endpoint.carrier())?;
                Ok(Some(Event::Accepted { stream, listener: id, peer: peer.as_socket() }))
            });
            match accepted {
                Ok(Some(event)) => self.streams.events.push(event),
                Ok(None) => self.turned_away += 1,
                Err(error) if is_transient(&error) => return self.shortage_logged = false,
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    if !mem::replace(&mut self.shortage_logged, true) {
                        log::warn!("new connections to {endpoint} must wait: {error}; check the limit on open files");
                    }
                    // The listener stays readable, so leaving it enabled would spin the loop.
                    interest.disable();
                    return self.accepts_paused = true;
                }
            }
        }
    }

    fn tick(&mut self) {
        self.ticking = false;
        self.streams.tick();
        self.rdma.tick();
        if mem::take(&mut self.accepts_paused) {
            for interest in self.listeners.iter_mut().filter_map(|listener| listener.interest.as_mut()) {
                self.accepts_paused |= interest.enable().is_err();
            }
        }
    }

    /// Also notes the stream for the next flush. `None` once it is closing or closed.
    #[inline]
    pub fn stream(&mut self, id: StreamId) -> Option<&mut Stream> {
        self.streams.touch(id).map(|entry| &mut entry.stream)
    }

    /// As `stream`, with its outlet if output may skip the stream's buffer now.
    #[inline]
    pub fn stream_with_outlet(&mut self, id: StreamId) -> Option<(&mut Stream, Option<Outlet<'_>>)> {
        self.streams.touch(id).map(Entry::with_outlet)
    }

    /// The unconsumed input; empty once the stream is closing or closed.
    #[inline]
    pub fn input(&self, id: StreamId) -> &[u8] {
        self.streams.get(id).map_or(&[], Stream::input)
    }

    /// Whether the peer has stopped sending, although no [`Event::Ended`] could say so, because the input is at its limit.
    /// That case costs a system call.
    pub fn has_ended_unread(&self, id: StreamId) -> bool {
        let entry = self.streams.entry(id).filter(|entry| !entry.stream.wants_input());
        entry.and_then(|entry| entry.channel.descriptor()).is_some_and(has_hung_up)
    }

    /// The address that the peer has reached, if the stream is of IP. It costs a system call.
    pub fn local_address(&self, id: StreamId) -> Option<std::net::SocketAddr> {
        socket2::SockRef::from(&self.streams.entry(id)?.channel.descriptor()?).local_addr().ok()?.as_socket()
    }

    /// Whether this much input waits unread, or else the stream's end. It costs a system call or two.
    pub fn has_arrived(&self, id: StreamId, bytes: usize) -> bool {
        self.streams.entry(id).is_some_and(|entry| entry.channel.has_arrived(bytes))
    }

    /// Whether the peer has taken all output, so that the kernel has room for more. It costs a system call.
    pub fn has_delivered(&self, id: StreamId) -> bool {
        self.streams.entry(id).is_some_and(|entry| entry.stream.unsent() == 0 && entry.channel.has_delivered())
    }

    /// Also of a stream that is closing.
    pub fn unsent_buffer(&self, id: StreamId) -> Unsent {
        self.streams.entry(id).map(|entry| entry.stream.unsent_buffer()).unwrap_or_default()
    }

    /// What all streams together may [read ahead](Stream::allow_read_ahead) in each turn. While their buffers take more
    /// than this, none keeps an input buffer that is mostly empty.
    #[inline]
    pub fn set_read_ahead(&mut self, bytes: usize) {
        self.streams.read_ahead = bytes;
    }

    /// Keeps at most this much in spare buffers, and never more than 32 MiB.
    pub fn limit_spare_buffers(&mut self, bytes: usize) {
        self.streams.pool.limit(bytes);
    }

    /// The streams, of those that were touched, whose output the last flush could not finish.
    #[inline]
    pub fn blocked(&self) -> &[StreamId] {
        &self.streams.blocked
    }

    /// Ends a turn: writes once to each stream that was touched, and sends the queued datagrams.
    pub fn flush(&mut self) {
        self.streams.flush();
        self.listeners.iter_mut().filter_map(Listener::datagrams_mut).for_each(DatagramSocket::flush);
    }

    /// Closes the stream once its output has gone, or when the peer has taken none of it for ten seconds.
    pub fn close(&mut self, id: StreamId) {
        self.streams.close(id);
    }

    /// Closes the stream now, and discards its output.
    pub fn abort(&mut self, id: StreamId) {
        self.streams.abort(id);
    }

    /// The capacity of all buffers, spare ones included, as of the last poll or flush.
    pub fn buffered_bytes(&self) -> usize {
        let backlogs: usize = self.datagram_sockets().map(DatagramSocket::backlog_bytes).sum();
        let rdma = self.rdma_usage();
        self.streams.buffered_bytes() + backlogs + rdma.registered_bytes + rdma.unread_bytes
    }

    pub fn rdma_usage(&self) -> RdmaUsage {
        self.rdma.usage()
    }

    /// Replaces the contents of `batch` with the datagrams that one system call brings.
    pub fn receive(&mut self, listener: ListenerId, batch: &mut Datagrams) {
        match self.listeners[listener.0].datagrams_mut() {
            Some(socket) => socket.receive(batch),
            None => batch.clear(),
        }
    }

    /// Queues a datagram, which leaves with the next flush or as soon as a batch is full.
    pub fn send_to(&mut self, listener: ListenerId, peer: &Peer, datagram: &[u8]) {
        if let Some(socket) = self.listeners[listener.0].datagrams_mut() {
            socket.send_to(peer, datagram);
        }
    }

    /// The largest datagram that the listener can send; 0 if it carries streams.
    pub fn datagram_bytes_max(&self, listener: ListenerId) -> usize {
        self.listeners[listener.0].datagrams().map_or(0, DatagramSocket::datagram_bytes_max)
    }

    /// Datagrams that the kernel dropped before they could be received. Costs a system call per listener.
    pub fn datagram_drops(&self) -> u64 {
        self.datagram_sockets().map(DatagramSocket::receive_drops).sum()
    }

    /// Datagrams that could not be sent, because the peer was unreachable or stayed congested.
    pub fn datagram_send_drops(&self) -> u64 {
        self.datagram_sockets().map(DatagramSocket::send_drops).sum()
    }

    fn datagram_sockets(&self) -> impl Iterator<Item = &DatagramSocket> {
        self.listeners.iter().filter_map(Listener::datagrams)
    }
}
