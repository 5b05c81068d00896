//! One stream as the reactor sees it: its channel, its interests and how far it is from closing.

use std::io;
use std::mem;
use std::os::fd::AsFd;

use socket2::Socket;

use super::libevent::{EventLoop, Interest, Token};
use super::outlet::Outlet;
use super::pool::Pool;
use super::stream::{Stream, StreamId};
use super::threads::{Remote, Threads};
use crate::Carrier;
use crate::carrier::{Channel, is_transient};

/// A closing stream whose peer takes no output for this many ticks (10 s) is aborted.
const CLOSE_TICKS: u32 = 40;
/// After the last output, input is discarded for up to this many ticks (1 s) until the peer closes too. Closing
/// with input unread would reset the connection, and the peer could lose the last reply.
const LINGER_TICKS: u32 = 4;

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    Open,
    Closing,
    Lingering,
}

struct Interests {
    readable: Interest,
    writable: Interest,
}

pub struct Entry {
    pub stream: Stream,
    /// Comes first, because it must be dropped before the channel closes its socket.
    interests: Option<Interests>,
    pub channel: Box<dyn Channel>,
    /// Only if a thread has its socket.
    pub remote: Option<Box<Remote>>,
    pub phase: Phase,
    /// Ticks until a stream that is no longer open is aborted.
    pub ticks_left: u32,
    pub ended: bool,
    /// A write could not finish, and the rest waits until the channel is writable.
    pub blocked: bool,
    pub touched: bool,
    /// It is in the list of bulk streams that wait for their read.
    pub is_in_line: bool,
    /// This stream's part of `Streams::bytes`.
    pub counted_bytes: usize,
}

impl Entry {
    pub fn new(events: &EventLoop, index: u32, channel: Box<dyn Channel>, carrier: Carrier) -> io::Result<Self> {
        let watch = |socket: &Socket| -> io::Result<_> {
            Ok(Interests {
                readable: events.readable(socket.as_fd(), Token::Readable(index))?,
                writable: events.writable(socket.as_fd(), Token::Writable(index))?,
            })
        };
        Ok(Self {
            stream: Stream::new(carrier),
            interests: channel.socket().map(watch).transpose()?,
            channel,
            remote: None,
            phase: Phase::Open,
            ticks_left: 0,
            ended: false,
            blocked: false,
            touched: false,
            is_in_line: false,
            counted_bytes: 0,
        })
    }

    pub fn begin_closing(&mut self) {
        (self.phase, self.ticks_left) = (Phase::Closing, CLOSE_TICKS);
        self.stream.discard_input();
    }

    #[inline]
    pub fn touch(&mut self, index: u32, touched: &mut Vec<u32>) {
        if !mem::replace(&mut self.touched, true) {
            touched.push(index);
        }
    }

    #[inline]
    pub fn with_outlet(&mut self) -> (&mut Stream, Option<Outlet<'_>>) {
        let is_clear = self.stream.unsent() == 0 && self.channel.plain_socket().is_some();
        let (socket, start) = (self.channel.socket().filter(|_| is_clear), self.stream.buffers().1.len());
        (&mut self.stream, socket.map(|socket| Outlet { socket, start }))
    }

    pub fn reads(&self) -> bool {
        !self.ended && self.stream.wants_input()
    }

    pub fn stop_reading(&mut self) {
        if let Some(interests) = &mut self.interests {
            interests.readable.disable();
        }
    }

    pub fn count(&mut self, total: &mut usize) {
        *total -= mem::replace(&mut self.counted_bytes, self.stream.capacity());
        *total += self.counted_bytes;
    }

    pub fn write(&mut self) -> io::Result<()> {
        let has_output = self.stream.unsent() > 0 || self.channel.has_output();
        let result = if has_output { self.channel.write(self.stream.next_write()) } else { Ok(0) };
        self.finish_write(result)
    }

    pub fn finish_write(&mut self, result: io::Result<usize>) -> io::Result<()> {
        match result {
            Ok(0) => {}
            Ok(bytes) => {
                self.stream.note_written(bytes);
                self.ticks_left = CLOSE_TICKS;
            }
            Err(error) if is_transient(&error) => {}
            Err(error) => return Err(error),
        }
        self.blocked = self.stream.unsent() > 0 || self.channel.has_output();
        Ok(())
    }

    /// In place of a write, for a stream that a thread has. It also allows the next read. Returns whether the last of the
    /// output has gone that an earlier flush could not finish.
    #[inline]
    pub fn hand_over(&mut self, threads: &mut Threads, id: StreamId) -> bool {
        let Some(remote) = &mut self.remote else { return false };
        let read = if self.ended || remote.is_reading { None } else { self.stream.next_read() };
        threads.exchange(id, remote, &mut self.stream, read);
        let was_blocked = mem::replace(&mut self.blocked, self.stream.unsent() > 0);
        if self.phase == Phase::Closing && !self.blocked {
            threads.close(id, remote);
        }
        was_blocked && !self.blocked && self.phase == Phase::Open
    }

    /// Takes in what its thread has done. Returns whether the last of its output has gone with that.
    #[inline]
    pub fn note_progress(&mut self, written: u64, input: &[u8], pool: &mut Pool) -> bool {
        let Some(remote) = &mut self.remote else { return false };
        remote.is_reading &= input.is_empty();
        self.stream.append_input(input, pool);
        let chunk = remote.note_written(written);
        let has_drained = chunk > 0 && self.finish_write(Ok(chunk)).is_ok() && !self.blocked;
        if has_drained {
            // The coming turn's replies can use the buffer.
            self.stream.release(pool);
        }
        has_drained
    }

    /// Returns whether the stream lives on.
    pub fn settle(&mut self, pool: &mut Pool) -> io::Result<bool> {
        self.stream.release(pool);
        if self.phase == Phase::Closing && !self.blocked {
            self.channel.finish()?;
            self.blocked = self.channel.has_output();
            if !self.blocked {
                (self.phase, self.ticks_left) = (Phase::Lingering, LINGER_TICKS);
            }
        }
        let reads = self.reads();
        if let Some(Interests { readable, writable }) = &mut self.interests {
            if self.blocked {
                writable.enable()?;
            } else {
                writable.disable();
            }
            if reads {
                readable.enable()?;
            }
        }
        Ok(!(self.phase == Phase::Lingering && self.ended))
    }
}
