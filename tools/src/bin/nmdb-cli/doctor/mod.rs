//! `doctor`: checks this host against a configuration, and names the remedy for each finding.
//!
//! The daemon reads the configuration, with `--describe`, so the two can't disagree on what it means.

mod carriers;
mod etcd;
mod host;
mod server;
mod site;

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::session::Session;
use crate::{Exit, output};

const INSTALLED_CONFIG: &str = "/etc/nmdb/nmdb.toml";

#[derive(clap::Args)]
pub struct Arguments {
    /// The daemon's config file [default: /etc/nmdb/nmdb.toml, if it exists and no flags are given]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Also check these members of etcd, and the clusters in it
    #[arg(long, env = "NMDB_ETCD", value_name = "URL", value_delimiter = ',')]
    etcd: Vec<String>,
    /// Check only the cluster of this name
    #[arg(long, env = "NMDB_CLUSTER", value_name = "NAME")]
    cluster: Option<String>,
    #[command(flatten)]
    access: nmdb_cluster::Access,
    /// The daemon's flags
    #[arg(last = true, value_name = "FLAG")]
    flags: Vec<OsString>,
}

/// What `nmdb --describe` prints.
#[derive(Deserialize)]
struct Config {
    directory: Option<PathBuf>,
    memory_bytes: u64,
    journal_bytes: u64,
    connections_max: u64,
    managed: bool,
    listeners: Vec<Listener>,
}

#[derive(Deserialize)]
struct Listener {
    bucket: String,
    protocol: String,
    endpoint: String,
    optional: bool,
    guarded: bool,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    Ok,
    /// Worth knowing, and perhaps meant.
    Note,
    Problem,
}

#[derive(Serialize)]
struct Finding {
    check: &'static str,
    level: Level,
    text: String,
    remedy: Option<String>,
}

impl Finding {
    fn ok(check: &'static str, text: impl Into<String>) -> Self {
        Self { check, level: Level::Ok, text: text.into(), remedy: None }
    }

    /// Gives it this level and remedy, unless all is well.
    fn unless(self, is_well: bool, level: Level, remedy: impl Into<String>) -> Self {
        if is_well { self } else { Self { level, remedy: Some(remedy.into()), ..self } }
    }

    fn bad(check: &'static str, level: Level, text: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self::ok(check, text).unless(false, level, remedy)
    }
}

/// The inner error is the daemon's complaint about the configuration.
fn read_config(Arguments { config, flags, .. }: &Arguments) -> Result<Result<Config, String>> {
    let sibling = std::env::current_exe().ok().map(|own| own.with_file_name("nmdb")).filter(|path| path.exists());
    let installed = Some(Path::new(INSTALLED_CONFIG)).filter(|path| flags.is_empty() && path.exists());
    let mut daemon = std::process::Command::new(sibling.unwrap_or_else(|| "nmdb".into()));
    daemon.arg("--describe");
    if let Some(path) = config.as_deref().or(installed) {
        daemon.arg("--config").arg(path);
    }
    let output = daemon.args(flags).output().context("cannot run nmdb, which reads the configuration; install it")?;
    if !output.status.success() {
        return Ok(Err(String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).trim().into()));
    }
    serde_json::from_slice(&output.stdout)
        .map(Ok)
        .context("nmdb and nmdb-cli are of different releases; install both from the same one")
}

pub fn run(arguments: &Arguments, session: &Session) -> Result<Exit> {
    let mut findings = Vec::new();
    match read_config(arguments)? {
        Err(complaint) => {
            findings.push(Finding::bad("config", Level::Problem, complaint, "correct it, and check again"))
        }
        Ok(config) => {
            findings.push(Finding::ok("config", "it is valid"));
            findings.extend(carriers::check(&config.listeners));
            findings.extend(host::check(&config));
            if config.managed && arguments.etcd.is_empty() {
                findings.push(Finding::bad("etcd", Level::Note, "it was not checked", "give --etcd URL"));
            }
        }
    }
    findings.extend(etcd::check(&arguments.etcd, arguments.cluster.as_deref(), &arguments.access));
    findings.extend(server::check(session));
    if session.settings.json {
        session.print(&json!({ "findings": findings }))?;
    } else {
        findings.iter().try_for_each(print)?;
    }
    Ok(if findings.iter().any(|finding| finding.level == Level::Problem) { Exit::No } else { Exit::Done })
}

fn print(Finding { check, level, text, remedy }: &Finding) -> Result<()> {
    let level = match level {
        Level::Ok => "ok",
        Level::Note => "note",
        Level::Problem => "PROBLEM",
    };
    let lines = text.lines().map(str::to_owned).chain(remedy.iter().map(|remedy| format!("remedy: {remedy}")));
    let lines: Vec<_> = lines.map(|line| output::printable(line.as_bytes())).collect();
    output::line(format!("{level:8} {check:8} {}", lines.join(&format!("\n{:18}", ""))))
}
