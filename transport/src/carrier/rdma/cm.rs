//! A safe face on librdmacm, which sets up and ends connections.
#![allow(unsafe_code)]

use std::ffi::c_int;
use std::io;
use std::mem;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::ptr::{self, NonNull};
use std::sync::Arc;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use rdma_sys::rdma_cm_event_type as kind;
use rdma_sys::{self as ffi, rdma_cm_id};
use socket2::SockAddr;

use crate::carrier::peer::Peer;

/// Opens every request and acceptance: the protocol's name and version, which fixes the window and the message size.
const GREETING: &[u8] = b"nmdb\x01";
const RESOLVE_TIMEOUT_MS: c_int = 2000;
/// For lost packets this is the largest count; for a receiver that is not ready it means no limit.
const RETRIES: u8 = 7;

fn check(result: c_int) -> io::Result<()> {
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

pub enum Change {
    Requested { id: Id, speaks_nmdb: bool },
    AddressResolved,
    RouteResolved,
    Established { speaks_nmdb: bool },
    Lost(io::ErrorKind, &'static str),
    Other,
}

pub struct EventChannel(NonNull<ffi::rdma_event_channel>);

// SAFETY: librdmacm's objects belong to no thread, and it locks what they share.
unsafe impl Send for EventChannel {}
// SAFETY: as above.
unsafe impl Sync for EventChannel {}

impl EventChannel {
    pub fn new() -> io::Result<Arc<Self>> {
        // SAFETY: no preconditions.
        let Some(raw) = NonNull::new(unsafe { ffi::rdma_create_event_channel() }) else {
            let cause = io::Error::last_os_error();
            return Err(io::Error::new(io::ErrorKind::Unsupported, format!("this host has no usable RDMA: {cause}")));
        };
        let channel = Self(raw);
        fcntl(&channel, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        Ok(Arc::new(channel))
    }

    /// The next change and the key of the id it concerns; for a request, that of the listener. The event is
    /// acknowledged before this returns, so dropping an id never blocks.
    pub fn next(self: &Arc<Self>) -> Option<(u32, Change)> {
        let mut raw = ptr::null_mut();
        // SAFETY: the channel is live.
        check(unsafe { ffi::rdma_get_cm_event(self.0.as_ptr(), &mut raw) }).ok()?;
        // SAFETY: the event and its id stay valid until it is acknowledged.
        let (event, key) = unsafe { (&*raw, (*(*raw).id).context.addr() as u32) };
        // SAFETY: ids of this port space use the `conn` member, and its private data has the stated length.
        let speaks_nmdb = || unsafe {
            let (data, len) = (event.param.conn.private_data, event.param.conn.private_data_len);
            !data.is_null() && std::slice::from_raw_parts(data.cast::<u8>(), len.into()).starts_with(GREETING)
        };
        let change = match event.event {
            kind::RDMA_CM_EVENT_CONNECT_REQUEST => {
                Change::Requested { id: Id { raw: event.id, _channel: self.clone() }, speaks_nmdb: speaks_nmdb() }
            }
            kind::RDMA_CM_EVENT_ADDR_RESOLVED => Change::AddressResolved,
            kind::RDMA_CM_EVENT_ROUTE_RESOLVED => Change::RouteResolved,
            kind::RDMA_CM_EVENT_ESTABLISHED => Change::Established { speaks_nmdb: speaks_nmdb() },
            kind::RDMA_CM_EVENT_REJECTED => Change::Lost(io::ErrorKind::ConnectionRefused, "RDMA connection refused"),
            kind::RDMA_CM_EVENT_ADDR_ERROR | kind::RDMA_CM_EVENT_ROUTE_ERROR | kind::RDMA_CM_EVENT_UNREACHABLE => {
                Change::Lost(io::ErrorKind::HostUnreachable, "no RDMA device reaches that address")
            }
            kind::RDMA_CM_EVENT_CONNECT_ERROR
            | kind::RDMA_CM_EVENT_DISCONNECTED
            | kind::RDMA_CM_EVENT_DEVICE_REMOVAL => {
                Change::Lost(io::ErrorKind::ConnectionReset, "the RDMA connection has ended")
            }
            _ => Change::Other,
        };
        // SAFETY: the event is not used after this.
        unsafe { ffi::rdma_ack_cm_event(raw) };
        Some((key, change))
    }
}

impl AsFd for EventChannel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the descriptor is open as long as the channel is.
        unsafe { BorrowedFd::borrow_raw(self.0.as_ref().fd) }
    }
}

impl Drop for EventChannel {
    fn drop(&mut self) {
        // SAFETY: every id holds a reference to the channel, so none is left.
        unsafe { ffi::rdma_destroy_event_channel(self.0.as_ptr()) }
    }
}

/// A listener, or one end of a connection. `raw` is live until this is dropped, which all calls below rely on.
pub struct Id {
    pub(super) raw: *mut rdma_cm_id,
    _channel: Arc<EventChannel>,
}

// SAFETY: librdmacm's objects belong to no thread.
unsafe impl Send for Id {}

impl Id {
    pub fn new(channel: &Arc<EventChannel>, key: u32) -> io::Result<Self> {
        let (mut raw, space) = (ptr::null_mut(), ffi::rdma_port_space::RDMA_PS_TCP);
        // SAFETY: the channel is live, and the id keeps it so.
        check(unsafe { ffi::rdma_create_id(channel.0.as_ptr(), &mut raw, ptr::null_mut(), space) })?;
        let mut id = Self { raw, _channel: channel.clone() };
        id.set_key(key);
        Ok(id)
    }

    pub fn set_key(&mut self, key: u32) {
        // SAFETY: the context is ours, and is never dereferenced.
        unsafe { (*self.raw).context = ptr::without_provenance_mut(key as usize) };
    }

    /// Returns the address with its port chosen.
    pub fn listen(&mut self, mut address: SocketAddr) -> io::Result<SocketAddr> {
        // SAFETY: the address is only read, during the call.
        unsafe {
            check(ffi::rdma_bind_addr(self.raw, SockAddr::from(address).as_ptr().cast_mut().cast()))?;
            check(ffi::rdma_listen(self.raw, 1024))?;
            address.set_port(u16::from_be(ffi::rdma_get_src_port(self.raw)));
        }
        Ok(address)
    }

    pub fn resolve_address(&mut self, address: SocketAddr) -> io::Result<()> {
        let address = SockAddr::from(address);
        let destination = address.as_ptr().cast_mut().cast();
        // SAFETY: the address is only read, during the call.
        check(unsafe { ffi::rdma_resolve_addr(self.raw, ptr::null_mut(), destination, RESOLVE_TIMEOUT_MS) })
    }

    pub fn resolve_route(&mut self) -> io::Result<()> {
        // SAFETY: the id is live.
        check(unsafe { ffi::rdma_resolve_route(self.raw, RESOLVE_TIMEOUT_MS) })
    }

    pub fn connect(&mut self) -> io::Result<()> {
        // SAFETY: the parameters are copied during the call.
        check(unsafe { ffi::rdma_connect(self.raw, &mut parameters()) })
    }

    pub fn accept(&mut self) -> io::Result<()> {
        // SAFETY: the parameters are copied during the call.
        check(unsafe { ffi::rdma_accept(self.raw, &mut parameters()) })
    }

    /// Tells the peer, and fails all posted work.
    pub fn disconnect(&mut self) {
        // SAFETY: the id is live. In a state with nothing to end, the call fails harmlessly.
        unsafe { ffi::rdma_disconnect(self.raw) };
    }

    /// Null until the id is bound to a device. librdmacm keeps each device open for the life of the process.
    pub fn device(&self) -> *mut ffi::ibv_context {
        // SAFETY: the id is live.
        unsafe { (*self.raw).verbs }
    }

    pub fn peer(&self) -> Option<SocketAddr> {
        // SAFETY: the member is a `sockaddr_storage`, which is longer than what is read.
        let bytes = unsafe { (&raw const (*self.raw).route.addr.dst_addr_union).cast::<[u8; 32]>().read() };
        Peer { bytes, len: 32 }.socket_addr()
    }
}

/// They grant no resources for remote reads or atomics.
fn parameters() -> ffi::rdma_conn_param {
    ffi::rdma_conn_param {
        private_data: GREETING.as_ptr().cast(),
        private_data_len: GREETING.len() as u8,
        retry_count: RETRIES,
        rnr_retry_count: RETRIES,
        // SAFETY: all zeros is a valid `rdma_conn_param`.
        ..unsafe { mem::zeroed() }
    }
}

impl Drop for Id {
    /// A request that was not accepted is rejected by this.
    fn drop(&mut self) {
        // SAFETY: this is the only owner, and all its events have been acknowledged.
        unsafe {
            if !(*self.raw).qp.is_null() {
                ffi::rdma_destroy_qp(self.raw);
            }
            ffi::rdma_destroy_id(self.raw);
        }
    }
}
