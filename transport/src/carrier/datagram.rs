//! A server's datagram socket: batched receive, batched send, and a backlog for each congested peer.
//!
//! Datagrams to one peer leave in the order they were queued. A peer that cannot take more delays only its own.

use std::collections::{HashMap, VecDeque};
use std::mem;
use std::ops::Range;
use std::time::{Duration, Instant};

use nix::sys::socket::{setsockopt, sockopt};
use socket2::Socket;

use super::peer::Peer;
use super::{is_transient, sctp, sys, tipc, udp};
use crate::Carrier;

/// Room for the largest datagram of any carrier, TIPC's 66,000 bytes, in whole cache lines.
pub const SLOT_BYTES: usize = 66_048;
/// At this size the queue is sent at once, without waiting for the end of the turn.
const QUEUE_BYTES_MAX: usize = 256 << 10;
/// Beyond this backlog, further datagrams to that peer are dropped and counted.
const PEER_BACKLOG_BYTES_MAX: usize = 4 << 20;
/// Beyond this sum of backlogs, further datagrams to congested peers are dropped and counted.
const BACKLOG_BYTES_MAX: usize = 16 << 20;
/// What a held datagram costs beyond its payload.
const HELD_OVERHEAD_BYTES: usize = 64;
/// A peer that takes nothing for this long loses its backlog.
const BACKLOG_PATIENCE: Duration = Duration::from_secs(5);
/// Congestion towards one peer has no readiness event, so backlogs are tried again at this interval.
pub const RETRY_INTERVAL: Duration = Duration::from_millis(2);

/// Grows both kernel buffers towards `bytes`. It never shrinks one, which a plain `SO_RCVBUF` would do to TIPC.
pub fn enlarge_buffers(socket: &Socket, bytes: usize) {
    let helps = |current: std::io::Result<usize>, sysctl: &str| {
        let cap = std::fs::read_to_string(sysctl).ok().and_then(|text| text.trim().parse::<usize>().ok());
        // The kernel doubles what it is given, for its own bookkeeping.
        matches!((current, cap), (Ok(current), Some(cap)) if 2 * cap.min(bytes) > current)
    };
    // A refusal leaves the default size, which works, with more drops under overload.
    if setsockopt(socket, sockopt::RcvBufForce, &bytes).is_err()
        && helps(socket.recv_buffer_size(), "/proc/sys/net/core/rmem_max")
    {
        let _ = socket.set_recv_buffer_size(bytes);
    }
    if setsockopt(socket, sockopt::SndBufForce, &bytes).is_err()
        && helps(socket.send_buffer_size(), "/proc/sys/net/core/wmem_max")
    {
        let _ = socket.set_send_buffer_size(bytes);
    }
}

/// A reusable batch of received datagrams.
#[derive(Default)]
pub struct Datagrams {
    /// One slot per datagram. Pages that no datagram has reached take no memory.
    slots: Vec<u8>,
    received: Vec<sys::Received>,
}

impl Datagrams {
    /// Leaves out empty datagrams, which is how TIPC returns one that it could not deliver.
    pub fn iter(&self) -> impl Iterator<Item = (Peer, &[u8])> {
        let slots = self.received.iter().zip(self.slots.chunks(SLOT_BYTES));
        slots.filter(|(entry, _)| entry.len > 0).map(|(entry, slot)| (entry.peer, &slot[..entry.len]))
    }

    pub(crate) fn clear(&mut self) {
        self.received.clear();
    }
}

struct Backlog {
    datagrams: VecDeque<Vec<u8>>,
    bytes: usize,
    progressed: Instant,
}

pub struct DatagramSocket {
    socket: Socket,
    carrier: Carrier,
    /// Stays empty on the carriers that never split a datagram.
    pieces: sctp::Pieces,
    /// When the kernel last took a datagram from a backlog, or the first backlog began.
    progressed: Instant,
    payloads: Vec<u8>,
    queue: Vec<(Peer, Range<usize>)>,
    backlogs: HashMap<Peer, Backlog>,
    backlog_bytes: usize,
    retry_at: Instant,
    send_drops: u64,
}

impl DatagramSocket {
    pub fn new(socket: Socket, carrier: Carrier) -> Self {
        Self {
            socket,
            carrier,
            pieces: sctp::Pieces::default(),
            progressed: Instant::now(),
            payloads: Vec::new(),
            queue: Vec::new(),
            backlogs: HashMap::new(),
            backlog_bytes: 0,
            retry_at: Instant::now(),
            send_drops: 0,
        }
    }

    pub fn datagram_bytes_max(&self) -> usize {
        match self.carrier {
            Carrier::Tipc => tipc::DATAGRAM_BYTES_MAX,
            Carrier::Sctp => sctp::DATAGRAM_BYTES_MAX,
            _ => udp::DATAGRAM_BYTES_MAX,
        }
    }

