//! A hash table of 4-way sets, each in LRU order, from a key's hash to a 40-bit handle.
//!
//! A way is a 24-bit tag and a handle. The hash picks a shard, and the tag alone picks two
//! candidate sets in it. So a way can move to its other set, and a shard can be resized, without a
//! look at any key; and as a way never leaves its shard, `(shard, tag)` is a stable scan order.
//! The table is resized one shard at a time. The ways of a set are packed at its front.

mod tags;
#[cfg(test)]
mod tests;

use std::io;

use crate::KeyHash;
use crate::region::{HUGE_PAGE_BYTES, Region};

type Set = [u64; WAYS];

const WAYS: usize = 4;
const HANDLE_BITS: u32 = 40;
const HANDLE_MASK: u64 = (1 << HANDLE_BITS) - 1;
const TAG_BITS: u32 = 24;
const TAG_MASK: u64 = (1 << TAG_BITS) - 1;
const SETS_MIN: usize = 8;
/// One shard serves this much memory, which keeps the resizing of one well under a millisecond.
const BYTES_PER_SHARD: usize = 4 << 20;
const SHARDS_MAX: usize = 1 << 16;
const KICKS_MAX: usize = 500;

/// Where a way is, until the table next changes.
#[derive(Clone, Copy)]
pub struct Place {
    shard: usize,
    set: usize,
    way: usize,
}

/// The number of a way in the current plane. It is only a guess once the table has changed.
#[derive(Clone, Copy)]
pub struct Hint(usize);

impl Hint {
    pub const NONE: Self = Self(usize::MAX);
}

impl Place {
    #[inline(always)]
    pub fn hint(self) -> Hint {
        Hint(self.set * WAYS + self.way)
    }
}

/// All shards at one size.
#[derive(Default)]
struct Plane {
    region: Region,
    sets_per_shard: usize,
    /// Each plane scatters tags anew. Eviction takes from neighbouring sets, so the tags that it
    /// leaves are bunched by the old order, and would overflow a smaller plane that kept it.
    multipliers: [u64; 2],
}

impl Plane {
    fn new(shards: usize, sets_per_shard: usize) -> io::Result<Self> {
        let mut region = Region::default();
        let bytes = shards * sets_per_shard * size_of::<Set>();
        region.reserve(bytes)?;
        if bytes >= 2 * HUGE_PAGE_BYTES {
            region.use_huge_pages_up_to(bytes);
        }
        Ok(Self { region, sets_per_shard, multipliers: [fastrand::u64(..) | 1, fastrand::u64(..) | 1] })
    }

    #[inline(always)]
    fn candidates(&self, shard: usize, tag: u64) -> [usize; 2] {
        let (first, sets) = (shard * self.sets_per_shard, self.sets_per_shard as u64);
        // Multiplying alone leaves the two choices related, which lowers how full a shard can get.
        let mixed = tag.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let scattered = |multiplier: u64| (mixed ^ mixed >> 32).wrapping_mul(multiplier) >> 32;
        self.multipliers.map(|multiplier| first + ((scattered(multiplier) * sets) >> 32) as usize)
    }

    #[inline]
    fn other_set(&self, shard: usize, set: usize, way: u64) -> usize {
        let [first, second] = self.candidates(shard, way >> HANDLE_BITS);
        first ^ second ^ set
    }

    fn shard(&self, shard: usize) -> &[Set] {
        &self.region.quads()[shard * self.sets_per_shard..][..self.sets_per_shard]
    }

    /// Puts `way` at the front of one of its sets, moving others to their second set to make room.
    /// If the shard is too full, the way that is left over comes back.
    #[inline]
    fn place(&mut self, shard: usize, mut way: u64, rng: &mut fastrand::Rng) -> Result<(), u64> {
        let [first, second] = self.candidates(shard, way >> HANDLE_BITS);
        let sets = self.region.quads();
        let mut set = if filled(&sets[second]) < filled(&sets[first]) { second } else { first };
        for _ in 0..KICKS_MAX {
            let sets = self.region.quads();
            let leaving = if sets[set][WAYS - 1] == 0 {
                WAYS - 1
            } else {
                let others = sets[set].map(|way| sets[self.other_set(shard, set, way)][WAYS - 1]);
                others.iter().rposition(|&back| back == 0).unwrap_or_else(|| rng.usize(..WAYS))
            };
            let ways = &mut self.region.quads_mut()[set];
            let left = std::mem::replace(&mut ways[leaving], way);
            to_front(ways, leaving);
            if left == 0 {
                return Ok(());
            }
            (way, set) = (left, self.other_set(shard, set, left));
        }
        Err(way)
    }
}

