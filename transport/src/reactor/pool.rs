//! Spare buffers, so that idle streams hold none and busy ones allocate none.

/// The smallest buffer has `1 << SMALLEST` bytes.
const SMALLEST: u32 = 9;
/// Classes double in size, up to 2 MiB. Larger buffers go back to the allocator.
const CLASSES: usize = 13;
/// Beyond this, returned buffers are freed.
const POOL_BYTES_MAX: usize = 32 << 20;
pub const LARGEST_BYTES: usize = 1 << (SMALLEST as usize + CLASSES - 1);

#[derive(Default)]
struct Class {
    /// The buffer returned last is lent first, while the processor still caches it.
    spare: Vec<Vec<u8>>,
    /// This many have not been needed since the last trim.
    unneeded: usize,
}

#[derive(Default)]
pub struct Pool {
    classes: [Class; CLASSES],
    bytes: usize,
}

impl Pool {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// An empty buffer with room for `bytes`, or for [`LARGEST_BYTES`] if that is less.
    pub fn take(&mut self, bytes: usize) -> Vec<u8> {
        let capacity = bytes.clamp(1 << SMALLEST, LARGEST_BYTES).next_power_of_two();
        let class = &mut self.classes[(capacity.ilog2() - SMALLEST) as usize];
        let Some(buffer) = class.spare.pop() else { return Vec::with_capacity(capacity) };
        class.unneeded = class.unneeded.min(class.spare.len());
        self.bytes -= buffer.capacity();
        buffer
    }

    pub fn give(&mut self, mut buffer: Vec<u8>) {
        let capacity = buffer.capacity();
        if (1 << SMALLEST..=LARGEST_BYTES).contains(&capacity) && self.bytes + capacity <= POOL_BYTES_MAX {
            buffer.clear();
            self.bytes += capacity;
            self.classes[(capacity.ilog2() - SMALLEST) as usize].spare.push(buffer);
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
