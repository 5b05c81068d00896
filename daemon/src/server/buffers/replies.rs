//! The budget for replies that are not yet sent. While it is used up, large replies are not made.

use std::time::Instant;

use foldhash::HashMap;
use nmdb_requests::LARGE_BYTES;
use nmdb_transport::reactor::{Reactor, StreamId, Unsent};

use super::{HOG_TIME, OWN_BYTES, Progress};

/// The most that a stream draws while it gets no large replies.
const MODEST_BYTES: usize = 4 * LARGE_BYTES;

/// Which replies a stream may get now. Longer ones wait.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum ReplyRoom {
    /// A crowd of streams has used up the budget without any large reply.
    Small,
    Medium,
    Any,
}

impl ReplyRoom {
    #[inline]
    pub fn reply_bytes_max(self) -> usize {
        match self {
            Self::Small => 2 * OWN_BYTES,
            Self::Medium => LARGE_BYTES,
            Self::Any => usize::MAX,
        }
    }
}

struct Claim {
    drawn: usize,
    /// Its unsent and held replies, when it was last looked at.
    left: usize,
    /// If not, it is the server that keeps them.
    has_unsent: bool,
    progress: Progress,
}

impl Claim {
    fn modest_bytes(&self) -> usize {
        if self.drawn <= MODEST_BYTES { self.drawn } else { 0 }
    }
}

pub struct ReplyBuffers {
    bytes_max: usize,
    drawn: usize,
    /// The part of that in claims of up to `MODEST_BYTES`.
    drawn_modestly: usize,
    claims: HashMap<StreamId, Claim>,
}

impl ReplyBuffers {
    pub fn new(bytes_max: usize) -> Self {
        Self { bytes_max, drawn: 0, drawn_modestly: 0, claims: HashMap::default() }
    }

    /// For a stream that has no claim.
    #[inline]
    pub fn room(&self) -> ReplyRoom {
        self.room_without(0)
    }

    /// A stream's own replies do not count against it. Nor does a crowd, if the kernel will take its next reply.
    #[inline]
    pub fn room_for(&self, id: StreamId, reactor: &Reactor) -> ReplyRoom {
        if self.room() == ReplyRoom::Any {
            return ReplyRoom::Any;
        }
        let own = self.claims.get(&id).map_or(0, |claim| claim.drawn);
        match self.room_without(own) {
            ReplyRoom::Small if own == 0 && reactor.has_delivered(id) => ReplyRoom::Medium,
            room => room,
        }
    }

    #[inline]
    fn room_without(&self, own: usize) -> ReplyRoom {
        if self.drawn - own < self.bytes_max {
            ReplyRoom::Any
        } else if self.drawn_modestly < self.bytes_max {
            ReplyRoom::Medium
        } else {
            ReplyRoom::Small
        }
    }

    /// Notes a stream's replies, of which the server holds back `held` bytes. Returns whether it has a claim now.
    pub fn note(&mut self, id: StreamId, unsent: Unsent, held: usize, now: Instant) -> bool {
        let (left, earlier) = (unsent.bytes + held, self.take(id));
        if unsent.bytes == 0 && held <= OWN_BYTES {
            return false;
        }
        let mut claim = Claim { drawn: held, left, has_unsent: unsent.bytes > 0, progress: Progress::new(now) };
        if claim.has_unsent {
            // Replies cost their whole buffer until the last byte has gone.
            claim.drawn += unsent.capacity;
            if let Some(earlier) = earlier.filter(|earlier| earlier.has_unsent) {
                claim.progress = earlier.progress;
                claim.progress.add(earlier.left.saturating_sub(left), now);
            }
        }
        self.drawn += claim.drawn;
        self.drawn_modestly += claim.modest_bytes();
        self.claims.insert(id, claim);
        true
    }

    pub fn remove(&mut self, id: StreamId) {
        self.take(id);
    }

    fn take(&mut self, id: StreamId) -> Option<Claim> {
        let claim = self.claims.remove(&id)?;
        self.drawn -= claim.drawn;
        self.drawn_modestly -= claim.modest_bytes();
        Some(claim)
    }

    /// The streams that are to be closed if another one waits.
    pub fn hogs(&self, now: Instant) -> Vec<StreamId> {
        if self.room() == ReplyRoom::Any {
            return Vec::new();
        }
        let is_hog = |claim: &Claim| claim.has_unsent && claim.progress.has_stood_for(HOG_TIME, now);
        self.claims.iter().filter(|(_, claim)| is_hog(claim)).map(|(&id, _)| id).collect()
    }
}
