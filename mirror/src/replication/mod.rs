//! Log replication: a [`Node`] is one server's part in it, as a primary or as a mirror.
//!
//! A node owns no socket, file or clock. Time is an argument, and all else goes through a [`Host`],
//! which the daemon and the simulation each implement.
//!
//! ```text
//!  source (feed)                       mirror (follower)
//!        <---------- Standing ----------      who I am, and what my log holds
//!        ----------- Standing --------->      the mirror refuses, or cuts its divergent tail
//!        <---------- Start -------------
//!        --- Copy, Records.., Install ->      only if the journal does not reach back far enough
//!        --- DropCache, Cache.. ------->      only if the backlog does not
//!        ----------- Whole ------------>
//!        ----------- Log, Beat -------->      the log flows during all of the above too
//!        <---------- Ack, Repair -------
//! ```

mod backlog;
mod divergence;
mod election;
mod feed;
mod follower;
mod host;
mod local;
mod message;
mod node;
mod rule;
mod source;
mod standing;

use std::time::Duration;

pub use election::{Promotion, PromotionError};
pub use feed::{MirrorState, MirrorStatus};
pub use follower::Objection;
pub use host::{Host, LinkId, LogState, Read};
pub use local::Options;
pub use message::{Ack, BadMessage, Batch, LOAD_PROTOCOL, Message, PROTOCOL, Progress, Start};
pub use node::{Admission, Node, Refused, Status};
pub use rule::Rule;
pub use standing::{NodeId, Role, Roster, Saved, Standing, Term};

/// A source tells each mirror this often how far the log has got. Call [`Node::poll`] at least as often.
pub const BEAT: Duration = Duration::from_millis(100);
/// How long a mirror's answer to a beat keeps it from succeeding its primary.
pub const LEASE: Duration = Duration::from_secs(1);
/// A link that is silent for this long is closed.
pub const SILENCE: Duration = Duration::from_secs(3);
/// How long a candidate looks for its peers, and a new primary for its mirrors.
pub const QUORUM_WAIT: Duration = Duration::from_secs(2);
/// About how much a host reads for one slice of the journal, the store or the cache.
pub const SLICE_BYTES: usize = 128 << 10;
