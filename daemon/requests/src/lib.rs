//! The one life cycle of a request, whatever has carried it.
//!
//! 1. It **runs** against a view, in [`Executor::execute`].
//! 2. If it halts, it **waits**: parked until it is woken or its deadline passes, or stalled until there is room. Then
//!    it runs again from its start. While it waits it can be **cancelled**, and leaves no trace.
//! 3. Once it has been committed, refused or handed to someone else, it never runs again. Its reply is **held** until
//!    what it depends on is confirmed, or the time for that is up.
//! 4. It is **answered**, with its reply or with an error in its place.
//!
//! A [`Pipeline`] takes one connection's requests through this in their order. A [`RequestPool`] does it for requests
//! that each stand alone: datagrams, and what other nodes forward.

mod execute;
mod hold;
mod pipeline;
mod pool;
mod protocols;
mod replies;
mod router;
mod sampler;

pub use execute::{Executor, LARGE_BYTES};
pub use pipeline::{Next, Pipeline};
pub use pool::{BLOCKED_BYTES_FREE, RequestPool, Served, Standalone};
pub use protocols::AnyWire;
pub use replies::ReplyQueue;
pub use router::{Foreign, Promise, Router, cross_slot, follows_redirects};
pub use sampler::{KeyName, Sample, Sampled, Sampler};