#[inline]
fn filled(set: &Set) -> usize {
    set.iter().filter(|&&way| way != 0).count()
}

#[inline(always)]
fn to_front(set: &mut Set, way: usize) {
    let shifted = |index: usize| set[index - usize::from(index <= way)];
    *set = [set[way], shifted(1), shifted(2), shifted(3)];
}

pub struct SetTable {
    /// Shards below `moved` are in `current`, the rest still in `previous`.
    current: Plane,
    previous: Plane,
    moved: usize,
    shards: usize,
    /// Of all shards, each in its plane.
    sets: usize,
    len: usize,
    /// The table grows at this many ways.
    len_max: usize,
    /// After a shard has overflowed, a smaller table is tried only below this many ways.
    len_to_shrink: usize,
    inserts_since_step: usize,
    /// Ways that overflowed a shard, with that shard. Empty between calls unless memory ran out.
    homeless: Vec<(usize, u64)>,
    rng: fastrand::Rng,
}

impl SetTable {
    /// A table for the items that fit in about `bytes` of memory.
    pub fn new(bytes: usize) -> io::Result<Self> {
        let shards = (bytes / BYTES_PER_SHARD).next_power_of_two().min(SHARDS_MAX);
        Ok(Self {
            current: Plane::new(shards, SETS_MIN)?,
            previous: Plane::default(),
            moved: shards,
            shards,
            sets: shards * SETS_MIN,
            len: 0,
            len_max: shards * holds(SETS_MIN),
            len_to_shrink: usize::MAX,
            inserts_since_step: 0,
            homeless: Vec::new(),
            rng: fastrand::Rng::new(),
        })
    }

    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn bytes(&self) -> usize {
        self.sets * size_of::<Set>()
    }

    #[inline]
    fn split(&self, hash: KeyHash) -> (usize, u64) {
        ((hash.0 >> 32) as usize & (self.shards - 1), hash.0 & TAG_MASK)
    }

    #[inline]
    fn plane(&self, shard: usize) -> &Plane {
        if shard < self.moved { &self.current } else { &self.previous }
    }

    #[inline]
    fn set_mut(&mut self, place: Place) -> &mut Set {
        let plane = if place.shard < self.moved { &mut self.current } else { &mut self.previous };
        &mut plane.region.quads_mut()[place.set]
    }

    #[inline(always)]
    pub fn prefetch(&self, hash: KeyHash) {
        let (shard, tag) = self.split(hash);
        let plane = self.plane(shard);
        for set in plane.candidates(shard, tag) {
            plane.region.prefetch(set * size_of::<Set>());
        }
    }

    /// The way that is there now, whichever key's it is. There is none while the table is being resized.
    #[inline(always)]
    pub fn at(&self, Hint(number): Hint) -> Option<(Place, u64)> {
        let handle = self.current.region.quads().as_flattened().get(number)? & HANDLE_MASK;
        // Every shard is in the current plane, so any stands for the way's own.
        let place = Place { shard: 0, set: number / WAYS, way: number % WAYS };
        (handle != 0 && self.moved == self.shards).then_some((place, handle))
    }

    /// The way with this hash's tag whose handle `is_it` accepts.
    #[inline(always)]
    pub fn find(&self, hash: KeyHash, mut is_it: impl FnMut(u64) -> bool) -> Option<(Place, u64)> {
        let (shard, tag) = self.split(hash);
        let plane = self.plane(shard);
        let (all, [first, second]) = (plane.region.quads(), plane.candidates(shard, tag));
        let mut matches = tags::matches([&all[first], &all[second]], tag) as usize;
        while matches != 0 {
            let index = matches.trailing_zeros() as usize;
            let (set, way) = (std::hint::select_unpredictable(index < WAYS, first, second), index % WAYS);
            let handle = all[set][way] & HANDLE_MASK;
            if handle != 0 && is_it(handle) {
                return Some((Place { shard, set, way }, handle));
            }
            matches &= matches - 1;
        }
        None
    }

