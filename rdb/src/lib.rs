//! Redis's dump format (RDB), in files and in `DUMP` payloads, to and from nmdb's records.
//!
//! To read, a [`FileReader`] or a [`Payload`] yields a [`Value`], whose items a [`Builder`] makes into a record or a
//! collection. No input is trusted: nothing panics, and memory is taken only for bytes that have really come.
//!
//! To write, [`dump`] makes the payload of one key, and [`export`] the file of a [`Snapshot`].

mod build;
mod error;
mod export;
mod file;
mod format;
mod input;
mod packed;
mod payload;
mod scratch;
mod snapshot;
mod stream;
mod value;
mod write;

pub use build::{Builder, Built, Limits};
pub use error::{Error, Result};
pub use export::{Exported, export};
pub use file::{FileReader, Key, Part, is_rdb};
pub use format::FieldExpiry;
pub use input::Input;
pub use payload::{Payload, dump, dump_libraries};
pub use scratch::ScratchPages;
pub use snapshot::Snapshot;
pub use value::Value;
pub use write::Held;
