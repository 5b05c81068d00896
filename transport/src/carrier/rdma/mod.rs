//! RDMA as a stream carrier: rdma_cm connections on reliable queue pairs.
//!
//! A hub holds what its connections share, for each device one pinned region, one shared receive queue and one
//! completion queue. A reactor has one hub for all its connections; a client's link has a small one to itself.

mod cm;
mod connection;
mod report;
mod state;
mod verbs;

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags};
use socket2::Socket;

use self::connection::WINDOW;
pub use self::report::{ConnectionEvent, RdmaUsage};
use self::state::State;
use self::verbs::Sizes;
use super::Channel;
use super::wait::Deadline;

/// 4 MiB for each device, which fits the default limit on pinned memory. Peers together may hold more credits than
/// there are receives; the device then makes them retry until the next turn has posted the slots again.
const SERVER: Sizes = Sizes { receive_slots: 256, send_slots: 256, connections: 1024 };
/// A receive for each credit, and some for empty messages.
const CLIENT: Sizes = Sizes { receive_slots: WINDOW as usize + 4, send_slots: WINDOW as usize, connections: 1 };
/// How long a client that leaves waits for its last messages to arrive.
const CLIENT_LINGER: Duration = Duration::from_secs(1);

/// The lock is never contended. It is there so that a link can move between threads.
#[derive(Clone)]
pub struct Hub(Arc<Mutex<State>>);

impl Hub {
    fn new(sizes: Sizes) -> io::Result<Self> {
        Ok(Self(Arc::new(Mutex::new(State::new(sizes)?))))
    }

    pub fn for_server() -> io::Result<Self> {
        Self::new(SERVER)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn listen(&self, address: SocketAddr, listener: usize) -> io::Result<SocketAddr> {
        self.state().listen(address, listener)
    }

    pub fn stop_listening(&self) {
        self.state().stop_listening();
    }

    /// Starts to connect, and returns the key for [`Self::channel`].
    pub fn connect(&self, address: SocketAddr) -> io::Result<u32> {
        self.state().connect(address)
    }

    /// Takes ownership of a new connection, which ends when the channel is dropped.
    pub fn channel(&self, key: u32) -> Box<dyn Channel> {
        Box::new(RdmaChannel { hub: self.clone(), key, notices: None })
    }

    /// Sets the number by which [`ConnectionEvent::Ready`] names this connection.
    pub fn set_owner(&self, key: u32, owner: u32) {
        self.state().connection(key).owner = Some(owner);
    }

    pub fn with_descriptor<T>(&self, index: usize, with: impl FnOnce(BorrowedFd<'_>) -> T) -> Option<T> {
        self.state().descriptors().nth(index).map(with)
    }

    pub fn serve(&self, descriptor: usize) -> io::Result<()> {
        self.state().serve(descriptor)
    }

    pub fn take_events(&self, events: &mut Vec<ConnectionEvent>) {
        self.state().take_events(events);
    }

    /// Call it four times a second while there are connections.
    pub fn tick(&self) {
        self.state().tick();
    }

    pub fn usage(&self) -> RdmaUsage {
        self.state().usage()
    }
}

/// Connects a client, with a hub of its own. The timeout starts once the libraries have loaded their drivers.
pub fn connect(address: SocketAddr, timeout: Duration) -> io::Result<Box<dyn Channel>> {
    let hub = Hub::new(CLIENT)?;
    let mut channel = RdmaChannel { key: hub.connect(address)?, hub, notices: None };
    channel.wait(PollFlags::POLLOUT, Deadline::after(timeout))?;
    channel.hub.state().connection(channel.key).check()?;
    channel.notices = channel.hub.with_descriptor(1, |fd| fd.try_clone_to_owned()).transpose()?;
    Ok(Box::new(channel))
}

struct RdmaChannel {
    hub: Hub,
    key: u32,
    /// The completion channel, if this is a connected client.
    notices: Option<OwnedFd>,
}

impl RdmaChannel {
    /// Does a reactor's work for the hub until `done`.
    fn serve_until(&self, deadline: Deadline, done: impl Fn(&mut State) -> bool) -> io::Result<()> {
        let mut state = self.hub.state();
        while !done(&mut state) {
            let mut fds: Vec<_> = state.descriptors().map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
            deadline.wait(&mut fds)?;
            if let Some(ready) = fds.iter().rposition(|fd| fd.any() == Some(true)) {
                state.serve(ready)?;
            }
            state.take_events(&mut Vec::new());
        }
        Ok(())
    }
}

impl Channel for RdmaChannel {
    fn read(&mut self, buffer: &mut Vec<u8>, max: usize) -> io::Result<usize> {
        self.hub.state().read(self.key, buffer, max)
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.hub.state().write(self.key, bytes)
    }

    fn finish(&mut self) -> io::Result<()> {
        let mut state = self.hub.state();
        state.connection(self.key).finish();
        state.send_control(self.key);
        state.connection(self.key).check()
    }

    fn socket(&self) -> Option<&Socket> {
        None
    }

    fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        self.notices.as_ref().map(AsFd::as_fd)
    }

    fn has_input(&self) -> bool {
        self.hub.state().connection(self.key).has_input()
    }

    fn has_output(&self) -> bool {
        self.hub.state().connection(self.key).has_output()
    }

    fn wait(&mut self, flags: PollFlags, deadline: Deadline) -> io::Result<()> {
        self.serve_until(deadline, |state| {
            flags.contains(PollFlags::POLLIN) && state.connection(self.key).has_input()
                || flags.contains(PollFlags::POLLOUT) && state.can_write(self.key)
        })
    }
}

impl Drop for RdmaChannel {
    fn drop(&mut self) {
        // A socket leaves its last output to the kernel; here a client has to wait for it.
        if self.notices.is_some() && self.finish().is_ok() {
            let _ = self.serve_until(Deadline::after(CLIENT_LINGER), |state| {
                let connection = state.connection(self.key);
                !connection.has_output() || connection.check().is_err()
            });
        }
        self.hub.state().retire(self.key);
    }
}
