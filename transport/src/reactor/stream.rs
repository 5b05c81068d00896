//! One connection's buffers, as its owner sees them.

use std::mem;
use std::ops::Range;

use super::pool::{LARGEST_BYTES, Pool};
use crate::Carrier;

const DEFAULT_INPUT_LIMIT: usize = 64 << 10;
/// What one stream may read, and write, in a turn, so that a bulk transfer delays the others only briefly.
const TURN_BYTES_MAX: usize = 1 << 20;
const READ_BYTES_MIN: usize = 2 << 10;

/// Names a stream. It stays dead once the stream has closed, so a late reply never reaches a later client.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub struct StreamId {
    pub(super) index: u32,
    pub(super) generation: u32,
}

impl StreamId {
    /// A small number for indexing the owner's tables. It is reused only after the turn that reported `Closed`.
    pub fn index(self) -> usize {
        self.index as usize
    }
}

/// The output that a stream has yet to send, and the size of the buffer that it lies in.
#[derive(Clone, Copy, Debug, Default)]
pub struct Unsent {
    pub bytes: usize,
    pub capacity: usize,
}

pub struct Stream {
    input: Vec<u8>,
    consumed: usize,
    input_limit: usize,
    /// Between this and the limit, it reads only as far as the turn's read-ahead goes.
    input_assured: usize,
    output: Vec<u8>,
    sent: usize,
    /// Guesses from recent traffic, which keep the buffers of a stream with small messages small.
    read_size: usize,
    write_size: usize,
    carrier: Carrier,
}

impl Stream {
    pub(super) fn new(carrier: Carrier) -> Self {
        Self {
            input: Vec::new(),
            consumed: 0,
            input_limit: DEFAULT_INPUT_LIMIT,
            input_assured: DEFAULT_INPUT_LIMIT,
            output: Vec::new(),
            sent: 0,
            read_size: 4 * READ_BYTES_MIN,
            write_size: 0,
            carrier,
        }
    }

    /// The unconsumed input, and the output to append to. Only bytes appended since the last flush may be changed or
    /// truncated; the output may begin with bytes that have gone already, so measure it with [`Self::unsent`].
    #[inline]
    pub fn buffers(&mut self) -> (&[u8], &mut Vec<u8>) {
        (&self.input[self.consumed..], &mut self.output)
    }

    #[inline]
    pub fn consume(&mut self, bytes: usize) {
        assert!(bytes <= self.input.len() - self.consumed, "consumed more than was read");
        self.consumed += bytes;
    }

    #[inline]
    pub fn unsent(&self) -> usize {
        self.output.len() - self.sent
    }

    #[inline]
    pub fn unsent_buffer(&self) -> Unsent {
        Unsent { bytes: self.unsent(), capacity: self.output.capacity() }
    }

    /// The reactor reads only while the unconsumed input is shorter than this.
    #[inline]
    pub fn set_input_limit(&mut self, bytes: usize) {
        (self.input_assured, self.input_limit) = (bytes, bytes);
    }

    /// Raises the limit to `bytes`, but what that adds comes out of the [read-ahead](super::Reactor::set_read_ahead).
    /// The owner must be able to go on without it.
    #[inline]
    pub fn allow_read_ahead(&mut self, bytes: usize) {
        self.input_limit = self.input_assured.max(bytes);
    }

    #[inline]
    pub fn carrier(&self) -> Carrier {
        self.carrier
    }

    #[inline]
    pub(super) fn input(&self) -> &[u8] {
        &self.input[self.consumed..]
    }

    pub(super) fn capacity(&self) -> usize {
        self.input.capacity() + self.output.capacity()
    }

    pub(super) fn wants_input(&self) -> bool {
        self.input().len() < self.input_limit
    }

    /// What the next read may bring, if the stream is receiving more than small messages; else 0.
    pub(super) fn bulk_bytes(&self) -> usize {
        Some(self.read_size.min(self.input_limit)).filter(|&bytes| bytes > 2 * DEFAULT_INPUT_LIMIT).unwrap_or(0)
    }

    /// For a thread: what the next read may surely bring, and what with the read-ahead.
    #[inline]
    pub(super) fn next_read(&self) -> Option<[usize; 2]> {
        let limits = [self.input_assured, self.input_limit].map(|limit| limit.saturating_sub(self.input().len()));
        (limits[0] > 0).then_some(limits)
    }

