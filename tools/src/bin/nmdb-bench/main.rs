//! `nmdb-bench`: a load generator for nmdb, Redis and memcached servers, and the suite that compares them.

mod far_link;
mod fixed;
mod keys;
mod load;
mod pipes;
mod process;
mod script;
mod suite;
mod workload;

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use workload::{Target, Workload};

/// Loads a server through the nmdb, Redis or memcached protocol, and checks every reply.
#[derive(Parser)]
#[command(name = "nmdb-bench", version)]
enum Command {
    /// Run one workload against a running server. It writes keys named key:000000000000 and up
    Run {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        workload: Workload,
        /// First write every key once
        #[arg(long)]
        preload: bool,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Start nmdb, Valkey and memcached on loopback and compare them
    Suite(suite::Options),
    /// Answer nmdb requests without looking anything up: the most that a server could do
    FixedServer(fixed::Options),
    /// Relay TCP connections with the delay and the losses of a long link
    FarLink(far_link::Options),
}

fn run(command: Command) -> Result<()> {
    // Each connection takes a descriptor, here and in the servers that the suite starts.
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
    match command {
        Command::Run { target, workload, preload, json } => {
            if preload {
                load::run(&target, &workload.preload())?;
            }
            let report = load::run(&target, &workload)?;
            println!("{}", if json { serde_json::to_string(&report)? } else { report.to_string() });
            Ok(())
        }
        Command::Suite(options) => suite::run(options),
        Command::FixedServer(options) => fixed::serve(&options),
        Command::FarLink(options) => far_link::run(options),
    }
}

fn main() -> ExitCode {
    nmdb_manual::write_if_asked::<Command>();
    let Err(error) = run(nmdb_manual::usage::parse()) else { return ExitCode::SUCCESS };
    eprintln!("nmdb-bench: {error:#}");
    ExitCode::from(2)
}
