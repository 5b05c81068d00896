//! `show`: a key's type and size, and a page of its elements.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use anyhow::Result;
use nmdb_client::{Client, Options};
use serde_json::{Value, json};

use crate::session::Session;
use crate::{Exit, output};

#[derive(clap::Args)]
pub struct Arguments {
    key: OsString,
    /// The index of the first element
    #[arg(long, default_value_t = 0)]
    from: u64,
    /// How many elements to print
    #[arg(long, default_value_t = 20, value_parser = clap::value_parser!(u64).range(1..=10_000))]
    count: u64,
    /// The number that a Redis client would SELECT
    #[arg(long, default_value_t = 0)]
    db: u8,
}

fn bytes(part: &Value) -> Vec<u8> {
    part.as_str().map_or_else(|| serde_json::from_value(part.clone()).unwrap_or_default(), Vec::from)
}

pub fn run(session: &mut Session, Arguments { key, from, count, db }: &Arguments) -> Result<Exit> {
    let (key, client) = (key.as_bytes(), session.client()?);
    let request = json!({ "command": "show", "key": key, "database": db, "from": from, "count": count });
    let mut shown = match client.primary_of(key).cloned() {
        Some(primary) => Client::with_fallbacks(vec![primary], Options { routes: false, ..client.options().clone() })?
            .admin(&request)?,
        None => client.admin(&request)?,
    };
    let Some(elements) = shown["elements"].as_array() else {
        if session.settings.json {
            session.print(&json!({ "result": "not found" }))?
        } else {
            eprintln!("not found")
        }
        return Ok(Exit::No);
    };
    let rows: Vec<Vec<_>> =
        elements.iter().map(|element| element.as_array().into_iter().flatten().map(bytes).collect()).collect();
    if session.settings.json {
        shown["elements"] =
            rows.iter().map(|row| row.iter().map(|part| output::json_bytes(part)).collect::<Value>()).collect();
        return session.print(&shown).map(|()| Exit::Done);
    }
    let length = shown["length"].as_u64().map_or(String::new(), |length| format!("length {length}, "));
    output::line(format!("{}, {length}{} bytes", shown["type"].as_str().unwrap_or_default(), shown["bytes"]))?;
    for row in rows {
        output::line(row.iter().map(|part| output::printable(part).to_string()).collect::<Vec<_>>().join("\t"))?;
    }
    shown["next"].as_u64().inspect(|next| eprintln!("more with --from {next}"));
    Ok(Exit::Done)
}
