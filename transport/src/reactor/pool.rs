//! Spare buffers, so that idle streams hold none and busy ones allocate none.

/// The smallest buffer has `1 << SMALLEST` bytes.
const SMALLEST: u32 = 9;
/// Classes double in size, up to 2 MiB. Larger buffers go back to the allocator.
const CLASSES: usize = 13;
/// The first classes, up to 128 KiB, stand in for each other.
const SMALL_CLASSES: usize = 9;
const POOL_BYTES_MAX: usize = 32 << 20;
pub const LARGEST_BYTES: usize = 1 << (SMALLEST as usize + CLASSES - 1);

#[derive(Default)]
struct Class {
    /// The buffer returned last is lent first, while the processor still caches it.
    spare: Vec<Vec<u8>>,
    /// This many have not been needed since the last trim.
    unneeded: usize,
    /// Lent and not yet returned, as far as a buffer keeps its size.
    lent: usize,
}

pub struct Pool {
    classes: [Class; CLASSES],
    bytes: usize,
    /// Beyond this, returned buffers are freed.
    bytes_max: usize,
}

impl Default for Pool {
    fn default() -> Self {
        Self { classes: Default::default(), bytes: 0, bytes_max: POOL_BYTES_MAX }
    }
}

impl Pool {
    pub fn limit(&mut self, bytes: usize) {
        self.bytes_max = bytes.min(POOL_BYTES_MAX);
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// An empty buffer with room for `bytes`, or for [`LARGEST_BYTES`] if that is less.
    pub fn take(&mut self, bytes: usize) -> Vec<u8> {
        let capacity = bytes.clamp(1 << SMALLEST, LARGEST_BYTES).next_power_of_two();
        let index = (capacity.ilog2() - SMALLEST) as usize;
        self.classes[index].lent += 1;
        let mut large_enough = self.classes[index..SMALL_CLASSES.max(index + 1)].iter_mut();
        let found = large_enough.find_map(|class| Some((class.spare.pop()?, class)));
        let Some((buffer, class)) = found else { return Vec::with_capacity(capacity) };
        class.unneeded = class.unneeded.min(class.spare.len());
        self.bytes -= buffer.capacity();
        buffer
    }

    /// As `take`, for a size that is only a guess, and for the last of `count` streams in a turn. Once they would take
    /// more than the pool can keep, new buffers that stay empty would spread the others over the whole heap.
    #[inline]
    pub fn take_for_guess(&mut self, bytes: usize, count: usize) -> Vec<u8> {
        let is_small = bytes < 1 << (SMALLEST as usize + SMALL_CLASSES - 1);
        self.take(if is_small && count * bytes > self.bytes_max { 0 } else { bytes })
    }

    pub fn give(&mut self, mut buffer: Vec<u8>) {
        let capacity = buffer.capacity();
        if !(1 << SMALLEST..=LARGEST_BYTES).contains(&capacity) {
            return;
        }
        let index = (capacity.ilog2() - SMALLEST) as usize;
        let class = &mut self.classes[index];
        // Buffers that grew while they were lent must not pile up: a small one stands in for the next
        // that is asked for, and a large one is kept only if its size was asked for.
        let is_wanted = index < SMALL_CLASSES || class.lent > 0;
        class.lent = class.lent.saturating_sub(1);
        if is_wanted && self.bytes + capacity <= self.bytes_max {
            buffer.clear();
            self.bytes += capacity;
            class.spare.push(buffer);
        }
    }

    /// Frees the buffers that nobody needed since the last call.
    pub fn trim(&mut self) {
        for class in &mut self.classes {
            self.bytes -= class.spare.drain(..class.unneeded).map(|buffer| buffer.capacity()).sum::<usize>();
            class.unneeded = class.spare.len();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Pool;

    #[test]
    fn buffers_that_grow_while_lent_do_not_pile_up() {
        for (grown, kept) in [(32 << 10, 32 << 10), (1 << 20, 0)] {
            let mut pool = Pool::default();
            for _ in 0..100 {
                let mut buffer = pool.take(100);
                buffer.reserve_exact(grown);
                pool.give(buffer);
            }
            assert_eq!(pool.bytes(), kept);
        }
    }
}
