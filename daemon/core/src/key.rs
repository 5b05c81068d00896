//! A key with its keyspace and its hash, which is computed once.

use nmdb_backend::{KeyHash, KeyspaceId};

#[derive(Clone, Copy, Debug)]
pub struct Key<'a> {
    pub keyspace: KeyspaceId,
    pub bytes: &'a [u8],
    pub hash: KeyHash,
}
