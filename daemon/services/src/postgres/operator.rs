//! What operators see of a table: its part of the status, and its parked conflicts.

use nmdb_backend::postgres::{Job, Request};
use nmdb_core::{Core, Halt};
use nmdb_transport::{Refusal, RefusalKind};
use serde::Deserialize;
use serde_json::{Value, json};

use super::refusal;
use super::table::Table;
use super::through::Owner;
use crate::service::AdminRequest;

pub fn report(table: &Table) -> Value {
    json!({
        "table": table.settings.table,
        "write": format!("{:?}", table.settings.write).to_lowercase(),
        "writing": if table.is_read_only() { "nothing".into() } else { format!("{:?}", table.strategy.current).to_lowercase() },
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
    pub bucket: String,
    #[serde(flatten)]
    request: Request,
}

impl Conflicts {
    pub fn begin(self, core: &Core, table: &mut Table, admin: &AdminRequest<'_>) -> Result<(), Refusal> {
        let Self { bucket, request } = self;
        if table.bucket != admin.asker.bucket {
            admin.asker.require_operator()?;
        }
        match core.admission().admit_write() {
            _ if !matches!(request, Request::Resolve { .. }) => {}
            Ok(()) => {}
            Err(Halt::Refuse(refusal)) => return Err(*refusal),
            Err(_) => {
                return Err(Refusal::new(RefusalKind::Busy, "the server takes no writes at the moment; try again"));
            }
        }
        let posted = table.post_job(Owner::Operator(admin.responder.clone()), Vec::new(), |id| Job::Conflicts {
            id,
            bucket,
            request,
        });
        posted.map(drop).map_err(|failure| refusal(&failure))
    }
}
