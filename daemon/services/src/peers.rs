//! Streams between servers, and from bulk loaders. The caller logs in and sends a LINK request; after the answers
//! the stream carries frames, each with its length, a byte for its kind, and a payload.

use std::io;

use nmdb_mirror::replication::Message;
use nmdb_transport::Endpoint;
use nmdb_transport::reactor::{Reactor, Stream, StreamId};
use nmdb_transport::wire::nmdb::{Answer, Command, Response};

/// The length and the kind.
const HEAD_BYTES: usize = 5;

/// How a protocol writes a frame's length. Releases speak to each other, so neither can change.
#[derive(Clone, Copy)]
pub enum Framing {
    /// That of a [`Message`]: little-endian, and with the kind.
    Log,
    /// Big-endian, and of the payload alone.
    Cluster,
}

impl Framing {
    /// The length of the whole frame that starts `bytes`, as soon as that is known.
    fn frame_bytes(self, bytes: &[u8]) -> Option<usize> {
        match self {
            Self::Log => Message::frame_bytes(bytes),
            Self::Cluster => bytes.first_chunk().map(|length| HEAD_BYTES + u32::from_be_bytes(*length) as usize),
        }
    }

    /// What a stream reads ahead. A frame may be longer than its largest message by this much.
    fn input_bytes(self) -> usize {
        match self {
            Self::Log => 1 << 20,
            Self::Cluster => 256 << 10,
        }
    }
}

/// After either the stream is of no use.
#[derive(Debug, thiserror::Error)]
pub enum PeerError {
    #[error("{0}")]
    Refused(String),
    #[error("a message of about {0} bytes is too large; raise --max-value, to the same on all servers")]
    TooLarge(usize),
}

pub struct PeerStream {
    pub id: StreamId,
    framing: Framing,
    message_bytes_max: usize,
    /// Of the login and the LINK request.
    unanswered: usize,
}

impl PeerStream {
    /// For a stream that the peer has opened.
    pub fn accept(id: StreamId, framing: Framing, message_bytes_max: usize) -> Self {
        Self { id, framing, message_bytes_max, unanswered: 0 }
    }

    /// Frames may be sent at once.
    pub fn connect(
        reactor: &mut Reactor,
        endpoint: &Endpoint,
        (password, protocol): (&[u8], &str),
        framing: Framing,
        message_bytes_max: usize,
    ) -> io::Result<Self> {
        let id = reactor.connect(endpoint)?;
        let commands = [Command::Hello { password }, Command::Link { protocol: protocol.as_bytes() }];
        if let Some(stream) = reactor.stream(id) {
            commands.iter().for_each(|command| command.encode_frame(1, 0, stream.buffers().1));
        }
        Ok(Self { id, framing, message_bytes_max, unanswered: commands.len() })
    }

    pub fn is_greeted(&self) -> bool {
        self.unanswered == 0
    }

    /// Whether the peer has taken the password.
    pub fn is_logged_in(&self) -> bool {
        self.unanswered < 2
    }

    pub fn unsent(&self, reactor: &mut Reactor) -> usize {
        reactor.stream(self.id).map_or(0, |stream| stream.unsent())
    }

    /// Moves up to `count` whole frames from the input to the end of `frames`. Some may come with an error.
    pub fn take_frames(&mut self, reactor: &mut Reactor, count: usize, frames: &mut Vec<u8>) -> Result<(), PeerError> {
        if reactor.input(self.id).is_empty() {
            return Ok(());
        }
        let Some(stream) = reactor.stream(self.id) else { return Ok(()) };
        if !self.hear_greeting(stream).map_err(PeerError::Refused)? {
            return Ok(());
        }
        let (input, ahead) = (stream.buffers().0, self.framing.input_bytes());
        let (mut whole, mut next_bytes) = (0, 0);
        for _ in 0..count {
            next_bytes = self.framing.frame_bytes(&input[whole..]).unwrap_or(0);
            if next_bytes == 0 || whole + next_bytes > input.len() {
                break;
            }
            whole += std::mem::take(&mut next_bytes);
        }
        frames.extend_from_slice(&input[..whole]);
        stream.consume(whole);
        if next_bytes > self.message_bytes_max + ahead {
            return Err(PeerError::TooLarge(next_bytes));
        }
        stream.set_input_limit(next_bytes.max(ahead));
        Ok(())
    }

    /// The next frame, if it is whole.
    pub fn receive(&mut self, reactor: &mut Reactor) -> Result<Option<Frame>, String> {
        let mut bytes = Vec::new();
        self.take_frames(reactor, 1, &mut bytes).map_err(|error| error.to_string())?;
        Ok((!bytes.is_empty()).then_some(Frame(bytes)))
    }

    /// Takes the answers to the login and the LINK request off the input, and returns whether all have come.
    fn hear_greeting(&mut self, stream: &mut Stream) -> Result<bool, String> {
        while !self.is_greeted() {
            let frame = Response::decode_frame(stream.buffers().0).map_err(|garbled| garbled.to_string())?;
            let Some((response, length)) = frame else { return Ok(false) };
            if let Ok(Answer::Refused(refusal)) = response.answer(Command::Link { protocol: &[] }.number()) {
                return Err(refusal.to_string());
            }
            stream.consume(length);
            self.unanswered -= 1;
        }
        Ok(true)
    }
}

pub struct Frame(Vec<u8>);

impl Frame {
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// No protocol has the kind 0.
    pub fn kind(&self) -> u8 {
        self.0.get(HEAD_BYTES - 1).copied().unwrap_or(0)
    }

    pub fn payload(&self) -> &[u8] {
        self.0.get(HEAD_BYTES..).unwrap_or_default()
    }
}

/// Appends a frame of [`Framing::Log`] to the stream's output, unless that has closed.
pub fn send_message(reactor: &mut Reactor, stream: StreamId, message: &Message<'_>) {
    if let Some(stream) = reactor.stream(stream) {
        message.encode(stream.buffers().1);
    }
}

/// The same for [`Framing::Cluster`].
pub fn send(reactor: &mut Reactor, stream: StreamId, kind: u8, parts: &[&[u8]]) {
    let Some(stream) = reactor.stream(stream) else { return };
    let (out, length) = (stream.buffers().1, parts.iter().map(|part| part.len()).sum::<usize>());
    out.extend_from_slice(&(length as u32).to_be_bytes());
    out.push(kind);
    parts.iter().for_each(|part| out.extend_from_slice(part));
}
