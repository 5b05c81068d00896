//! The connection on which one server gives a near cache its values, and tells when they change.

use std::io;
use std::time::{Duration, Instant};

use nmdb_transport::wire::nmdb::near::{Message, PROTOCOL};

use crate::error::is_timeout;
use crate::server::Server;
use crate::{Endpoint, Link, Options, Result};

/// A server that takes longer is left to the usual connection, which knows of fallbacks and failovers.
const PATIENCE: Duration = Duration::from_secs(1);

pub struct Feed {
    link: Link,
    input: Vec<u8>,
    output: Vec<u8>,
    /// When the latest value was asked for. All changes before that have been told.
    pub confirmed_at: Option<Instant>,
    pub polled_at: Instant,
}

impl Feed {
    pub fn open(endpoint: &Endpoint, options: &Options) -> Result<Self> {
        let connect_timeout = options.connect_timeout.min(PATIENCE);
        let options = Options { classic: false, connect_timeout, timeout: PATIENCE, ..options.clone() };
        let (link, input) = Server::new(vec![endpoint.clone()]).into_link(PROTOCOL, &options)?;
        Ok(Self { link, input, output: Vec::new(), confirmed_at: None, polled_at: Instant::now() })
    }

    /// It goes out with the next question.
    pub fn forget(&mut self, key: &[u8]) {
        Message::Forget(key).encode(&mut self.output);
    }

    /// Hands `hear` the news so far, and then the answer.
    pub fn ask(&mut self, key: &[u8], mut hear: impl FnMut(Message<'_>)) -> io::Result<()> {
        Message::Keep(key).encode(&mut self.output);
        self.link.send(&self.output)?;
        self.output.clear();
        while !self.take_input(&mut hear)? {
            self.link.receive(&mut self.input, PATIENCE)?;
        }
        Ok(())
    }

    /// Hands `hear` the news that has arrived, without waiting.
    pub fn poll(&mut self, mut hear: impl FnMut(Message<'_>)) -> io::Result<()> {
        loop {
            self.take_input(&mut hear)?;
            match self.link.receive(&mut self.input, Duration::ZERO) {
                Err(error) if is_timeout(&error) => return Ok(()),
                received => received?,
            }
        }
    }

    /// Returns whether it has stopped after an answer.
    fn take_input(&mut self, hear: &mut impl FnMut(Message<'_>)) -> io::Result<bool> {
        let (mut used, mut is_answered) = (0, false);
        while !is_answered
            && let Some((message, length)) = Message::decode(&self.input[used..]).map_err(io::Error::other)?
        {
            is_answered = !matches!(message, Message::Changed(_) | Message::AllChanged);
            used += length;
            hear(message);
        }
        self.input.drain(..used);
        Ok(is_answered)
    }
}
