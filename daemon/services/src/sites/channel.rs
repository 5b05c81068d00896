//! One connection between two sites: its compression, its beats and its figures.

use std::time::{Duration, Instant};

use nmdb_backend::compression::{Compressor, Decompressor};

use super::message::{GARBLED, Message};

/// Each end says something this often, and gives the other up when nothing has come for so long.
const BEAT: Duration = Duration::from_secs(1);
const SILENCE_MAX: Duration = Duration::from_secs(15);

const PLAIN: u8 = 1;
const COMPRESSED: u8 = 2;
const NO_MEMORY: &str = "there is no memory for the link's compression";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct LinkId(pub u64);

/// Streams of frames, each with a byte for its kind. They are sockets in the daemon.
pub trait Network {
    /// `None` while the address is being looked up.
    fn connect(&mut self, address: &str) -> Option<Result<LinkId, String>>;

    fn send(&mut self, link: LinkId, kind: u8, payload: &[u8]);

    /// The next whole frame. After an error the link is of no use.
    fn receive(&mut self, link: LinkId) -> Result<Option<(u8, Vec<u8>)>, String>;

    /// The bytes that wait to be sent, and those that have come and wait to be received.
    fn queued(&mut self, link: LinkId) -> (usize, usize);

    /// What was sent is still delivered, if that can be done at once.
    fn close(&mut self, link: LinkId);
}

/// Bytes before and after compression.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub raw: u64,
    pub wire: u64,
}

pub struct Channel {
    pub link: LinkId,
    pub sent: Traffic,
    pub received: Traffic,
    compressor: Option<Compressor>,
    decompressor: Option<Decompressor>,
    sent_at: Instant,
    heard_at: Instant,
    unread_bytes: usize,
}

impl Channel {
    pub fn new(link: LinkId, now: Instant) -> Self {
        let (sent, received) = Default::default();
        Self {
            link,
            sent,
            received,
            compressor: None,
            decompressor: None,
            sent_at: now,
            heard_at: now,
            unread_bytes: 0,
        }
    }

    pub fn send(&mut self, network: &mut dyn Network, now: Instant, message: &Message) {
        network.send(self.link, PLAIN, &message.encode());
        self.sent_at = now;
    }

    pub fn send_compressed(
        &mut self,
        network: &mut dyn Network,
        now: Instant,
        message: &Message,
        items: &[u8],
    ) -> Result<(), String> {
        self.compressor = self.compressor.take().or_else(Compressor::new);
        let head = message.encode();
        let bytes = self.compressor.as_mut().and_then(|it| it.compress([&head, items])).ok_or(NO_MEMORY)?;
        network.send(self.link, COMPRESSED, &bytes);
        self.sent.raw += (head.len() + items.len()) as u64;
        (self.sent.wire, self.sent_at) = (self.sent.wire + bytes.len() as u64, now);
        Ok(())
    }

    /// The next message, with its bytes and the place of its items in them.
    pub fn receive(
        &mut self,
        network: &mut dyn Network,
        now: Instant,
        bytes_max: usize,
    ) -> Result<Option<(Message, Vec<u8>, usize)>, String> {
        let Some((kind, mut bytes)) = network.receive(self.link)? else {
            // A large message on a slow link is no silence.
            let unread_bytes = network.queued(self.link).1;
            if std::mem::replace(&mut self.unread_bytes, unread_bytes) != unread_bytes {
                self.heard_at = now;
            }
            let is_silent = now - self.heard_at > SILENCE_MAX;
            return if is_silent { Err(format!("nothing has come for {SILENCE_MAX:?}")) } else { Ok(None) };
        };
        self.heard_at = now;
        if kind == COMPRESSED {
            self.decompressor = self.decompressor.take().or_else(Decompressor::new);
            self.received.wire += bytes.len() as u64;
            let plain = self.decompressor.as_mut().ok_or(NO_MEMORY)?.decompress(&bytes, bytes_max);
            bytes = plain.ok_or("a message is garbled or too large; give all sites the same --max-value")?;
            self.received.raw += bytes.len() as u64;
        } else if kind != PLAIN {
            return Err(GARBLED.into());
        }
        match Message::decode(&bytes)? {
            (Message::Refuse(cause), _) => Err(format!("the other site says: {cause}")),
            (message, start) => Ok(Some((message, bytes, start))),
        }
    }

    /// For an end that has had no time to listen.
    pub fn excuse_silence(&mut self, now: Instant) {
        self.heard_at = now;
    }

    pub fn is_beat_due(&self, now: Instant) -> bool {
        now - self.sent_at >= BEAT
    }

    pub fn memory_bytes(&self) -> usize {
        self.compressor.as_ref().map_or(0, Compressor::memory_bytes)
            + self.decompressor.as_ref().map_or(0, Decompressor::memory_bytes)
    }
}
