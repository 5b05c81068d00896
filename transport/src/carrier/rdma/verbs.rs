//! A safe face on libibverbs: what all connections on one device share.
//!
//! One registered region is cut into slots, first those for receiving, then those for sending. It allows local access
//! only and its key is never sent, so a peer can reach no memory but the receive that its own message consumes.
//! A receive slot is either posted or being copied from; a send slot is either free or belongs to one posted send.
#![allow(unsafe_code)]

use std::ffi::c_int;
use std::io;
use std::mem;
use std::os::fd::{AsFd, BorrowedFd};
use std::ptr;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use rdma_sys as ffi;

use super::cm::Id;
use crate::carrier::is_transient;

pub const MESSAGE_BYTES: usize = 8 << 10;
/// Work requests that one connection may have posted.
pub const SEND_QUEUE_DEPTH: usize = 31;
/// Sizes of inline sends to ask a device for, until it grants one.
const INLINE_BYTES: [u32; 3] = [256, 64, 0];
const POLL_BATCH: usize = 32;
/// Marks the work request id of a receive; the rest is its slot. A send's id is the caller's.
const RECEIVE: u64 = 1 << 63;

#[derive(Clone, Copy)]
pub struct Sizes {
    pub receive_slots: usize,
    pub send_slots: usize,
    pub connections: usize,
}

impl Sizes {
    pub fn registered_bytes(self) -> usize {
        (self.receive_slots + self.send_slots) * MESSAGE_BYTES
    }
}

pub struct QueuePair {
    pub number: u32,
    pub inline_bytes: usize,
}

/// A slot that holds a copy of bytes to send. Give it back only when its send has completed or its id is dropped.
pub struct SendSlot(usize);

pub struct Outgoing<'a> {
    pub id: u32,
    /// `None` makes it a probe: an empty write, which the peer's device acknowledges without using a receive.
    pub immediate: Option<u32>,
    /// Sent from `slot`, which holds a copy, or inline if there is none.
    pub bytes: &'a [u8],
    pub slot: Option<&'a SendSlot>,
    pub signalled: bool,
}

pub enum Completion<'a> {
    Received { immediate: u32, bytes: &'a [u8] },
    Sent { id: u32 },
    Failed,
}

/// Every pointer is null or live. The ids that use a device must be dropped before it.
pub struct Device {
    context: *mut ffi::ibv_context,
    domain: *mut ffi::ibv_pd,
    notices: *mut ffi::ibv_comp_channel,
    completions: *mut ffi::ibv_cq,
    receives: *mut ffi::ibv_srq,
    region: *mut ffi::ibv_mr,
    /// The device writes to this, so it is only reached through raw pointers.
    memory: *mut [u8],
    free: Vec<SendSlot>,
    pub work_requests: u64,
}

// SAFETY: libibverbs' objects belong to no thread, and the memory has no other owner.
unsafe impl Send for Device {}

fn made<T>(object: *mut T, what: &str) -> io::Result<*mut T> {
    if object.is_null() {
        let cause = io::Error::last_os_error();
        return Err(io::Error::new(cause.kind(), format!("the RDMA device refused {what}: {cause}")));
    }
    Ok(object)
}

/// These calls return the error number.
fn check(result: c_int) -> io::Result<()> {
    if result == 0 { Ok(()) } else { Err(io::Error::from_raw_os_error(result.abs())) }
}

