//! What a managed server knows of its cluster, and so which keys it may serve at this moment.
//!
//! A key is served only if the newest layout gives its slot to the partition that this server leads, and
//! the slot is not frozen. The read lease and the in-sync set, which fence a deposed primary, are the
//! replication node's.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use nmdb_backend::Slot;
use nmdb_core::{Core, SlotPermit, SlotState};
use nmdb_mirror::cluster::{Doubt, Duty, Layout, Listener, Memory, MoveState, Partition, Slots, Survey, Tenure, Usage};
use nmdb_mirror::replication::NodeId;

use super::copies::HotKeys;
use super::forward::Outbox;
use super::tenure::TenureNote;

/// Requests wait this long for a hand-over or a failover to end, and are refused from then on.
const PATIENCE: Duration = Duration::from_secs(3);
const NOBODY: u16 = u16::MAX;

pub struct ClusterState {
    pub id: NodeId,
    pub layout: Layout,
    /// This server's name in the layout.
    pub address: String,
    /// Why its manager gives it no layout.
    doubt: Option<Doubt>,
    tenure: TenureNote,
    /// For each slot, an index into the layout's partitions.
    owners: Box<[u16]>,
    /// The index of this server's partition, and whether it is to lead that.
    own: u16,
    leads: bool,
    /// It leads, but not yet, or without a lease, or is handing over.
    is_blocked: bool,
    /// For a backup's cut.
    is_paused: bool,
    /// Between the freeze and the end of a move: slots that leave, and slots that arrive.
    frozen: Option<Slots>,
    arriving: Option<Slots>,
    /// The slots that are about to be frozen, and whether transactions have let go of them.
    pub leaving: Option<Slots>,
    pub is_vacated: bool,
    waiting_since: Option<Instant>,
    is_out_of_patience: bool,
    /// The core has not been told of the latest change.
    has_changed: bool,
    /// Whether the replication node has acted on the layout, and whether it has on any.
    pub is_settled: bool,
    pub has_settled: bool,
    pub listeners: Vec<Listener>,
    /// With this, other nodes are reached over TLS where they have it.
    pub peer_ca: Option<PathBuf>,
    pub outbox: Outbox,
    pub hot_keys: HotKeys,
    pub outgoing: Option<(u64, MoveState)>,
    pub load: Usage,
    /// The latest survey. It is taken away to ask for a fresh one.
    pub survey: Option<Result<Survey, String>>,
}

impl ClusterState {
    pub fn new(id: NodeId, listeners: Vec<Listener>, peer_ca: Option<PathBuf>, hot_keys_max: usize) -> Self {
        Self {
            id,
            layout: Layout::default(),
            address: String::new(),
            doubt: None,
            tenure: TenureNote::default(),
            owners: vec![NOBODY; Slot::COUNT].into(),
            own: NOBODY,
            leads: false,
            is_blocked: false,
            is_paused: false,
            frozen: None,
            arriving: None,
            leaving: None,
            is_vacated: false,
            waiting_since: None,
            is_out_of_patience: false,
            has_changed: true,
            is_settled: true,
            has_settled: false,
            listeners,
            peer_ca,
            outbox: Outbox::default(),
            hot_keys: HotKeys::new(hot_keys_max),
            outgoing: None,
            load: Usage::default(),
            survey: None,
        }
    }

    pub fn adopt(&mut self, core: &mut Core, layout: Layout, address: String) {
        self.owners.fill(NOBODY);
        for (partition, index) in layout.partitions.iter().zip(0..NOBODY) {
            partition.slots.iter().for_each(|slot| self.owners[usize::from(slot.0)] = index);
        }
        let own = layout.partitions.iter().zip(0..NOBODY).find(|(partition, _)| partition.has(&address));
        self.own = own.map_or(NOBODY, |(_, index)| index);
        self.leads = matches!(layout.duty(&address, self.id), Duty::Lead(_));
        // Nothing is served until the replication node has had its turn.
        (self.layout, self.address, self.is_blocked, self.has_changed) = (layout, address, true, true);
        self.is_settled = false;
        self.tell(core);
    }

    pub fn doubt(&self) -> Option<Doubt> {
        self.doubt
    }

    pub fn set_doubt(&mut self, doubt: Option<Doubt>) {
        if std::mem::replace(&mut self.doubt, doubt) != doubt {
            doubt.inspect(|doubt| log::warn!("{doubt}"));
            self.has_changed = true;
        }
    }

    pub fn tenure(&mut self, core: &Core) -> Option<&Tenure> {
        self.tenure.read(core)
    }

