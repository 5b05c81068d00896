//! How far the store has got, in a file that is replaced whole. `docs/storage.md` has the layout.

use std::collections::BTreeMap;

use crate::Amount;
use crate::bytes::{Reader, put_blob, put_varint};
use crate::directory::Directory;
use crate::error::{Error, Result};
use crate::{Catalog, KeyspaceId, Sequence};

pub(crate) const FILE: &str = "checkpoint";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Checkpoint {
    /// The store durably holds everything up to here, and the journal holds the rest.
    pub applied: Sequence,
    /// Nothing after this has reached the store.
    pub touched: Sequence,
    /// Which store directory is in use.
    pub store: u64,
    /// As of `applied`.
    pub catalog: Catalog,
    /// Saved only by a clean stop; otherwise the store is counted again.
    pub census: Option<Census>,
}

/// What the store holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Census {
    /// Only keyspaces that have keys.
    pub keyspaces: BTreeMap<KeyspaceId, Amount>,
    /// No record expires before this.
    pub expiry_due_ms: u64,
}

impl Default for Census {
    fn default() -> Self {
        Self { keyspaces: BTreeMap::new(), expiry_due_ms: u64::MAX }
    }
}

impl Checkpoint {
    pub fn load(directory: &Directory) -> Result<Self> {
        let path = directory.path().join(FILE);
        let bytes = std::fs::read(&path).ok();
        bytes.and_then(|bytes| Self::decode(&bytes)).ok_or(Error::Damaged(path))
    }

    pub fn save(&self, directory: &Directory) -> Result<()> {
        self.save_as(directory, FILE)
    }

    pub(crate) fn save_as(&self, directory: &Directory, name: &str) -> Result<()> {
        let put = |out: &mut Vec<u8>, number: u64| out.extend_from_slice(&number.to_le_bytes());
        let (mut out, mut catalog) = (Vec::new(), Vec::new());
        [self.applied.0, self.touched.0, self.store].into_iter().for_each(|number| put(&mut out, number));
        self.catalog.encode(&mut catalog);
        put_blob(&mut out, &catalog);
        if let Some(census) = &self.census {
            put(&mut out, census.expiry_due_ms);
            for (keyspace, amount) in &census.keyspaces {
                put_varint(&mut out, keyspace.0);
                put(&mut out, amount.keys);
                put(&mut out, amount.bytes);
            }
        }
        out.extend_from_slice(&crc32fast::hash(&out).to_le_bytes());
        directory.replace(name, &out)
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let (body, checksum) = bytes.split_last_chunk()?;
        if crc32fast::hash(body) != u32::from_le_bytes(*checksum) {
            return None;
        }
        let mut reader = Reader(body);
        let (applied, touched, store) = (Sequence(reader.u64()?), Sequence(reader.u64()?), reader.u64()?);
        let catalog = Catalog::decode(reader.blob()?).ok()?;
        let mut census = reader.u64().map(|expiry_due_ms| Census { expiry_due_ms, ..Census::default() });
        while !reader.0.is_empty() {
            let (keyspace, amount) =
                (KeyspaceId(reader.varint()?), Amount { keys: reader.u64()?, bytes: reader.u64()? });
            census.as_mut()?.keyspaces.insert(keyspace, amount);
        }
        Some(Self { applied, touched, store, catalog, census })
    }
}
