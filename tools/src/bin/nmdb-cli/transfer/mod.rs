//! Commands that move whole data sets in and out of a live server.

mod backup;
mod backup_file;
mod copy;
mod cut;
mod export;
mod import;
mod loader;
mod peer;
mod redis_client;
mod restore;
mod source;
mod whole_file;

use std::path::PathBuf;
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};

pub use self::backup::of_cluster as back_up_cluster;
use crate::Exit;
use crate::session::Session;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write a consistent, compressed snapshot of a live primary or mirror to FILE
    Backup { file: PathBuf },
    /// Check a backup, and then write its keys to this server
    Restore {
        file: PathBuf,
        /// Only check the file
        #[arg(long)]
        check: bool,
    },
    /// Copy the keys of a running Redis or memcached, of a Redis dump, or of the original nmdb's database, to this server
    Import(import::Arguments),
    /// Write a consistent snapshot of a bucket to FILE, as a dump that Valkey and Redis load
    Export(export::Arguments),
}

pub fn run(command: Command, session: &mut Session) -> Result<Exit> {
    match command {
        Command::Backup { file } => backup::run(session, &file),
        Command::Restore { file, check } => restore::run(session, &file, check),
        Command::Import(arguments) => import::run(session, &arguments),
        Command::Export(arguments) => export::run(session, &arguments),
    }
}

pub fn now_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}

/// What an import or an export keeps in memory of a collection or a snapshot. The rest is in temporary files.
const SCRATCH_BYTES: usize = 16 << 20;

fn rdb_failure(error: nmdb_rdb::Error) -> anyhow::Error {
    anyhow::anyhow!("{error}")
}

/// Drawn on standard error if that is a terminal, and cleared when it is dropped.
pub fn progress(doing: &'static str, total: Option<u64>, counter: &str) -> ProgressBar {
    let bar = if total.is_some() { "{wide_bar} {percent:>3}%" } else { "{spinner}" };
    let style = ProgressStyle::with_template(&format!("{{msg}} {bar} {counter} {{elapsed}}"));
    let bar = total.map_or_else(ProgressBar::no_length, ProgressBar::new);
    bar.with_style(style.expect("the template is well formed")).with_message(doing)
}

pub const IN_KEYS: &str = "{human_pos} keys";
const IN_BYTES: &str = "{bytes}";
