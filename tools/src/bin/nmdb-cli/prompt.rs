//! The prompt: the same commands, one a line, from a person or from a pipe.

use std::io::{self, IsTerminal};
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Parser;
use rustyline::error::ReadlineError;

use crate::session::Session;
use crate::{Command, Exit, conclude};

#[derive(Parser)]
#[command(name = "", about = "Words are quoted as in a shell. `quit` or Ctrl-D leaves.", no_binary_name = true)]
struct Line {
    #[command(subcommand)]
    command: Command,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

/// From a pipe, the exit status is the worst of all commands'.
pub fn run(session: &mut Session) -> Result<Exit> {
    session.at_prompt = true;
    if io::stdin().is_terminal() {
        return converse(session);
    }
    let mut worst = Exit::Done;
    for line in io::stdin().lines() {
        let line = line.context("cannot read a command")?;
        if is_farewell(&line) {
            break;
        }
        worst = worst.max(conclude(run_line(&line, session)));
    }
    Ok(worst)
}

fn converse(session: &mut Session) -> Result<Exit> {
    session.client()?;
    let config = rustyline::Config::builder().auto_add_history(true).history_ignore_space(true).build();
    let mut editor = rustyline::DefaultEditor::with_config(config)?;
    // The prompt works without a history file, as under a user who has no home.
    let history = history_path();
    let _ = history.as_ref().map(|path| editor.load_history(path));
    println!("`help` lists the commands.");
    loop {
        match editor.readline(&format!("{}> ", session.settings.server)) {
            Ok(line) if is_farewell(&line) => return Ok(Exit::Done),
            Ok(line) => {
                let _ = history.as_ref().map(|path| editor.append_history(path));
                conclude(run_line(&line, session));
            }
            Err(ReadlineError::Interrupted) => {}
            Err(ReadlineError::Eof) => return Ok(Exit::Done),
            Err(error) => return Err(error.into()),
        }
    }
}

fn is_farewell(line: &str) -> bool {
    matches!(line.trim(), "quit" | "exit")
}

fn history_path() -> Option<PathBuf> {
    let state = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from);
    let directory = state.or_else(|| Some(std::env::home_dir()?.join(".local/state")))?.join("nmdb");
    std::fs::create_dir_all(&directory).ok()?;
    Some(directory.join("history"))
}

fn run_line(line: &str, session: &mut Session) -> Result<Exit> {
    let mut words = shlex::split(line).context("a quote is not closed")?;
    let Some(verb) = words.first_mut() else { return Ok(Exit::Done) };
    verb.make_ascii_lowercase();
    match nmdb_manual::usage::try_parse_from(&words) {
        Ok(Line { command, json }) => {
            let usual = session.settings.json;
            session.settings.json |= json;
            let result = crate::run(command, session);
            session.settings.json = usual;
            result
        }
        Err(complaint) => {
            complaint.print()?;
            Ok(if complaint.use_stderr() { Exit::Error } else { Exit::Done })
        }
    }
}
