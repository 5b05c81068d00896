//! One link to a server: greets it, sends a batch of requests, and pairs the replies with them by id.
//!
//! Nothing is in flight between batches. After a failure other than a refusal the connection is dropped,
//! so a late reply is never taken for a newer request's.

use std::io;
use std::time::{Duration, Instant};

use nmdb_transport::wire::nmdb::{CLASSIC_BYTES_MAX, DEFAULT_PORT, Garbled, ID_MASK, Response, feature, flag};

use crate::error::is_timeout;
use crate::{Answer, Command, Endpoint, Level, Link, Operation, Options, Refusal, RefusalKind};

/// A longer pipeline is sent as several batches, and a larger request goes alone.
const BATCH_BYTES_MAX: usize = 256 << 10;
const STREAM_BATCH_MAX: usize = 512;
/// The replies to this many datagrams fit a default receive buffer, whatever their size.
const DATAGRAM_BATCH_MAX: usize = 2;
/// The most that every datagram carrier takes.
const DATAGRAM_BYTES_MAX: usize = 65507;
/// A read that was sent as a datagram is sent again after this long, then after twice as long, and so on.
const FIRST_RESEND: Duration = Duration::from_millis(250);

pub enum Failure {
    /// Nothing was changed, so another connection may be tried.
    Harmless(io::Error),
    Unconfirmed(io::Error),
    /// The greeting was refused, or a request is one that this connection can't carry.
    Refused(Refusal),
}

/// How long a reply may take before the lookout is asked, and then again.
const LOOKOUT_PERIOD: Duration = Duration::from_millis(500);

/// Tells when a server that has gone silent is no longer worth waiting for.
pub trait Lookout: Send + Sync + std::panic::UnwindSafe + std::panic::RefUnwindSafe {
    fn sees_successor(&mut self) -> bool;
}

pub struct Connection {
    link: Link,
    /// The server answered HELLO. An original one doesn't, and can't take pipelined requests either.
    greeted: bool,
    /// Until then, the other end may be no nmdb listener at all.
    has_answered: bool,
    pub is_in_cluster: bool,
    /// Its server's, for the time of an exchange.
    pub lookout: Option<Box<dyn Lookout>>,
    next_id: u32,
    input: Vec<u8>,
    /// The batch's requests, and where each ends.
    output: Vec<u8>,
    ends: Vec<usize>,
}

impl Connection {
    pub fn open(endpoint: &Endpoint, options: &Options) -> Result<Self, Failure> {
        let link = Link::connect(endpoint, options.connect_timeout).map_err(Failure::Harmless)?;
        let mut connection = Self {
            link,
            greeted: false,
            has_answered: false,
            is_in_cluster: false,
            lookout: None,
            next_id: 1,
            input: Vec::new(),
            output: Vec::new(),
            ends: Vec::new(),
        };
        if !options.classic {
            let hello = Command::Hello { password: options.password.as_deref().unwrap_or_default() };
            connection.encode(&[hello.into()], options).map_err(Failure::Refused)?;
            match connection.transfer(&[hello.into()], options.connect_timeout).map_err(Failure::Harmless)?.pop() {
                Some(Answer::Refused(refusal)) if refusal.kind == RefusalKind::UnknownCommand => {}
                Some(Answer::Refused(refusal)) => return Err(Failure::Refused(refusal)),
                answer => {
                    connection.greeted = true;
                    connection.is_in_cluster =
                        matches!(answer, Some(Answer::Integer(has)) if has & feature::CLUSTER != 0);
                }
            }
        }
        Ok(connection)
    }

    pub fn into_link(self) -> (Link, Vec<u8>) {
        (self.link, self.input)
    }

