//! Queries, in the language of Redis's `FT` commands. Nothing here does any I/O.
//!
//! A [`Schema`] says which fields of which keys an index has, and a [`Document`] is those fields of one key. A command's
//! words become a [`Plan`], whose [`Filter`] either runs on an [`Index`] or becomes [SQL](sql). Both ways end in a
//! [`Share`], and those of a cluster's partitions are joined.

mod collector;
mod content;
mod document;
mod filter;
mod geo;
mod index;
mod json;
mod parser;
mod plan;
mod postings;
mod scan;
mod schema;
pub mod sql;
#[cfg(test)]
mod tests;
mod text;
mod unjudged;
mod value;
mod words;

pub use collector::{Results, Row, Share};
pub use content::{Content, Pairs, columns};
pub use document::{Document, Indexed, Source};
pub use filter::Filter;
pub use index::{Census, Index};
pub use plan::{Plan, Verb};
pub use scan::Scan;
pub use schema::{Field, FieldKind, On, Schema};
pub use unjudged::{Unjudged, Verdict};
pub use value::{Bytes, Value};

/// What is wrong with a command, for its client.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(pub String);

pub type Result<T> = std::result::Result<T, Error>;

fn fail<T>(message: impl Into<String>) -> Result<T> {
    Err(Error(message.into()))
}

/// For a query that holds more than it may.
pub fn too_large(bytes_max: usize) -> Error {
    Error(format!("the query needs more than {bytes_max} bytes; narrow it or raise --memory"))
}

fn check_bytes(bytes: usize, bytes_max: usize) -> Result<()> {
    if bytes > bytes_max { Err(too_large(bytes_max)) } else { Ok(()) }
}

/// Collects items that may repeat a large value many times, and stops as soon as they take too much.
fn collect_within<T>(items: impl Iterator<Item = T>, size: impl Fn(&T) -> usize, bytes_max: usize) -> Result<Vec<T>> {
    let mut bytes = 0;
    let check = |item| {
        bytes += size(&item);
        check_bytes(bytes, bytes_max).map(|()| item)
    };
    items.map(check).collect()
}

/// The start of a client's word, for an error message.
fn shown(word: &[u8]) -> String {
    String::from_utf8_lossy(&word[..word.len().min(64)]).into()
}
