//! Asking the partitions for their shares, a stretch at a time, and joining those.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::{Duration, Instant};

use nmdb_commands::listing::{ClusterPage, CountCluster, ListCluster, POSITION_END, from_text, position_of, to_text};
use nmdb_core::{Core, DATABASES, Query, Responder};
use nmdb_mirror::cluster::Slots;
use nmdb_requests::Promise;
use nmdb_transport::wire::nmdb::Command;
use nmdb_transport::{Refusal, RefusalKind};

use super::asking::json_in;
use super::{SHARE_COMMAND, Share, ShareRequest, UNTIL_WOKEN, Wanted, slots_of};
use crate::cluster::state::ClusterState;

/// Keys are asked for in stretches of this many slots, so that few partitions look for keys that a short page has no room for.
const STRETCH_SLOTS: u64 = 1024;
const RETRY: Duration = Duration::from_millis(20);
/// What a listed key costs beside its bytes.
const KEY_OVERHEAD_BYTES: usize = 32;

enum Asker {
    Keys(Responder<<ListCluster as Query>::Answer>),
    Counts(Responder<<CountCluster as Query>::Answer>),
}

pub struct Gathering {
    asker: Asker,
    bucket: usize,
    wanted: Wanted,
    /// All before this is gathered.
    position: u64,
    looked_at: usize,
    keys: Vec<Vec<u8>>,
    bytes: usize,
    counts: [u64; DATABASES],
    /// For the stretch in hand: the shares that are still to come, with their nodes, and those that have come.
    promised: Vec<(Rc<Promise>, String)>,
    shares: Vec<Share>,
    ask_at: Instant,
    advanced_at: Instant,
}

fn failure(cause: impl std::fmt::Display) -> Refusal {
    Refusal::new(RefusalKind::Unavailable, format!("not all partitions could be listed: {cause}"))
}

fn decode(reply: Result<Vec<u8>, Refusal>, node: &str) -> Result<Share, Refusal> {
    serde_json::from_slice(&json_in(reply, node).map_err(|refusal| failure(refusal.message))?).map_err(failure)
}

impl Gathering {
    pub fn of_queries(core: &mut Core) -> Vec<Self> {
        let now = core.now().instant;
        let new = |asker, bucket, wanted, position| Self {
            asker,
            bucket,
            wanted,
            position,
            looked_at: 0,
            keys: Vec::new(),
            bytes: 0,
            counts: [0; DATABASES],
            promised: Vec::new(),
            shares: Vec::new(),
            ask_at: now,
            advanced_at: now,
        };
        let lists = core.receive().into_iter().map(|(query, responder)| {
            let ListCluster { bucket, database, from, count, pattern, kind, extent } = query;
            let (pattern, kind) = (pattern.as_deref().map(to_text), kind.map(|kind| kind.name().into()));
            new(Asker::Keys(responder), bucket, Wanted::Keys { database, count, pattern, kind, extent }, from)
        });
        let counts = core.receive().into_iter().map(|(CountCluster { bucket, exactly }, responder)| {
            let wanted = exactly.map_or(Wanted::Estimates, |database| Wanted::Count { database });
            new(Asker::Counts(responder), bucket, wanted, 0)
        });
        lists.chain(counts).collect()
    }

    /// Returns how soon it has more to do, or `None` once it has ended.
    pub fn advance(&mut self, core: &mut Core, state: &mut ClusterState) -> Option<Duration> {
        let outcome = match self.try_to_advance(core, state).transpose() {
            Some(Ok(pause)) => return Some(pause),
            Some(Err(refusal)) => Err(refusal),
            None => Ok(()),
        };
        let page = |()| Rc::new(ClusterPage { keys: std::mem::take(&mut self.keys), next: self.position });
        match &self.asker {
            Asker::Keys(responder) => responder.answer(outcome.map(page)),
            Asker::Counts(responder) => responder.answer(outcome.map(|()| self.counts)),
        }
        None
    }

