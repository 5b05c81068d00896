//! Commands that need the node. Each is parked, carried out in the node's turn, and woken with its answer.

use std::time::Duration;

use nmdb_backend::{Sequence, Watermarks};
use nmdb_mirror::replication::{Host, Node, Promotion, PromotionError, Role, Rule};
use nmdb_mirror::verify::Question;
use nmdb_transport::{Endpoint, Refusal, RefusalKind};
use serde::Deserialize;
use serde_json::{Value, json};

use super::host::Server;
use super::{digests, status};
use crate::engine::{Halt, Ticket};
use crate::view::View;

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
    /// Answered with how many mirrors have the log so far, once `count` do or the time is up.
    #[serde(skip)]
    AwaitMirrors {
        count: usize,
        patience: Option<Duration>,
    },
}

pub struct Waiting {
    ticket: Option<Ticket>,
    until: Until,
}

enum Until {
    Promoted,
    /// What was decided is on disk. Answered with the position.
    Settled,
    Mirrored {
        count: usize,
        sequence: Sequence,
        deadline: Option<Duration>,
    },
}

type Answer = Result<Value, Refusal>;

impl Order {
    /// Parks the running command the first time, and returns the answer when it runs again.
    pub fn give(self, view: &mut View<'_>) -> Result<Value, Halt> {
        let (ticket, parked) = view.parked();
        match parked.order.replace(None) {
            Some(Some(answer)) => return Ok(answer?),
            Some(None) => {}
            None => view.engine().replication.orders.push((Some(ticket), self)),
        }
        Err(Halt::Park)
    }

    pub(super) fn carry_out(
        self,
        now: Duration,
        node: &mut Node,
        server: &mut Server<'_>,
        ticket: Option<Ticket>,
    ) -> Option<Waiting> {
        let wait = |until| Some(Waiting { ticket, until });
        let is_managed = server.engine.replication.is_managed;
        let answered = match self {
            Self::Promote { .. } if is_managed => refuse("this server is managed; use `nmdb-cli cluster switchover`"),
            Self::Lead { .. } | Self::Rule { .. } if !is_managed => {
                refuse("this server was not started with --managed")
            }
            Self::Promote { force, switchover } => {
                let plain = if force { Promotion::Forced } else { Promotion::Safe };
                node.promote(now, server, if switchover { Promotion::Switchover } else { plain });
                return wait(Until::Promoted);
            }
            Self::Lead { epoch, rule } => match node.lead(server, epoch, rule) {
                Ok(()) => return wait(Until::Promoted),
                Err(error) => refuse(error),
            },
            Self::Follow { primary, force } => match primary.parse::<Endpoint>() {
                Ok(endpoint) if endpoint.to_string() == server.links.address() => {
                    refuse("a server cannot follow itself")
                }
                Ok(endpoint) if endpoint.carrier().is_stream() => {
                    log::info!("now a mirror of {endpoint}");
                    server.learn_address(node, &endpoint);
                    node.follow(server, endpoint.to_string(), force);
                    return wait(Until::Settled);
                }
                Ok(_) => refuse("give the primary's TCP or RDMA address; TIPC multicast is then used by itself"),
                Err(error) => refuse(error),
            },
            Self::Halt { fence } => {
                log::info!("now a mirror of nobody");
                node.halt(server, fence);
                return wait(Until::Settled);
            }
            Self::Forget { .. } if *node.role() != Role::Primary => refuse("tell the primary, which tells its mirrors"),
            Self::Forget { address } if !node.forget(server, &address) => {
                refuse(format!("{address} is not among the peers"))
            }
            Self::Forget { .. } | Self::Position {} => return wait(Until::Settled),
            Self::Rule { rule } => {
                node.set_rule(rule);
                Ok(json!({ "holds": node.rule_holds() }))
            }
            Self::Keyspaces {} => {
                Ok(server.engine.catalog.keyspaces().map(|(bucket, number, _)| json!([bucket, number])).collect())
            }
            Self::DigestBegin { logged: true, .. } if !node.is_primary() => refuse("this server is not the primary"),
            Self::DigestBegin { question, logged } => {
                digests::begin(server.engine, question, logged);
                server.publish(now, node);
                Ok(json!({}))
            }
            Self::DigestAnswer { id } => {
                server.engine.replication.digests.take(id).map_or_else(refuse, |answer| Ok(json!(answer)))
            }
            Self::AwaitMirrors { count, patience } => {
                let deadline = patience.map(|patience| now.saturating_add(patience));
                return wait(Until::Mirrored { count, sequence: server.engine.log.sequence(), deadline });
            }
        };
        answer(server, ticket, answered);
        None
    }
}

impl Waiting {
    /// Answers the order if it can be answered, and returns whether it is over.
    pub fn conclude(
        &self,
        now: Duration,
        node: &Node,
        server: &mut Server<'_>,
        outcome: Option<&Result<(), PromotionError>>,
    ) -> bool {
        let answered = match (&self.until, outcome) {
            _ if self.ticket.is_some_and(|ticket| server.engine.parking.get(ticket).is_none()) => return true,
            (Until::Promoted, Some(Err(error))) => refuse(error),
            (Until::Promoted, Some(Ok(()))) => Ok(
                json!({ "role": "primary", "epoch": node.standing(server).epoch_number(), "sequence": server.engine.log.sequence().0 }),
            ),
            (Until::Settled, _) if server.is_settled() => Ok(status::position(&node.standing(server))),
            (Until::Mirrored { count, sequence, deadline }, _) => {
                let holds = |(_, marks): &(_, Watermarks)| marks.written >= *sequence;
                let holders = node.mirror_marks().filter(holds).count();
                if holders < *count && node.is_primary() && deadline.is_none_or(|deadline| now < deadline) {
                    return false;
                }
                Ok(holders.into())
            }
            _ => return false,
        };
        answer(server, self.ticket, answered);
        true
    }
}

fn refuse(cause: impl ToString) -> Answer {
    Err(Refusal::new(RefusalKind::Malformed, cause.to_string()))
}

fn answer(server: &mut Server<'_>, ticket: Option<Ticket>, answer: Answer) {
    let parking = &mut server.engine.parking;
    match (ticket, answer) {
        (Some(ticket), answer) => {
            parking.get(ticket).into_iter().for_each(|parked| parked.order = Some(Some(answer.clone())));
            parking.wake(ticket);
        }
        (None, Err(refusal)) => log::error!("the role did not change: {refusal}"),
        (None, Ok(_)) => {}
    }
}
