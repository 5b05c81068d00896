//! Operators' commands, which come and are answered as JSON objects.

use nmdb_transport::{RefusalKind, Reply};
use serde::Deserialize;

use super::{Client, Sink, status};
use crate::engine::Halt;
use crate::view::View;

#[derive(Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case")]
enum Command {
    Status,
}

pub fn run(view: &mut View<'_>, client: &Client, json: &[u8], out: &mut impl Sink) -> Result<(), Halt> {
    let command = serde_json::from_slice(json)
        .map_err(|error| Halt::refuse(RefusalKind::UnknownCommand, format!("not an admin command: {error}")))?;
    let answer = match command {
        Command::Status => status::report(view, client)?,
    };
    out.send(Reply::Bytes(answer.to_string().as_bytes()));
    Ok(())
}