    fn try_to_advance(&mut self, core: &mut Core, state: &mut ClusterState) -> Result<Option<Duration>, Refusal> {
        let (now, is_awaited) = match &self.asker {
            Asker::Keys(responder) => (core.now().instant, responder.is_awaited()),
            Asker::Counts(responder) => (core.now().instant, responder.is_awaited()),
        };
        let mut replies = Vec::new();
        self.promised
            .retain(|(promise, node)| promise.result.take().map(|it| replies.push(decode(it, node))).is_none());
        self.shares.extend(replies.into_iter().collect::<Result<Vec<_>, _>>()?);
        if !is_awaited || !self.promised.is_empty() {
            return Ok(is_awaited.then_some(UNTIL_WOKEN));
        } else if !self.shares.is_empty() {
            if self.join(core)? {
                self.advanced_at = now;
            } else if now - self.advanced_at < core.write_timeout() {
                self.ask_at = now + RETRY;
            } else {
                return Err(failure("some slots are not served at the moment; try again"));
            }
        }
        let is_enough = matches!(self.wanted, Wanted::Keys { count, .. } if self.looked_at >= count.max(1));
        if is_enough || self.position == POSITION_END {
            return Ok(None);
        } else if now >= self.ask_at {
            self.ask(core, state)?;
        }
        Ok(Some(self.ask_at.saturating_duration_since(now)))
    }

    fn ask(&mut self, core: &Core, state: &mut ClusterState) -> Result<(), Refusal> {
        let (from, mut wanted, mut until) = (self.position, self.wanted.clone(), POSITION_END);
        if let Wanted::Keys { count, .. } = &mut wanted {
            (*count, until) = (count.saturating_sub(self.looked_at), until.min(((from >> 32) + STRETCH_SLOTS) << 32));
        }
        let json = serde_json::to_vec(&ShareRequest { command: SHARE_COMMAND.into(), from, until, wanted });
        let (mut message, mut owners) = (Vec::new(), BTreeMap::new());
        Command::Admin { json: &json.map_err(failure)? }.encode_frame(1, 0, &mut message);
        for slot in slots_of(from, until).iter() {
            let unassigned = || failure(state.trouble().unwrap_or_else(|| format!("no partition has slot {}", slot.0)));
            owners.entry(&state.owner(slot).ok_or_else(unassigned)?.primary.address).or_insert(slot);
        }
        let owners: Vec<_> = owners.into_iter().map(|(node, slot)| (node.clone(), slot)).collect();
        let bucket = core.bucket(self.bucket).name();
        self.promised =
            owners.into_iter().map(|(node, slot)| (state.outbox.ask(bucket, slot, &message), node)).collect();
        Ok(())
    }

    /// Returns whether the shares cover their stretch, each slot once.
    fn join(&mut self, core: &Core) -> Result<bool, Refusal> {
        let shares = std::mem::take(&mut self.shares);
        let until = shares.iter().map(|share| share.until).fold(POSITION_END, u64::min);
        let covered = shares
            .iter()
            .try_fold(Slots::default(), |all, it| (!all.overlaps(&it.slots)).then(|| all.union(&it.slots)));
        if until <= self.position || !covered.is_some_and(|all| slots_of(self.position, until).without(&all).is_empty())
        {
            return Ok(false);
        }
        let keys = shares.iter().flat_map(|share| &share.keys).filter_map(|key| from_text(key));
        let keys: BTreeSet<_> = keys.map(|key| (position_of(&key), key)).filter(|(at, _)| *at < until).collect();
        self.bytes += keys.iter().map(|(_, key)| KEY_OVERHEAD_BYTES + key.len()).sum::<usize>();
        if self.bytes > core.budget().message_bytes_max {
            return Err(Refusal::new(
                RefusalKind::ReplyTooLarge,
                "there are too many keys for one reply; scan them in steps",
            ));
        }
        self.keys.extend(keys.into_iter().map(|(_, key)| key));
        for share in shares {
            self.looked_at += share.looked_at;
            self.counts.iter_mut().zip(share.counts).for_each(|(sum, count)| *sum += count);
        }
        self.position = until;
        Ok(true)
    }
}
