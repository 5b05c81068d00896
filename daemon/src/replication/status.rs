//! Replication's part of the `status` report. Its field names are a promise to programs that read it.

use nmdb_mirror::replication::{MirrorState, Role, Standing, Status};
use serde_json::{Value, json};

use super::host::log_state;
use crate::engine::Engine;

pub fn current(engine: &Engine) -> Status {
    engine.replication.node().status(log_state(engine))
}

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

/// Adds its fields to a report.
pub fn report(engine: &Engine, report: &mut Value) {
    let status = current(engine);
    let in_sync = status.mirrors.iter().filter(|mirror| mirror.state == MirrorState::InSync).count();
    let of_any = json!({
        "managed": engine.replication.is_managed,
        "acknowledged": engine.acknowledged.written.0,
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
    let of_managed =
        engine.replication.is_managed.then(|| json!({ "wants_switchover": engine.replication.wants_switchover }));
    for fields in [Some(position(&status.standing)), Some(of_any), of_mirror, of_managed] {
        if let (Some(Value::Object(fields)), Some(report)) = (fields, report.as_object_mut()) {
            report.extend(fields);
        }
    }
    if engine.is_passive {
        report["role"] = "passive".into();
    }
}

/// What STATS adds on a server that has mirrors or is one. `docs/protocol-nmdb.md` lists them.
pub fn stats(engine: &Engine) -> Option<[u64; 5]> {
    let Status { standing, mirrors, state, lag, roster, .. } = current(engine);
    let is_mirror = standing.role != Role::Primary;
    let in_sync =
        mirrors.iter().map(|mirror| mirror.state).chain([state]).filter(|state| *state == MirrorState::InSync);
    let lag = mirrors.iter().map(|mirror| mirror.lag).fold(lag, u64::max);
    let values = [is_mirror.into(), standing.epoch_number(), standing.sequence, in_sync.count() as u64, lag];
    (is_mirror || !roster.nodes.is_empty()).then_some(values)
}
