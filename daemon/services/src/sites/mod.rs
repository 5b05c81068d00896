//! Replication between sites.
//!
//! Every stored key of a shared bucket has a [stamp](nmdb_backend::stamp), which the view writes along with it. A link
//! carries states of keys, each a stamp and a record, and the follower merges them with its own. Since merging does not
//! depend on order or repeats, links may break, overlap and relay each other. What a link must know is only which slots
//! the follower has as of which place in the source's log.
//!
//! | files | their part |
//! |---|---|
//! | `site`, `primary`, `local`, `notes` | the settings, the turn, and what is kept in the log |
//! | `feed`, `sender`, `backlog`, `copy` | the source's end of a link |
//! | `pull`, `receiver`, `apply` | the follower's end |
//! | `upkeep`, `settling` | stamps for old keys, and the end of tombstones |
//! | `message`, `channel`, `sockets` | the wire |

mod apply;
mod backlog;
mod channel;
mod copy;
mod digests;
mod feed;
mod libraries;
mod local;
mod message;
mod notes;
mod orders;
mod primary;
mod pull;
mod receiver;
mod report;
mod sender;
mod settling;
#[cfg(test)]
mod simulation;
mod site;
mod sockets;
mod upkeep;

use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use nmdb_backend::Sequence;
use nmdb_commands::Client;
use nmdb_core::Ticket;
use nmdb_mirror::sites::SiteOptions;
use nmdb_requests::Executor;
use nmdb_transport::reactor::{Event, StreamId};
use nmdb_transport::{Refusal, RefusalKind};
use serde_json::Value;

use self::channel::LinkId;
use self::digests::Digests;
pub use self::notes::{carry, is_carried, take_carried};
use self::orders::Order;
pub use self::site::ClusterSite;
use self::site::{Authority, Site};
use self::sockets::{Links, Sockets};
use crate::service::{Access, AdminRequest, AdminResponder, Context, Service};

#[derive(Clone)]
pub struct SitesSettings {
    /// From the flags.
    pub options: Option<SiteOptions>,
    /// What this server logs in to other sites with.
    pub password: Vec<u8>,
}

pub struct Sites {
    site: Site,
    links: Links,
    /// The links that other sites have opened in this turn, with their addresses.
    accepted: Vec<(LinkId, String)>,
    digests: Digests,
    /// Orders that are answered once the log lasts up to there, or after the write timeout from then.
    orders: Vec<(Sequence, Instant, AdminResponder)>,
    /// How far the log lasted when the links last had their turn.
    lasting: Sequence,
}

impl Sites {
    pub fn start(settings: SitesSettings, is_managed: bool, cx: &mut Context<'_>) -> Result<Self> {
        let core = cx.executor.core();
        settings
            .options
            .iter()
            .try_for_each(|it| local::chosen_buckets(core, it).map(drop))
            .map_err(|it| anyhow!(it))?;
        let authority =
            if is_managed { Authority::Cluster(ClusterSite::default()) } else { Authority::Flags(settings.options) };
        let mut links = Links::new(settings.password, 4 * core.budget().message_bytes_max);
        let mut site = Site::new(authority);
        site.refresh(core, &mut Sockets { links: &mut links, reactor: cx.reactor });
        site.problem.take().map_or(Ok(()), |problem| Err(anyhow!(problem)))?;
        let (accepted, digests, orders, lasting) = Default::default();
        Ok(Self { site, links, accepted, digests, orders, lasting })
    }
}

fn refusal(message: impl Into<String>) -> Refusal {
    Refusal::new(RefusalKind::Malformed, message.into())
}

impl Service for Sites {
    fn begin_turn(&mut self, cx: &mut Context<'_>, _: &[Event]) {
        self.site.refresh(cx.executor.core(), &mut Sockets { links: &mut self.links, reactor: cx.reactor });
    }

    fn wake(&mut self, _: &mut Context<'_>, ticket: Ticket) {
        self.site.wake(ticket);
    }

    fn handle(&mut self, _: &mut Context<'_>, event: Event) -> bool {
        self.links.handle(event)
    }

    fn admin(&mut self, cx: &mut Context<'_>, request: &AdminRequest<'_>) -> Result<bool, Refusal> {
        let (is_order, core) = (Order::COMMANDS.contains(&request.command), cx.executor.core());
        if !is_order && request.command != "site_digest" {
            return Ok(false);
        }
        request.asker.require_operator()?;
        let local =
            self.site.local.as_ref().ok_or_else(|| refusal("this server is no site; start it with --site NAME"))?;
        if !is_order {
            return self.digests.add(core, local, request.parse()?, request.responder.clone()).map(|()| true);
        } else if self.site.is_managed() {
            return Err(refusal("this server is in a cluster; use `nmdb-cli cluster site`"));
        } else if !core.may_delete() {
            return Err(Refusal::new(RefusalKind::NotPrimary, "this server takes no writes; ask the site's primary"));
        }
        request.parse::<Order>()?.carry_out(core, local).map_err(refusal)?;
        core.sync_soon();
        self.orders.push((core.journaled(), core.now().instant, request.responder.clone()));
        self.site.refresh(core, &mut Sockets { links: &mut self.links, reactor: cx.reactor });
        Ok(true)
    }

    fn answer(&mut self, cx: &mut Context<'_>) {
        cx.core().receive::<ClusterSite>().into_iter().for_each(|(cluster, _)| self.site.hear_cluster(cluster));
    }

    fn serve(&mut self, cx: &mut Context<'_>) {
        if self.site.is_idle() && self.accepted.is_empty() {
            return;
        }
        let (engine, network) = (&mut cx.executor.engine, &mut Sockets { links: &mut self.links, reactor: cx.reactor });
        let now = engine.core.now().instant;
        self.accepted.drain(..).for_each(|(link, address)| self.site.accept(link, address, now, network));
        self.lasting = engine.core.lasting();
        self.site.serve(engine, network).into_iter().for_each(|time| cx.turn.wake_within(time));
        if self.digests.advance(&mut engine.core) {
            cx.turn.wake_within(Duration::ZERO);
        }
    }

    fn end_turn(&mut self, cx: &mut Context<'_>) {
        let core = cx.executor.core();
        // Mirrors' acknowledgements have only just been heard.
        if self.site.primary.is_some() && self.lasting != core.lasting() {
            cx.turn.wake_within(Duration::ZERO);
        }
        self.orders.retain(|(sequence, at, responder)| {
            if core.lasting() >= *sequence {
                responder.answer(Ok(report::describe(core, &self.site)));
            } else if core.now().instant - *at > core.write_timeout() {
                responder.answer(Err(Refusal::new(
                    RefusalKind::Unknown,
                    "the change is not confirmed, and may yet be lost",
                )));
            }
            responder.is_awaited()
        });
    }

    fn speaks(&self, protocol: &[u8]) -> Option<Access> {
        (protocol == message::PROTOCOL.as_bytes()).then_some(Access::Operator)
    }

    fn adopt(&mut self, _: &[u8], stream: StreamId, client: &Client) {
        let address = client.peer.map_or_else(|| "a local socket".into(), |peer| peer.to_string());
        self.accepted.push((self.links.accept(stream), address));
    }

    fn report(&self, executor: &Executor, shown: Range<usize>, report: &mut Value) {
        if shown.start == 0 {
            report["site"] = report::describe(&executor.engine.core, &self.site);
        }
    }

    fn memory_bytes(&self) -> usize {
        self.site.memory_bytes()
    }
}
