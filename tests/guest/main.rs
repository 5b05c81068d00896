//! The tests that need TIPC, SCTP, RDMA or systemd. `make test-guest` runs them in one boot of `tests/in-guest`, as
//! root under systemd, with two tests at a time. To add some, add a module here.
//!
//! A module named `on_tipc`, `on_sctp` or `on_rdma` runs on the host instead if that has the carrier, so its tests
//! must need neither root nor another carrier.

mod cluster;
mod conformance;
mod costs;
mod fallback;
mod mirrors;
mod rdma;
mod reactor;
#[path = "../../transport/tests/support/mod.rs"]
mod support;
mod systemd;
mod tipc;
mod tools;
