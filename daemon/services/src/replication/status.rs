//! Replication's part of the `status` report. Its field names are a promise to programs that read it.

use nmdb_commands::queries::{LinkReport, LinkState, ReplicationReport};
use nmdb_core::Core;
use nmdb_mirror::replication::{MirrorState, Role, Standing, Status};
use serde_json::{Value, json};

/// Where a server's log ends, and who the server is.
pub fn position(standing: &Standing) -> Value {
    let id = |epoch: Option<&nmdb_backend::Epoch>| epoch.map(|epoch| format!("{:016x}", epoch.id));
    let (role, primary) = match &standing.role {
        Role::Primary => ("primary", None),
        Role::Mirror { of } => ("mirror", of.as_ref()),
    };
    json!({
        "role": role,
        "primary": primary,
        "node": standing.id,
        "address": standing.address,
        "history": id(standing.epochs.first()),
        "epoch": standing.epoch_number(),
        "epoch_id": id(standing.epochs.last()),
        "sequence": standing.sequence,
        "fence": standing.promised.number,
        "intact": standing.intact,
    })
}

/// Adds its fields to a report. Only a managed server has `wants_switchover`.
pub fn report(core: &Core, status: Status, wants_switchover: Option<bool>, report: &mut Value) {
    let in_sync = status.mirrors.iter().filter(|mirror| mirror.state == MirrorState::InSync).count();
    let of_any = json!({
        "managed": wants_switchover.is_some(),
        "acknowledged": core.acknowledged().written.0,
        "rule": status.rule,
        "mirrors_in_sync": in_sync,
        "mirrors": status.mirrors,
        "peers": status.roster.nodes.iter().filter(|peer| **peer != status.standing.address).collect::<Vec<_>>(),
    });
    let of_mirror = (status.standing.role != Role::Primary).then(|| {
        json!({
            "mirror_state": status.state,
            "mirror_problem": status.objection.as_ref().map(ToString::to_string),
            "lag": status.lag,
            "multicast": status.multicast,
            "repairs": status.repairs,
        })
    });
    let of_managed = wants_switchover.map(|wants| json!({ "wants_switchover": wants }));
    for fields in [Some(position(&status.standing)), Some(of_any), of_mirror, of_managed] {
        if let (Some(Value::Object(fields)), Some(report)) = (fields, report.as_object_mut()) {
            report.extend(fields);
        }
    }
    if core.admission().is_passive() {
        report["role"] = "passive".into();
    }
}

/// For the commands of other protocols that tell of replication.
pub fn describe(Status { standing, mirrors, state, lag, roster, .. }: Status) -> ReplicationReport {
    let link = |address, state, sequence, lag| {
        let state = match state {
            MirrorState::Disconnected => LinkState::Down,
            MirrorState::Copying | MirrorState::CatchingUp => LinkState::Syncing,
            MirrorState::InSync => LinkState::InSync,
        };
        LinkReport { address, state, sequence, lag }
    };
    ReplicationReport {
        epoch: standing.epoch_number(),
        sequence: standing.sequence,
        upstream: match standing.role {
            Role::Primary => None,
            Role::Mirror { of } => Some(link(of.unwrap_or_default(), state, standing.sequence, lag)),
        },
        mirrors: mirrors.into_iter().map(|it| link(it.address, it.state, it.sequence, it.lag)).collect(),
        has_peers: !roster.nodes.is_empty(),
    }
}
