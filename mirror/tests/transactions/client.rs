//! A client with the node that it has reached: it makes one transfer or audit after the other, with real attempts.

use std::collections::BTreeMap;
use std::time::Duration;

use nmdb_mirror::transactions::{Attempt, Event, Hold, Id, Link, Lock, Mode, Writes};

use crate::server::Accounts;

pub const ACCOUNTS: u16 = 6;

#[derive(Default)]
pub struct Client {
    pub attempt: Option<Attempt>,
    pub id: Option<Id>,
    /// The two of a transfer, or all for an audit.
    links: BTreeMap<u16, Link>,
    read: Accounts,
    pub transfers: usize,
}

/// By a number that no other attempt has: whether it has committed, if that is known.
pub type Outcomes = BTreeMap<u64, Option<bool>>;

fn number(id: Id) -> u64 {
    id.nonce * 1000 + u64::from(id.attempt)
}

impl Client {
    /// Goes on with a transaction that has failed, or else begins `fresh` on these accounts.
    pub fn begin(&mut self, fresh: (Id, Vec<u16>), now: Duration, mut link_of: impl FnMut(u16) -> Link) {
        let (id, accounts) =
            self.id.map_or(fresh, |id| (Id { attempt: id.attempt + 1, ..id }, self.links.keys().copied().collect()));
        (self.id, self.links) = (Some(id), accounts.into_iter().map(|account| (account, link_of(account))).collect());
        let mode = if self.links.len() == 2 { Mode::Exclusive } else { Mode::Shared };
        let mut attempt = Attempt::new(id, now);
        for (link, slots) in self.by_link() {
            let locks = slots.iter().map(|&slot| Lock { slot, name: Vec::new().into() }).collect();
            attempt.hold(link, Hold { locks, mode, reading: Vec::new().into() }, now);
        }
        self.attempt = Some(attempt);
        self.read.clear();
    }

    fn by_link(&self) -> BTreeMap<Link, Vec<u16>> {
        let mut by_link = BTreeMap::<_, Vec<_>>::new();
        self.links.iter().for_each(|(account, link)| by_link.entry(*link).or_default().push(*account));
        by_link
    }

    /// Returns whether the attempt has ended.
    pub fn follow(&mut self, event: Event, now: Duration, outcomes: &mut Outcomes) -> Result<bool, String> {
        let (id, is_transfer) = (self.id.unwrap(), self.links.len() == 2);
        match event {
            Event::Read(bytes) => {
                self.read.extend(serde_json::from_slice::<Accounts>(&bytes).unwrap());
                if self.attempt.as_ref().unwrap().is_waiting() {
                    return Ok(false);
                }
                let mut shares = Vec::new();
                if is_transfer {
                    outcomes.insert(number(id), None);
                    self.read
                        .values_mut()
                        .zip([-7, 7])
                        .for_each(|(account, amount)| _ = account.insert(number(id), amount));
                    shares.extend(self.by_link().into_iter().map(|(link, slots)| (link, self.writes(&slots))));
                }
                let event = self.attempt.as_mut().unwrap().commit(shares, now);
                return event.map_or(Ok(false), |event| self.follow(event, now, outcomes));
            }
            Event::Committed if !is_transfer && self.read.values().flat_map(|it| it.values()).sum::<i64>() != 0 => {
                return Err("an audit has seen half a transfer".into());
            }
            Event::Committed | Event::Again | Event::Refused(_) => {
                let is_committed = event == Event::Committed;
                outcomes.entry(number(id)).and_modify(|outcome| *outcome = Some(is_committed));
                self.transfers += usize::from(is_committed && is_transfer);
                self.id.take_if(|_| is_committed);
            }
            Event::Unknown => self.id = None,
        }
        Ok(true)
    }

    fn writes(&self, slots: &[u16]) -> Writes {
        let accounts: Accounts = slots.iter().map(|slot| (*slot, self.read[slot].clone())).collect();
        Writes { slot: slots[0], other_slots: slots[1..].into(), bytes: serde_json::to_vec(&accounts).unwrap().into() }
    }
}
