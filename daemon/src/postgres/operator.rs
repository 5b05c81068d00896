//! What operators see of a table: its part of the status, and its parked conflicts.

use nmdb_backend::postgres::{Job, Request};
use nmdb_transport::RefusalKind;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Stage, Table};
use crate::commands::Client;
use crate::engine::Halt;
use crate::view::View;

pub fn report(table: &Table) -> Value {
    json!({
        "table": table.settings.table,
        "write": format!("{:?}", table.settings.write).to_lowercase(),
        "connected": table.shape.is_some() && table.outage.is_none(),
        "has_trigger": table.shape.as_ref().map(|shape| shape.has_trigger),
        "pending_writes": table.backlog.groups(),
        "pending_bytes": table.backlog.bytes,
        "failure": table.outage.as_ref().or(table.backlog.failure.as_ref()).map(ToString::to_string),
    })
}

/// The admin command `conflicts`.
#[derive(Deserialize)]
pub struct Conflicts {
    bucket: String,
    #[serde(flatten)]
    request: Request,
}

impl Conflicts {
    pub fn run(self, view: &mut View<'_>, client: &Client) -> Result<Value, Halt> {
        match std::mem::replace(&mut view.parked().1.errand.stage, Stage::Asking) {
            Stage::Answered(answer) => return Ok(answer?),
            Stage::Asking => return Err(Halt::Park),
            _ => {}
        }
        let Self { bucket: name, request } = self;
        let buckets = &view.engine().buckets;
        let found = buckets.iter().position(|bucket| bucket.config.name == name && bucket.table.is_some());
        let missing = || Halt::refuse(RefusalKind::Malformed, format!("there is no bucket {name:?} with a table"));
        let bucket = found.ok_or_else(missing)?;
        if bucket != client.bucket {
            client.require_operator()?;
        }
        if matches!(request, Request::Resolve { .. }) {
            view.admit_write().inspect_err(|_| view.parked().1.errand.stage = Stage::Running)?;
        }
        let ticket = view.parked().0;
        view.engine().take_off(bucket, ticket, Vec::new(), |id| Job::Conflicts { id, bucket: name, request })?;
        Err(Halt::Park)
    }
}
