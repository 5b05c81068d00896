//! How a server opens a stream to a peer: it logs in and sends a LINK request, and the peer's frames follow the answers.

use nmdb_transport::reactor::{Reactor, Stream, StreamId};
use nmdb_transport::wire::nmdb::{Answer, Command, Response};

/// The default is that of a stream which the peer opened, and so awaits nothing.
#[derive(Default)]
pub struct Greeting {
    unanswered: usize,
}

impl Greeting {
    pub fn send(reactor: &mut Reactor, stream: StreamId, password: &[u8], protocol: &str) -> Self {
        let commands = [Command::Hello { password }, Command::Link { protocol: protocol.as_bytes() }];
        if let Some(stream) = reactor.stream(stream) {
            commands.iter().for_each(|command| command.encode_frame(1, 0, stream.buffers().1));
        }
        Self { unanswered: commands.len() }
    }

    pub fn is_answered(&self) -> bool {
        self.unanswered == 0
    }

    /// Takes the answers off the stream's input, and returns whether all have come.
    pub fn hear(&mut self, stream: &mut Stream) -> Result<bool, String> {
        while !self.is_answered() {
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