    /// The first way with this hash's tag, which is nearly always the only one.
    #[inline(always)]
    pub fn first(&self, hash: KeyHash) -> Option<(Place, u64)> {
        self.find(hash, |_| true)
    }

    #[inline(always)]
    pub fn move_to_front(&mut self, place: Place) {
        to_front(self.set_mut(place), place.way);
    }

    #[inline]
    pub fn repoint(&mut self, place: Place, handle: u64) {
        let way = &mut self.set_mut(place)[place.way];
        *way = *way & !HANDLE_MASK | handle;
    }

    #[inline]
    pub fn remove(&mut self, place: Place) {
        let set = self.set_mut(place);
        set.copy_within(place.way + 1.., place.way);
        set[WAYS - 1] = 0;
        self.len -= 1;
    }

    /// Adds a handle, which is not 0. After an error, which means that the kernel refused memory,
    /// the table may have lost ways and must be discarded.
    #[inline]
    pub fn insert(&mut self, hash: KeyHash, handle: u64) -> io::Result<()> {
        let (shard, tag) = self.split(hash);
        self.place(shard, tag << HANDLE_BITS | handle);
        self.len += 1;
        if self.moved < self.shards {
            // At this pace the last shard has grown by 2% when its turn comes.
            self.inserts_since_step += 1;
            if self.inserts_since_step * 50 >= self.len / self.shards {
                self.move_shard();
            }
        } else if self.len >= self.len_max {
            self.len_to_shrink = usize::MAX;
            self.grow()?;
        }
        self.house_the_homeless()
    }

    /// One slice of resizing. Returns whether there was any to do.
    pub fn maintain(&mut self) -> io::Result<bool> {
        if self.moved == self.shards {
            if self.len >= self.len_to_shrink.min(self.len_max / 3) || self.current.sets_per_shard == SETS_MIN {
                return Ok(false);
            }
            self.resize((self.current.sets_per_shard / 2).max(SETS_MIN))?;
        }
        self.move_shard();
        self.house_the_homeless().map(|()| true)
    }

    #[inline]
    fn place(&mut self, shard: usize, way: u64) {
        let plane = if shard < self.moved { &mut self.current } else { &mut self.previous };
        if let Err(left_over) = plane.place(shard, way, &mut self.rng) {
            self.homeless.push((shard, left_over));
        }
    }

    /// Grows at once after a shard overflowed, which the margin in `holds` makes very rare.
    #[inline]
    fn house_the_homeless(&mut self) -> io::Result<()> {
        while let Some(&(shard, _)) = self.homeless.last() {
            self.len_to_shrink = self.len / 2 + 1;
            if shard < self.moved {
                while self.moved < self.shards {
                    self.move_shard();
                }
                self.grow()?;
            }
            while self.moved <= shard {
                self.move_shard();
            }
            std::mem::take(&mut self.homeless).into_iter().for_each(|(shard, way)| self.place(shard, way));
        }
        Ok(())
    }

    fn grow(&mut self) -> io::Result<()> {
        // Small steps keep a large table nearly full; a small one is not worth the copying.
        let sets = self.current.sets_per_shard;
        let is_small = self.bytes() < 1 << 20;
        self.resize(sets + if is_small { sets / 2 } else { sets.div_ceil(8) })
    }

    fn resize(&mut self, sets_per_shard: usize) -> io::Result<()> {
        self.previous = std::mem::replace(&mut self.current, Plane::new(self.shards, sets_per_shard)?);
        self.moved = 0;
        self.len_max = self.shards * holds(sets_per_shard);
        Ok(())
    }

