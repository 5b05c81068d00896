//! SIGHUP: reading the configuration again, and putting in force what can change while the server runs.
//!
//! All files are read and checked before anything changes, so a bad one leaves the old configuration whole.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use nmdb_services::{PeerPassword, Reloaded};
use nmdb_transport::Level;

use super::Server;
use crate::config::{self, Action, BucketConfig, Config};

/// The keys that `apply` deals with. A change to any other needs a restart.
const RELOADED: [&str; 6] = ["log-level", "write-timeout", "max-connections", "durability", "password-file", "allow"];

/// The loop waits this long for the reading, so that as a rule a request which follows the signal meets its result.
const READING_TIME: Duration = Duration::from_millis(10);

/// A side thread reads the configuration, since that can take a name server.
pub(super) struct Reading {
    result: Receiver<Result<Action>>,
    /// Another signal has come, and the files may have changed again.
    is_outdated: bool,
}

impl Server {
    pub(super) fn reload(&mut self) {
        crate::logging::reopen();
        match &mut self.reading {
            Some(reading) => reading.is_outdated = true,
            None => self.begin_reading(),
        }
    }

    fn begin_reading(&mut self) {
        let (sender, result) = mpsc::channel();
        let read = move || _ = sender.send(config::read(std::env::args_os()));
        if let Err(error) = std::thread::Builder::new().name("reload".into()).spawn(read) {
            return self.conclude_reload(Err(error).context("cannot start a thread"));
        }
        self.reading = Some(Reading { result, is_outdated: false });
        self.await_reading(READING_TIME);
    }

    pub(super) fn await_reading(&mut self, patience: Duration) {
        let Some(reading) = &self.reading else { return };
        let read = match reading.result.recv_timeout(patience) {
            Ok(read) => read,
            Err(RecvTimeoutError::Timeout) => return,
            Err(RecvTimeoutError::Disconnected) => Err(anyhow!("the thread that reads it has failed")),
        };
        let is_outdated = self.reading.take().is_some_and(|reading| reading.is_outdated);
        self.conclude_reload(read);
        if is_outdated {
            self.begin_reading();
        }
    }

    fn conclude_reload(&mut self, read: Result<Action>) {
        let reloaded = match read.and_then(|action| self.check_and_apply(action)) {
            Ok(restart_needed) if restart_needed.is_empty() => {
                log::info!("reloaded the configuration");
                Reloaded::Done(restart_needed)
            }
            Ok(restart_needed) => {
                log::warn!("reloaded, except for what needs a restart: {}", restart_needed.join(", "));
                Reloaded::Done(restart_needed)
            }
            Err(error) => {
                let cause = format!("{error:#}");
                log::error!("the reload is refused, and the old configuration stays in force: {cause}");
                // The whole cause can quote a line of the file, which is not for every reader of the status.
                Reloaded::Refused(cause.lines().next().unwrap_or_default().into())
            }
        };
        self.parts.executor.core().send(reloaded);
    }

    /// Returns the changed settings that only a restart puts in force.
    fn check_and_apply(&mut self, action: Action) -> Result<Vec<String>> {
        let Action::Serve(config) = action else {
            bail!("the command line is no longer valid; does it name a host that is gone?");
        };
        self.parts.reactor.renew_certificates().context("cannot renew a TLS certificate")?;
        let changed = self.settings.differing(&config.settings);
        let fixed = changed.iter().filter(|setting| !RELOADED.contains(&setting.key.as_str()));
        let mut restart_needed: Vec<_> = fixed.map(ToString::to_string).collect();
        restart_needed.extend(self.apply(&config));
        Ok(restart_needed)
    }

    /// Returns the changes that it had to leave.
    fn apply(&mut self, config: &Config) -> Vec<String> {
        log::set_max_level(config.log_level);
        let executor = &mut self.parts.executor;
        executor.core().set_write_timeout(config.write_timeout);
        self.connections_max = super::startup::limit_connections(config, &mut self.parts.reactor);
        let mut left = Vec::new();
        for (index, old) in self.listeners.buckets.iter_mut().enumerate() {
            let Some(new) = config.buckets.iter().find(|new| new.name == old.name) else { continue };
            let BucketConfig { name, durability, password, allow, .. } = new.clone();
            // Its writes would then delete the stored keys, at all sites.
            if durability == Level::Cache && executor.core().bucket(index).is_shared() {
                left.push(format!("durability of the bucket {name}"));
            } else {
                executor.core().set_durability(index, durability);
            }
            // Whether there is a guard at all decided which datagram listeners were opened, and on multicast.
            if allow.is_some() == old.allow.is_some() {
                old.allow = allow;
            } else {
                left.push(format!("allow of the bucket {name}"));
            }
            // A node's manager logs in with the password that it was started with.
            let is_shared = index == 0 && self.is_managed;
            if password != old.password && (is_shared || password.is_some() != old.password.is_some()) {
                left.push(format!("password-file of the bucket {name}"));
                continue;
            }
            executor.tenants()[index].password.replace(password.clone());
            old.password = password;
            if index == 0 {
                executor.core().send(PeerPassword(config.replication.password.clone()));
                self.http.iter_mut().for_each(|http| http.set_peer_password(&config.replication.password));
            }
        }
        left
    }
}