impl Device {
    /// Opens the device that `id` is bound to.
    pub fn open(id: &Id, sizes: Sizes) -> io::Result<Self> {
        let (context, bytes) = (made(id.device(), "the address")?, sizes.registered_bytes());
        let mut device = Self {
            context,
            domain: ptr::null_mut(),
            notices: ptr::null_mut(),
            completions: ptr::null_mut(),
            receives: ptr::null_mut(),
            region: ptr::null_mut(),
            memory: Box::into_raw(vec![0; bytes].into_boxed_slice()),
            free: (sizes.receive_slots..sizes.receive_slots + sizes.send_slots).map(SendSlot).collect(),
            work_requests: 0,
        };
        // Every work request that can be posted has room for its completion, so the queue cannot overflow.
        let entries = (sizes.receive_slots + sizes.connections * SEND_QUEUE_DEPTH) as c_int;
        let attr = ffi::ibv_srq_attr { max_wr: sizes.receive_slots as u32, max_sge: 1, srq_limit: 0 };
        let access = ffi::ibv_access_flags::IBV_ACCESS_LOCAL_WRITE.0 as c_int;
        let pinning = format!("to pin {} KiB; raise `ulimit -l` or LimitMEMLOCK", bytes >> 10);
        // SAFETY: each call gets live objects, and the memory stays allocated until its region is gone.
        unsafe {
            device.domain = made(ffi::ibv_alloc_pd(context), "a protection domain")?;
            device.notices = made(ffi::ibv_create_comp_channel(context), "a completion channel")?;
            let queue = ffi::ibv_create_cq(context, entries, ptr::null_mut(), device.notices, 0);
            device.completions = made(queue, "a completion queue")?;
            let shared = &mut ffi::ibv_srq_init_attr { srq_context: ptr::null_mut(), attr };
            device.receives = made(ffi::ibv_create_srq(device.domain, shared), "a shared receive queue")?;
            device.region = made(ffi::ibv_reg_mr(device.domain, device.memory.cast(), bytes, access), &pinning)?;
            check(ffi::ibv_req_notify_cq(device.completions, 0))?;
        }
        fcntl(&device, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        (0..sizes.receive_slots)
            .collect::<Vec<_>>()
            .chunks(POLL_BATCH)
            .try_for_each(|slots| device.post_receives(slots))?;
        device.work_requests = 0;
        Ok(device)
    }

    pub fn serves(&self, id: &Id) -> bool {
        self.context == id.device()
    }

    pub fn attach(&self, id: &mut Id) -> io::Result<QueuePair> {
        for inline_bytes in INLINE_BYTES {
            // SAFETY: all zeros is a valid `ibv_qp_init_attr`.
            let mut wanted: ffi::ibv_qp_init_attr = unsafe { mem::zeroed() };
            (wanted.send_cq, wanted.recv_cq, wanted.srq) = (self.completions, self.completions, self.receives);
            wanted.qp_type = ffi::ibv_qp_type::IBV_QPT_RC;
            wanted.cap.max_send_wr = SEND_QUEUE_DEPTH as u32;
            wanted.cap.max_send_sge = 1;
            wanted.cap.max_inline_data = inline_bytes;
            // SAFETY: all objects are live, and on success the id has a queue pair.
            unsafe {
                if ffi::rdma_create_qp(id.raw, self.domain, &mut wanted) == 0 {
                    return Ok(QueuePair { number: (*(*id.raw).qp).qp_num, inline_bytes: inline_bytes as usize });
                }
            }
        }
        Err(io::Error::last_os_error())
    }

    fn slot(&self, index: usize) -> *mut u8 {
        assert!((index + 1) * MESSAGE_BYTES <= self.memory.len());
        self.memory.cast::<u8>().wrapping_add(index * MESSAGE_BYTES)
    }

    fn segment(&self, start: *const u8, len: usize) -> ffi::ibv_sge {
        // SAFETY: the region is live.
        let lkey = unsafe { (*self.region).lkey };
        ffi::ibv_sge { addr: start.expose_provenance() as u64, length: len as u32, lkey }
    }

    /// Posts at most `POLL_BATCH` receives with one call.
    fn post_receives(&mut self, slots: &[usize]) -> io::Result<()> {
        // SAFETY: all zeros is valid for both types.
        let mut chain: [(ffi::ibv_recv_wr, ffi::ibv_sge); POLL_BATCH] = unsafe { mem::zeroed() };
        let mut head = ptr::null_mut();
        for ((request, segment), &slot) in chain.iter_mut().zip(slots) {
            *segment = self.segment(self.slot(slot), MESSAGE_BYTES);
            *request = ffi::ibv_recv_wr { wr_id: RECEIVE | slot as u64, next: head, sg_list: segment, num_sge: 1 };
            head = request;
        }
        self.work_requests += slots.len() as u64;
        // SAFETY: the chain is read during the call, and nothing refers to these slots until they complete.
        check(unsafe { ffi::ibv_post_srq_recv(self.receives, head, &mut ptr::null_mut()) })
    }

    /// Copies `bytes` to a free slot, if there is one.
    pub fn stage(&mut self, bytes: &[u8]) -> Option<SendSlot> {
        assert!(bytes.len() <= MESSAGE_BYTES);
        let slot = self.free.pop()?;
        // SAFETY: the slot is large enough, and a free one is used by nobody.
        unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), self.slot(slot.0), bytes.len()) };
        Some(slot)
    }

    pub fn release(&mut self, slot: SendSlot) {
        self.free.push(slot);
    }

    pub fn has_free_slot(&self) -> bool {
        !self.free.is_empty()
    }

    /// Posts at most `SEND_QUEUE_DEPTH` sends with one call, on an id that is attached to this device.
    pub fn post_sends<'a>(&mut self, id: &Id, sends: impl DoubleEndedIterator<Item = Outgoing<'a>>) -> io::Result<()> {
        let mut chain = [const { mem::MaybeUninit::<(ffi::ibv_send_wr, ffi::ibv_sge)>::uninit() }; SEND_QUEUE_DEPTH];
        let mut head = ptr::null_mut();
        for (link, send) in chain.iter_mut().zip(sends.rev()) {
            // SAFETY: all zeros is valid for both types.
            let (request, segment) = link.write(unsafe { mem::zeroed() });
            *segment = self.segment(send.slot.map_or(send.bytes.as_ptr(), |slot| self.slot(slot.0)), send.bytes.len());
            (request.wr_id, request.next, request.sg_list) = (send.id.into(), head, segment);
            request.num_sge = (!send.bytes.is_empty()).into();
            (request.opcode, request.imm_data_invalidated_rkey_union.imm_data) = match send.immediate {
                Some(immediate) => (ffi::ibv_wr_opcode::IBV_WR_SEND_WITH_IMM, immediate.to_be()),
                None => (ffi::ibv_wr_opcode::IBV_WR_RDMA_WRITE, 0),
            };
            if send.slot.is_none() && !send.bytes.is_empty() {
                request.send_flags |= ffi::ibv_send_flags::IBV_SEND_INLINE.0;
            }
            if send.signalled {
                request.send_flags |= ffi::ibv_send_flags::IBV_SEND_SIGNALED.0;
            }
            head = request;
            self.work_requests += 1;
        }
        // SAFETY: the id is live. The chain and inline bytes are read during the call, and slots are registered.
        unsafe { check(ffi::ibv_post_send(made((*id.raw).qp, "a queue pair")?, head, &mut ptr::null_mut())) }
    }

    /// Takes the notice that made the descriptor readable, and asks for the next. `poll` must follow, because what
    /// completed before this call raises no notice. It fails once the device has been removed.
    pub fn rearm(&mut self) -> io::Result<()> {
        let (mut queue, mut context) = (ptr::null_mut(), ptr::null_mut());
        // SAFETY: all objects are live, and each notice is acknowledged, so destroying the queue never blocks.
        unsafe {
            if ffi::ibv_get_cq_event(self.notices, &mut queue, &mut context) == 0 {
                ffi::ibv_ack_cq_events(queue, 1);
            } else if !is_transient(&io::Error::last_os_error()) {
                return Err(io::Error::last_os_error());
            }
            check(ffi::ibv_req_notify_cq(self.completions, 0))
        }
    }

    /// Hands over all completions, each with its queue pair's number, and posts their receives again.
    pub fn poll(&mut self, mut handle: impl FnMut(u32, Completion<'_>, &mut Vec<SendSlot>)) {
        // SAFETY: all zeros is a valid `ibv_wc`.
        let mut batch: [ffi::ibv_wc; POLL_BATCH] = unsafe { mem::zeroed() };
        loop {
            // SAFETY: the queue is live, and the batch has the stated length.
            let count = unsafe { ffi::ibv_poll_cq(self.completions, POLL_BATCH as c_int, batch.as_mut_ptr()) };
            let (mut emptied, mut emptied_count) = ([0; POLL_BATCH], 0);
            for done in &batch[..count.max(0) as usize] {
                let mut completion = Completion::Failed;
                let succeeded = done.status == ffi::ibv_wc_status::IBV_WC_SUCCESS;
                if done.wr_id & RECEIVE != 0 {
                    let slot = (done.wr_id & !RECEIVE) as usize;
                    emptied[emptied_count] = slot;
                    emptied_count += 1;
                    let has_immediate = done.wc_flags & ffi::ibv_wc_flags::IBV_WC_WITH_IMM.0 != 0;
                    if succeeded && has_immediate && done.opcode == ffi::ibv_wc_opcode::IBV_WC_RECV {
                        let len = MESSAGE_BYTES.min(done.byte_len as usize);
                        // SAFETY: the flag says which member is set, and the slot is ours until it is posted again.
                        completion = unsafe {
                            let immediate = u32::from_be(done.imm_data_invalidated_rkey_union.imm_data);
                            Completion::Received { immediate, bytes: std::slice::from_raw_parts(self.slot(slot), len) }
                        };
                    }
                } else if succeeded {
                    completion = Completion::Sent { id: done.wr_id as u32 };
                }
                handle(done.qp_num, completion, &mut self.free);
            }
            if emptied_count > 0
                && let Err(error) = self.post_receives(&emptied[..emptied_count])
            {
                log::error!("the RDMA device refused receive buffers: {error}");
            }
            if count < POLL_BATCH as c_int {
                return;
            }
        }
    }
}

impl AsFd for Device {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the descriptor is open as long as the device is.
        unsafe { BorrowedFd::borrow_raw((*self.notices).fd) }
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        // SAFETY: each object is destroyed once and before those it depends on, and the memory last.
        unsafe {
            self.receives.as_mut().map(|queue| ffi::ibv_destroy_srq(queue));
            self.completions.as_mut().map(|queue| ffi::ibv_destroy_cq(queue));
            self.notices.as_mut().map(|channel| ffi::ibv_destroy_comp_channel(channel));
            self.region.as_mut().map(|region| ffi::ibv_dereg_mr(region));
            self.domain.as_mut().map(|domain| ffi::ibv_dealloc_pd(domain));
            drop(Box::from_raw(self.memory));
        }
    }
}
