//! TCP through io_uring: one system call sends to every connection and collects what has come back.
//!
//! The kernel reads a connection's `sending` buffer from the submission of a send until its completion,
//! and the buffer is left alone for that long. It writes to a receive buffer only while that is offered
//! to it. `Drop` cancels everything before any of this memory is freed.

#![allow(unsafe_code)]

use std::io;
use std::net::{SocketAddr, TcpStream};
use std::os::fd::AsRawFd;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use io_uring::types::{BufRingEntry, CancelBuilder, Fd, SubmitArgs, Timespec};
use io_uring::{IoUring, cqueue, opcode, squeue};
use nix::libc;

use super::{PATIENCE, Pipes};

/// One page of ring entries.
const BUFFERS: u16 = 256;
/// Not a power of two, so that the starts of the buffers fall into different cache sets.
const BUFFER_BYTES: usize = (64 << 10) + 4160;
const GROUP: u16 = 0;
/// Set in the user data of a send, beside the connection's number.
const SEND: u64 = 1 << 32;

#[repr(C, align(65536))]
struct Offers([u8; BUFFERS as usize * size_of::<BufRingEntry>()]);

struct Connection {
    socket: TcpStream,
    queued: Vec<u8>,
    /// Not empty exactly while a send is in flight.
    sending: Vec<u8>,
    sent: usize,
}

pub struct Ring {
    ring: IoUring,
    connections: Vec<Connection>,
    /// Connections that have queued output.
    touched: Vec<usize>,
    completions: Vec<cqueue::Entry>,
    /// Shared with the kernel, so these two are reached only through raw pointers.
    offers: NonNull<Offers>,
    buffers: Vec<u8>,
    offered: u16,
}

impl Ring {
    /// Fails where io_uring is switched off or older than Linux 6.1.
    pub fn new() -> io::Result<Self> {
        let ring = IoUring::builder().setup_single_issuer().setup_defer_taskrun().setup_cqsize(32768).build(1024)?;
        let mut this = Self {
            ring,
            connections: Vec::new(),
            touched: Vec::new(),
            completions: Vec::new(),
            offers: NonNull::from(Box::leak(Box::new(Offers([0; _])))),
            buffers: Vec::with_capacity(usize::from(BUFFERS) * BUFFER_BYTES),
            offered: 0,
        };
        // SAFETY: `offers` is page-aligned, holds `BUFFERS` entries, and lives until `Drop` unregisters it.
        unsafe { this.ring.submitter().register_buf_ring_with_flags(this.offers.as_ptr() as u64, BUFFERS, GROUP, 0) }?;
        (0..BUFFERS).for_each(|buffer| this.offer(buffer));
        Ok(this)
    }

    pub fn connect(mut self, server: SocketAddr, count: usize) -> Result<Self> {
        for index in 0..count {
            let socket = TcpStream::connect_timeout(&server, PATIENCE)?;
            socket.set_nodelay(true)?;
            self.connections.push(Connection { socket, queued: Vec::new(), sending: Vec::new(), sent: 0 });
            self.start_receiving(index)?;
        }
        Ok(self)
    }

    fn buffer(&mut self, buffer: u16) -> *mut u8 {
        self.buffers.as_mut_ptr().wrapping_add(usize::from(buffer) * BUFFER_BYTES)
    }

    fn offer(&mut self, buffer: u16) {
        let (entries, address) = (self.offers.as_ptr().cast::<BufRingEntry>(), self.buffer(buffer));
        // SAFETY: the index is within the ring, and the kernel has finished with that entry, because no more than
        // `BUFFERS` are ever on offer. It reads the entry only after the tail moves.
        let entry = unsafe { &mut *entries.add(usize::from(self.offered % BUFFERS)) };
        entry.set_addr(address as u64);
        entry.set_len(BUFFER_BYTES as u32);
        entry.set_bid(buffer);
        self.offered = self.offered.wrapping_add(1);
        // SAFETY: `entries` is the ring's first entry, which holds the aligned tail.
        unsafe { AtomicU16::from_ptr(BufRingEntry::tail(entries).cast_mut()) }.store(self.offered, Ordering::Release);
    }

