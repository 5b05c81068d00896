//! A blocking client for nmdb, on any carrier.
//!
//! ```no_run
//! let mut client = nmdb_client::Client::connect("rdma://10.0.0.1:26011,10.0.0.1:26010")?;
//! client.set_sync("colour", "green")?;
//! assert_eq!(client.get("colour")?.as_deref(), Some(&b"green"[..]));
//! # Ok::<(), nmdb_client::Error>(())
//! ```
//!
//! A [`Client`] routes each command to a server, a server is a list of endpoints that are tried in
//! order, and a connection pairs replies with requests. A write that may have reached a server is
//! never sent again: its failure is [`Error::Unconfirmed`].

mod classic;
mod client;
mod cluster;
mod connection;
mod error;
mod extended;
mod near;
mod operation;
mod options;
mod query;
mod server;
mod sharding;
mod transaction;

pub use client::{Client, parse_servers, read_password};
pub use error::{Error, Result};
pub use extended::{Keys, Store};
pub use near::{NearCache, NearCounts};
pub use nmdb_transport::link::Link;
pub use nmdb_transport::wire::nmdb::{Answer, Command, Fetched};
pub use nmdb_transport::{Condition, Endpoint, Level, Refusal, RefusalKind};
pub use operation::{Operation, Outcome};
pub use options::Options;
pub use query::{Match, Matches};
pub use transaction::Transaction;
