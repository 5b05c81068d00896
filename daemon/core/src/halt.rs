//! Why a command did not run to its end.

use nmdb_backend::Slot;
use nmdb_transport::{Refusal, RefusalKind};

/// Whatever the command has written or replied so far is thrown away.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Halt {
    /// It runs again when what it waits for is there.
    Park,
    /// A queue is full. It runs again when there is room; a datagram is refused.
    Stall,
    /// Its keys are not all in this server's partition. It is forwarded or redirected.
    Elsewhere(Elsewhere),
    Refuse(Box<Refusal>),
}

/// Why a request does not run here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Elsewhere {
    pub slot: Slot,
    pub reach: Reach,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// All its keys so far are in one other partition.
    One,
    /// It has keys here too.
    Several,
    /// It is a flush of the whole cluster.
    All,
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
