//! Where a key lives: its keyspace, its slot, and the stored key that both make.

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
