//! Threads that do the system calls and the TLS of accepted streams, so that the owner's thread does not.
//!
//! Each runs a reactor of its own, and trades whole [batches](Batch) with the owner's. The owner's streams keep their
//! buffers and their limits. A thread reads only as much as it has been allowed, and holds little output that the owner
//! does not still count. So the owner cannot tell such a stream from one of its own.

mod batch;
mod worker;

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::thread::JoinHandle;

use socket2::Socket;

pub use self::batch::Item;
use self::batch::{Batch, Inbox, Outbox};
use super::libevent::{EventLoop, Interest, Token};
use super::stream::{Stream, StreamId};
use crate::Carrier;
use crate::carrier::{self, Channel};

/// Output up to this much counts as sent once it is handed over, and nobody is woken to say that it was.
const TRUSTED_BYTES: usize = 8 << 10;
/// More goes in chunks of this size, each of which stays in the stream's output until the thread has written it.
const CHUNK_BYTES: usize = 128 << 10;

/// The owner waits for a thread that is this many batches behind, as it would for its own writes. Threads never wait for it.
const ORDERS_MAX: usize = 4;

/// Stands for a channel that a thread has. Its socket is only asked about.
pub struct Absent(pub Arc<Socket>);

impl Channel for Absent {
    fn read(&mut self, _: &mut Vec<u8>, _: usize) -> io::Result<usize> {
        Err(io::ErrorKind::WouldBlock.into())
    }

    fn write(&mut self, _: &[u8]) -> io::Result<usize> {
        Err(io::ErrorKind::WouldBlock.into())
    }

    fn socket(&self) -> Option<&Socket> {
        None
    }

    fn has_arrived(&self, bytes: usize) -> bool {
        carrier::has_arrived(&self.0, bytes)
    }

    fn has_delivered(&self) -> bool {
        self.0.has_delivered()
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        Some(self.0.as_fd())
    }
}

/// What the owner knows of a stream that a thread has.
#[derive(Default)]
pub struct Remote {
    thread: usize,
    /// The thread has been allowed one read, and has not made it yet.
    pub is_reading: bool,
    /// The bytes that were handed over, and those that the thread has said are written.
    handed: u64,
    written: u64,
    /// So many of the last bytes that were handed over are still in the stream's output.
    chunk: usize,
    is_closing: bool,
}

impl Remote {
    /// Returns the length of a chunk that has been written by now, or 0.
    pub fn note_written(&mut self, written: u64) -> usize {
        self.written = written;
        if written == self.handed { std::mem::take(&mut self.chunk) } else { 0 }
    }
}

struct Thread {
    outbox: Outbox,
    handle: JoinHandle<()>,
}

pub struct Threads {
    /// Comes first, because it must be dropped before the inbox's descriptor.
    _interest: Interest,
    inbox: Inbox,
    threads: Vec<Thread>,
    adopted: usize,
}

impl Threads {
    pub fn start(count: usize, events: &EventLoop) -> io::Result<Self> {
        // Reports are bounded by the streams, each of which is allowed one read at a time.
        let (inbox, reports) = Inbox::new(None)?;
        let start = |number| {
            let (orders, outbox) = Inbox::new(Some(ORDERS_MAX))?;
            worker::spawn(number, orders, reports.another()).map(|handle| Thread { outbox, handle })
        };
        let threads = (0..count).map(start).collect::<io::Result<_>>()?;
        Ok(Self { _interest: events.readable(inbox.fd(), Token::Threads)?, inbox, threads, adopted: 0 })
    }

    pub fn adopt(&mut self, id: StreamId, channel: Box<dyn Channel>, carrier: Carrier) -> Remote {
        self.adopted += 1;
        let thread = self.adopted % self.threads.len();
        self.threads[thread].outbox.batch.push(id, Item::Adopt(channel, carrier), &[]);
        Remote { thread, ..Remote::default() }
    }

    /// Hands over what it can of the stream's output, and allows the `read` of [`Stream::next_read`].
    #[inline]
    pub fn exchange(&mut self, id: StreamId, remote: &mut Remote, stream: &mut Stream, read: Option<[usize; 2]>) {
        let output = if remote.chunk == 0 { stream.next_write() } else { &[] };
        let is_trusted = output.len() + (remote.handed - remote.written) as usize <= TRUSTED_BYTES;
        let output = &output[..output.len().min(CHUNK_BYTES)];
        if output.is_empty() && read.is_none() {
            return;
        }
        let (length, wants_word) = (output.len(), !is_trusted && !output.is_empty());
        let outbox = &mut self.threads[remote.thread].outbox;
        outbox.batch.push(id, Item::Output { read, wants_word }, output);
        if outbox.batch.is_full() {
            outbox.send();
        }
        (remote.handed, remote.is_reading) = (remote.handed + length as u64, remote.is_reading || read.is_some());
        if wants_word { remote.chunk = length } else { stream.note_written(length) }
    }

    /// The thread closes the stream once its output has gone, and then says so.
    pub fn close(&mut self, id: StreamId, remote: &mut Remote) {
        if !std::mem::replace(&mut remote.is_closing, true) {
            self.threads[remote.thread].outbox.batch.push(id, Item::Close, &[]);
        }
    }

    /// For a stream that the owner has forgotten.
    pub fn abort(&mut self, id: StreamId, remote: &Remote) {
        if !remote.is_closing {
            self.threads[remote.thread].outbox.batch.push(id, Item::Gone, &[]);
        }
    }

    pub fn send(&mut self, read_ahead: usize) {
        let share = read_ahead / self.threads.len();
        for Thread { outbox, .. } in &mut self.threads {
            outbox.batch.read_ahead = share;
            outbox.send();
        }
    }

    /// Returns false if something has come already, so that the owner must not wait.
    pub fn may_sleep(&mut self) -> bool {
        self.inbox.may_sleep()
    }

    /// Shows `hear` all that has come. `was_rung` says that the descriptor is readable.
    pub fn receive(&mut self, was_rung: bool, mut hear: impl FnMut(StreamId, Item, &[u8])) {
        self.inbox.wake(was_rung);
        while let Some(mut batch) = self.inbox.next() {
            batch.drain(&mut hear);
            let wanting = self.threads.iter_mut().find(|thread| thread.outbox.batch.has_no_buffer());
            wanting.into_iter().for_each(|thread| thread.outbox.batch = Batch::reusing(&mut batch));
        }
    }
}

impl Drop for Threads {
    /// Each thread first tries once to write what it has.
    fn drop(&mut self) {
        for Thread { mut outbox, handle } in self.threads.drain(..) {
            outbox.batch.is_last = true;
            outbox.send();
            let _ = handle.join();
        }
    }
}
