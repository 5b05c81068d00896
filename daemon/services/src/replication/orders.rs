//! Orders to the node, which are carried out in its turn, and the waits for what they bring about.

use std::time::Duration;

use nmdb_backend::Sequence;
use nmdb_commands::queries::AwaitSync;
use nmdb_core::{Core, Query, Responder};
use nmdb_mirror::replication::{Host, Node, Promotion, PromotionError, Role, Rule};
use nmdb_mirror::verify::Question;
use nmdb_transport::{Refusal, RefusalKind};
use serde::Deserialize;
use serde_json::{Value, json};

use super::host::NodeHost;
use super::status;
use crate::service::AdminResponder;

/// `docs/mirrors.md` describes those that operators and managers send.
#[derive(Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case", deny_unknown_fields)]
pub enum Order {
    Promote {
        #[serde(default)]
        force: bool,
        #[serde(default)]
        switchover: bool,
    },
    Follow {
        primary: String,
        #[serde(default)]
        force: bool,
    },
    /// A layout's `Follow`. It may replace a log that is of no use, but never drops writes that the primary has lost.
    #[serde(skip)]
    Assign {
        primary: String,
        replace: bool,
    },
    Forget {
        address: String,
    },
    Halt {
        #[serde(default)]
        fence: u64,
    },
    Lead {
        epoch: u64,
        rule: Rule,
    },
    Rule {
        rule: Rule,
    },
    Position {},
    Keyspaces {},
    DigestBegin {
        question: Question,
        logged: bool,
    },
    DigestAnswer {
        id: u64,
    },
}

/// Another service's order is not answered. The log tells if it fails.
impl Query for Order {
    type Answer = ();
}

pub struct OrderWait {
    responder: Option<AdminResponder>,
    until: Until,
}

enum Until {
    /// The name of the primary to follow has been looked up. The order is carried out only then.
    Resolved {
        primary: String,
        force: bool,
        is_assigned: bool,
    },
    Promoted,
    /// What was decided is on disk. Answered with the position.
    Settled,
}

/// A client's wait until `count` mirrors have the log up to `sequence`.
pub struct MirrorWait {
    pub count: usize,
    pub sequence: Sequence,
    pub responder: Responder<usize>,
}

/// The same for the disks, this server's among them.
pub struct SyncWait {
    pub query: AwaitSync,
    pub sequence: Sequence,
    pub responder: Responder<(bool, usize)>,
}

type Answer = Result<Value, Refusal>;

impl Order {
    pub(super) const COMMANDS: [&str; 10] = [
        "promote",
        "follow",
        "forget",
        "halt",
        "lead",
        "rule",
        "position",
        "keyspaces",
        "digest-begin",
        "digest-answer",
    ];

    pub(super) fn carry_out(
        self,
        now: Duration,
        node: &mut Node,
        host: &mut NodeHost<'_>,
        is_managed: bool,
        responder: Option<AdminResponder>,
    ) -> Option<OrderWait> {
        let wait = |until| Some(OrderWait { responder: responder.clone(), until });
        let is_assigned = matches!(self, Self::Assign { .. });
        let answered = match self {
            Self::Promote { .. } if is_managed => refuse("this server is managed; use `nmdb-cli cluster switchover`"),
            Self::Lead { .. } | Self::Rule { .. } if !is_managed => {
                refuse("this server was not started with --managed")
            }
            Self::Promote { force, switchover } => {
                let plain = if force { Promotion::Forced } else { Promotion::Safe };
                node.promote(now, host, if switchover { Promotion::Switchover } else { plain });
                return wait(Until::Promoted);
            }
            Self::Lead { epoch, rule } => match node.lead(host, epoch, rule) {
                Ok(()) => return wait(Until::Promoted),
                Err(error) => refuse(error),
            },
            Self::Follow { primary, force } | Self::Assign { primary, replace: force } => {
                host.links.resolver.forget(&primary);
                let mut wait = OrderWait { responder, until: Until::Resolved { primary, force, is_assigned } };
                return wait.resume(node, host).then_some(wait);
            }
            Self::Halt { fence } => {
                log::info!("now a mirror of nobody");
                node.halt(host, fence);
                return wait(Until::Settled);
            }
            Self::Forget { .. } if *node.role() != Role::Primary => refuse("tell the primary, which tells its mirrors"),
            Self::Forget { address } if !node.forget(host, &address) => {
                refuse(format!("{address} is not among the peers"))
            }
            Self::Forget { .. } | Self::Position {} => return wait(Until::Settled),
            Self::Rule { rule } => {
                node.set_rule(rule);
                Ok(json!({ "holds": node.rule_holds() }))
            }
            Self::Keyspaces {} => {
                Ok(host.core.catalog().keyspaces().map(|(bucket, number, _)| json!([bucket, number])).collect())
            }
            Self::DigestBegin { logged: true, .. } if !node.is_primary() => refuse("this server is not the primary"),
            Self::DigestBegin { question, logged } => {
                host.state.digests.begin(host.core, question, logged);
                host.publish(now, node);
                Ok(json!({}))
            }
            Self::DigestAnswer { id } => host.state.digests.take(id).map_or_else(refuse, |answer| Ok(json!(answer))),
        };
        answer(responder.as_ref(), answered);
        None
    }
}

