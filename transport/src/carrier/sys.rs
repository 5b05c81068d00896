//! The socket calls that neither `socket2` nor `nix` offers without allocating or zeroing.
#![allow(unsafe_code)]

use std::io;
use std::mem::{self, MaybeUninit};
use std::os::fd::{AsRawFd, FromRawFd};
use std::ptr;

use socket2::Socket;

use super::peer::Peer;

/// Datagrams in one system call.
pub const BATCH: usize = 64;

fn check(result: libc::c_int) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}

/// Appends at most `max` bytes within `buffer`'s spare capacity.
pub fn receive(socket: &Socket, buffer: &mut Vec<u8>, max: usize) -> io::Result<usize> {
    let spare = buffer.spare_capacity_mut();
    let room = max.min(spare.len());
    let count = socket.recv(&mut spare[..room])?;
    // SAFETY: the kernel has initialised `count` bytes of the spare capacity.
    unsafe { buffer.set_len(buffer.len() + count) };
    Ok(count)
}

pub enum Queue {
    Unread,
    /// What the peer has not taken yet.
    Undelivered,
}

pub fn queued_bytes(socket: &Socket, queue: Queue) -> io::Result<usize> {
    let request = match queue {
        Queue::Unread => libc::FIONREAD,
        Queue::Undelivered => libc::TIOCOUTQ,
    };
    let mut bytes: libc::c_int = 0;
    // SAFETY: for both requests the kernel writes one `c_int`.
    check(unsafe { libc::ioctl(socket.as_raw_fd(), request, &raw mut bytes) }).and_then(|_| check(bytes))
}

/// What the kernel says about one received datagram.
#[derive(Clone, Copy, Default)]
pub struct Received {
    pub peer: Peer,
    pub len: usize,
    pub flags: libc::c_int,
}

/// The arguments of `recvmmsg` and `sendmmsg`. The headers point into the value, so it stays where it is made.
struct Headers {
    headers: [MaybeUninit<libc::mmsghdr>; BATCH],
    vectors: [MaybeUninit<libc::iovec>; BATCH],
    count: usize,
}

impl Headers {
    fn new() -> Self {
        Self { headers: [MaybeUninit::uninit(); BATCH], vectors: [MaybeUninit::uninit(); BATCH], count: 0 }
    }

    /// Fills the headers from pairs of address and payload.
    fn fill(&mut self, messages: impl Iterator<Item = (*mut [u8], *mut [u8])>) -> *mut libc::mmsghdr {
        for ((header, vector), (name, payload)) in self.headers.iter_mut().zip(&mut self.vectors).zip(messages) {
            // SAFETY: all zeros is a valid `mmsghdr`.
            let header = &mut header.write(unsafe { mem::zeroed() }).msg_hdr;
            header.msg_name = name.cast();
            header.msg_namelen = name.len() as _;
            header.msg_iov = vector.write(libc::iovec { iov_base: payload.cast(), iov_len: payload.len() });
            header.msg_iovlen = 1;
            self.count += 1;
        }
        self.headers.as_mut_ptr().cast()
    }
}

/// Receives one datagram into each of the first slots, and returns how many.
pub fn receive_many<'a>(
    socket: &Socket,
    slots: impl Iterator<Item = &'a mut [u8]>,
    received: &mut [Received],
) -> io::Result<usize> {
    let mut batch = Headers::new();
    let headers = batch.fill(received.iter_mut().zip(slots).map(|(entry, slot)| {
        entry.peer = Peer::default();
        (ptr::from_mut(&mut entry.peer.bytes[..]), ptr::from_mut(slot))
    }));
    // SAFETY: `count` headers are initialised, and point to buffers that are borrowed mutably for this whole function.
    let count = check(unsafe { libc::recvmmsg(socket.as_raw_fd(), headers, batch.count as _, 0, ptr::null_mut()) })?;
    for (entry, header) in received.iter_mut().zip(&batch.headers).take(count) {
        // SAFETY: the kernel returns no more messages than there are initialised headers.
        let header = unsafe { header.assume_init_ref() };
        entry.peer.len = header.msg_hdr.msg_namelen.min(entry.peer.bytes.len() as _);
        entry.len = header.msg_len as usize;
        entry.flags = header.msg_hdr.msg_flags;
    }
    Ok(count)
}

