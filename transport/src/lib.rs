//! Bytes to [`Request`], [`Reply`] to bytes: the wire formats, the carriers and the reactor.

mod reply;
mod request;
pub mod wire;

pub use reply::{Item, Refusal, RefusalKind, Reply};
pub use request::{Call, Condition, Expiry, Level, Request, Scope};