    fn push(&mut self, entry: &squeue::Entry) -> io::Result<()> {
        // SAFETY: the entry names only memory and sockets that stay valid, as the head of this module says.
        while unsafe { self.ring.submission().push(entry) }.is_err() {
            self.ring.submit()?;
        }
        Ok(())
    }

    fn start_receiving(&mut self, index: usize) -> io::Result<()> {
        let socket = Fd(self.connections[index].socket.as_raw_fd());
        self.push(&opcode::RecvMulti::new(socket, GROUP).build().user_data(index as u64))
    }

    /// Call only when no send of this connection is in flight.
    fn send_next(&mut self, index: usize) -> io::Result<()> {
        let connection = &mut self.connections[index];
        if connection.sent == connection.sending.len() {
            connection.sending.clear();
            connection.sent = 0;
            std::mem::swap(&mut connection.sending, &mut connection.queued);
        }
        let rest = &connection.sending[connection.sent..];
        if rest.is_empty() {
            return Ok(());
        }
        let send = opcode::Send::new(Fd(connection.socket.as_raw_fd()), rest.as_ptr(), rest.len().min(1 << 30) as u32);
        self.push(&send.flags(libc::MSG_NOSIGNAL).build().user_data(SEND | index as u64))
    }

    fn complete(&mut self, done: &cqueue::Entry, received: &mut impl FnMut(usize, &[u8]) -> Result<()>) -> Result<()> {
        let index = done.user_data() as u32 as usize;
        let size = match done.result() {
            0 => bail!("the server closed a connection"),
            error if error == -libc::ENOBUFS => 0,
            size => {
                usize::try_from(size).map_err(|_| io::Error::from_raw_os_error(-size)).context("a connection broke")?
            }
        };
        if done.user_data() & SEND != 0 {
            self.connections[index].sent += size;
            return Ok(self.send_next(index)?);
        }
        if let Some(buffer) = cqueue::buffer_select(done.flags()) {
            // SAFETY: the kernel has filled `size` bytes of this buffer, and leaves it alone until it is offered again.
            received(index, unsafe { std::slice::from_raw_parts(self.buffer(buffer), size) })?;
            self.offer(buffer);
        }
        if !cqueue::more(done.flags()) {
            self.start_receiving(index)?;
        }
        Ok(())
    }
}

impl Pipes for Ring {
    #[inline]
    fn output(&mut self, connection: usize) -> &mut Vec<u8> {
        let queued = &mut self.connections[connection].queued;
        if queued.is_empty() {
            self.touched.push(connection);
        }
        queued
    }

    fn turn(&mut self, timeout: Duration, mut received: impl FnMut(usize, &[u8]) -> Result<()>) -> Result<()> {
        for at in 0..self.touched.len() {
            if self.connections[self.touched[at]].sending.is_empty() {
                self.send_next(self.touched[at])?;
            }
        }
        self.touched.clear();
        match self.ring.submitter().submit_with_args(1, &SubmitArgs::new().timespec(&Timespec::from(timeout))) {
            Err(error) if !matches!(error.raw_os_error(), Some(libc::ETIME | libc::EINTR)) => return Err(error.into()),
            _ => {}
        }
        let mut completions = std::mem::take(&mut self.completions);
        completions.extend(self.ring.completion());
        completions.drain(..).try_for_each(|done| self.complete(&done, &mut received))?;
        self.completions = completions;
        Ok(())
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // These fail only when there is nothing to cancel or to unregister.
        let _ = self.ring.submitter().register_sync_cancel(None, CancelBuilder::any().all());
        let _ = self.ring.submitter().unregister_buf_ring(GROUP);
        // SAFETY: `offers` came from a `Box`, and the kernel no longer knows of it.
        drop(unsafe { Box::from_raw(self.offers.as_ptr()) });
    }
}
