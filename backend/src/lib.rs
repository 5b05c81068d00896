//! Where data rests: records, log entries, the cache, the journal and the stores.

mod amount;
pub mod background;
pub mod bytes;
pub mod cache;
mod catalog;
pub mod checkpoint;
pub mod collection;
pub mod compression;
pub mod database;
mod definition;
pub mod directory;
pub mod entry;
mod error;
pub mod glob;
pub mod hash;
pub mod journal;
mod key;
mod key_expiry;
pub mod page;
pub mod patch;
mod position;
pub mod postgres;
mod record;
mod region;
pub mod store;
mod sync;
mod table;
pub mod tree;

pub use amount::Amount;
pub use catalog::Catalog;
pub use definition::Definition;
pub use entry::{Change, Entry};
pub use error::{Error, Result};
pub use key::{KeyHash, KeyHasher, KeyspaceId, Slot, StoredKey};
pub use position::{Epoch, Sequence, Watermarks};
pub use record::{Kind, Record};
