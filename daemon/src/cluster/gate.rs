//! Which keys a managed server may serve at this moment.
//!
//! A key is served only if the newest layout gives its slot to the partition that this server leads, and
//! the slot is not frozen. The read lease and the in-sync set, which fence a deposed primary, are the
//! replication node's.

use std::time::{Duration, Instant};

use nmdb_backend::Slot;
use nmdb_mirror::cluster::{Duty, Layout, Listener, MoveState, Partition, Slots, Survey, Usage};
use nmdb_mirror::replication::NodeId;
use nmdb_transport::{Refusal, RefusalKind};

use super::forward::Outbox;
use crate::engine::Halt;

/// Requests wait this long for a hand-over or a failover to end, and are refused from then on.
const PATIENCE: Duration = Duration::from_secs(3);
const NOBODY: u16 = u16::MAX;

/// Why a request does not run here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Elsewhere {
    pub slot: Slot,
    pub reach: Reach,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// All its keys so far are in one other partition.
    One,
    /// It has keys here too.
    Several,
    /// It is a flush of the whole cluster.
    All,
}

pub struct Gate {
    pub layout: Layout,
    /// This server's name in the layout.
    pub address: String,
    /// For each slot, an index into the layout's partitions.
    owners: Box<[u16]>,
    /// The index of this server's partition, and whether it is to lead that.
    own: u16,
    leads: bool,
    /// It leads, but not yet, or without a lease, or is handing over.
    is_blocked: bool,
    /// Between the freeze and the end of a move: slots that leave, and slots that arrive.
    pub(super) frozen: Option<Slots>,
    pub(super) arriving: Option<Slots>,
    waiting_since: Option<Instant>,
    is_out_of_patience: bool,
    /// The replication node has acted on the layout of this revision.
    pub(super) settled_revision: u64,
    pub(super) has_changed: bool,
    /// Uses of each slot, halved now and then.
    pub(super) heat: Box<[u32]>,
    pub(super) listeners: Vec<Listener>,
    pub(super) outbox: Outbox,
    pub(super) outgoing: Option<(u64, MoveState)>,
    pub(super) load: Usage,
    /// The latest survey. It is taken away to ask for a fresh one.
    pub(super) survey: Option<Result<Survey, String>>,
}

impl Gate {
    pub(super) fn new(listeners: Vec<Listener>) -> Self {
        Self {
            layout: Layout::default(),
            address: String::new(),
            owners: vec![NOBODY; Slot::COUNT].into(),
            own: NOBODY,
            leads: false,
            is_blocked: false,
            frozen: None,
            arriving: None,
            waiting_since: None,
            is_out_of_patience: false,
            settled_revision: 0,
            has_changed: false,
            heat: vec![0; Slot::COUNT].into(),
            listeners,
            outbox: Outbox::default(),
            outgoing: None,
            load: Usage::default(),
            survey: None,
        }
    }

    pub(super) fn adopt(&mut self, layout: Layout, address: String, id: NodeId) {
        self.owners.fill(NOBODY);
        for (partition, index) in layout.partitions.iter().zip(0..NOBODY) {
            partition.slots.iter().for_each(|slot| self.owners[usize::from(slot.0)] = index);
        }
        let own = layout.partitions.iter().zip(0..NOBODY).find(|(partition, _)| partition.has(&address));
        self.own = own.map_or(NOBODY, |(_, index)| index);
        self.leads = matches!(layout.duty(&address, id), Duty::Lead(_));
        // Nothing is served until the replication node has had its turn.
        (self.layout, self.address, self.is_blocked, self.has_changed) = (layout, address, true, true);
    }

    pub fn owner(&self, slot: Slot) -> Option<&Partition> {
        self.layout.partitions.get(usize::from(self.owners[usize::from(slot.0)]))
    }

    pub fn partition(&self) -> Option<&Partition> {
        self.layout.partitions.get(usize::from(self.own))
    }

    /// The partition that this server is to lead.
    pub(super) fn led(&self) -> Option<&Partition> {
        self.partition().filter(|_| self.leads)
    }

    pub(super) fn tipc_instance(&self) -> Option<u32> {
        self.led().map(|partition| self.layout.tipc_instance_of(partition))
    }

    /// `has_keys_here` says that the request has passed this with another key.
    #[inline(never)]
    pub fn admit(&mut self, key: &[u8], has_keys_here: bool, may_be_stale: bool) -> Result<(), Halt> {
        let slot = Slot::of(key);
        let is_among = |slots: &Option<Slots>| slots.as_ref().is_some_and(|slots| slots.contains(slot));
        let owner = self.owners[usize::from(slot.0)];
        if owner == self.own && self.leads && !self.is_blocked && !is_among(&self.frozen) {
            let heat = &mut self.heat[usize::from(slot.0)];
            *heat = heat.saturating_add(1);
            Ok(())
        } else if owner == NOBODY {
            Err(Halt::refuse(
                RefusalKind::Unavailable,
                "this server is in no cluster yet; is its nmdb-manager running?",
            ))
        } else if owner == self.own && may_be_stale && !self.leads {
            Ok(())
        } else if owner == self.own && self.partition().is_some_and(|it| it.primary.address == self.address)
            || is_among(&self.arriving)
        {
            Err(self.wait())
        } else {
            Err(Halt::Elsewhere(Elsewhere { slot, reach: if has_keys_here { Reach::Several } else { Reach::One } }))
        }
    }

    /// A flush must not fall between a move's last entry and its hand-over. Any earlier, it aborts the move.
    pub fn admit_flush(&self, is_for_all: bool) -> Result<(), Halt> {
        if is_for_all {
            return Err(Halt::Elsewhere(Elsewhere { slot: Slot(0), reach: Reach::All }));
        }
        if self.leads && self.has_waiters() { Err(self.wait()) } else { Ok(()) }
    }

    fn has_waiters(&self) -> bool {
        self.is_blocked || self.frozen.is_some() || self.arriving.is_some()
    }

    fn wait(&self) -> Halt {
        if self.is_out_of_patience { unavailable().into() } else { Halt::Stall }
    }

    /// Returns whether anything has changed that a waiting request could care about.
    pub(super) fn end_turn(&mut self, now: Instant, is_established: bool) -> bool {
        let is_primary = |partition: &&Partition| partition.primary.address == self.address;
        let is_blocked =
            self.partition().filter(is_primary).is_some_and(|it| !is_established || it.successor.is_some());
        let has_changed = std::mem::take(&mut self.has_changed) || is_blocked != self.is_blocked;
        (self.is_blocked, self.settled_revision) = (is_blocked, self.layout.revision);
        self.waiting_since = self.has_waiters().then(|| self.waiting_since.unwrap_or(now));
        self.is_out_of_patience = self.waiting_since.is_some_and(|since| now - since > PATIENCE);
        has_changed
    }
}

pub(super) fn unavailable() -> Refusal {
    Refusal::new(RefusalKind::Unavailable, "the key's partition does not serve at the moment; try again")
}
