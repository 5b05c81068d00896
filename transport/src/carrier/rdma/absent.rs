//! Takes the place of the RDMA carrier in a build without the `rdma` feature. No hub can exist.

#[path = "report.rs"]
mod report;

use std::io;
use std::net::SocketAddr;
use std::os::fd::BorrowedFd;
use std::time::Duration;

pub use self::report::{ConnectionEvent, RdmaUsage};
use super::Channel;

fn absent() -> io::Error {
    io::Error::new(io::ErrorKind::Unsupported, "this build has no RDMA; build it with the `rdma` feature")
}

pub fn connect(_: SocketAddr, _: Duration) -> io::Result<Box<dyn Channel>> {
    Err(absent())
}

pub enum Hub {}

#[rustfmt::skip]
impl Hub {
    pub fn for_server() -> io::Result<Self> { Err(absent()) }
    pub fn listen(&self, _: SocketAddr, _: usize) -> io::Result<SocketAddr> { match *self {} }
    pub fn stop_listening(&self) { match *self {} }
    pub fn connect(&self, _: SocketAddr) -> io::Result<u32> { match *self {} }
    pub fn channel(&self, _: u32) -> Box<dyn Channel> { match *self {} }
    pub fn set_owner(&self, _: u32, _: u32) { match *self {} }
    pub fn with_descriptor<T>(&self, _: usize, _: impl FnOnce(BorrowedFd<'_>) -> T) -> Option<T> { match *self {} }
    pub fn serve(&self, _: usize) -> io::Result<()> { match *self {} }
    pub fn take_events(&self, _: &mut Vec<ConnectionEvent>) { match *self {} }
    pub fn tick(&self) { match *self {} }
    pub fn usage(&self) -> RdmaUsage { match *self {} }
}
