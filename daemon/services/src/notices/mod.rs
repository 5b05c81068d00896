//! What Redis clients are told that no command of this server has brought about: messages from the primary, keys that
//! expire or are evicted, a new primary, and a user that has lost its rights.

mod expiries;
mod mirrored;

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use nmdb_backend::Definition;
use nmdb_commands::queries::{FindPrimary, PrimaryAddress};
use nmdb_commands::{Hub, review_users};
use nmdb_core::{Core, Pending};
use nmdb_requests::Executor;
use nmdb_transport::Scope;
use nmdb_transport::reactor::Event;
use nmdb_view::Origin;
use serde_json::{Value, json};

use self::expiries::Expiries;
use self::mirrored::Arrivals;
use crate::service::{Context, Service};

struct Bucket {
    hub: Rc<Hub>,
    expiries: Option<Expiries>,
    hears_evictions: bool,
    /// Where the primary was last, and the question where it is now.
    primary: Option<(String, u16)>,
    asked: Option<Pending<Result<PrimaryAddress, &'static str>>>,
}

pub struct Notices {
    buckets: Vec<Bucket>,
    /// In a cluster messages go from node to node, and not through the log.
    is_managed: bool,
    arrivals: Option<Rc<RefCell<Arrivals>>>,
    /// That of the users when the connections were last held against them.
    revision: u64,
}

impl Notices {
    pub fn new(executor: &Executor, is_managed: bool) -> Self {
        let bucket = |hub| Bucket { hub, expiries: None, hears_evictions: false, primary: None, asked: None };
        let buckets = executor.tenants().iter().map(|tenant| bucket(Rc::clone(&tenant.hub))).collect();
        Self { buckets, is_managed, arrivals: None, revision: 0 }
    }

    /// Takes messages to the mirrors, or listens for the primary's.
    fn relay(&mut self, core: &mut Core) {
        let (is_primary, hubs) = (core.admission().is_primary(), self.buckets.iter().map(|bucket| &bucket.hub));
        if is_primary || !hubs.clone().any(|hub| hub.has_subscribers()) {
            self.arrivals = None;
        } else if self.arrivals.is_none() {
            self.arrivals = Some(Arrivals::start(core, hubs.clone().cloned()));
        }
        for (bucket, hub) in hubs.enumerate() {
            hub.take_outgoing().iter().filter(|_| is_primary).for_each(|message| mirrored::send(core, bucket, message));
            hub.set_has_peers(is_primary && core.has_followers());
        }
    }
}

impl Bucket {
    fn tell_evictions(&mut self, core: &mut Core, index: usize) {
        self.hears_evictions = self.hub.wants_evictions();
        for (keyspace, key) in core.take_evicted(index, self.hears_evictions) {
            let Some(number) = core.bucket(index).number_of(keyspace) else { continue };
            self.expiries.iter_mut().for_each(|expiries| expiries.forget(keyspace, &key));
            self.hub.key_vanished((number, &key), true, core.admission().is_primary());
        }
    }

    fn watch_primary(&mut self, core: &mut Core, index: usize) {
        if let Some(Ok(PrimaryAddress { host, port, .. })) = self.asked.take().and_then(|asked| asked.take()) {
            let new = (host, port);
            self.primary.iter().filter(|old| **old != new).for_each(|old| self.hub.announce_switch(old, &new));
            self.primary = Some(new);
        }
        self.asked = Some(core.send(FindPrimary { bucket: index, reached: None, is_tls: false }));
    }
}

impl Service for Notices {
    /// A key's end is told before any command can write it anew.
    fn begin_turn(&mut self, cx: &mut Context<'_>, _: &[Event]) {
        for Bucket { hub, expiries, .. } in &mut self.buckets {
            expiries.iter_mut().for_each(|expiries| expiries.announce(cx.executor.core(), hub));
        }
    }

    fn serve(&mut self, cx: &mut Context<'_>) {
        let core = cx.executor.core();
        for (index, bucket) in self.buckets.iter_mut().enumerate() {
            if bucket.hears_evictions || bucket.hub.wants_evictions() {
                bucket.tell_evictions(core, index);
            }
            if bucket.hub.wants_expiries() != bucket.expiries.is_some() {
                bucket.expiries = bucket.expiries.is_none().then(|| Expiries::start(core, index));
            }
            if bucket.hub.take_has_named_primary() {
                bucket.watch_primary(core, index);
            }
        }
        if !self.is_managed {
            self.relay(core);
        }
    }

    fn end_turn(&mut self, cx: &mut Context<'_>) {
        if std::mem::replace(&mut self.revision, cx.core().revision(Definition::User)) != self.revision {
            for tenant in cx.executor.tenants().to_vec() {
                review_users(
                    &cx.executor.engine.view(&mut None, Origin::local(tenant.bucket, 0, Scope::Bucket)),
                    &tenant,
                );
            }
        }
        let now_ms = cx.core().now().unix_ms;
        for Bucket { hub, expiries, .. } in &mut self.buckets {
            let due_ms = hub.settle(now_ms).into_iter().chain(expiries.as_ref().and_then(Expiries::next_ms));
            due_ms.for_each(|due_ms| cx.turn.wake_within(Duration::from_millis(due_ms.saturating_sub(now_ms))));
        }
    }

    fn maintain(&mut self, core: &mut Core) -> bool {
        self.buckets
            .iter_mut()
            .flat_map(|bucket| &mut bucket.expiries)
            .fold(false, |is_more, it| it.search(core) | is_more)
    }

    fn tick(&mut self, cx: &mut Context<'_>) {
        let core = cx.core();
        for (index, bucket) in self.buckets.iter_mut().enumerate() {
            bucket.hub.tick(core.now().instant, core.bucket(index).cache().bytes());
            if self.is_managed || core.has_followers() || !core.admission().is_primary() || bucket.asked.is_some() {
                bucket.watch_primary(core, index);
            }
        }
    }

    fn report(&self, _: &Executor, shown: std::ops::Range<usize>, report: &mut Value) {
        for (position, bucket) in self.buckets[shown].iter().enumerate() {
            report["buckets"][position]["unknown_commands"] = json!(bucket.hub.unknown_commands());
        }
    }

    fn memory_bytes(&self) -> usize {
        self.buckets.iter().map(|it| it.hub.memory_bytes() + it.expiries.as_ref().map_or(0, Expiries::bytes)).sum()
    }
}