    fn move_shard(&mut self) {
        let shard = self.moved;
        // Back ways first, so that the more recently used end up in front again.
        for position in (0..WAYS).rev() {
            for way in self.previous.shard(shard).iter().map(|set| set[position]).filter(|&way| way != 0) {
                if let Err(left_over) = self.current.place(shard, way, &mut self.rng) {
                    self.homeless.push((shard, left_over));
                }
            }
        }
        self.moved += 1;
        self.sets = self.sets + self.current.sets_per_shard - self.previous.sets_per_shard;
        self.inserts_since_step = 0;
        if self.moved == self.shards {
            self.previous = Plane::default();
            return;
        }
        let done = |shards: usize| shards * self.previous.sets_per_shard * size_of::<Set>() / HUGE_PAGE_BYTES;
        let emptied = done(shard) * HUGE_PAGE_BYTES..done(shard + 1) * HUGE_PAGE_BYTES;
        self.previous.region.release(emptied);
    }

    /// Fills `sample` with the back ways of some sets, or with all their ways. Returns how many it found, which is
    /// fewer only if the table has hardly more.
    ///
    /// Its halves come from two places. A fuller shard has older ways, and so loses more of them. Without that pull,
    /// the shards' sizes would drift apart as a random walk does.
    #[inline]
    pub fn sample(&mut self, backs_only: bool, sample: &mut [u64]) -> usize {
        let half = sample.len().div_ceil(2);
        let found = self.sample_at_random(backs_only, &mut sample[..half]);
        if found < half { found } else { found + self.sample_at_random(backs_only, &mut sample[half..]) }
    }

    /// From the sets that follow a random one.
    #[inline]
    fn sample_at_random(&mut self, backs_only: bool, sample: &mut [u64]) -> usize {
        let first_shard = self.rng.usize(..self.shards);
        let start = self.rng.usize(..self.plane(first_shard).sets_per_shard);
        let mut found = 0;
        for shard in (first_shard..self.shards).chain(0..first_shard) {
            let sets = self.plane(shard).shard(shard);
            let (before, after) = sets.split_at(start.min(sets.len()));
            for set in after.iter().chain(before) {
                let ways = &set[..filled(set)];
                for way in ways.iter().rev().take(if backs_only { 1 } else { WAYS }) {
                    sample[found] = way & HANDLE_MASK;
                    found += 1;
                    if found == sample.len() {
                        return found;
                    }
                }
            }
        }
        found
    }

    /// The cursor at which a walk passes the keys with this hash.
    pub fn cursor_of(&self, hash: KeyHash) -> u64 {
        let (shard, tag) = self.split(hash);
        (shard as u64) << TAG_BITS | tag
    }

    /// Visits about `count` handles from `cursor` on, and returns where to go on. A handle that
    /// stays in the table through a whole walk from 0 is visited exactly once.
    pub fn walk(&self, mut cursor: u64, count: usize, mut visit: impl FnMut(u64)) -> Option<u64> {
        // A step reads a whole shard, so it is never less than a 64th of one.
        let shard_len = self.len / self.shards + 1;
        let tags = ((count.min(shard_len) << TAG_BITS) / shard_len).max(1 << (TAG_BITS - 6)) as u64;
        let mut visited = 0;
        while visited < count.max(1) {
            let (shard, low) = ((cursor >> TAG_BITS) as usize, cursor & TAG_MASK);
            if shard >= self.shards {
                return None;
            }
            let range = low..(low + tags).min(1 << TAG_BITS);
            for way in self.plane(shard).shard(shard).as_flattened() {
                if *way != 0 && range.contains(&(way >> HANDLE_BITS)) {
                    visit(way & HANDLE_MASK);
                    visited += 1;
                }
            }
            cursor += range.end - range.start;
        }
        Some(cursor).filter(|cursor| ((cursor >> TAG_BITS) as usize) < self.shards)
    }
}

/// The mean number of ways at which even the fullest shard of this size still has room: two
/// choices of four fill to 95%, and the margin is five standard deviations.
fn holds(sets: usize) -> usize {
    let room = (sets * WAYS) as f64 * 0.95;
    ((room + 6.25).sqrt() - 2.5).powi(2) as usize
}
