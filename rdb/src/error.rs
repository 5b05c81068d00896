//! Why reading or writing has stopped.

use std::io;

use nmdb_backend::page::Stop;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("it is cut short")]
    Truncated,
    #[error("it is damaged: {0}")]
    Damaged(&'static str),
    #[error("nmdb has no {0}")]
    Unsupported(String),
    #[error("a value has {bytes} bytes, and the limit is {limit}")]
    TooLarge { bytes: u64, limit: usize },
    #[error("{0}")]
    Io(#[from] io::Error),
    /// A page store has halted for a reason of its own, or has lost a page.
    #[error("a page of a collection is lost or damaged")]
    Pages(Stop),
}

pub type Result<T = ()> = std::result::Result<T, Error>;

impl From<Stop> for Error {
    fn from(stop: Stop) -> Self {
        let Stop::Halted(cause) = stop else { return Self::Pages(stop) };
        cause.downcast().map_or_else(|cause| Self::Pages(Stop::Halted(cause)), |error| Self::Io(*error))
    }
}

pub fn ensure(holds: bool, damage: &'static str) -> Result {
    if holds { Ok(()) } else { Err(Error::Damaged(damage)) }
}
