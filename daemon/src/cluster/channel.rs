//! Streams between nodes. After the login and a LINK request they carry frames: a big-endian `u32` for
//! the length of the payload, a byte for its kind, and the payload.

use foldhash::HashSet;
use nmdb_transport::reactor::{Event, Reactor, StreamId};
use nmdb_transport::wire::nmdb::Fields;

use super::Greeting;

const HEAD_BYTES: usize = 5;
/// What a channel reads ahead.
const INPUT_BYTES: usize = 256 << 10;

/// Knows which channels are open.
pub struct Channels {
    open: HashSet<StreamId>,
    password: Vec<u8>,
}

pub struct Channel {
    pub stream: StreamId,
    greeting: Greeting,
}

impl Channels {
    pub fn new(password: Vec<u8>) -> Self {
        Self { open: HashSet::default(), password }
    }

    pub fn accept(&mut self, stream: StreamId) -> Channel {
        self.open.insert(stream);
        Channel { stream, greeting: Greeting::default() }
    }

    pub fn connect(&mut self, reactor: &mut Reactor, address: &str, protocol: &str) -> Result<Channel, String> {
        // Only a numeric address, since the loop must not wait for a resolver.
        let endpoint = address.parse().map(nmdb_transport::Endpoint::Tcp).map_err(|_| "its address is not numeric")?;
        let stream = reactor.connect(&endpoint).map_err(|error| error.to_string())?;
        self.open.insert(stream);
        Ok(Channel { stream, greeting: Greeting::send(reactor, stream, &self.password, protocol) })
    }

    pub fn is_open(&self, channel: &Channel) -> bool {
        self.open.contains(&channel.stream)
    }

    pub fn handle(&mut self, event: Event, reactor: &mut Reactor) -> bool {
        let (Event::Ended(stream) | Event::Closed(stream)) = event else { return false };
        self.open.remove(&stream).then(|| reactor.abort(stream)).is_some()
    }
}

/// Appends a frame to the stream's output, unless that has closed.
pub fn send(reactor: &mut Reactor, stream: StreamId, kind: u8, parts: &[&[u8]]) {
    let Some(stream) = reactor.stream(stream) else { return };
    let (out, length) = (stream.buffers().1, parts.iter().map(|part| part.len()).sum::<usize>());
    out.extend_from_slice(&(length as u32).to_be_bytes());
    out.push(kind);
    parts.iter().for_each(|part| out.extend_from_slice(part));
}

impl Channel {
    pub fn is_greeted(&self) -> bool {
        self.greeting.is_answered()
    }

    pub fn unsent(&self, reactor: &mut Reactor) -> usize {
        reactor.stream(self.stream).map_or(0, |stream| stream.unsent())
    }

    /// The next frame's kind and payload, if it is whole. After an error the channel is of no use.
    pub fn receive(&mut self, reactor: &mut Reactor, bytes_max: usize) -> Result<Option<(u8, Vec<u8>)>, String> {
        if reactor.input(self.stream).is_empty() {
            return Ok(None);
        }
        let Some(stream) = reactor.stream(self.stream) else { return Ok(None) };
        if !self.greeting.hear(stream)? {
            return Ok(None);
        }
        let mut fields = Fields(stream.buffers().0);
        let (Some(length), Some(&[kind])) = (fields.u32(), fields.bytes(1)) else { return Ok(None) };
        // The slack is for what a frame has beside a message of the largest size.
        if length as usize > bytes_max + INPUT_BYTES {
            return Err(format!("a message of {length} bytes is too large; give all nodes the same --max-value"));
        }
        let (payload, frame_bytes) = (fields.bytes(length).map(<[u8]>::to_vec), HEAD_BYTES + length as usize);
        stream.set_input_limit(if payload.is_some() { INPUT_BYTES } else { frame_bytes.max(INPUT_BYTES) });
        Ok(payload.inspect(|_| stream.consume(frame_bytes)).map(|payload| (kind, payload)))
    }
}