    pub fn log_tenure(&mut self, core: &mut Core) {
        if let Some(led) = self.layout.partitions.get(usize::from(self.own)).filter(|_| self.leads) {
            self.tenure.update(core, &self.layout, led);
        }
    }

    pub fn memory(&mut self, core: &Core, has_data: bool) -> Memory {
        Memory::new(self.tenure.read(core), &self.layout, has_data)
    }

    fn why_no_layout(&self) -> String {
        let waiting = || "this server is in no cluster yet; is its nmdb-manager running?".into();
        self.doubt.map_or_else(waiting, |doubt| doubt.to_string())
    }

    /// Why keys are refused here, if they are.
    pub fn trouble(&self) -> Option<String> {
        if self.layout.partitions.is_empty() {
            return Some(self.why_no_layout());
        }
        let waiting = "this server's partition waits for a failover or a hand-over; see `nmdb-cli cluster status`";
        self.is_out_of_patience.then(|| waiting.into())
    }

    pub fn owner(&self, slot: Slot) -> Option<&Partition> {
        self.layout.partitions.get(usize::from(self.owners[usize::from(slot.0)]))
    }

    pub fn partition(&self) -> Option<&Partition> {
        self.layout.partitions.get(usize::from(self.own))
    }

    /// The partition that this server is to lead.
    pub fn led(&self) -> Option<&Partition> {
        self.partition().filter(|_| self.leads)
    }

    pub fn tipc_instance(&self) -> Option<u32> {
        self.led().map(|partition| self.layout.tipc_instance_of(partition))
    }

    pub fn frozen(&self) -> Option<&Slots> {
        self.frozen.as_ref()
    }

    /// This and `set_arriving` count for commands from the next `publish`.
    pub fn set_frozen(&mut self, slots: Option<Slots>) {
        (self.frozen, self.has_changed) = (slots, true);
    }

    pub fn set_arriving(&mut self, slots: Option<Slots>) {
        (self.arriving, self.has_changed) = (slots, true);
    }

    pub fn set_paused(&mut self, is_paused: bool) {
        self.has_changed |= std::mem::replace(&mut self.is_paused, is_paused) != is_paused;
    }

    fn is_named_primary(&self) -> bool {
        self.partition().is_some_and(|partition| partition.primary.address == self.address)
    }

    pub fn has_waiters(&self) -> bool {
        self.is_blocked || self.is_paused || self.frozen.is_some() || self.arriving.is_some()
    }

    /// Call it after the replication node's turn.
    pub fn settle(&mut self, now: Instant, is_established: bool) {
        let before = (self.is_blocked, self.is_out_of_patience);
        let is_handing_over = self.partition().is_some_and(|partition| partition.successor.is_some());
        self.is_blocked = self.is_named_primary() && (!is_established || is_handing_over);
        (self.is_settled, self.has_settled) = (true, self.layout.revision != 0);
        self.waiting_since = self.has_waiters().then(|| self.waiting_since.unwrap_or(now));
        self.is_out_of_patience = self.waiting_since.is_some_and(|since| now - since > PATIENCE);
        self.has_changed |= before != (self.is_blocked, self.is_out_of_patience);
    }

    /// Tells the core what may be served. Returns whether that may have changed.
    pub fn publish(&mut self, core: &mut Core) -> bool {
        std::mem::take(&mut self.has_changed).then(|| self.tell(core)).is_some()
    }

    fn tell(&self, core: &mut Core) {
        let is_named_primary = self.is_named_primary();
        let permit = |slot: Slot| {
            let is_among = |slots: &Option<Slots>| slots.as_ref().is_some_and(|slots| slots.contains(slot));
            let owner = self.owners[usize::from(slot.0)];
            let state = match owner {
                NOBODY => return SlotPermit::default(),
                _ if owner == self.own
                    && self.leads
                    && !self.is_blocked
                    && !self.is_paused
                    && !is_among(&self.frozen) =>
                {
                    SlotState::Served
                }
                _ if owner == self.own && is_named_primary || is_among(&self.arriving) => SlotState::Waiting,
                _ => SlotState::Elsewhere,
            };
            SlotPermit { state, is_mirrored: owner == self.own && !self.leads }
        };
        // A flush must not fall between a move's last entry and its hand-over. Any earlier, it aborts the move.
        let flushes_wait = self.leads && self.has_waiters();
        core.admission_mut().set_slots(permit, flushes_wait, self.is_out_of_patience, self.why_no_layout());
    }
}
