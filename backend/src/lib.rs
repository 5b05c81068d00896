//! Where data rests: records, log entries, the cache, the journal and the stores.

mod bytes;
pub mod entry;
mod key;
mod position;
mod record;

pub use entry::{Change, Entry};
pub use key::{KeyspaceId, Slot};
pub use position::{Epoch, Marks, Sequence};
pub use record::{Kind, Record};
