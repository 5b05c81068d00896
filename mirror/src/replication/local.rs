//! A node's settings and the state that its parts share.

use std::time::Duration;

use nmdb_backend::{Sequence, Watermarks};

use super::source::Source;
use super::{Host, LogState, NodeId, Role, Saved, Standing};

#[derive(Clone, Debug)]
pub struct Options {
    pub run: u64,
    /// Where peers reach this server.
    pub address: String,
    pub mirror_of: Option<String>,
    pub min_mirrors: usize,
    /// A manager decides every role: this node starts as a mirror of nobody, and neither probes nor votes.
    pub managed: bool,
    pub stores: bool,
    pub multicast: bool,
    pub backlog_bytes: usize,
}

impl Options {
    /// The role to start in. For a primary, the host opens an epoch before it makes the node.
    pub fn first_role(&self, saved: &Saved) -> Role {
        match &saved.role {
            _ if self.managed => Role::Mirror { of: None },
            Some(role) => role.clone(),
            None if saved.mirrored || self.mirror_of.is_some() => Role::Mirror { of: self.mirror_of.clone() },
            None => Role::Primary,
        }
    }
}

/// What the next source may do to the data here, beyond what is proven safe.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Consent {
    Nothing,
    /// A manager's: replace a log that is of no use to the partition.
    ReplaceOtherLog,
    /// An operator's: drop acknowledged writes too.
    DropWrites,
}

/// What the node shares with its follower and its election.
pub struct Local {
    pub options: Options,
    pub saved: Saved,
    pub role: Role,
    pub source: Source,
    /// No cache-only entry up to the log's end has been missed.
    pub cache_is_whole: bool,
    pub consent: Consent,
    /// It has been a primary or in sync with one since it started, so its log does not rest on its disk alone.
    pub has_been_current: bool,
    pub lease_granted_until: Duration,
    pub repairs: u64,
}

impl Local {
    pub fn standing(&self, host: &impl Host) -> Standing {
        self.standing_at(host.log())
    }

    pub fn standing_at(&self, log: LogState<'_>) -> Standing {
        let cache_only = if log.journaled.0 == self.saved.copied_at { self.saved.copied_cache_only } else { 0 };
        Standing {
            format: Some(nmdb_backend::directory::FORMAT_VERSION),
            id: NodeId { disk: self.saved.disk, run: self.options.run },
            address: self.options.address.clone(),
            role: self.role.clone(),
            promised: self.saved.promised.max(log.term),
            intact: !log.epochs.is_empty() && (self.saved.caught_up || !self.saved.mirrored),
            stores: self.options.stores,
            term: log.term,
            epochs: log.epochs.to_vec(),
            sequence: log.marks.cached.0,
            cache_is_whole: self.cache_is_whole,
            journaled: Some(log.journaled.0.saturating_sub(cache_only)),
            restarts: self.saved.restarts.clone(),
        }
    }

    pub fn peers(&self) -> impl Iterator<Item = &String> {
        self.saved.roster.nodes.iter().filter(|address| **address != self.options.address)
    }

    pub fn update(&mut self, host: &mut impl Host, change: impl FnOnce(&mut Saved)) {
        let before = self.saved.clone();
        change(&mut self.saved);
        if self.saved != before {
            host.save(&self.saved);
        }
    }

    /// Notes that the cache was emptied and that the log now ends at `end`.
    pub fn rewind(&mut self, host: &mut impl Host, end: Sequence) {
        self.cache_is_whole = false;
        self.source.restart(host, end);
        let progress = &mut self.source.progress;
        progress.acknowledged = progress.acknowledged.min(Watermarks::all(end));
        progress.sync_through = progress.sync_through.min(end);
    }
}
