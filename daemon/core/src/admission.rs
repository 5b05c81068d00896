//! What may be served at this moment. Services write it as data, and views consult it.

use std::time::Duration;

use nmdb_backend::Slot;
use nmdb_transport::{Refusal, RefusalKind};

use crate::halt::{Elsewhere, Halt, Reach};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Permit {
    Open,
    /// It will soon be open or refused.
    Wait,
    Refused(Refusal),
}

/// What this server's role allows.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RolePermits {
    pub is_primary: bool,
    pub reads: Permit,
    pub writes: Permit,
    /// A client that accepts stale data may read whatever `reads` says.
    pub allows_stale_reads: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SlotState {
    /// No partition has it.
    #[default]
    Unassigned,
    Served,
    /// It is frozen or arriving, or a failover is under way.
    Waiting,
    Elsewhere,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SlotPermit {
    pub state: SlotState,
    /// This server has a copy that may be stale.
    pub is_mirrored: bool,
}

/// Counts the keys of a slot that transactions keep others from, and those that other nodes have copies of.
#[derive(Clone, Copy, Default, PartialEq)]
struct HeldKeys {
    locks: u32,
    loans: u32,
}

struct SlotTable {
    permits: [SlotPermit; Slot::COUNT],
    /// Uses of each slot.
    heat: [u32; Slot::COUNT],
    held: [HeldKeys; Slot::COUNT],
    flushes_wait: bool,
    /// What would wait is refused.
    is_out_of_patience: bool,
    /// Why a slot is unassigned.
    unassigned: String,
}

pub struct Admission {
    role: RolePermits,
    /// Reads are open only until then, on `lease_clock`.
    lease_until: Option<Duration>,
    lease_clock: fn() -> Duration,
    /// Only in a cluster.
    slots: Option<Box<SlotTable>>,
    is_read_only: bool,
    is_passive: bool,
    /// The address of a mirror that cannot read the newest format.
    older_mirror: Option<String>,
    changes: u64,
}

pub fn unavailable() -> Refusal {
    Refusal::new(RefusalKind::Unavailable, "the key's partition does not serve at the moment; try again")
}

impl Permit {
    #[cold]
    fn halt(&self) -> Halt {
        match self {
            Self::Open | Self::Wait => Halt::Stall,
            Self::Refused(refusal) => refusal.clone().into(),
        }
    }
}

impl SlotTable {
    fn wait(&self) -> Halt {
        if self.is_out_of_patience { unavailable().into() } else { Halt::Stall }
    }

    #[inline(never)]
    fn admit(&mut self, key: &[u8], has_keys_here: bool, may_be_stale: bool) -> Result<bool, Halt> {
        let slot = Slot::of(key);
        let SlotPermit { state, is_mirrored } = self.permits[usize::from(slot.0)];
        match state {
            SlotState::Served => {
                let heat = &mut self.heat[usize::from(slot.0)];
                *heat = heat.saturating_add(1);
                Ok(self.held[usize::from(slot.0)] != HeldKeys::default())
            }
            _ if is_mirrored && may_be_stale => Ok(false),
            SlotState::Unassigned => Err(Halt::refuse(RefusalKind::Unavailable, self.unassigned.clone())),
            SlotState::Waiting => Err(self.wait()),
            SlotState::Elsewhere => {
                Err(Halt::Elsewhere(Elsewhere { slot, reach: if has_keys_here { Reach::Several } else { Reach::One } }))
            }
        }
    }
}

impl Admission {
    /// That of a primary on its own.
    pub(crate) fn new(lease_clock: fn() -> Duration) -> Self {
        let role =
            RolePermits { is_primary: true, reads: Permit::Open, writes: Permit::Open, allows_stale_reads: true };
        Self {
            role,
            lease_until: None,
            lease_clock,
            slots: None,
            is_read_only: false,
            is_passive: false,
            older_mirror: None,
            changes: 0,
        }
    }

    pub fn set_role(&mut self, role: RolePermits) {
        let is_refused = |role: &RolePermits| [&role.reads, &role.writes].map(|it| matches!(it, Permit::Refused(_)));
        self.changes += u64::from(is_refused(&role) != is_refused(&self.role));
        self.role = role;
    }

    /// It goes up whenever a command that was let in before may now be refused or redirected.
    #[inline]
    pub fn changes(&self) -> u64 {
        self.changes
    }

    pub fn set_lease(&mut self, until: Option<Duration>) {
        self.lease_until = until;
    }

    pub fn set_read_only(&mut self, is_read_only: bool) {
        self.changes += u64::from(is_read_only);
        self.is_read_only = is_read_only;
    }

    pub fn set_older_mirror(&mut self, address: Option<String>) {
        self.older_mirror = address;
    }

    pub fn older_mirror(&self) -> Option<&str> {
        self.older_mirror.as_deref()
    }

    pub fn set_passive(&mut self, is_passive: bool) {
        self.changes += u64::from(is_passive);
        self.is_passive = is_passive;
    }

    /// From the first call on, keys are served by their slots. `unassigned` is the refusal for those that nobody has.
    pub fn set_slots(
        &mut self,
        permit: impl Fn(Slot) -> SlotPermit,
        flushes_wait: bool,
        is_out_of_patience: bool,
        unassigned: String,
    ) {
        self.changes += 1;
        let table = self.slots.get_or_insert_with(|| {
            let (permits, heat) = ([SlotPermit::default(); Slot::COUNT], [0; Slot::COUNT]);
            Box::new(SlotTable {
                permits,
                heat,
                held: [HeldKeys::default(); Slot::COUNT],
                flushes_wait,
                is_out_of_patience,
                unassigned: String::new(),
            })
        });
        table.permits.iter_mut().zip(0..).for_each(|(old, slot)| *old = permit(Slot(slot)));
        (table.flushes_wait, table.is_out_of_patience, table.unassigned) =
            (flushes_wait, is_out_of_patience, unassigned);
    }

    /// The uses of each slot, for their reader to let decay. It is empty outside a cluster.
    pub fn slot_heat(&mut self) -> &mut [u32] {
        self.slots.as_mut().map_or(&mut [], |table| &mut table.heat)
    }

    #[inline]
    pub fn is_primary(&self) -> bool {
        self.role.is_primary
    }

    #[inline]
    pub fn is_read_only(&self) -> bool {
        self.is_read_only
    }

    /// A passive server executes every request and answers none.
    #[inline]
    pub fn is_passive(&self) -> bool {
        self.is_passive
    }

    #[inline]
    pub fn has_slots(&self) -> bool {
        self.slots.is_some()
    }

    #[inline]
    pub fn role_admits_writes(&self) -> bool {
        matches!(self.role.writes, Permit::Open)
    }

    #[inline]
    pub fn admit_role_write(&self) -> Result<(), Halt> {
        if self.role_admits_writes() { Ok(()) } else { Err(self.role.writes.halt()) }
    }

    /// In a cluster the role is asked only with the key, which may be another partition's.
    #[inline]
    pub fn admit_write(&self) -> Result<(), Halt> {
        if self.is_read_only {
            return Err(Halt::refuse(RefusalKind::ReadOnly, "the server is read-only"));
        }
        if self.has_slots() { Ok(()) } else { self.admit_role_write() }
    }

    /// Call after the data was read, so that a pause of this process cannot outlast the lease unseen.
    #[inline(always)]
    pub fn admits_reads(&self) -> bool {
        matches!(self.role.reads, Permit::Open) && self.lease_until.is_none_or(|until| (self.lease_clock)() < until)
    }

    /// As `admits_reads`, with the reason. After the lease a read waits for whatever acknowledgements have come.
    #[inline]
    pub fn admit_read(&self, stale_ok: bool) -> Result<(), Halt> {
        if self.admits_reads() || stale_ok && self.role.allows_stale_reads {
            Ok(())
        } else {
            Err(self.role.reads.halt())
        }
    }

    /// It counts as a use of the key's slot. `has_keys_here` says that the command has passed this with another key.
    /// Returns whether the key may be locked or lent.
    #[inline(always)]
    pub fn admit_key(&mut self, key: &[u8], has_keys_here: bool, may_be_stale: bool) -> Result<bool, Halt> {
        self.slots.as_mut().map_or(Ok(false), |table| table.admit(key, has_keys_here, may_be_stale))
    }

    /// It counts as no use of the slot.
    pub fn is_served(&self, slot: Slot) -> bool {
        self.slot_state(slot) == SlotState::Served
    }

    pub fn slot_state(&self, slot: Slot) -> SlotState {
        self.slots.as_ref().map_or(SlotState::Served, |table| table.permits[usize::from(slot.0)].state)
    }

    pub fn count_locks(&mut self, slot: Slot, change: i32) {
        self.count_held(slot, change, |held| &mut held.locks);
    }

    pub fn count_loans(&mut self, slot: Slot, change: i32) {
        self.count_held(slot, change, |held| &mut held.loans);
    }

    fn count_held(&mut self, slot: Slot, change: i32, which: impl FnOnce(&mut HeldKeys) -> &mut u32) {
        if let Some(table) = &mut self.slots {
            let count = which(&mut table.held[usize::from(slot.0)]);
            *count = count.saturating_add_signed(change);
        }
    }

    /// Whether a service may delete in the slot: it is served, and no transaction holds a key of it.
    pub fn is_free(&self, slot: Slot) -> bool {
        self.is_served(slot) && self.slots.as_ref().is_none_or(|table| table.held[usize::from(slot.0)].locks == 0)
    }

    /// As `admit_key`, for a command with one key and no need of the reason.
    #[inline(always)]
    pub(crate) fn serves(&mut self, key: &[u8]) -> bool {
        self.slots.as_mut().is_none_or(|table| matches!(table.admit(key, false, false), Ok(false)))
    }

    pub fn admit_flush(&self, is_for_all_partitions: bool) -> Result<(), Halt> {
        match &self.slots {
            Some(_) if is_for_all_partitions => Err(Halt::Elsewhere(Elsewhere { slot: Slot(0), reach: Reach::All })),
            Some(table) if table.flushes_wait => Err(table.wait()),
            _ => self.admit_role_write(),
        }
    }
}
