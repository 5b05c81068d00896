//! The generator's connections, as numbered byte streams.

mod links;
mod ring;

use std::time::Duration;

use anyhow::Result;

pub use links::Links;
pub use ring::Ring;

/// A server that is silent for this long has failed the run.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub trait Pipes {
    /// Whole requests appended here leave with the next turn.
    fn output(&mut self, connection: usize) -> &mut Vec<u8>;

    /// Sends, waits at most `timeout` for input, and hands over what came.
    fn turn(&mut self, timeout: Duration, received: impl FnMut(usize, &[u8]) -> Result<()>) -> Result<()>;
}
