//! `nmdb-cli`: one command from the command line, or many from a prompt.
//!
//! A family of commands is a module with a `Command` enum and a `run` function, and a line in each of
//! the two lists below.

mod cluster;
mod data;
mod doctor;
mod mirrors;
mod output;
mod postgres;
mod prefix;
mod prompt;
mod query;
mod session;
mod show;
mod sites;
mod status;
mod top;
mod transfer;

use std::io;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use session::{Session, Settings};

/// Reads, writes and manages an nmdb server. Without a command, it opens a prompt.
#[derive(Parser)]
#[command(name = "nmdb-cli", version, after_help = "Exit status: 0 done, 1 not found or no match, 2 error.")]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten, next_help_heading = "Connection and output")]
    settings: Settings,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Data(data::Command),
    /// Print a key's type and size, and a page of its elements
    Show(show::Arguments),
    /// Search an index, and print the matches
    Query(query::Arguments),
    #[command(flatten)]
    Status(status::Command),
    /// Watch the server's load, its hottest and largest keys, and its slowest requests
    Top(top::Arguments),
    /// Check this host and a configuration, and say how to mend what is wrong
    Doctor(doctor::Arguments),
    #[command(flatten)]
    Postgres(postgres::Command),
    #[command(flatten)]
    Mirrors(mirrors::Command),
    #[command(flatten)]
    Transfer(transfer::Command),
    /// Promote this site, have it forget another, or end it
    Site(sites::Order),
    /// Create, inspect and change a cluster
    #[command(subcommand)]
    Cluster(Box<cluster::Command>),
}

fn run(command: Command, session: &mut Session) -> anyhow::Result<Exit> {
    match command {
        Command::Data(command) => data::run(command, session),
        Command::Show(arguments) => show::run(session, &arguments),
        Command::Query(arguments) => query::run(&arguments, session),
        Command::Status(command) => status::run(command, session),
        Command::Postgres(command) => postgres::run(command, session),
        Command::Top(arguments) => top::run(&arguments, session),
        Command::Doctor(arguments) => doctor::run(&arguments, session),
        Command::Mirrors(command) => mirrors::run(command, session),
        Command::Transfer(command) => transfer::run(command, session),
        Command::Site(order) => sites::run(&order, session),
        Command::Cluster(command) => cluster::run(*command, session),
    }
}

/// The exit status.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Exit {
    Done = 0,
    /// Not found, or no match.
    No = 1,
    Error = 2,
}

/// Prints the error, if there is one.
fn conclude(result: anyhow::Result<Exit>) -> Exit {
    match result {
        Ok(exit) => exit,
        // The reader has all it wants, as in `nmdb-cli keys | head`.
        Err(error) if error.is::<output::Closed>() => Exit::Done,
        Err(error) => {
            let _ = io::Write::write_all(&mut io::stderr(), format!("nmdb-cli: {error:#}\n").as_bytes());
            Exit::Error
        }
    }
}

fn main() -> ExitCode {
    nmdb_manual::write_if_asked::<Arguments>();
    let Arguments { command, settings } = nmdb_manual::usage::parse();
    let mut session = Session::new(settings);
    let result = match command {
        Some(command) => run(command, &mut session),
        None => prompt::run(&mut session),
    };
    ExitCode::from(conclude(result) as u8)
}