    /// Makes room for a read, and returns the buffer and how much to append, which may be nothing.
    pub(super) fn prepare_read(&mut self, pool: &mut Pool, read_ahead: &mut usize) -> (&mut Vec<u8>, usize) {
        let held = self.input().len();
        let assured = self.input_assured.saturating_sub(held);
        let ahead = self.read_size.min(self.input_limit - held).saturating_sub(assured).min(*read_ahead);
        *read_ahead -= ahead;
        let allowed = (assured + ahead).min(TURN_BYTES_MAX);
        self.make_room(self.read_size.min(allowed), pool);
        let max = allowed.min(self.input.capacity() - self.input.len());
        (&mut self.input, max)
    }

    /// For what a thread has read.
    #[inline]
    pub(super) fn append_input(&mut self, bytes: &[u8], pool: &mut Pool) {
        self.make_room(bytes.len(), pool);
        self.input.extend_from_slice(bytes);
    }

    #[inline]
    fn make_room(&mut self, room: usize, pool: &mut Pool) {
        let held = self.input().len();
        if self.input.capacity() - self.input.len() < room {
            if held + room > self.input.capacity() && held + room <= LARGEST_BYTES {
                let mut larger = pool.take(held + room);
                larger.extend_from_slice(self.input());
                pool.give(mem::replace(&mut self.input, larger));
            } else {
                self.input.drain(..self.consumed);
                if held + room > self.input.capacity() {
                    self.input.reserve_exact((2 * (held + room)).min(self.input_limit).max(held + room) - held);
                }
            }
            self.consumed = 0;
        }
    }

    pub(super) fn note_read(&mut self, bytes: usize) {
        self.read_size = if bytes >= self.read_size {
            (4 * bytes).clamp(DEFAULT_INPUT_LIMIT, TURN_BYTES_MAX)
        } else {
            (2 * bytes).max(self.read_size / 2).clamp(READ_BYTES_MIN, TURN_BYTES_MAX)
        };
    }

    #[inline]
    pub(super) fn prepare_output(&mut self, pool: &mut Pool, touched: usize) {
        if self.output.capacity() == 0 {
            self.output = pool.take_for_guess(self.write_size, touched);
        }
    }

    /// This turn's share of the output.
    pub(super) fn next_write(&self) -> &[u8] {
        &self.output[self.next_range()]
    }

    fn next_range(&self) -> Range<usize> {
        self.sent..self.output.len().min(self.sent + TURN_BYTES_MAX)
    }

    /// Takes out the output for a batch, with this turn's share. The stream is unusable until it is returned.
    pub(super) fn lend_output(&mut self) -> (Vec<u8>, Range<usize>) {
        let range = self.next_range();
        (mem::take(&mut self.output), range)
    }

    pub(super) fn return_output(&mut self, buffer: Vec<u8>) {
        self.output = buffer;
    }

    /// Puts back the buffer of [`Self::prepare_read`], after a batch has had it.
    pub(super) fn return_input(&mut self, buffer: Vec<u8>) {
        self.input = buffer;
    }

    pub(super) fn note_written(&mut self, bytes: usize) {
        self.sent += bytes;
        self.write_size = self.output.len().max(self.write_size / 2);
    }

    pub(super) fn discard_input(&mut self) {
        self.consumed = self.input.len();
        (self.input_assured, self.input_limit) = (READ_BYTES_MIN, DEFAULT_INPUT_LIMIT);
    }

    /// Gives back the buffers that are empty, and the space of what has been consumed or sent.
    pub(super) fn release(&mut self, pool: &mut Pool) {
        release(&mut self.input, &mut self.consumed, pool);
        release(&mut self.output, &mut self.sent, pool);
    }

    /// Gives back an input buffer that is far larger than what the stream may keep in it.
    pub(super) fn tighten(&mut self, pool: &mut Pool) {
        if self.input.capacity() / 2 > self.input().len().max(self.input_assured) {
            let tight = self.input().to_vec();
            pool.give(mem::replace(&mut self.input, tight));
            self.consumed = 0;
        }
    }
}

fn release(buffer: &mut Vec<u8>, done: &mut usize, pool: &mut Pool) {
    let left = buffer.len() - *done;
    if left == 0 {
        pool.give(mem::take(buffer));
    } else if *done < left {
        // Moving the rest only when it is the smaller part keeps the copying linear.
        return;
    } else if buffer.capacity() > LARGEST_BYTES && left <= TURN_BYTES_MAX {
        let mut smaller = pool.take(left);
        smaller.extend_from_slice(&buffer[*done..]);
        *buffer = smaller;
    } else {
        buffer.drain(..*done);
    }
    *done = 0;
}
