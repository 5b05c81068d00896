//! What can go wrong, and whether a write may have happened all the same.

use std::io;

use crate::{Endpoint, Refusal, RefusalKind};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The call can't be made as given. Nothing was sent.
    #[error("{0}")]
    Usage(String),
    /// No endpoint answered, each for the reason given. Nothing was changed.
    #[error("cannot reach {}", list(.0))]
    Unreachable(Vec<(Endpoint, io::Error)>),
    /// A request that is not safe to repeat was sent, but no answer came.
    #[error("no answer from {endpoint}: {cause}; the request may or may not have taken effect")]
    Unconfirmed { endpoint: Endpoint, cause: io::Error },
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("the server's reply does not fit the request")]
    UnexpectedReply,
}

impl Error {
    /// Why the server refused, if it did.
    pub fn refusal_kind(&self) -> Option<RefusalKind> {
        match self {
            Self::Refused(refusal) => Some(refusal.kind),
            _ => None,
        }
    }

    /// Whether a write that failed this way may still take effect.
    pub fn is_unknown_outcome(&self) -> bool {
        matches!(self, Self::Unconfirmed { .. } | Self::UnexpectedReply)
            || self.refusal_kind() == Some(RefusalKind::Unknown)
    }
}

fn list(failures: &[(Endpoint, io::Error)]) -> String {
    let causes: Vec<_> = failures.iter().map(|(endpoint, cause)| format!("{endpoint}: {cause}")).collect();
    let remedy = match failures.iter().all(|(_, cause)| cause.kind() == io::ErrorKind::ConnectionRefused) {
        true => "; start nmdb there, or check the address: nmdb listens only on loopback unless it is given another",
        false => "",
    };
    causes.join("; nor ") + remedy
}

pub fn is_timeout(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::TimedOut | io::ErrorKind::WouldBlock)
}
