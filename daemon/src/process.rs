//! The daemon as a process: forking, the pid file, and what it tells systemd.

use std::io::{PipeWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::ForkResult;
use sd_notify::NotifyState;

/// A start that whoever launched the daemon is waiting for.
pub struct Startup {
    parent: Option<PipeWriter>,
}

impl Startup {
    /// Forks unless `foreground`. The parent exits once the child serves, or with 1 if it fails.
    /// No other thread may exist yet.
    pub fn begin(foreground: bool) -> Result<Self> {
        if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
            // Where this fails the soft limit stays, and fewer clients may connect.
            let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
        }
        if foreground {
            return Ok(Self { parent: None });
        }
        let (mut from_child, parent) = std::io::pipe().context("cannot make a pipe")?;
        #[allow(unsafe_code)]
        // SAFETY: the process has one thread, so the child inherits no lock that another one holds.
        if let ForkResult::Parent { .. } = unsafe { nix::unistd::fork() }.context("cannot fork")? {
            drop(parent);
            if from_child.read_exact(&mut [0]).is_ok() {
                std::process::exit(0);
            }
            // The child is on its way out. Let it finish saying why.
            let _ = nix::sys::wait::wait();
            std::process::exit(1);
        }
        nix::unistd::setsid().context("cannot start a session")?;
        Ok(Self { parent: Some(parent) })
    }

    pub fn announce_ready(self) {
        log::info!("nmdb {} is ready", env!("CARGO_PKG_VERSION"));
        notify(NotifyState::Ready);
        if let Some(mut parent) = self.parent {
            // A parent that is gone needs no news.
            let _ = parent.write_all(&[1]);
        }
    }
}

pub fn notify(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(false, &[state]) {
        log::warn!("cannot notify systemd: {error}");
    }
}

/// Tells systemd that the event loop is alive, if it asked to be told.
pub struct Watchdog {
    period: Option<Duration>,
    fed: Instant,
}

impl Watchdog {
    pub fn new() -> Self {
        let mut timeout_us = 0;
        let is_wanted = sd_notify::watchdog_enabled(false, &mut timeout_us);
        Self { period: is_wanted.then(|| Duration::from_micros(timeout_us) / 4), fed: Instant::now() }
    }

    pub fn feed(&mut self, now: Instant) {
        if self.period.is_some_and(|period| now - self.fed >= period) {
            self.fed = now;
            notify(NotifyState::Watchdog);
        }
    }
}

/// Removes the file when it is dropped.
pub struct PidFile(PathBuf);

impl PidFile {
    pub fn write(path: &Path) -> Result<Self> {
        let written = std::fs::write(path, format!("{}\n", std::process::id()));
        written.with_context(|| format!("cannot write the pid file {}", path.display()))?;
        Ok(Self(path.to_owned()))
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        if let Err(error) = std::fs::remove_file(&self.0) {
            log::warn!("cannot remove the pid file {}: {error}", self.0.display());
        }
    }
}
