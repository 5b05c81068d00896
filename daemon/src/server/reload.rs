//! SIGHUP: reading the configuration again, and putting in force what can change while the server runs.
//!
//! All files are read and checked before anything changes, so a bad one leaves the old configuration whole.

use anyhow::{Context, Result, bail};
use nmdb_services::{PeerPassword, Reloaded};

use super::Server;
use crate::config::{self, Action, BucketConfig, Config};

/// The keys that `apply` deals with. A change to any other needs a restart.
const RELOADED: [&str; 6] = ["log-level", "write-timeout", "max-connections", "durability", "password-file", "allow"];

impl Server {
    pub(super) fn reload(&mut self) {
        crate::logging::reopen();
        let reloaded = match self.read_and_apply() {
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
    fn read_and_apply(&mut self) -> Result<Vec<String>> {
        let Action::Serve(config) = config::read(std::env::args_os())? else {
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
        self.connections_max = config.connections_max;
        let mut left = Vec::new();
        for (index, old) in self.listeners.buckets.iter_mut().enumerate() {
            let Some(new) = config.buckets.iter().find(|new| new.name == old.name) else { continue };
            let BucketConfig { name, durability, password, allow, .. } = new.clone();
            executor.core().set_durability(index, durability);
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
            }
        }
        left
    }
}
