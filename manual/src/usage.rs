//! Adds a remedy to those of clap's complaints that have none, or a poor one.

use std::error::Error as _;
use std::ffi::{OsStr, OsString};
use std::num::ParseIntError;

use clap::error::{ContextKind, ContextValue, ErrorKind};
use clap::{Command, Error, Parser};

/// Words that people know from other tools, each with the subcommand that does its job.
const FOREIGN_COMMANDS: [(&str, &str); 8] = [
    ("delete", "del"),
    ("failover", "switchover"),
    ("info", "status"),
    ("ping", "status"),
    ("put", "set"),
    ("rm", "del"),
    ("save", "backup"),
    ("scan", "keys"),
];

/// As [`Parser::parse`].
pub fn parse<Arguments: Parser>() -> Arguments {
    try_parse_from(&std::env::args_os().collect::<Vec<OsString>>()).unwrap_or_else(|error| error.exit())
}

/// As [`Parser::try_parse_from`].
pub fn try_parse_from<Arguments: Parser>(words: &[impl AsRef<OsStr>]) -> Result<Arguments, Error> {
    Arguments::try_parse_from(words).map_err(|mut error| {
        if let Some(tip) = tip(&error, &Arguments::command(), words) {
            error.remove(ContextKind::SuggestedSubcommand);
            error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![tip.into()]));
        }
        error
    })
}

fn tip(error: &Error, program: &Command, words: &[impl AsRef<OsStr>]) -> Option<String> {
    let has_flag = |name| program.get_arguments().any(|flag| flag.get_long() == Some(name));
    match error.kind() {
        ErrorKind::InvalidSubcommand => {
            let typed = error.get(ContextKind::InvalidSubcommand)?.to_string();
            let parent = words.iter().fold(program, |parent, word| parent.find_subcommand(word).unwrap_or(parent));
            meant_subcommand(&typed.to_lowercase(), parent).map(|name| format!("did you mean '{name}'?"))
        }
        ErrorKind::ValueValidation if error.source()?.is::<ParseIntError>() => {
            Some("write a whole number in digits alone, such as 1000".into())
        }
        ErrorKind::UnknownArgument => match error.get(ContextKind::InvalidArg)?.to_string().as_str() {
            "-p" | "--port" | "--host" if has_flag("server") => Some("name the server with '-s HOST:PORT'".into()),
            file if file.ends_with(".toml") && has_flag("config") => Some(format!("did you mean '--config {file}'?")),
            _ => None,
        },
        _ => None,
    }
}

fn meant_subcommand<'a>(typed: &str, parent: &'a Command) -> Option<&'a str> {
    let foreign = FOREIGN_COMMANDS.iter().find(|(theirs, _)| *theirs == typed);
    let foreign = foreign.and_then(|(_, ours)| parent.find_subcommand(ours)).map(Command::get_name);
    foreign.or_else(|| nearest(typed, parent.get_subcommands().map(Command::get_name)))
}

/// The name that a slip of the fingers would have turned into `typed`, if there is one.
pub fn nearest<'a>(typed: &str, names: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let distances = names.into_iter().map(|name| (strsim::damerau_levenshtein(typed, name), name));
    distances.min().filter(|(distance, _)| *distance <= typed.len().div_ceil(4)).map(|(_, name)| name)
}