/// Sends the first messages, at most [`BATCH`], and returns how many. An error concerns the first.
pub fn send_many<'a>(socket: &Socket, messages: impl Iterator<Item = (&'a Peer, &'a [u8])>) -> io::Result<usize> {
    let mut batch = Headers::new();
    let headers = batch.fill(messages.map(|(peer, payload)| {
        (ptr::from_ref(&peer.bytes[..peer.len as usize]).cast_mut(), ptr::from_ref(payload).cast_mut())
    }));
    // SAFETY: `count` headers are initialised, and the kernel only reads the borrowed buffers that they point to.
    check(unsafe { libc::sendmmsg(socket.as_raw_fd(), headers, batch.count as _, libc::MSG_NOSIGNAL) })
}

/// Reads a socket option that consists of 32-bit words. `words` is also its input, for the options that take one.
pub fn get_option(socket: &Socket, level: libc::c_int, name: libc::c_int, words: &mut [u32]) -> io::Result<()> {
    let mut len = size_of_val(words) as libc::socklen_t;
    // SAFETY: the kernel writes at most `len` bytes, and any bytes are valid words.
    check(unsafe { libc::getsockopt(socket.as_raw_fd(), level, name, words.as_mut_ptr().cast(), &mut len) }).map(drop)
}

pub fn set_option(socket: &Socket, level: libc::c_int, name: libc::c_int, value: u32) -> io::Result<()> {
    // SAFETY: the kernel reads the four bytes of `value`.
    check(unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, ptr::from_ref(&value).cast(), 4) }).map(drop)
}

/// `bind` or `connect`, for an address family that `socket2` does not know.
pub fn attach(socket: &Socket, how: Attach, address: &Peer) -> io::Result<()> {
    let call = match how {
        Attach::Bind => libc::bind,
        Attach::Connect => libc::connect,
    };
    // SAFETY: the kernel reads `len` bytes, which a `Peer` always has.
    check(unsafe { call(socket.as_raw_fd(), address.bytes.as_ptr().cast(), address.len) }).map(drop)
}

pub enum Attach {
    Bind,
    Connect,
}

/// Moves an SCTP association to a socket of its own.
pub fn peel_off(socket: &Socket, association: u32) -> io::Result<Socket> {
    const SCTP_SOCKOPT_PEELOFF: libc::c_int = 102;
    let mut words = [association, 0];
    get_option(socket, libc::IPPROTO_SCTP, SCTP_SOCKOPT_PEELOFF, &mut words)?;
    // SAFETY: on success the second word is a new descriptor, which nothing else owns.
    Ok(unsafe { Socket::from_raw_fd(words[1] as _) })
}

/// Like [`receive`], for one datagram and what the kernel says about it.
pub fn receive_from(socket: &Socket, buffer: &mut Vec<u8>, max: usize) -> io::Result<Received> {
    let (mut peer, mut batch) = (Peer::default(), Headers::new());
    let spare = buffer.spare_capacity_mut();
    let room = ptr::slice_from_raw_parts_mut(spare.as_mut_ptr().cast(), max.min(spare.len()));
    let header = batch.fill(std::iter::once((ptr::from_mut(&mut peer.bytes[..]), room)));
    // SAFETY: the header is initialised, and points to `peer` and to the spare capacity. The kernel initialises as
    // many bytes there as it returns.
    unsafe {
        let header = &mut (*header).msg_hdr;
        let len = check(libc::recvmsg(socket.as_raw_fd(), header, 0) as _)?;
        buffer.set_len(buffer.len() + len);
        peer.len = header.msg_namelen.min(peer.bytes.len() as _);
        Ok(Received { peer, len, flags: header.msg_flags })
    }
}
