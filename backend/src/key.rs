//! Where a key lives: its keyspace, its slot, its hash and its place in the store.

use std::hash::{BuildHasher, Hasher};

/// One `SELECT` number of one bucket, until it is flushed. Ids are never used twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct KeyspaceId(pub u32);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(pub u16);

impl Slot {
    pub const COUNT: usize = 16384;

    /// CRC16 of the key, or of its `{hash tag}`, as in Redis Cluster.
    pub fn of(key: &[u8]) -> Self {
        let tag = memchr::memchr(b'{', key).and_then(|open| {
            let rest = &key[open + 1..];
            memchr::memchr(b'}', rest).filter(|&close| close > 0).map(|close| &rest[..close])
        });
        Self(crc16::State::<crc16::XMODEM>::calculate(tag.unwrap_or(key)) % Self::COUNT as u16)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct KeyHash(pub u64);

/// Hashes keys under a secret that differs in each process.
#[derive(Clone, Default)]
pub struct KeyHasher(foldhash::quality::RandomState);

impl KeyHasher {
    #[inline(always)]
    pub fn hash(&self, keyspace: KeyspaceId, key: &[u8]) -> KeyHash {
        let mut hasher = self.0.build_hasher();
        hasher.write_u32(keyspace.0);
        hasher.write(key);
        KeyHash(hasher.finish())
    }
}

/// A key as the store has it: keyspace id and slot, both big-endian, then the key.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StoredKey(Vec<u8>);

impl StoredKey {
    pub const PREFIX_BYTES: usize = 6;

    pub fn new(keyspace: KeyspaceId, key: &[u8]) -> Self {
        Self::in_slot(keyspace, Slot::of(key), key)
    }

    /// With an empty `key`, this is where the slot starts.
    pub fn in_slot(keyspace: KeyspaceId, slot: Slot, key: &[u8]) -> Self {
        Self([&keyspace.0.to_be_bytes()[..], &slot.0.to_be_bytes(), key].concat())
    }

    pub fn start_of(keyspace: KeyspaceId) -> Self {
        Self::in_slot(keyspace, Slot(0), &[])
    }

    /// Sorts after every key of the keyspace.
    pub fn end_of(keyspace: KeyspaceId) -> Self {
        Self::in_slot(keyspace, Slot(Slot::COUNT as u16), &[])
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        (bytes.len() >= Self::PREFIX_BYTES).then(|| Self(bytes.to_vec()))
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn keyspace(&self) -> KeyspaceId {
        KeyspaceId(u32::from_be_bytes([self.0[0], self.0[1], self.0[2], self.0[3]]))
    }

    pub fn slot(&self) -> Slot {
        Slot(u16::from_be_bytes([self.0[4], self.0[5]]))
    }

    pub fn key(&self) -> &[u8] {
        &self.0[Self::PREFIX_BYTES..]
    }

    /// The first place in the store's order after this key.
    #[must_use]
    pub fn successor(mut self) -> Self {
        self.0.push(0);
        self
    }
}
