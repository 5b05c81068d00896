//! What the owner's thread and an I/O thread hand each other, and how each wakes the other.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering, fence};

use crossbeam_channel::{Receiver, Sender};
use nix::sys::eventfd::{EfdFlags, EventFd};

use crate::Carrier;
use crate::carrier::Channel;
use crate::reactor::stream::StreamId;

/// A buffer that has grown beyond this is not used again.
const BYTES_KEPT: usize = 256 << 10;

pub enum Item {
    Adopt(Box<dyn Channel>, Carrier),
    /// With the bytes to write. `read` allows one read, and `wants_word` asks for a `Progress` once all is written.
    Output {
        read: Option<[usize; 2]>,
        wants_word: bool,
    },
    Close,
    /// From a thread, with the bytes of a read if there are any. `written` counts all that it has ever written.
    Progress {
        written: u64,
    },
    /// From a thread: the peer sends no more.
    Ended,
    /// From either: the stream is no more.
    Gone,
}

/// One turn's items, by the owner's ids, with all their bytes end to end.
#[derive(Default)]
pub struct Batch {
    items: Vec<(StreamId, Item, usize)>,
    bytes: Vec<u8>,
    /// What the thread may read ahead in all, until the next batch.
    pub read_ahead: usize,
    pub is_last: bool,
}

impl Batch {
    /// An empty one, with the buffers of one that is drained.
    pub fn reusing(drained: &mut Self) -> Self {
        Some(std::mem::take(drained)).filter(|batch| batch.bytes.capacity() <= BYTES_KEPT).unwrap_or_default()
    }

    pub fn has_no_buffer(&self) -> bool {
        self.items.capacity() == 0
    }

    pub fn is_full(&self) -> bool {
        self.bytes.len() >= BYTES_KEPT / 2
    }

    #[inline]
    pub fn push(&mut self, id: StreamId, item: Item, bytes: &[u8]) {
        self.items.push((id, item, bytes.len()));
        self.bytes.extend_from_slice(bytes);
    }

    #[inline]
    pub fn drain(&mut self, mut visit: impl FnMut(StreamId, Item, &[u8])) {
        let mut rest = &self.bytes[..];
        self.items
            .drain(..)
            .for_each(|(id, item, length)| visit(id, item, rest.split_off(..length).unwrap_or_default()));
        self.bytes.clear();
    }
}

/// It costs a system call only while its thread sleeps.
struct Bell {
    fd: EventFd,
    is_asleep: AtomicBool,
}

pub struct Inbox {
    batches: Receiver<Batch>,
    early: Option<Batch>,
    bell: Arc<Bell>,
}

pub struct Outbox {
    pub batch: Batch,
    batches: Sender<Batch>,
    bell: Arc<Bell>,
}

impl Inbox {
    /// A sender waits while `length_max` batches are on their way.
    pub fn new(length_max: Option<usize>) -> io::Result<(Self, Outbox)> {
        let fd = EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?;
        let (sender, batches) = length_max.map_or_else(crossbeam_channel::unbounded, crossbeam_channel::bounded);
        let bell = Arc::new(Bell { fd, is_asleep: false.into() });
        Ok((
            Self { batches, early: None, bell: Arc::clone(&bell) },
            Outbox { batch: Batch::default(), batches: sender, bell },
        ))
    }

    pub fn fd(&self) -> BorrowedFd<'_> {
        self.bell.fd.as_fd()
    }

    /// Returns false if a batch is there. One that comes later makes the descriptor readable.
    pub fn may_sleep(&mut self) -> bool {
        self.bell.is_asleep.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        self.early = self.next();
        self.early.is_none()
    }

    pub fn wake(&mut self, was_rung: bool) {
        self.bell.is_asleep.store(false, Ordering::Relaxed);
        if was_rung {
            // It fails only when there is nothing to read.
            let _ = self.bell.fd.read();
        }
    }

    pub fn next(&mut self) -> Option<Batch> {
        self.early.take().or_else(|| self.batches.try_recv().ok())
    }
}

impl Outbox {
    /// One more to the same inbox.
    pub fn another(&self) -> Self {
        Self { batch: Batch::default(), batches: self.batches.clone(), bell: Arc::clone(&self.bell) }
    }

    pub fn send(&mut self) {
        if self.batch.items.is_empty() && !self.batch.is_last {
            return;
        }
        // It fails only while the process ends.
        let _ = self.batches.send(std::mem::take(&mut self.batch));
        fence(Ordering::SeqCst);
        if self.bell.is_asleep.swap(false, Ordering::Relaxed) {
            let _ = self.bell.fd.write(1);
        }
    }
}
