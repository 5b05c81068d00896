//! Tables in PostgreSQL as the truth behind buckets.
//!
//! Each database has one [`Thread`] with two connections, and each connection works in order. The
//! [`reader`] loads rows and hears of changes; the [`writer`] runs the transactions, so that a wait
//! for a row's lock holds up neither of those. Queries have connections of their own, in the [`searcher`].
//! Keys and values are always bound parameters.

mod conflicts;
mod connection;
mod fields;
mod hosts;
mod key;
mod lazy;
mod literals;
mod reader;
mod revision;
mod rules;
mod searcher;
mod settings;
pub mod setup;
mod shape;
mod statements;
mod steps;
mod thread;
mod tls;
mod writer;

use std::collections::BTreeMap;

pub use conflicts::{Keep, Request};
pub use fields::Fields;
pub use lazy::{Applied, Batch, Group, Position};
pub use searcher::{Selection, Statement, TextRows};
use serde::{Deserialize, Serialize};
pub use settings::{Read, Rule, Settings, Strategy};
pub use shape::{ColumnKind, Shape};
pub use thread::{Inbox, Job, RowQuery, TableBatch, TableEvent, Thread};
pub use writer::{Decision, Plan, Transaction};

/// A row as a JSON object, or `None` if the table has none under the key.
pub type Row = Option<String>;
pub type Rows = BTreeMap<String, Row>;

/// All that one command does to one row. Lazy writes are stored in this form.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Write {
    pub key: String,
    /// Any row under the key goes first.
    pub deletes: bool,
    /// The columns to set, as a JSON object. A missing row is inserted.
    pub fields: Option<String>,
    pub seen: Seen,
    /// What was seen came from an earlier lazy write, and not from the table.
    pub follows: bool,
}

/// The row that a command found before it wrote.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Seen {
    Unknown,
    Known(Row),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    /// The fault is in the row, so trying again is of no use.
    #[error("{0}")]
    Rejected(String),
    #[error("the row {0:?} has changed in PostgreSQL, so nothing was written; read it again")]
    Conflict(String),
    /// Nothing was changed, and a later try may work.
    #[error("PostgreSQL: {0}")]
    Unavailable(String),
    #[error("PostgreSQL did not confirm the commit, which may have taken effect: {0}")]
    Unknown(String),
    #[error(
        "another primary, of epoch {0}, has taken over this bucket's lazy writes; \
         make this server its mirror or, if it is gone for good, delete its row in nmdb_fence"
    )]
    Deposed(u64),
}

type Outcome<T> = Result<T, Failure>;
