//! Finding the service that an operator's command, or a peer's protocol, is for.

use nmdb_commands::queries::{Admin, MayLink};
use nmdb_transport::{Refusal, RefusalKind};
use serde::Deserialize;

use crate::service::{Access, AdminRequest, AdminResponder, Context, Service, not_a_command};
use crate::status::StatusRequests;

/// These are known on any server, so that one without their service can say why it refuses them.
const OPTIONAL_COMMANDS: [(&[&str], &str); 2] = [
    (&["slots", "manage", "holding", "survey"], "this server was not started with --managed"),
    (&["conflicts"], "there is no bucket with a table"),
];

#[derive(Deserialize)]
struct Named {
    command: String,
    /// For `status`: the store is not to count its keys.
    #[serde(default)]
    estimate: bool,
}

pub fn answer(services: &mut [Box<dyn Service>], statuses: &mut StatusRequests, cx: &mut Context<'_>) {
    for (admin, responder) in cx.core().receive::<Admin>() {
        if let Err(refusal) = dispatch(services, statuses, cx, &admin, &responder) {
            responder.answer(Err(refusal));
        }
    }
    for (link, responder) in cx.core().receive::<MayLink>() {
        responder.answer(admit_link(services, &link));
    }
}

fn dispatch(
    services: &mut [Box<dyn Service>],
    statuses: &mut StatusRequests,
    cx: &mut Context<'_>,
    Admin { asker, json }: &Admin,
    responder: &AdminResponder,
) -> Result<(), Refusal> {
    let Named { command, estimate } = serde_json::from_slice(json).map_err(not_a_command)?;
    if command == "status" {
        statuses.add(cx.core(), *asker, estimate, responder.clone());
        return Ok(());
    }
    let request = AdminRequest { command: &command, asker: *asker, json, responder };
    for service in services {
        if service.admin(cx, &request)? {
            return Ok(());
        }
    }
    let optional = OPTIONAL_COMMANDS.iter().find(|(commands, _)| commands.contains(&command.as_str()));
    let message = optional.map_or_else(|| format!("not an admin command: {command:.64}"), |(_, cause)| (*cause).into());
    Err(Refusal::new(RefusalKind::UnknownCommand, message))
}

fn admit_link(services: &[Box<dyn Service>], MayLink { asker, protocol }: &MayLink) -> Result<(), Refusal> {
    let Some(access) = services.iter().find_map(|service| service.speaks(protocol)) else {
        let message = format!("unknown peer protocol \"{}\"", protocol.escape_ascii());
        return Err(Refusal::new(RefusalKind::UnknownCommand, message));
    };
    if !asker.carrier.is_stream() {
        return Err(Refusal::new(RefusalKind::Malformed, "this needs a stream: use TCP, RDMA or a unix socket"));
    }
    if access == Access::Operator { asker.require_operator() } else { Ok(()) }
}
