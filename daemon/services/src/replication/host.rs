//! The daemon as the node's host.

use std::time::{Duration, Instant};

use nmdb_backend::{Catalog, Change, Definition, Sequence};
use nmdb_core::{Answer, Core, LogReader, Purpose};
use nmdb_mirror::replication::{Host, LinkId, LogState, Message, Node, Saved, Term};
use nmdb_transport::Endpoint;
use nmdb_transport::reactor::Reactor;

use super::digests::Digests;
use super::links::Links;
use super::reads::{self, Reads};
use super::saved;

const SAVE_RETRY: Duration = Duration::from_secs(1);

/// What the host keeps between the node's turns.
pub struct HostState {
    /// While the node wants the log's entries.
    pub reader: Option<LogReader>,
    run: Vec<u8>,
    pub reads: Reads,
    pub digests: Digests,
    /// The latest state to save, and the saves that the database thread has yet to finish, oldest first.
    saved: Saved,
    saving: Vec<Answer<anyhow::Result<()>>>,
    /// When to save it again, if the last try has failed or none was made.
    save_at: Option<Instant>,
}

impl HostState {
    pub fn new(saved: Saved, must_save: bool, now: Instant) -> Self {
        let (run, reads, digests, saving) = Default::default();
        Self { reader: None, run, reads, digests, saved, saving, save_at: must_save.then_some(now) }
    }

    pub fn is_idle(&self) -> bool {
        self.reads.is_empty() && self.is_saved()
    }

    fn is_saved(&self) -> bool {
        self.saving.is_empty() && self.save_at.is_none()
    }
}

pub struct NodeHost<'a> {
    pub core: &'a mut Core,
    pub reactor: &'a mut Reactor,
    pub links: &'a mut Links,
    pub state: &'a mut HostState,
}

pub fn log_state(core: &Core) -> LogState<'_> {
    LogState {
        format: core.catalog().format(),
        epochs: core.catalog().epochs(),
        term: Term::from_note(core.catalog().note(Term::NOTE)),
        marks: core.local_watermarks(),
        journaled: core.journaled(),
        is_damaged: core.disk().is_some_and(|disk| disk.progress().damage.is_some()),
        touched: core.disk().map_or(Sequence(0), |disk| disk.progress().touched),
        has_data: core.catalog().keyspaces().next().is_some() || Definition::all_in(core.catalog()).next().is_some(),
    }
}

impl NodeHost<'_> {
    /// Hands the node the entries that were written here since the last call.
    pub fn publish(&mut self, now: Duration, node: &mut Node) {
        let mut run = std::mem::take(&mut self.state.run);
        match &self.state.reader {
            Some(reader) => reader.read(&mut run),
            None => run = Vec::new(),
        }
        node.publish(now, self, &run, self.core.need_of_all().synced);
        self.state.run = run;
    }

    pub fn learn_address(&mut self, node: &mut Node, peer: &Endpoint) {
        if self.links.learn_address(peer) {
            node.set_address(self.links.address());
        }
    }

    /// Takes in the saves that have ended, and repeats one that has failed.
    pub fn tend_saves(&mut self) {
        let now = self.core.now().instant;
        while let Some(stored) = self.state.saving.first().and_then(Answer::take) {
            self.state.saving.remove(0);
            let failure = stored.inspect_err(|error| log::error!("mirrors and promotions must wait: {error}")).err();
            self.state.save_at = failure.map(|_| now + SAVE_RETRY);
        }
        if self.state.save_at.is_some_and(|at| now >= at) {
            self.save(&self.state.saved.clone());
        }
    }
}

impl Host for NodeHost<'_> {
    fn connect(&mut self, address: &str) -> LinkId {
        self.links.connect(self.reactor, address)
    }

    fn send(&mut self, link: LinkId, message: &Message<'_>) {
        self.links.send(self.reactor, link, message);
    }

    fn multicast(&mut self, message: &Message<'_>) {
        self.links.multicast(self.reactor, self.core.catalog().epochs(), message);
    }

    fn close(&mut self, link: LinkId) {
        self.links.close(self.reactor, link);
    }

    fn log(&self) -> LogState<'_> {
        log_state(self.core)
    }

    fn is_settled(&self) -> bool {
        self.state.is_saved() && !self.core.is_rewriting() && !self.core.has_follow_failure()
    }

    fn has_room(&self) -> bool {
        // The primary's deletions may be behind any entry, so a full disk takes them all while it can.
        self.core.admit_to_journal(Purpose::Deletion).is_ok() && self.has_room_for_copy()
    }

    fn has_room_for_copy(&self) -> bool {
        self.core.has_room_for_copy()
    }

    fn save(&mut self, saved: &Saved) {
        if self.core.has_store() {
            let saved = saved.clone();
            (self.state.saved, self.state.save_at) = (saved.clone(), None);
            self.state.saving.push(self.core.save(|directory| saved::store(directory, saved)));
        }
    }

    fn open_epoch(&mut self, number: u64, term: Term) {
        self.core.open_epoch(number, Some(Change::Note { name: Term::NOTE, value: Some(&term.to_note()) }));
    }

    fn sync(&mut self) {
        self.core.sync_soon();
    }

    fn apply(&mut self, run: &[u8], through: Sequence) {
        self.core.replicate(run, through, |core, name, value| self.state.digests.handle_note(core, name, value));
    }

    fn cut(&mut self, keep: Sequence) {
        self.core.cut(keep);
    }

    fn drop_cache(&mut self) {
        self.core.drop_caches();
    }

    fn fill_cache(&mut self, run: &[u8]) {
        self.core.fill_cache(run);
    }

    fn begin_copy(&mut self, catalog: &[u8]) {
        log::info!("taking a full copy");
        match Catalog::decode(catalog) {
            Ok(catalog) => self.core.begin_copy(catalog),
            Err(error) => *self.core.follow_failure() = Some(error.to_string()),
        }
    }

    fn stage(&mut self, run: &[u8]) {
        self.core.add_to_copy(run);
    }

    fn install_copy(&mut self, at: Sequence) {
        log::info!("switching to the new copy, at sequence {at}");
        self.core.install_copy(at);
    }

    fn abandon_copy(&mut self) {
        self.core.abandon_copy();
    }

    fn catalog(&self) -> Vec<u8> {
        let mut run = Vec::new();
        self.core.catalog().encode(&mut run);
        run
    }

    fn read_journal(&mut self, link: LinkId, after: Sequence) {
        self.state.reads.read_journal(self.core, link, after);
    }

    fn scan_store(&mut self, link: LinkId, cursor: &[u8]) {
        self.state.reads.scan_store(self.core, link, cursor);
    }

    fn walk_cache(&mut self, cursor: u128, run: &mut Vec<u8>) -> Option<u128> {
        reads::walk_cache(self.core, cursor, run)
    }
}
