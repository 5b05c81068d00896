//! Commands on lists, sets, sorted sets, hashes and streams, and on what is built of those.

pub mod algebra;
pub mod draws;
pub mod fields;
pub mod geo;
mod hash_table;
pub mod hashes;
pub mod hyperloglog;
pub mod list_search;
pub mod lists;
mod open;
pub mod ranges;
mod results;
pub mod scans;
mod scores;
pub mod sets;
pub mod sort;
pub mod sorted;
pub mod streams;
pub mod whole;

pub use self::open::length;