    /// Answers as many of `operations` as fit one batch: at least one, if there is one.
    pub fn exchange(&mut self, operations: &[Operation<'_>], options: &Options) -> Result<Vec<Answer>, Failure> {
        self.encode(operations, options).map_err(Failure::Refused)?;
        let batch = &operations[..self.ends.len()];
        if batch.iter().all(is_repeatable) {
            return self.transfer(batch, options.timeout).map_err(Failure::Harmless);
        }
        self.check_still_open().map_err(Failure::Harmless)?;
        self.transfer(batch, options.timeout).map_err(|cause| match cause.kind() {
            // The datagram came back undelivered.
            io::ErrorKind::ConnectionRefused if batch.len() == 1 => Failure::Harmless(cause),
            _ => Failure::Unconfirmed(cause),
        })
    }

    /// Notices a server that went away while the link was idle, before a write's fate is in doubt.
    fn check_still_open(&mut self) -> io::Result<()> {
        loop {
            match self.receive(Duration::ZERO) {
                Err(error) if is_timeout(&error) => return Ok(()),
                Err(error) => return Err(error),
                Ok(()) if self.link.is_stream() => return Err(invalid(Garbled)),
                // A late or second answer to an earlier datagram.
                Ok(()) => self.input.clear(),
            }
        }
    }

    fn encode(&mut self, operations: &[Operation<'_>], options: &Options) -> Result<(), Refusal> {
        let (count_max, bytes_max) = match (self.link.is_stream(), self.greeted) {
            (true, true) => (STREAM_BATCH_MAX, u32::MAX as usize),
            (true, false) => (1, CLASSIC_BYTES_MAX),
            (false, true) => (DATAGRAM_BATCH_MAX, DATAGRAM_BYTES_MAX),
            (false, false) => (1, DATAGRAM_BYTES_MAX),
        };
        self.output.clear();
        self.ends.clear();
        for (operation, offset) in operations.iter().take(count_max).zip(0..) {
            let (start, id) = (self.output.len(), self.next_id + offset);
            let flags = flags(operation.level, options) | if self.lookout.is_some() { flag::DIRECT } else { 0 };
            if self.link.is_stream() {
                operation.command.encode_frame(id, flags, &mut self.output);
            } else {
                operation.command.encode(id, flags, &mut self.output);
            }
            if start > 0 && self.output.len() > BATCH_BYTES_MAX.min(bytes_max) {
                self.output.truncate(start);
                break;
            }
            if self.output.len() > bytes_max {
                let size = self.output.len();
                let message = format!("a request of {size} bytes exceeds this connection's limit of {bytes_max}");
                return Err(Refusal::new(RefusalKind::TooLarge, message));
            }
            self.ends.push(self.output.len());
        }
        Ok(())
    }

    /// Sends the encoded batch and collects its answers.
    fn transfer(&mut self, batch: &[Operation<'_>], timeout: Duration) -> io::Result<Vec<Answer>> {
        self.link.set_send_timeout(timeout);
        let mut replies = Replies { first_id: self.next_id, batch, answers: vec![None; batch.len()] };
        self.next_id = (self.next_id + batch.len() as u32) & ID_MASK;
        if self.link.is_stream() {
            let has_answered = self.has_answered;
            self.transfer_stream(&mut replies, timeout)
                .map_err(|cause| if has_answered { cause } else { doubt_protocol(&cause) })?;
            self.has_answered = true;
        } else {
            self.transfer_datagrams(&mut replies, timeout)?;
        }
        Ok(replies.answers.into_iter().flatten().collect())
    }

    fn transfer_stream(&mut self, replies: &mut Replies<'_>, timeout: Duration) -> io::Result<()> {
        self.link.send(&self.output)?;
        let mut used = 0;
        for _ in replies.batch {
            let (response, length) = loop {
                match Response::decode_frame(&self.input[used..]).map_err(invalid)? {
                    Some(frame) => break frame,
                    None => self.receive(timeout)?,
                }
            };
            if !replies.accept(response)? {
                return Err(invalid(Garbled));
            }
            used += length;
        }
        self.input.drain(..used);
        Ok(())
    }

    fn transfer_datagrams(&mut self, replies: &mut Replies<'_>, timeout: Duration) -> io::Result<()> {
        let start = Instant::now();
        let mut wait = if replies.batch.iter().all(is_repeatable) { FIRST_RESEND } else { timeout };
        loop {
            let starts = [0].into_iter().chain(self.ends.iter().copied());
            for ((start, &end), _) in starts.zip(&self.ends).zip(&replies.answers).filter(|(_, got)| got.is_none()) {
                self.link.send(&self.output[start..end])?;
            }
            let until = start.elapsed().saturating_add(wait).min(timeout);
            match self.receive_datagrams(replies, start, until) {
                Err(error) if is_timeout(&error) && until < timeout => wait *= 2,
                result => return result,
            }
        }
    }

    fn receive_datagrams(&mut self, replies: &mut Replies<'_>, start: Instant, until: Duration) -> io::Result<()> {
        while replies.answers.contains(&None) {
            self.input.clear();
            self.receive(until.saturating_sub(start.elapsed()))?;
            // Anything else is a duplicate, or a second server's answer to an earlier multicast.
            if let Ok(response) = Response::decode(&self.input) {
                replies.accept(response)?;
            }
        }
        Ok(())
    }

    fn receive(&mut self, timeout: Duration) -> io::Result<()> {
        let Some(lookout) = &mut self.lookout else { return self.link.receive(&mut self.input, timeout) };
        let start = Instant::now();
        loop {
            let left = timeout.saturating_sub(start.elapsed());
            match self.link.receive(&mut self.input, left.min(LOOKOUT_PERIOD)) {
                Err(error) if is_timeout(&error) && left > LOOKOUT_PERIOD && !lookout.sees_successor() => {}
                received => return received,
            }
        }
    }
}

/// The answers to a batch, whose requests have consecutive ids.
struct Replies<'a> {
    first_id: u32,
    batch: &'a [Operation<'a>],
    answers: Vec<Option<Answer>>,
}

impl Replies<'_> {
    /// False if no request waits for this reply.
    fn accept(&mut self, response: Response<'_>) -> io::Result<bool> {
        let index = (response.id.wrapping_sub(self.first_id) & ID_MASK) as usize;
        let Some(answer @ None) = self.answers.get_mut(index) else { return Ok(false) };
        *answer = Some(response.answer(self.batch[index].command.number()).map_err(invalid)?);
        Ok(true)
    }
}

