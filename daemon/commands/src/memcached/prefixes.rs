//! `stats detail`: how often the keys of each prefix are read, written and deleted.

use std::any::Any;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt::Write;

use nmdb_transport::wire::memcached::{Command, Detail, Operation, Part};
use nmdb_transport::{Reply, Request};
use nmdb_view::{Effect, Halt, View};

use crate::client::{Client, Tenant};
use crate::sink::Sink;

/// Further prefixes, and longer ones, are not counted.
const PREFIXES_MAX: usize = 1024;
const PREFIX_BYTES_MAX: usize = 250;

#[derive(Default)]
struct Counts {
    gets: u64,
    hits: u64,
    sets: u64,
    deletes: u64,
}

/// As an effect, it is what a run adds to its bucket's table.
#[derive(Default)]
struct PrefixCounts(BTreeMap<Vec<u8>, Counts>);

impl PrefixCounts {
    fn of_prefix(&mut self, prefix: &[u8]) -> Option<&mut Counts> {
        if self.0.len() < PREFIXES_MAX && prefix.len() <= PREFIX_BYTES_MAX && !self.0.contains_key(prefix) {
            self.0.insert(prefix.into(), Counts::default());
        }
        self.0.get_mut(prefix)
    }

    fn count(&mut self, key: &[u8], add: impl FnOnce(&mut Counts)) {
        key.iter().position(|&byte| byte == b':').and_then(|colon| self.of_prefix(&key[..colon])).map(add);
    }

    fn count_get(&mut self, key: &[u8], is_hit: bool) {
        self.count(key, |counts| (counts.gets, counts.hits) = (counts.gets + 1, counts.hits + u64::from(is_hit)));
    }
}

impl Effect for PrefixCounts {
    fn apply(self: Box<Self>, client: &mut dyn Any) {
        let mut table = table(&Client::of_effect(client).tenant).borrow_mut();
        for (prefix, added) in self.0 {
            if let Some(counts) = table.of_prefix(&prefix) {
                counts.gets += added.gets;
                counts.hits += added.hits;
                counts.sets += added.sets;
                counts.deletes += added.deletes;
            }
        }
    }
}

struct Switch(bool);

impl Effect for Switch {
    fn apply(self: Box<Self>, client: &mut dyn Any) {
        Client::of_effect(client).tenant.counts_prefixes.set(self.0);
    }
}

fn table(tenant: &Tenant) -> &RefCell<PrefixCounts> {
    let kept = tenant.prefix_counts.get_or_init(|| Box::new(RefCell::<PrefixCounts>::default()));
    kept.downcast_ref().expect("only this module fills it")
}

pub fn clear(tenant: &Tenant) {
    table(tenant).take();
}

pub fn obey(view: &mut View<'_>, tenant: &Tenant, detail: Detail, out: &mut dyn Sink) {
    if detail != Detail::Dump {
        view.effect_mut(|| Switch(detail == Detail::On));
        return;
    }
    let mut lines = String::new();
    for (prefix, Counts { gets, hits, sets, deletes }) in &table(tenant).borrow().0 {
        // A key of the binary protocol may have a line ending in it.
        let prefix = String::from_utf8_lossy(prefix).replace(char::is_control, "?");
        _ = write!(lines, "PREFIX {prefix} get {gets} hit {hits} set {sets} del {deletes}\r\n");
    }
    out.send(Reply::Memcached(Part::Prefixes { lines: &lines }));
}

/// Passes a request's reply on, and learns from it which keys were found.
pub struct PrefixCounter<'a> {
    out: &'a mut dyn Sink,
    table: PrefixCounts,
    is_missing: bool,
}

impl<'a> PrefixCounter<'a> {
    pub fn new(out: &'a mut dyn Sink) -> Self {
        Self { out, table: PrefixCounts::default(), is_missing: false }
    }

    /// Call it when the request has sent its whole reply.
    pub fn finish(self, view: &mut View<'_>, request: &Request<'_>) {
        let Self { mut table, is_missing, .. } = self;
        match *request {
            Request::Get { key } => table.count_get(key, !is_missing),
            Request::Set { key, .. } => table.count(key, |counts| counts.sets += 1),
            Request::Delete { key } => table.count(key, |counts| counts.deletes += 1),
            Request::Memcached(message) => match message.command() {
                Command::GetMany { keys, .. } => keys.for_each(|key| table.count_get(key, false)),
                Command::OnKey(key, Operation::Fetch(_)) => table.count_get(&key.bytes(), !is_missing),
                Command::OnKey(key, Operation::Store(_) | Operation::Oversized { .. }) => {
                    table.count(&key.bytes(), |counts| counts.sets += 1);
                }
                Command::OnKey(key, Operation::Remove(_)) => table.count(&key.bytes(), |counts| counts.deletes += 1),
                _ => {}
            },
            _ => {}
        }
        if !table.0.is_empty() {
            view.effect_mut(|| table);
        }
    }
}

impl Sink for PrefixCounter<'_> {
    fn send(&mut self, reply: Reply<'_>) {
        match reply {
            Reply::NotFound => self.is_missing = true,
            Reply::Memcached(Part::Value { key, .. }) => self.table.count(key, |counts| counts.hits += 1),
            _ => {}
        }
        self.out.send(reply);
    }

    fn check(&self) -> Result<(), Halt> {
        self.out.check()
    }
}
