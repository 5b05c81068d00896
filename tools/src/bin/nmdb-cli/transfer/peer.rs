//! A blocking stream of replication messages to and from a server.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use nmdb_client::{Client, Link};
use nmdb_mirror::replication::Message;

pub struct Peer {
    link: Link,
    input: Vec<u8>,
    used: usize,
    timeout: Duration,
}

impl Peer {
    pub fn over(client: Client, protocol: &str) -> Result<Self> {
        let timeout = client.options().timeout;
        let (link, input) = client.into_link(protocol)?;
        Ok(Self { link, input, used: 0, timeout })
    }

    pub fn send(&mut self, message: &Message<'_>) -> Result<()> {
        let mut frame = Vec::new();
        message.encode(&mut frame);
        self.link.send(&frame).context("lost the connection to the server")
    }

    /// Whether there is something to receive, or comes to be within this time.
    pub fn has_input(&mut self, patience: Duration) -> Result<bool> {
        match if self.used < self.input.len() { Ok(()) } else { self.link.receive(&mut self.input, patience) } {
            Err(error) if error.kind() == std::io::ErrorKind::TimedOut => Ok(false),
            outcome => outcome.map(|()| true).context("lost the connection to the server"),
        }
    }

    /// The server's refusal is an error.
    pub fn receive(&mut self) -> Result<Message<'_>> {
        if self.used == self.input.len() {
            self.input.drain(..std::mem::take(&mut self.used));
        }
        while Message::frame_bytes(&self.input[self.used..]).is_none_or(|bytes| self.used + bytes > self.input.len()) {
            self.input.drain(..std::mem::take(&mut self.used));
            self.link.receive(&mut self.input, self.timeout).context("lost the connection to the server")?;
        }
        let (message, length) = Message::decode(&self.input[self.used..])?.context("the frame is whole")?;
        self.used += length;
        if let Message::Refuse(reason) = message {
            bail!("{}", crate::output::printable(reason.as_bytes()));
        }
        Ok(message)
    }
}
