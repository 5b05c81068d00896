//! Operators' commands, which come and are answered as JSON objects.

use nmdb_transport::{RefusalKind, Reply};
use serde::Deserialize;

use super::{Client, Sink, status};
use crate::cluster;
use crate::engine::Halt;
use crate::replication::Order;
use crate::view::View;

#[derive(Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case")]
enum Command {
    Top,
    Status,
    Conflicts(crate::postgres::Conflicts),
    Slots,
    Manage(cluster::Manage),
    Survey {
        #[serde(default)]
        start: bool,
    },
    /// Any other is for the replication node.
    #[serde(other)]
    Order,
}

pub fn run(view: &mut View<'_>, client: &Client, json: &[u8], out: &mut impl Sink) -> Result<(), Halt> {
    let unknown = |error| Halt::refuse(RefusalKind::UnknownCommand, format!("not an admin command: {error}"));
    let answer = match serde_json::from_slice(json).map_err(unknown)? {
        Command::Top => crate::monitor::top(view.engine(), client),
        Command::Order => {
            let order: Order = serde_json::from_slice(json).map_err(unknown)?;
            client.require_operator()?;
            order.give(view)?
        }
        Command::Conflicts(conflicts) => conflicts.run(view, client)?,
        Command::Slots => cluster::slots(view.engine(), client.bucket)?,
        Command::Manage(manage) => client.require_operator().and_then(|()| manage.run(view.engine()))?,
        Command::Survey { start } => client.require_operator().and_then(|()| cluster::survey(view.engine(), start))?,
        Command::Status => status::report(view, client)?,
    };
    out.send(Reply::Bytes(answer.to_string().as_bytes()));
    Ok(())
}
