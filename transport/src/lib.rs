//! Bytes to [`Request`], [`Reply`] to bytes: the wire formats, the carriers and the reactor.

mod carrier;
mod endpoint;
pub mod link;
pub mod reactor;
mod reply;
mod request;
mod resolver;
pub mod wire;

pub use endpoint::{Carrier, Endpoint, EndpointError};
pub use reply::{Item, Refusal, RefusalKind, Reply};
pub use request::{Call, Condition, Expiry, Level, Request, Scope};
pub use resolver::Resolver;
