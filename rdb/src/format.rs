//! The format's numbers.

use crc::{CRC_64_REDIS, Crc, Table};

pub static CRC: Crc<u64, Table<16>> = Crc::<u64, Table<16>>::new(&CRC_64_REDIS);

/// What is written unless a value needs more. Redis 5 reads it.
pub const PLAIN_VERSION: u16 = 9;
pub const REDIS_7_0: u16 = 10;
pub const REDIS_7_2: u16 = 11;
/// From here on Redis and Valkey give different meanings to the same numbers.
pub const REDIS_7_4: u16 = 12;
pub const VALKEY_9: u16 = 80;

/// The name of the auxiliary field with the next key's memcached flags. In a payload it follows the value, with the flags
/// behind it. Redis and Valkey pass over both.
pub const FLAGS_NAME: &[u8] = b"nmdb-flags";

/// Redis and Valkey each read only their own form of a hash whose fields expire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FieldExpiry {
    Valkey,
    Redis,
}

pub mod types {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const SORTED_TEXT: u8 = 3;
    pub const HASH: u8 = 4;
    pub const SORTED: u8 = 5;
    pub const EARLY_MODULE: u8 = 6;
    pub const MODULE: u8 = 7;
    pub const HASH_ZIPMAP: u8 = 9;
    pub const LIST_ZIPLIST: u8 = 10;
    pub const SET_INTSET: u8 = 11;
    pub const SORTED_ZIPLIST: u8 = 12;
    pub const HASH_ZIPLIST: u8 = 13;
    pub const QUICKLIST: u8 = 14;
    pub const STREAM_1: u8 = 15;
    pub const HASH_LISTPACK: u8 = 16;
    pub const SORTED_LISTPACK: u8 = 17;
    pub const QUICKLIST_2: u8 = 18;
    pub const STREAM_2: u8 = 19;
    pub const SET_LISTPACK: u8 = 20;
    pub const STREAM_3: u8 = 21;
    pub const VALKEY_TIMED_HASH: u8 = 22;
    /// The rest are Redis's alone.
    pub const EARLY_TIMED_HASH: u8 = 22;
    pub const EARLY_TIMED_LISTPACK: u8 = 23;
    pub const TIMED_HASH: u8 = 24;
    pub const TIMED_LISTPACK: u8 = 25;
    pub const STREAM_4: u8 = 26;
    pub const STREAM_5: u8 = 27;
    pub const ARRAY: u8 = 28;
}

pub mod opcode {
    /// Valkey's slots that are being imported, and the data that a Redis module has tied to a key.
    pub const SLOT_IMPORT_OR_KEY_META: u8 = 243;
    pub const SLOT_INFO: u8 = 244;
    pub const LIBRARY: u8 = 245;
    pub const EARLY_FUNCTION: u8 = 246;
    pub const MODULE_AUX: u8 = 247;
    pub const IDLE: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const AUX: u8 = 250;
    pub const SIZES: u8 = 251;
    pub const EXPIRY_MS: u8 = 252;
    pub const EXPIRY_S: u8 = 253;
    pub const SELECT: u8 = 254;
    pub const END: u8 = 255;
}

/// The flags of an entry in a stream's node.
pub mod entry {
    pub const DELETED: i64 = 1;
    pub const SAME_FIELDS: i64 = 2;
}
