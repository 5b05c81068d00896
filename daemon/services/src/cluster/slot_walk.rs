//! Walks over the records of some slots: the stored ones first, then the cache-only ones.

use nmdb_backend::page::is_local;
use nmdb_backend::{Slot, StoredKey};
use nmdb_core::{Core, Pace, Part, Step, Values, Visit, Walk};
use nmdb_mirror::cluster::Slots;

const PACE: Pace = Pace { records: 256, bytes: 128 << 10 };

pub struct SlotWalk {
    walk: Walk,
    slots: Slots,
}

impl SlotWalk {
    /// One with values leaves out the keys that are written while their page is on its way.
    pub fn new(core: &Core, slots: Slots, values: Values) -> Self {
        let (mut parts, ranges) = (Vec::new(), slots.ranges());
        for (.., keyspace) in core.catalog().keyspaces().filter(|(_, number, _)| core.has_store() && !is_local(*number))
        {
            let start = |slot| StoredKey::in_slot(keyspace, Slot(slot), &[]);
            parts.extend(
                ranges.iter().map(|&[first, last]| Part::Stored { from: start(first), until: start(last + 1) }),
            );
        }
        let walk = Walk::new(parts.into_iter().chain(cache_parts(core)), PACE, values);
        Self { walk: if values == Values::Unwanted { walk } else { walk.only_current() }, slots }
    }

    pub fn of_cache(core: &Core, slots: Slots) -> Self {
        Self { walk: Walk::new(cache_parts(core), PACE, Values::Unwanted), slots }
    }

    pub fn is_waiting(&self) -> bool {
        self.walk.is_waiting()
    }

    pub fn advance(&mut self, core: &mut Core, mut visit: impl FnMut(Visit<'_>)) -> Result<Step, String> {
        self.walk.advance(core, |found| {
            if found.is_stored || self.slots.contains(Slot::of(found.key)) {
                visit(found);
            }
        })
    }
}

fn cache_parts(core: &Core) -> impl Iterator<Item = Part> {
    (0..core.buckets().len()).map(Part::cache_only)
}
