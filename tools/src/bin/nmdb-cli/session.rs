//! What all commands share: the global options, and a client that connects when it is first needed.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use nmdb_client::{Client, Options, read_password};
use serde_json::Value;

use crate::output;

#[derive(clap::Args)]
pub struct Settings {
    /// HOST:PORT, tls://, udp://, sctp://, rdma://, unix://PATH or tipc://INSTANCE; a comma-separated list is tried in order
    #[arg(short, long, global = true, env = "NMDB_SERVER", default_value = "127.0.0.1:26010")]
    pub server: String,
    /// Log in with the password in this file
    #[arg(long, global = true, env = "NMDB_PASSWORD_FILE", value_name = "FILE")]
    pub password_file: Option<PathBuf>,
    /// How long to wait for a reply
    #[arg(long, global = true, default_value = "30s", value_parser = parse_duration, value_name = "TIME")]
    pub timeout: Duration,
    /// Let a mirror answer reads, with values that may be out of date
    #[arg(long, global = true)]
    pub stale: bool,
    /// Print JSON
    #[arg(long, global = true)]
    pub json: bool,
}

pub struct Session {
    pub settings: Settings,
    /// Commands come from standard input, so values can't.
    pub at_prompt: bool,
    client: Option<Client>,
}

impl Session {
    pub fn new(settings: Settings) -> Self {
        Self { settings, at_prompt: false, client: None }
    }

    /// The client for `--server`.
    pub fn client(&mut self) -> Result<&mut Client> {
        let client = self.client.take().map_or_else(|| self.connect(&self.settings.server), Ok)?;
        Ok(self.client.insert(client))
    }

    /// A new client with this session's password and timeouts.
    pub fn connect(&self, servers: &str) -> Result<Client> {
        Ok(Client::connect_with(servers, self.options()?)?)
    }

    pub fn options(&self) -> Result<Options> {
        let Settings { password_file, timeout, stale, .. } = &self.settings;
        let defaults = Options::default();
        Ok(Options {
            timeout: *timeout,
            connect_timeout: defaults.connect_timeout.min(*timeout),
            password: password_file.as_deref().map(read_password).transpose()?,
            stale_reads: *stale,
            ..defaults
        })
    }

    /// Prints a result as JSON or as an outline, as `--json` says.
    pub fn print(&self, value: &Value) -> Result<()> {
        output::line(if self.settings.json { value.to_string() } else { output::outline(value) })
    }
}

/// A time such as `250ms` or `1h 30m`. A bare number counts seconds.
pub fn parse_duration(text: &str) -> Result<Duration> {
    let duration = text.parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(text));
    let duration = duration.ok().context("write a time like 500ms, 30s or 2h")?;
    anyhow::ensure!(!duration.is_zero(), "it must be longer than zero");
    Ok(duration)
}