impl OrderWait {
    /// Carries out a `follow` if its primary's address is known by now. Returns whether the wait goes on.
    pub fn resume(&mut self, node: &mut Node, host: &mut NodeHost<'_>) -> bool {
        let Until::Resolved { primary, force, is_assigned } = &self.until else { return true };
        let refusal = match host.links.resolver.resolve(primary) {
            None => return true,
            Some(Ok(endpoint)) if endpoint.to_string() == host.links.address() => {
                refuse("a server cannot follow itself")
            }
            Some(Ok(endpoint)) if endpoint.carrier().is_stream() => {
                log::info!("now a mirror of {endpoint}");
                host.learn_address(node, &endpoint);
                match is_assigned {
                    true => node.assign(host, endpoint.to_string(), *force),
                    false => node.follow(host, endpoint.to_string(), *force),
                }
                self.until = Until::Settled;
                return true;
            }
            Some(Ok(_)) => refuse("give the primary's TCP, TLS or RDMA address; TIPC multicast is then used by itself"),
            Some(Err(error)) => refuse(error),
        };
        answer(self.responder.as_ref(), refusal);
        false
    }

    /// Refuses a `follow` that has not been carried out yet, and would undo `later`. Returns whether it did.
    pub fn yield_to(&self, later: &Order) -> bool {
        let Until::Resolved { primary, .. } = &self.until else { return false };
        let sets_role = matches!(
            later,
            Order::Promote { .. }
                | Order::Follow { .. }
                | Order::Assign { .. }
                | Order::Halt { .. }
                | Order::Lead { .. }
        );
        if sets_role {
            answer(self.responder.as_ref(), refuse(format!("another role was ordered while {primary} was looked up")));
        }
        sets_role
    }

    /// Answers the order if it can be answered, and returns whether it is over.
    pub fn conclude(&self, node: &Node, host: &NodeHost<'_>, outcome: Option<&Result<(), PromotionError>>) -> bool {
        let answered = match (&self.until, outcome) {
            _ if self.responder.as_ref().is_some_and(|responder| !responder.is_awaited()) => return true,
            (Until::Promoted, Some(Err(error))) => refuse(error),
            (Until::Promoted, Some(Ok(()))) => {
                let (epoch, sequence) = (node.standing(host).epoch_number(), host.core.sequence().0);
                Ok(json!({ "role": "primary", "epoch": epoch, "sequence": sequence }))
            }
            (Until::Settled, _) if host.is_settled() => Ok(status::position(&node.standing(host))),
            _ => return false,
        };
        answer(self.responder.as_ref(), answered);
        true
    }
}

impl MirrorWait {
    /// Returns whether it is over.
    pub fn conclude(&self, node: &Node) -> bool {
        let holders = node.mirror_marks().filter(|(_, marks)| marks.written >= self.sequence).count();
        if holders < self.count && node.is_primary() {
            self.responder.suggest(holders);
        } else {
            self.responder.answer(holders);
        }
        !self.responder.is_awaited()
    }
}

impl SyncWait {
    /// Returns whether it is over.
    pub fn conclude(&self, node: &Node, core: &Core) -> bool {
        let is_synced = core.local_watermarks().synced >= self.sequence;
        let holders = node.mirror_marks().filter(|(_, marks)| marks.synced >= self.sequence).count();
        if self.query.needs_own && !is_synced || holders < self.query.mirrors && node.is_primary() {
            self.responder.suggest((is_synced, holders));
        } else {
            self.responder.answer((is_synced, holders));
        }
        !self.responder.is_awaited()
    }
}

fn refuse(cause: impl ToString) -> Answer {
    Err(Refusal::new(RefusalKind::Malformed, cause.to_string()))
}

fn answer(responder: Option<&AdminResponder>, answer: Answer) {
    match (responder, answer) {
        (Some(responder), answer) => responder.answer(answer),
        (None, Err(refusal)) => log::error!("the role did not change: {refusal}"),
        (None, Ok(_)) => {}
    }
}
