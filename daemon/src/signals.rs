//! Signals, delivered to the event loop through a socket pair.

use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGUSR2, SIGXFSZ};
use signal_hook::iterator::backend::SignalDelivery;
use signal_hook::iterator::exfiltrator::SignalOnly;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    Stop,
    Reload,
    ReadOnly,
    SwitchRole,
}

pub struct Signals(SignalDelivery<UnixStream, SignalOnly>);

impl Signals {
    pub fn catch() -> Result<Self> {
        // SIGXFSZ is caught so that a limit on file size gives a write error, and doesn't kill.
        let caught = [SIGTERM, SIGINT, SIGHUP, SIGUSR1, SIGUSR2, SIGXFSZ];
        let delivery =
            UnixStream::pair().and_then(|(read, write)| SignalDelivery::with_pipe(read, write, SignalOnly, caught));
        Ok(Self(delivery.context("cannot catch signals")?))
    }

    /// Readable while signals are pending.
    pub fn fd(&self) -> BorrowedFd<'_> {
        self.0.get_read().as_fd()
    }

    pub fn take(&mut self) -> Vec<Signal> {
        let meaning = |number| match number {
            SIGTERM | SIGINT => Some(Signal::Stop),
            SIGHUP => Some(Signal::Reload),
            SIGUSR1 => Some(Signal::ReadOnly),
            SIGUSR2 => Some(Signal::SwitchRole),
            _ => None,
        };
        self.0.pending().filter_map(meaning).collect()
    }
}