fn flags(level: Level, options: &Options) -> u16 {
    let stale = if options.stale_reads { flag::STALE_OK } else { 0 };
    match level {
        Level::Cache => stale | flag::CACHE_ONLY,
        Level::Async => stale,
        Level::Sync => stale | flag::SYNC,
    }
}

/// Even a plain SET is not repeatable: its second copy could undo another client's later write.
fn is_repeatable(operation: &Operation<'_>) -> bool {
    use Command::{Fetch, FirstKey, Get, Hello, NextKey, Scan, Stats};
    matches!(
        operation.command,
        Get { .. } | Fetch { .. } | Stats | FirstKey | NextKey { .. } | Scan { .. } | Hello { .. }
    )
}

/// Redis, memcached, HTTP and TLS listeners meet an nmdb request with silence, other bytes, or by closing.
fn doubt_protocol(cause: &io::Error) -> io::Error {
    let other_cause = match cause.kind() {
        _ if is_timeout(cause) => "the server is stalled",
        io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset | io::ErrorKind::BrokenPipe => {
            "it needs tls://, or the server's `allow` or `max-connections` keeps this client out"
        }
        _ => "it needs tls://",
    };
    let message = format!(
        "it took the connection, but gave no answer in the nmdb protocol ({cause}); if this port is for Redis, \
         memcached or HTTP, use the server's `tcp-port` instead, {DEFAULT_PORT} by default; otherwise {other_cause}"
    );
    io::Error::new(cause.kind(), message)
}

fn invalid(error: Garbled) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, error)
}