    pub fn backlog_bytes(&self) -> usize {
        self.backlog_bytes
    }

    pub fn send_drops(&self) -> u64 {
        self.send_drops
    }

    /// Datagrams that the kernel dropped because the receive buffer was full.
    pub fn receive_drops(&self) -> u64 {
        let mut info = [0; libc::SK_MEMINFO_DROPS as usize + 1];
        let read = sys::get_option(&self.socket, libc::SOL_SOCKET, libc::SO_MEMINFO, &mut info);
        read.map_or(0, |()| info[libc::SK_MEMINFO_DROPS as usize].into())
    }

    pub fn receive(&mut self, batch: &mut Datagrams) {
        if batch.slots.is_empty() {
            batch.slots = vec![0; sys::BATCH * SLOT_BYTES];
        }
        batch.received.resize(sys::BATCH, sys::Received::default());
        // An error here concerns one peer or one earlier send, and reading it clears it.
        let count = sys::receive_many(&self.socket, batch.slots.chunks_mut(SLOT_BYTES), &mut batch.received);
        batch.received.truncate(count.unwrap_or(0));
        if self.carrier == Carrier::Sctp {
            for (entry, slot) in batch.received.iter_mut().zip(batch.slots.chunks_mut(SLOT_BYTES)) {
                self.pieces.join(&self.socket, entry, slot);
            }
        }
    }

    pub fn send_to(&mut self, peer: &Peer, datagram: &[u8]) {
        if self.backlogs.contains_key(peer) {
            return self.hold(peer, datagram);
        }
        let start = self.payloads.len();
        self.payloads.extend_from_slice(datagram);
        self.queue.push((*peer, start..self.payloads.len()));
        if self.payloads.len() >= QUEUE_BYTES_MAX || self.queue.len() == sys::BATCH {
            self.send_queue();
        }
    }

    pub fn flush(&mut self) {
        self.send_queue();
        if !self.backlogs.is_empty() {
            self.retry_backlogs(Instant::now());
        }
    }

    fn send_queue(&mut self) {
        let (mut queue, mut payloads) = (mem::take(&mut self.queue), mem::take(&mut self.payloads));
        while !queue.is_empty() {
            match sys::send_many(&self.socket, queue.iter().map(|(peer, range)| (peer, &payloads[range.clone()]))) {
                Ok(count) => drop(queue.drain(..count)),
                Err(error) if is_transient(&error) => {
                    let congested = queue[0].0;
                    for (peer, range) in queue.extract_if(.., |(peer, _)| *peer == congested) {
                        self.hold(&peer, &payloads[range]);
                    }
                }
                Err(_) => {
                    queue.remove(0);
                    self.send_drops += 1;
                }
            }
        }
        payloads.clear();
        (self.queue, self.payloads) = (queue, payloads);
    }

    fn hold(&mut self, peer: &Peer, datagram: &[u8]) {
        let cost = datagram.len() + HELD_OVERHEAD_BYTES;
        let held = self.backlogs.get(peer).map_or(0, |backlog| backlog.bytes);
        if held + cost > PEER_BACKLOG_BYTES_MAX || self.backlog_bytes + cost > BACKLOG_BYTES_MAX {
            self.send_drops += 1;
            return;
        }
        if self.backlogs.is_empty() {
            self.progressed = Instant::now();
        }
        let empty = || Backlog { datagrams: VecDeque::new(), bytes: 0, progressed: Instant::now() };
        let backlog = self.backlogs.entry(*peer).or_insert_with(empty);
        backlog.datagrams.push_back(datagram.to_vec());
        backlog.bytes += cost;
        self.backlog_bytes += cost;
    }

    fn retry_backlogs(&mut self, now: Instant) {
        if now < self.retry_at {
            return;
        }
        self.retry_at = now + RETRY_INTERVAL;
        if self.carrier == Carrier::Sctp && now - self.progressed >= sctp::STALL_MAX {
            sctp::abort_stalled(&self.socket);
            self.progressed = now;
        }
        self.backlogs.retain(|peer, backlog| {
            while !backlog.datagrams.is_empty() {
                let done = match sys::send_many(&self.socket, backlog.datagrams.iter().map(|held| (peer, &held[..]))) {
                    Ok(count) => count,
                    Err(error) if is_transient(&error) && now - backlog.progressed < BACKLOG_PATIENCE => return true,
                    Err(_) => {
                        self.send_drops += backlog.datagrams.len() as u64;
                        backlog.datagrams.len()
                    }
                };
                let freed: usize = backlog.datagrams.drain(..done).map(|held| held.len() + HELD_OVERHEAD_BYTES).sum();
                backlog.bytes -= freed;
                (backlog.progressed, self.progressed) = (now, now);
                self.backlog_bytes -= freed;
            }
            false
        });
    }
}
