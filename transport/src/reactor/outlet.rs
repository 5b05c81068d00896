//! Sending a large value from where it lies, without a copy in the stream's output.

use std::io::IoSlice;

use socket2::Socket;

/// The socket of a stream that has no output waiting from an earlier turn.
#[derive(Clone, Copy)]
pub struct Outlet<'a> {
    pub(super) socket: &'a Socket,
    /// Where this turn's output starts.
    pub(super) start: usize,
}

impl Outlet<'_> {
    /// As if `parts` were appended to the stream's `output`. What the socket takes at once, of the
    /// output and of them, has gone for good; only the rest is copied.
    pub fn send(self, output: &mut Vec<u8>, parts: [&[u8]; 2]) {
        let slices = [&output[self.start..], parts[0], parts[1]].map(IoSlice::new);
        // The flush meets a lasting error again, and closes the stream.
        let mut sent = self.socket.send_vectored_with_flags(&slices, libc::MSG_NOSIGNAL).unwrap_or(0);
        let mut take = |length: usize| {
            let taken = sent.min(length);
            sent -= taken;
            taken
        };
        output.drain(self.start..self.start + take(output.len() - self.start));
        let rest = parts.map(|part| &part[take(part.len())..]);
        output.reserve(rest[0].len() + rest[1].len());
        rest.iter().for_each(|part| output.extend_from_slice(part));
    }
}
