//! The nmdb daemon.
//!
//! Two threads form the data path. The event loop ([`server`]) owns the sockets and the [`engine`],
//! which holds the caches and decides the one ordered log; [`commands`] run against a [`view`] of
//! it. The [`database`] thread syncs the journal and owns the store.

mod budget;
mod clock;
mod cluster;
mod commands;
mod compression;
mod config;
mod counters;
mod database;
mod engine;
mod logging;
mod monitor;
mod postgres;
mod process;
mod replication;
mod resident;
mod scheduling;
mod server;
mod signals;
mod view;

use std::process::ExitCode;

use anyhow::Result;

use crate::config::{Action, Config};
use crate::engine::Engine;
use crate::process::{PidFile, Startup};
use crate::server::Server;

fn main() -> ExitCode {
    let done = config::read(std::env::args_os()).and_then(|action| match action {
        Action::Serve(config) => serve(&config),
        Action::Salvage(directory) => salvage(&directory),
        Action::Print { text, status } => {
            println!("{}", text.trim_end());
            Ok(status)
        }
    });
    done.unwrap_or_else(|error| {
        logging::fatal(&error);
        ExitCode::FAILURE
    })
}

fn serve(config: &Config) -> Result<ExitCode> {
    logging::start(config.log_file.as_deref(), config.log_level)?;
    let startup = Startup::begin(config.foreground)?;
    let signals = signals::Signals::catch()?;
    let mut server = Server::new(config, Engine::open(config)?, signals)?;
    let _pid_file = config.pid_file.as_deref().map(PidFile::write).transpose()?;
    startup.announce_ready();
    scheduling::wake_promptly();
    server.run()?;
    server.finish()?;
    log::info!("stopped");
    Ok(ExitCode::SUCCESS)
}

fn salvage(directory: &std::path::Path) -> Result<ExitCode> {
    let salvaged = nmdb_backend::journal::salvage(directory)?;
    let Some(originals) = salvaged.originals else {
        println!("the journal is whole, and nothing was changed");
        return Ok(ExitCode::SUCCESS);
    };
    println!("kept {} journal entries", salvaged.entries_kept);
    for lost in salvaged.lost {
        println!("lost the writes with sequences {} to {}", lost.start(), lost.end());
    }
    println!("the damaged journal is now in {}", originals.display());
    Ok(ExitCode::SUCCESS)
}
