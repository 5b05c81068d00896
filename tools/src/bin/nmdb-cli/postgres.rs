//! Buckets in front of PostgreSQL: preparing their tables and undoing that, and their parked conflicts.

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, ensure};
use nmdb_backend::postgres::{Settings, setup};
use nmdb_config_file::ConfigFile;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::session::Session;
use crate::{Exit, output};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Prepare the PostgreSQL tables behind buckets
    #[command(subcommand)]
    Postgres(Postgres),
    /// List or resolve the lazy writes that are parked for an operator
    Conflicts {
        /// Only this bucket's [default: all that write lazily]
        #[arg(long, global = true, value_name = "NAME")]
        bucket: Option<String>,
        #[command(subcommand)]
        action: Option<Action>,
    },
}

#[derive(clap::Subcommand)]
pub enum Postgres {
    /// Install the triggers that tell of changes, and the tables for lazy writes
    Setup(Tables),
    /// Remove them again; stop the daemon first, once it has no pending writes
    Teardown(Tables),
}

#[derive(clap::Args)]
pub struct Tables {
    /// The daemon's config file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Print the SQL, and connect to nothing
    #[arg(long)]
    print: bool,
}

#[derive(clap::Subcommand)]
pub enum Action {
    /// Show them, oldest first; this is the default
    List,
    /// Make a parked write after all, or give it up
    Resolve {
        id: i64,
        /// Whose version of the rows is to stay
        #[arg(long, value_parser = ["cache", "database"])]
        keep: String,
    },
}

pub fn run(command: Command, session: &mut Session) -> Result<Exit> {
    match command {
        Command::Postgres(command) => {
            let (Postgres::Setup(tables) | Postgres::Teardown(tables)) = &command;
            alter(tables, matches!(command, Postgres::Setup(_)))
                .with_context(|| format!("with the config file {}", tables.config.display()))
        }
        Command::Conflicts { bucket, action } => {
            let buckets = bucket.map_or_else(|| lazy_buckets(session), |name| Ok(vec![name]))?;
            match action.unwrap_or(Action::List) {
                Action::List => list(session, &buckets),
                Action::Resolve { id, keep } => resolve(session, &buckets, id, &keep),
            }
        }
    }
}

/// As much of the daemon's config as matters here.
#[derive(Deserialize)]
struct Config {
    #[serde(default)]
    bucket: Vec<Bucket>,
}

#[derive(Deserialize)]
struct Bucket {
    name: String,
    postgres: Option<Settings>,
}

fn alter(Tables { config, print }: &Tables, is_setup: bool) -> Result<Exit> {
    let config: Config = ConfigFile::read(config)?.parse()?;
    let tables: Vec<_> = config.bucket.iter().filter_map(|one| Some((&one.name, one.postgres.as_ref()?))).collect();
    ensure!(!tables.is_empty(), "no bucket has a [bucket.postgres] table; add one with `url`, `table` and `key`");
    for (name, settings) in tables {
        let in_bucket = |cause: String| anyhow!("in the bucket {name:?}: {cause}");
        settings.check().map_err(in_bucket)?;
        if *print {
            let script = if is_setup { setup::script(settings) } else { setup::teardown_script(settings) };
            output::line(format!("-- For the database of the bucket {name:?}\n{script}"))?;
            continue;
        }
        let done = if is_setup { setup::install(settings) } else { setup::uninstall(settings) };
        for warning in done.map_err(|failure| in_bucket(failure.to_string()))? {
            eprintln!("warning: {}", output::printable(warning.as_bytes()));
        }
        let state = if is_setup { "ready" } else { "no longer set up" };
        output::line(format!("the table {:?} is {state} for the bucket {name:?}", settings.table))?;
    }
    Ok(Exit::Done)
}

fn lazy_buckets(session: &mut Session) -> Result<Vec<String>> {
    let status = session.client()?.status()?;
    let lazy = status["buckets"].as_array().into_iter().flatten().filter(|one| one["postgres"]["write"] == "lazy");
    let names: Vec<_> = lazy.filter_map(|bucket| bucket["name"].as_str().map(String::from)).collect();
    ensure!(!names.is_empty(), "no bucket here writes lazily to PostgreSQL; name one with --bucket");
    Ok(names)
}

fn list(session: &mut Session, buckets: &[String]) -> Result<Exit> {
    let mut all: Vec<Value> = Vec::new();
    for bucket in buckets {
        let mut after = json!(0);
        loop {
            let request = json!({ "command": "conflicts", "action": "list", "bucket": bucket, "after": after });
            let page = session.client()?.admin(&request)?;
            let Some(conflicts @ [.., last]) = page["conflicts"].as_array().map(Vec::as_slice) else { break };
            after = last["id"].clone();
            all.extend_from_slice(conflicts);
        }
    }
    if all.is_empty() && !session.settings.json {
        output::line("no writes are parked")?;
    } else {
        session.print(&json!({ "conflicts": all }))?;
    }
    Ok(Exit::Done)
}

fn resolve(session: &mut Session, buckets: &[String], id: i64, keep: &str) -> Result<Exit> {
    // Each database counts its own ids.
    ensure!(buckets.len() == 1, "name one of the buckets {} with --bucket", buckets.join(", "));
    let request = json!({ "command": "conflicts", "action": "resolve", "bucket": buckets[0], "id": id, "keep": keep });
    let answer = session.client()?.admin(&request)?;
    session.print(&answer)?;
    Ok(if answer["keys"] == json!([]) { Exit::No } else { Exit::Done })
}
