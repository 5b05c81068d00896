//! Why a command did not run to its end.

use nmdb_transport::{Refusal, RefusalKind};

/// Whatever the command has written or replied so far is thrown away.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Halt {
    /// It runs again when what it asked of the database thread is there.
    Park,
    /// A queue is full. It runs again when there is room; a datagram is refused.
    Stall,
    /// Its keys are not all in this server's partition. It is forwarded or redirected.
    Elsewhere(crate::cluster::Elsewhere),
    Refuse(Box<Refusal>),
}

impl Halt {
    #[cold]
    pub fn refuse(kind: RefusalKind, message: impl Into<std::borrow::Cow<'static, str>>) -> Self {
        Self::Refuse(Box::new(Refusal::new(kind, message)))
    }
}

impl From<Refusal> for Halt {
    fn from(refusal: Refusal) -> Self {
        Self::Refuse(Box::new(refusal))
    }
}
