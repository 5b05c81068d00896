//! What a reply waits for once its request will not run again.

use std::rc::Rc;
use std::time::Instant;

use nmdb_backend::Watermarks;
use nmdb_commands::Client;
use nmdb_core::Core;
use nmdb_transport::Refusal;
use nmdb_view::{Confirmation, Effects};

use crate::router::Promise;

pub enum Hold {
    /// For the disk and the mirrors, until the write timeout.
    Log {
        need: Watermarks,
        since: Instant,
    },
    Delegated(Delegated),
}

/// Someone else is carrying the request out, and keeps its deadline.
pub enum Delegated {
    Source(Box<SourceCommit>),
    Node(Rc<Promise>),
}

pub struct SourceCommit {
    pub confirmation: Confirmation,
    /// What the command brings about if it is confirmed.
    pub effects: Option<Effects>,
    pub database: u8,
}

pub enum Verdict {
    /// The reply leaves as it was made.
    Confirmed,
    Replaced(Vec<u8>),
    Refused(Refusal),
}

impl Hold {
    /// `None` while it waits on. Ask only for a reply that no earlier one of its client holds up.
    #[inline]
    pub fn poll(&mut self, core: &mut Core, client: &mut Client, is_silent: bool) -> Option<Verdict> {
        Some(match self {
            // A request that wanted no reply gets no error either, which its client could not place.
            Self::Log { need, since } => {
                core.confirm(need, *since)?.err().filter(|_| !is_silent).map_or(Verdict::Confirmed, Verdict::Refused)
            }
            Self::Delegated(Delegated::Node(promise)) => {
                promise.is_next.set(true);
                promise.result.take()?.map_or_else(Verdict::Refused, Verdict::Replaced)
            }
            Self::Delegated(Delegated::Source(commit)) => match commit.confirmation.take()? {
                Ok(()) => {
                    client.database = commit.database;
                    commit.effects.take().into_iter().for_each(|effects| effects.apply(client));
                    Verdict::Confirmed
                }
                Err(refusal) => Verdict::Refused(refusal),
            },
        })
    }
}
