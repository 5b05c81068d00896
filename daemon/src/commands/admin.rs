//! Operators' commands, which come and are answered as JSON objects.

use nmdb_transport::{RefusalKind, Reply};
use serde::Deserialize;

use super::{Client, Sink, status};
use crate::engine::Halt;
use crate::replication::Order;
use crate::view::View;

#[derive(Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case")]
enum Command {
    Status,
    Conflicts(crate::postgres::Conflicts),
    /// Any other is for the replication node.
    #[serde(other)]
    Order,
}

pub fn run(view: &mut View<'_>, client: &Client, json: &[u8], out: &mut impl Sink) -> Result<(), Halt> {
    let unknown = |error| Halt::refuse(RefusalKind::UnknownCommand, format!("not an admin command: {error}"));
    let answer = match serde_json::from_slice(json).map_err(unknown)? {
        Command::Order => {
            let order: Order = serde_json::from_slice(json).map_err(unknown)?;
            client.require_operator()?;
            order.give(view)?
        }
        Command::Conflicts(conflicts) => conflicts.run(view, client)?,
        Command::Status => status::report(view, client)?,
    };
    out.send(Reply::Bytes(answer.to_string().as_bytes()));
    Ok(())
}
