//! What a backup and the primaries say to each other to make one consistent cut of their logs.

use serde::{Deserialize, Serialize};

use super::Slots;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CutStep {
    Fence,
    Mark,
    Release,
}

/// The admin command `cut`.
#[derive(Deserialize)]
pub struct CutRequest {
    pub step: CutStep,
    pub token: u64,
}

/// Where a partition's log is cut. It is a note that is set and removed in one group.
#[derive(Serialize, Deserialize)]
pub struct CutMark {
    pub token: u64,
    /// Those that the partition had then.
    pub slots: Slots,
}

impl CutMark {
    pub const NOTE: &str = "cluster/cut";
}
