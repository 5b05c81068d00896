//! Bytes to [`Request`], [`Reply`] to bytes: the wire formats, the carriers and the reactor.

mod carrier;
mod endpoint;
pub mod link;
pub mod reactor;
mod resolver;
pub mod wire;

pub use endpoint::{Carrier, Endpoint, EndpointError};
pub use resolver::Resolver;
pub use wire::reply::{Item, Refusal, RefusalKind, Reply};
pub use wire::request::{Call, Condition, Expiry, Level, Request, Scope};
