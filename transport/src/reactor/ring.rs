//! Many socket reads, or many writes, in one system call, with io_uring.
//!
//! libevent still decides what is ready. Every operation is non-blocking and has completed when its batch returns,
//! so the kernel holds no buffer between calls.
#![allow(unsafe_code)]

use std::io;
use std::ops::Range;
use std::os::fd::RawFd;

use io_uring::types::Fd;
use io_uring::{IoUring, opcode};

/// Operations in one system call.
const ENTRIES: usize = 256;
/// Fewer are no cheaper than plain calls.
const BATCH_MIN: usize = 3;

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    /// The range is spare capacity that starts at the buffer's end. The buffer grows by what is received.
    Receive,
    Send,
}

pub struct Transfer {
    /// The caller's name for the stream.
    pub index: u32,
    pub socket: RawFd,
    pub buffer: Vec<u8>,
    pub range: Range<usize>,
    pub result: io::Result<usize>,
}

impl Transfer {
    pub fn new(index: u32, socket: RawFd, (buffer, range): (Vec<u8>, Range<usize>)) -> Self {
        Self { index, socket, buffer, range, result: Err(io::ErrorKind::WouldBlock.into()) }
    }
}

/// Empty where io_uring is missing, refused or switched off.
#[derive(Default)]
pub struct Ring(Option<IoUring>);

impl Ring {
    pub fn new() -> Self {
        let allowed = std::env::var_os("NMDB_IO_URING").is_none_or(|value| value != "off");
        let ring = allowed.then(|| IoUring::new(ENTRIES as u32)).and_then(Result::ok);
        // This feature dates the kernel at 5.7, where sends and receives have been complete for a release.
        Self(ring.filter(|ring| ring.params().is_feature_fast_poll()))
    }

    pub fn is_worthwhile(&self, operations: usize) -> bool {
        self.0.is_some() && operations >= BATCH_MIN
    }

    /// Sets each transfer's result. If the ring fails it is given up, and the rest keep `WouldBlock`.
    pub fn run(&mut self, direction: Direction, transfers: &mut [Transfer]) {
        for batch in transfers.chunks_mut(ENTRIES) {
            if let Some(Err(error)) = self.0.as_mut().map(|ring| run_batch(ring, direction, batch)) {
                log::warn!("io_uring failed, so plain system calls take over: {error}");
                self.0 = None;
            }
        }
    }
}

fn run_batch(ring: &mut IoUring, direction: Direction, batch: &mut [Transfer]) -> io::Result<()> {
    let mut queue = ring.submission();
    for (position, Transfer { socket, buffer, range, .. }) in batch.iter_mut().enumerate() {
        let (socket, len) = (Fd(*socket), range.len() as u32);
        let entry = match direction {
            Direction::Receive => {
                let room = &mut buffer.spare_capacity_mut()[..range.len()];
                opcode::Recv::new(socket, room.as_mut_ptr().cast(), len).flags(libc::MSG_DONTWAIT).build()
            }
            Direction::Send => {
                let flags = libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL;
                opcode::Send::new(socket, buffer[range.clone()].as_ptr(), len).flags(flags).build()
            }
        };
        // SAFETY: the buffer is not touched until the operation has completed. An operation that is never submitted
        // is dropped with the ring.
        unsafe { queue.push(&entry.user_data(position as u64)) }.expect("a batch fits the empty queue");
    }
    drop(queue);
    let mut left = batch.len();
    while left > 0 {
        let submitted = ring.submit_and_wait(left);
        for completion in ring.completion() {
            let transfer = &mut batch[completion.user_data() as usize];
            let code = completion.result();
            transfer.result = usize::try_from(code).map_err(|_| io::Error::from_raw_os_error(-code));
            if let (Direction::Receive, Ok(count)) = (direction, &transfer.result) {
                // SAFETY: the kernel has initialised `count` bytes of the spare capacity.
                unsafe { transfer.buffer.set_len(transfer.buffer.len() + count) };
            }
            left -= 1;
        }
        match submitted {
            // With nothing in flight, no buffer is in the kernel's hands.
            Err(error) if error.kind() != io::ErrorKind::Interrupted && ring.submission().len() == left => {
                return Err(error);
            }
            _ => {}
        }
    }
    Ok(())
}
