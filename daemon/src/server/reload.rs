//! SIGHUP: reading the configuration again, and putting in force what can change while the server runs.
//!
//! All files are read and checked before anything changes, so a bad one leaves the old configuration whole.

use anyhow::{Context, Result, bail};

use super::Server;
use crate::config::{self, Action, BucketConfig, Config};

/// The keys that `apply` deals with. A change to any other needs a restart.
const RELOADED: [&str; 6] = ["log-level", "write-timeout", "max-connections", "durability", "password-file", "allow"];

impl Server {
    pub(super) fn reload(&mut self) {
        crate::logging::reopen();
        let failure = self.read_and_apply().err().map(|error| format!("{error:#}"));
        let monitor = &mut self.engine.monitor;
        match &failure {
            Some(cause) => log::error!("the reload is refused, and the old configuration stays in force: {cause}"),
            None if monitor.restart_needed.is_empty() => log::info!("reloaded the configuration"),
            None => log::warn!("reloaded, except for what needs a restart: {}", monitor.restart_needed.join(", ")),
        }
        // The whole cause can quote a line of the file, which is not for every reader of the status.
        monitor.reload_failure = failure.and_then(|cause| cause.lines().next().map(str::to_owned));
    }

    fn read_and_apply(&mut self) -> Result<()> {
        let Action::Serve(config) = config::read(std::env::args_os())? else {
            bail!("the command line is no longer valid; does it name a host that is gone?");
        };
        self.reactor.renew_certificates().context("cannot renew a TLS certificate")?;
        let changed = self.settings.differing(&config.settings);
        let fixed = changed.iter().filter(|setting| !RELOADED.contains(&setting.key.as_str()));
        let mut restart_needed: Vec<_> = fixed.map(ToString::to_string).collect();
        restart_needed.extend(self.apply(&config));
        self.engine.monitor.restart_needed = restart_needed;
        Ok(())
    }

    /// Returns the changes that it had to leave.
    fn apply(&mut self, config: &Config) -> Vec<String> {
        log::set_max_level(config.log_level);
        self.engine.write_timeout = config.write_timeout;
        self.connections_max = config.connections_max;
        let mut left = Vec::new();
        for (index, bucket) in self.engine.buckets.iter_mut().enumerate() {
            let old = &mut bucket.config;
            let Some(new) = config.buckets.iter().find(|new| new.name == old.name) else { continue };
            let BucketConfig { name, durability, password, allow, .. } = new.clone();
            old.durability = durability;
            // Whether there is a guard at all decided which datagram listeners were opened, and on multicast.
            if allow.is_some() == old.allow.is_some() {
                old.allow = allow;
            } else {
                left.push(format!("allow of the bucket {name}"));
            }
            // A node's manager logs in with the password that it was started with.
            let is_shared = index == 0 && self.engine.replication.is_managed;
            if password != old.password && (is_shared || password.is_some() != old.password.is_some()) {
                left.push(format!("password-file of the bucket {name}"));
                continue;
            }
            old.password = password;
            if index == 0 {
                self.replication.set_password(&config.replication.password);
            }
        }
        left
    }
}
