//! Listing and counting the keys of the whole cluster.
//!
//! The node that is asked *gathers*: it sends each partition a request for its *share* of a stretch of positions, by the
//! way that forwarded requests take. A share names the slots that were served there from its start to its end. A stretch
//! counts only if the shares cover it, and is asked for again otherwise. So a move or a failover never hides a key.

mod asking;
mod gathering;
mod share;

use std::time::Duration;

use nmdb_commands::listing::Extent;
use nmdb_core::{Core, DATABASES};
use nmdb_mirror::cluster::Slots;
use nmdb_transport::Refusal;
use serde::{Deserialize, Serialize};

use self::asking::Asking;
use self::gathering::Gathering;
use self::share::Sharing;
use super::state::ClusterState;
use crate::service::AdminRequest;

/// The admin command that asks for a share.
pub const SHARE_COMMAND: &str = "share";

#[derive(Clone, Serialize, Deserialize)]
struct ShareRequest {
    command: String,
    from: u64,
    until: u64,
    wanted: Wanted,
}

/// Keys and patterns have one character for each byte.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Wanted {
    Keys { database: u8, count: usize, pattern: Option<String>, kind: Option<String>, extent: Extent },
    Count { database: u8 },
    Estimates,
}

#[derive(Default, Serialize, Deserialize)]
struct Share {
    slots: Slots,
    /// It has all keys of those slots up to here.
    until: u64,
    looked_at: usize,
    keys: Vec<String>,
    counts: [u64; DATABASES],
}

#[derive(Default)]
pub struct Listings {
    gatherings: Vec<Gathering>,
    sharings: Vec<Sharing>,
    askings: Vec<Asking>,
}

impl Listings {
    pub fn take_queries(&mut self, core: &mut Core) {
        self.gatherings.extend(Gathering::of_queries(core));
        self.askings.extend(Asking::of_queries(core));
    }

    pub fn take_request(
        &mut self,
        core: &mut Core,
        state: &ClusterState,
        request: &AdminRequest<'_>,
    ) -> Result<(), Refusal> {
        self.sharings.push(Sharing::begin(core, state, request)?);
        Ok(())
    }

    /// Returns how soon it must be called again, if nothing else will wake the loop for that.
    pub fn serve(&mut self, core: &mut Core, state: &mut ClusterState) -> Option<Duration> {
        let mut pauses = Vec::new();
        self.sharings.retain_mut(|sharing| sharing.advance(core).map(|pause| pauses.push(pause)).is_some());
        self.gatherings.retain_mut(|it| it.advance(core, state).map(|pause| pauses.push(pause)).is_some());
        let count = self.askings.len();
        self.askings.retain_mut(|it| it.advance(core, state).map(|pause| pauses.push(pause)).is_some());
        pauses.into_iter().min().filter(|_| self.askings.len() == count)
    }

    #[inline]
    pub fn is_idle(&self) -> bool {
        self.sharings.is_empty() && self.gatherings.is_empty() && self.askings.is_empty()
    }
}

/// For work whose next step comes with an event.
const UNTIL_WOKEN: Duration = Duration::from_secs(1);

/// The slots of the positions from `from` up to `until`.
fn slots_of(from: u64, until: u64) -> Slots {
    (from >> 32..until.div_ceil(1 << 32)).map(|slot| nmdb_backend::Slot(slot as u16)).collect()
}
