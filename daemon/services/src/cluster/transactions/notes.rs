//! Intents and decisions, as notes of the catalog. So the journal, checkpoints and mirrors all carry them.

use nmdb_backend::Catalog;
use nmdb_backend::page::PAGES_NUMBER;
use nmdb_core::Bucket;
use nmdb_mirror::transactions::{Id, Intent};
use nmdb_transport::Scope;
use nmdb_view::{Wish, Write};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

const INTENTS: &str = "transaction/intent/";
const DECISIONS: &str = "transaction/decision/";

pub fn intent_name(id: Id) -> String {
    format!("{INTENTS}{id}")
}

pub fn decision_name(id: Id) -> String {
    format!("{DECISIONS}{id}")
}

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("these types have no part that postcard cannot write")
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    postcard::from_bytes(bytes).ok()
}

/// What the protocol carries for a hold.
#[derive(Serialize, Deserialize)]
pub struct Reading {
    pub bucket: String,
    pub wishes: Vec<Wish>,
}

/// The same for a partition's writes.
#[derive(Serialize, Deserialize)]
pub struct Writing {
    pub bucket: String,
    level: Level,
    pub writes: Vec<Write>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Level {
    Bucket,
    Async,
    Sync,
}

impl Writing {
    pub fn new(bucket: &str, scope: Scope, writes: Vec<Write>) -> Self {
        let level = match scope {
            Scope::Async => Level::Async,
            Scope::Sync => Level::Sync,
            Scope::Bucket | Scope::CacheOnly => Level::Bucket,
        };
        Self { bucket: bucket.into(), level, writes }
    }

    pub fn scope(&self) -> Scope {
        [Scope::Bucket, Scope::Async, Scope::Sync][self.level as usize]
    }
}

/// A bucket's keyspaces when an intent was logged, by number. One that is flushed since then has taken the intent's
/// writes with it, as if they had come first.
#[derive(Serialize, Deserialize)]
pub struct Keyspaces(Vec<Option<u32>>);

impl Keyspaces {
    pub fn of(bucket: &Bucket) -> Self {
        Self((0..=PAGES_NUMBER).map(|number| bucket.keyspace(number).map(|id| id.0)).collect())
    }

    pub fn has_flushed(&self, bucket: &Bucket, write: &Write) -> bool {
        let is_flushed = |number: u8| {
            let then = self.0.get(usize::from(number)).copied().flatten();
            then.is_some() && then != bucket.keyspace(number).map(|id| id.0)
        };
        // The pages go only with all keys.
        is_flushed(PAGES_NUMBER)
            || matches!(write, Write::Record { name, .. } | Write::Sum { name, .. } if is_flushed(name.database))
    }
}

/// An intent's note is this, and then the intent.
#[derive(Serialize, Deserialize)]
pub struct IntentHead {
    pub id: Id,
    pub keyspaces: Keyspaces,
}

#[derive(Serialize, Deserialize)]
pub struct Decision {
    pub id: Id,
    pub slot: u16,
    pub prepared: Vec<u16>,
}

pub fn intent_bytes(catalog: &Catalog) -> usize {
    catalog.notes(INTENTS).map(|(_, bytes)| bytes.len()).sum()
}

pub fn all(catalog: &Catalog) -> (Vec<(IntentHead, Intent)>, Vec<Decision>) {
    (catalog.notes(INTENTS).filter_map(read).collect(), catalog.notes(DECISIONS).filter_map(read).collect())
}

fn read<T: DeserializeOwned>((name, bytes): (&str, &[u8])) -> Option<T> {
    postcard::from_bytes(bytes).inspect_err(|error| log::error!("cannot read the note {name}: {error}")).ok()
}
