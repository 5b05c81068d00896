//! The nmdb daemon: its configuration, its process, and the top layer, which is the [`server`].
//!
//! The layers below are the crates beside this one. `docs/architecture.md` has their map.

mod config;
mod logging;
mod offline;
mod process;
mod scheduling;
mod server;
mod signals;

use std::process::ExitCode;

use anyhow::Result;

use crate::config::{Action, Config};
use crate::process::{PidFile, Startup};
use crate::server::Server;

fn main() -> ExitCode {
    let done = config::read(std::env::args_os()).and_then(|action| match action {
        Action::Serve(config) => serve(&config),
        Action::Salvage(directory) => offline::salvage(&directory),
        Action::CheckData(directory) => offline::check_data(&directory),
        Action::Convert(directory, kind) => offline::convert(&directory, kind),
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
    let mut server = Server::start(config, signals)?;
    let _pid_file = config.pid_file.as_deref().map(PidFile::write).transpose()?;
    startup.announce_ready();
    scheduling::wake_promptly();
    server.run()?;
    server.finish()?;
    log::info!("stopped");
    Ok(ExitCode::SUCCESS)
}
