//! SCTP, one message per record. The server has one socket for all associations, as the original has.
//!
//! That socket has two traps, which this module covers: under pressure the kernel hands over a record in pieces, and
//! all associations share one send buffer, which a client that never reads would keep full.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use socket2::{Domain, Protocol, Socket, Type};

use super::datagram::{SLOT_BYTES, enlarge_buffers};
use super::peer::Peer;
use super::wait::Deadline;
use super::{Channel, sys};

/// The same as TIPC's, which holds every classic message.
pub const DATAGRAM_BYTES_MAX: usize = 66_000;
/// When the shared send buffer has taken nothing for this long, the associations that fill it are aborted.
pub const STALL_MAX: Duration = Duration::from_secs(1);
/// Records that may be half received at once. An association that would exceed this is aborted.
const UNFINISHED_MAX: usize = 256;

// From <linux/sctp.h>.
const NODELAY: libc::c_int = 3;
const STATUS: libc::c_int = 14;
const GET_PEER_ADDR_INFO: libc::c_int = 15;
const FRAGMENT_INTERLEAVE: libc::c_int = 18;
const GET_ASSOC_NUMBER: libc::c_int = 28;
const GET_ASSOC_ID_LIST: libc::c_int = 29;
const PEER_INFO_WORDS: usize = 38;
const STATUS_WORDS: usize = 6 + PEER_INFO_WORDS;

fn socket(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), Some(Protocol::SCTP))?;
    sys::set_option(&socket, libc::IPPROTO_SCTP, NODELAY, 1)?;
    enlarge_buffers(&socket, 2 << 20);
    Ok(socket)
}

pub fn listen(address: SocketAddr) -> io::Result<Socket> {
    let socket = socket(address, Type::SEQPACKET)?;
    // Otherwise a client that stops in the middle of a record would hold up all others.
    sys::set_option(&socket, libc::IPPROTO_SCTP, FRAGMENT_INTERLEAVE, 1)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(super::BACKLOG)?;
    Ok(socket)
}

fn association_of(socket: &Socket, peer: &Peer) -> Option<u32> {
    let mut info = [0; PEER_INFO_WORDS];
    for (index, word) in info[1..=peer.bytes.len() / 4].iter_mut().enumerate() {
        *word = u32::from_ne_bytes(peer.field(4 * index));
    }
    sys::get_option(socket, libc::IPPROTO_SCTP, GET_PEER_ADDR_INFO, &mut info).ok().map(|()| info[0])
}

/// Whether the peer has shut its window or leaves data unacknowledged; `None` if the association is gone.
fn is_stalled(socket: &Socket, association: u32) -> Option<bool> {
    let mut status = [0; STATUS_WORDS];
    status[0] = association;
    sys::get_option(socket, libc::IPPROTO_SCTP, STATUS, &mut status).ok()?;
    let (window, unacknowledged) = (status[2], &status[3].to_ne_bytes()[..2]);
    Some(window == 0 || unacknowledged != [0, 0])
}

fn abort(socket: &Socket, association: u32) {
    // Closing with a linger time of zero aborts. A failure means that the association is gone already.
    let _ = sys::peel_off(socket, association).and_then(|own| own.set_linger(Some(Duration::ZERO)));
}

/// Frees the shared send buffer. Call it only after [`STALL_MAX`], by when healthy peers have acknowledged everything.
pub fn abort_stalled(socket: &Socket) {
    let mut count = [0];
    let _ = sys::get_option(socket, libc::IPPROTO_SCTP, GET_ASSOC_NUMBER, &mut count);
    // A count, then the ids, with room for associations that arrive in between.
    let mut list = vec![0; count[0] as usize + 64];
    if sys::get_option(socket, libc::IPPROTO_SCTP, GET_ASSOC_ID_LIST, &mut list).is_ok() {
        let associations = list[1..].iter().take(list[0] as usize);
        associations.filter(|&&id| is_stalled(socket, id) == Some(true)).for_each(|&id| abort(socket, id));
    }
}

struct Unfinished {
    association: u32,
    /// A peer with several addresses keeps its port, so this rules out most records without a system call.
    port: [u8; 2],
    bytes: Vec<u8>,
}

/// The records that have arrived only in part.
#[derive(Default)]
pub struct Pieces(Vec<Unfinished>);

impl Pieces {
    /// Leaves a whole record in `slot`, cut to its size, or else sets the length to zero. No piece is ever taken for
    /// a message of its own.
    pub fn join(&mut self, socket: &Socket, entry: &mut sys::Received, slot: &mut [u8]) {
        let (port, last) = (entry.peer.field(2), entry.flags & libc::MSG_EOR != 0);
        if last && self.0.iter().all(|record| record.port != port) {
            return;
        }
        let len = std::mem::take(&mut entry.len);
        let Some(association) = association_of(socket, &entry.peer) else {
            // Its sender is gone. Remember the port, so that the rest of the record is discarded too.
            self.0.retain(|record| record.port != port || is_stalled(socket, record.association).is_some());
            if !last {
                self.keep(socket, Unfinished { association: 0, port, bytes: Vec::new() });
            }
            return;
        };
        let known = self.0.iter().position(|record| record.association == association);
        let mut record = known.map_or(Unfinished { association, port, bytes: Vec::new() }, |at| self.0.swap_remove(at));
        record.bytes.extend_from_slice(&slot[..len.min(SLOT_BYTES - record.bytes.len())]);
        if last {
            entry.len = record.bytes.len();
            slot[..entry.len].copy_from_slice(&record.bytes);
        } else {
            self.keep(socket, record);
        }
    }

    fn keep(&mut self, socket: &Socket, mut record: Unfinished) {
        if self.0.len() >= UNFINISHED_MAX {
            self.0.retain(|record| is_stalled(socket, record.association).is_some());
        }
        if self.0.len() >= UNFINISHED_MAX {
            abort(socket, record.association);
            record.bytes = Vec::new();
        }
        self.0.push(record);
    }
}

/// One association on a socket of its own, which is the same on the wire and reports the loss of the server.
pub struct Client {
    socket: Socket,
    record: Vec<u8>,
}

impl Client {
    pub fn connect(address: SocketAddr, deadline: Deadline) -> io::Result<Self> {
        let socket = super::start_connecting(socket(address, Type::STREAM)?, address)?;
        Ok(Self { socket: deadline.connected(socket)?, record: Vec::new() })
    }
}

impl Channel for Client {
    fn read(&mut self, buffer: &mut Vec<u8>, _max: usize) -> io::Result<usize> {
        loop {
            let room = SLOT_BYTES - self.record.len();
            self.record.reserve(room);
            let received = sys::receive_from(&self.socket, &mut self.record, room)?;
            if received.flags & libc::MSG_EOR != 0 {
                let len = self.record.len();
                buffer.append(&mut self.record);
                return Ok(len);
            } else if self.record.len() == SLOT_BYTES {
                return Err(io::Error::new(io::ErrorKind::InvalidData, "the server sent an oversized SCTP record"));
            } else if received.len == 0 {
                return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the server ended the SCTP association"));
            }
        }
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Channel::write(&mut self.socket, bytes)
    }

    fn socket(&self) -> Option<&Socket> {
        Some(&self.socket)
    }
}
