//! What the engine and its commands know of replication between the node's turns.

use std::time::{Duration, Instant};

use anyhow::Result;
use nmdb_backend::Catalog;
use nmdb_backend::database::Database;
use nmdb_mirror::replication::{Admission, LinkId, Node, Options, Read, Refused, Role, Saved};
use nmdb_transport::RefusalKind;

use super::digests::Digests;
use super::{Order, saved};
use crate::clock::since_boot;
use crate::config::Config;
use crate::engine::{Halt, Ticket};

/// A full copy's entries that may wait for the database thread. Beyond it the source's window fills.
const STAGED_BYTES_MAX: usize = 2 << 20;

pub struct State {
    /// Taken out while it runs, since it then borrows the engine.
    pub(super) node: Option<Box<Node>>,
    /// What the node is made from, once the listeners are open.
    beginnings: Option<(Options, Saved)>,
    pub is_managed: bool,
    /// SIGUSR2 has reached a managed server. Its next change of role clears this.
    pub(super) wants_switchover: bool,
    is_primary: bool,
    reads_admitted: Admission,
    writes_admitted: Admission,
    lease_until: Option<Duration>,
    /// Replies held since then or before may depend on entries that are gone.
    pub cut_at: Option<Instant>,
    pub(super) orders: Vec<(Option<Ticket>, Order)>,
    pub(super) reads: Vec<(LinkId, Read)>,
    pub(super) digests: Digests,
    /// Saves, cuts and installs that the database thread has yet to finish.
    pub(super) unsettled: usize,
    /// The latest state to save, and whether a save has failed since it was last written.
    pub(super) saved: Saved,
    pub(super) must_save: bool,
    pub(super) save_at: Instant,
    pub(super) staged_bytes: usize,
    /// With the null store, all there is of a full copy.
    pub(super) staged_catalog: Catalog,
    /// Why the data from the current source cannot be taken in.
    pub(super) failure: Option<String>,
}

impl State {
    pub fn open(config: &Config, database: Option<&Database>) -> Result<Self> {
        let found = database.map(|database| saved::load(&database.directory)).transpose()?.flatten();
        let must_save = found.is_none() && database.is_some();
        let saved = found.unwrap_or_else(|| Saved { disk: saved::random_id(), ..Saved::default() });
        let options = Options {
            run: saved::random_id(),
            address: String::new(),
            mirror_of: config.replication.mirror_of.as_ref().map(ToString::to_string),
            min_mirrors: config.replication.min_mirrors,
            managed: config.replication.is_managed,
            stores: database.is_some(),
            multicast: false,
            backlog_bytes: (config.budget.total / 32).clamp(1 << 20, 64 << 20),
        };
        Ok(Self {
            node: None,
            is_managed: options.managed,
            wants_switchover: false,
            is_primary: options.first_role(&saved) == Role::Primary,
            beginnings: Some((options, saved.clone())),
            reads_admitted: Admission::Open,
            writes_admitted: Admission::Open,
            lease_until: None,
            cut_at: None,
            orders: Vec::new(),
            reads: Vec::new(),
            digests: Digests::default(),
            unsettled: 0,
            saved,
            must_save,
            save_at: Instant::now(),
            staged_bytes: 0,
            staged_catalog: Catalog::default(),
            failure: None,
        })
    }

    pub(super) fn take_beginnings(&mut self) -> (Options, Saved) {
        self.beginnings.take().expect("the node is made once")
    }

    /// Gives an order that nobody waits for.
    pub fn order(&mut self, order: Order) {
        self.orders.push((None, order));
    }

    pub fn take_switchover_wish(&mut self) -> bool {
        std::mem::take(&mut self.wants_switchover)
    }

    pub fn node(&self) -> &Node {
        self.node.as_ref().expect("no command runs during the node's turn")
    }

    #[inline]
    pub fn is_primary(&self) -> bool {
        self.is_primary
    }

    /// Whether the node has nothing to do unless a peer calls.
    pub(super) fn is_alone(&self) -> bool {
        let is_quiet = self.orders.is_empty() && self.reads.is_empty() && !self.must_save;
        is_quiet && self.writes_admitted == Admission::Open && !self.is_managed && !self.node().wants_entries()
    }

    /// Ends the node's turn. Returns whether it admits anything else than before.
    pub(super) fn put_back(&mut self, now: Duration, node: Box<Node>) -> bool {
        let (reads, writes) = (node.admits_reads(now), node.admits_writes(now));
        let has_changed = reads != self.reads_admitted || writes != self.writes_admitted;
        self.wants_switchover &= self.is_primary == node.is_primary();
        (self.reads_admitted, self.writes_admitted) = (reads, writes);
        (self.is_primary, self.lease_until) = (node.is_primary(), node.lease_until());
        self.node = Some(node);
        has_changed
    }

    #[inline]
    pub fn admits_writes(&self) -> bool {
        matches!(self.writes_admitted, Admission::Open)
    }

    #[inline]
    pub fn admit_write(&self) -> Result<(), Halt> {
        if self.admits_writes() { Ok(()) } else { Err(halt(&self.writes_admitted)) }
    }

    /// Call after the data was read, so that a pause of this process cannot outlast the lease unseen.
    #[inline(always)]
    pub fn admits_reads(&self) -> bool {
        matches!(self.reads_admitted, Admission::Open) && self.lease_until.is_none_or(|until| since_boot() < until)
    }

    /// As `admits_reads`, with the reason.
    #[inline]
    pub fn admit_read(&self, stale_ok: bool) -> Result<(), Halt> {
        match self.reads_admitted {
            _ if self.admits_reads() => Ok(()),
            // A managed server serves nothing until it has been given a role.
            _ if stale_ok && !(self.is_managed && *self.node().role() == Role::Mirror { of: None }) => Ok(()),
            // The node's next turn decides, with whatever acknowledgements have come by then.
            Admission::Open => Err(Halt::Stall),
            _ => Err(halt(&self.reads_admitted)),
        }
    }

    pub fn memory_bytes(&self) -> usize {
        self.node.as_ref().map_or(0, |node| node.backlog_bytes()) + self.staged_bytes
    }

    pub(super) fn can_stage(&self) -> bool {
        self.staged_bytes < STAGED_BYTES_MAX && self.failure.is_none()
    }

    pub fn note_staged(&mut self, bytes: usize, failure: Option<String>) {
        self.staged_bytes -= bytes;
        self.failure = self.failure.take().or(failure);
    }

    pub fn note_rewritten(&mut self, is_done: bool) {
        self.unsettled -= 1;
        if !is_done {
            self.failure.get_or_insert_with(|| "the log could not be cut or replaced".into());
        }
    }
}

#[cold]
fn halt(admission: &Admission) -> Halt {
    match admission {
        Admission::Open | Admission::Wait => Halt::Stall,
        Admission::Refused(refused @ Refused::TooFewMirrors { .. }) => {
            Halt::refuse(RefusalKind::Busy, refused.to_string())
        }
        Admission::Refused(refused) => Halt::refuse(RefusalKind::NotPrimary, refused.to_string()),
    }
}
