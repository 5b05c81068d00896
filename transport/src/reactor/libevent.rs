//! A safe face on libevent. Callbacks only note what is ready, so no code of ours runs inside its loop.
#![allow(unsafe_code)]

use std::cell::RefCell;
use std::ffi::{c_int, c_short, c_void};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::ptr::{self, NonNull};
use std::rc::Rc;
use std::time::Duration;

use libevent_sys as ffi;

/// What became ready.
#[derive(Clone, Copy, Debug)]
pub enum Token {
    Readable(u32),
    Writable(u32),
    Listener(usize),
    Watch(usize),
    /// One of the descriptors of the RDMA hub.
    Rdma(usize),
    /// The I/O threads have something to tell.
    Threads,
    Tick,
    Timeout,
}

struct Base {
    raw: NonNull<ffi::event_base>,
    ready: RefCell<Vec<Token>>,
}

impl Drop for Base {
    fn drop(&mut self) {
        // SAFETY: every event holds a reference to the base, so none is left.
        unsafe { ffi::event_base_free(self.raw.as_ptr()) }
    }
}

struct Note {
    base: Rc<Base>,
    token: Token,
}

/// Interest in a descriptor or a timer. Drop it before its descriptor is closed.
pub struct Interest {
    event: NonNull<ffi::event>,
    _note: Rc<Note>,
    enabled: bool,
}

unsafe extern "C" fn note_ready(_fd: c_int, _what: c_short, note: *mut c_void) {
    // SAFETY: the `Interest` keeps its note alive until the event is freed.
    let note = unsafe { &*note.cast::<Note>() };
    note.base.ready.borrow_mut().push(note.token);
}

impl Interest {
    fn new(base: &Rc<Base>, fd: c_int, what: u32, token: Token) -> io::Result<Self> {
        let note = Rc::new(Note { base: base.clone(), token });
        let argument = Rc::as_ptr(&note).cast_mut().cast();
        // SAFETY: the base and the note outlive the event, which `drop` frees.
        let event = unsafe { ffi::event_new(base.raw.as_ptr(), fd, what as c_short, Some(note_ready), argument) };
        Ok(Self { event: NonNull::new(event).ok_or(io::ErrorKind::OutOfMemory)?, _note: note, enabled: false })
    }

    /// Level-triggered while enabled. Costs a system call only when the state changes.
    pub fn enable(&mut self) -> io::Result<()> {
        // SAFETY: the event is live, and a null timeout means none.
        if !self.enabled && unsafe { ffi::event_add(self.event.as_ptr(), ptr::null()) } != 0 {
            return Err(io::Error::last_os_error());
        }
        self.enabled = true;
        Ok(())
    }

    pub fn disable(&mut self) {
        if self.enabled {
            // SAFETY: the event is live.
            unsafe { ffi::event_del(self.event.as_ptr()) };
            self.enabled = false;
        }
    }

    /// Sets a timer to fire once, in place of any earlier setting.
    pub fn fire_after(&mut self, delay: Duration) {
        let time = ffi::timeval { tv_sec: delay.as_secs().min(86_400) as _, tv_usec: delay.subsec_micros() as _ };
        // SAFETY: the event is live, and libevent copies the time.
        unsafe { ffi::event_add(self.event.as_ptr(), &time) };
        self.enabled = true;
    }
}

impl Drop for Interest {
    fn drop(&mut self) {
        // SAFETY: the event is live, and this is its only owner.
        unsafe { ffi::event_free(self.event.as_ptr()) }
    }
}

pub struct EventLoop {
    base: Rc<Base>,
    timeout: Interest,
}

impl EventLoop {
    pub fn new() -> io::Result<Self> {
        // SAFETY: no preconditions.
        let raw = NonNull::new(unsafe { ffi::event_base_new() }).ok_or_else(io::Error::last_os_error)?;
        let base = Rc::new(Base { raw, ready: RefCell::default() });
        Ok(Self { timeout: Interest::new(&base, -1, 0, Token::Timeout)?, base })
    }

    /// Enabled from the start.
    pub fn readable(&self, fd: BorrowedFd<'_>, token: Token) -> io::Result<Interest> {
        let mut interest = Interest::new(&self.base, fd.as_raw_fd(), ffi::EV_READ | ffi::EV_PERSIST, token)?;
        interest.enable()?;
        Ok(interest)
    }

    /// Disabled at the start.
    pub fn writable(&self, fd: BorrowedFd<'_>, token: Token) -> io::Result<Interest> {
        Interest::new(&self.base, fd.as_raw_fd(), ffi::EV_WRITE | ffi::EV_PERSIST, token)
    }

    pub fn timer(&self, token: Token) -> io::Result<Interest> {
        Interest::new(&self.base, -1, 0, token)
    }

    /// Waits once, and replaces the contents of `ready`.
    pub fn wait(&mut self, timeout: Duration, ready: &mut Vec<Token>) {
        let mut flags = ffi::EVLOOP_ONCE;
        if timeout.is_zero() {
            flags |= ffi::EVLOOP_NONBLOCK;
        } else {
            self.timeout.fire_after(timeout);
        }
        // SAFETY: the base is live, and no callback enters the loop again.
        unsafe { ffi::event_base_loop(self.base.raw.as_ptr(), flags as c_int) };
        ready.clear();
        std::mem::swap(ready, &mut self.base.ready.borrow_mut());
    }
}
