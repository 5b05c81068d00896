//! Where a command's reply goes.

use nmdb_transport::Reply;
use nmdb_view::Halt;

/// Takes a reply, in one part or several.
pub trait Sink {
    fn send(&mut self, reply: Reply<'_>);

    /// Fails once the reply is too long, for now or for good.
    fn check(&self) -> Result<(), Halt>;
}
