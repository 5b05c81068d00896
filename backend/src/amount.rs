//! How much data there is.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Amount {
    pub keys: u64,
    /// Of keys and encoded records.
    pub bytes: u64,
}

impl Amount {
    /// With about what a store adds to each record: a prefix for its key, lengths, and its share of the indexes.
    pub fn bytes_in_store(self) -> u64 {
        self.bytes + 20 * self.keys
    }
}

impl std::ops::Add for Amount {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { keys: self.keys + other.keys, bytes: self.bytes + other.bytes }
    }
}
