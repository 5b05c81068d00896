//! Streams.

pub mod claims;
pub mod entries;
pub mod groups;
mod ids;
pub mod info;
mod progress;
pub mod reading;
