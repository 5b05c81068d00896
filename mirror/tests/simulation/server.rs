//! A server around the real node: a model of the journal, the store and the cache, behind [`Host`].

use std::collections::BTreeMap;

use nmdb_backend::{Change, Entry, Epoch, KeyspaceId, Record, Sequence, Watermarks, entry};
use nmdb_mirror::replication::{Host, LinkId, LogState, Message, Read, Saved, Term};

use crate::Flaw;
use crate::network::Network;

/// Keys, each with the number of the write that last set it.
pub type Table = BTreeMap<u32, u64>;

#[derive(Clone, Default)]
pub struct Contents {
    pub stored: Table,
    pub epochs: Vec<Epoch>,
    pub term: Term,
}

impl Contents {
    fn apply(&mut self, run: &[u8]) {
        for (entry, _) in entry::entries(run) {
            match entry.change {
                Change::Stored { key, record, .. } => put(&mut self.stored, key, record),
                Change::Epoch { number, id, .. } => self.epochs.push(Epoch { number, id, first: entry.sequence }),
                Change::Note { value, .. } => self.term = Term::from_note(value),
                _ => {}
            }
        }
    }
}

fn put(table: &mut Table, key: &[u8], record: Option<Record<'_>>) {
    let key = u32::from_be_bytes(key.try_into().unwrap());
    match record {
        Some(record) => table.insert(key, record.version),
        None => table.remove(&key),
    };
}

pub fn encode(run: &mut Vec<u8>, sequence: Sequence, is_stored: bool, key: u32, write: Option<u64>) {
    let (keyspace, key) = (KeyspaceId(1), &key.to_be_bytes());
    let record = write.map(|version| Record { version, ..Record::default() });
    let change =
        if is_stored { Change::Stored { keyspace, key, record } } else { Change::Cached { keyspace, key, record } };
    Entry { sequence, change }.encode(run);
}

/// What outlives the process.
#[derive(Clone, Default)]
pub struct Disk {
    /// The contents before the journal's first entry.
    base: Contents,
    base_at: Sequence,
    journal: Vec<(Sequence, Vec<u8>)>,
    synced: Sequence,
    touched: Sequence,
    pub saved: Saved,
}

impl Disk {
    pub fn new(id: u64) -> Self {
        Self { saved: Saved { disk: id, ..Saved::default() }, ..Self::default() }
    }

    pub fn lose_power(&mut self) {
        self.journal.retain(|(sequence, _)| *sequence <= self.synced);
    }

    /// Loses the end of the journal although it was synced, but none of what the store has or of an epoch's opening.
    pub fn lose_synced(&mut self, sequences: u64) {
        let is_epoch =
            |bytes: &[u8]| entry::entries(bytes).any(|(entry, _)| matches!(entry.change, Change::Epoch { .. }));
        let opened =
            self.journal.iter().rfind(|(_, bytes)| is_epoch(bytes)).map_or(Sequence(0), |(sequence, _)| *sequence);
        self.synced = Sequence(self.synced.0.saturating_sub(sequences)).max(self.touched).max(opened);
        self.lose_power();
    }

    fn journaled(&self) -> Sequence {
        self.journal.last().map_or(self.base_at, |(sequence, _)| *sequence)
    }
}

enum Job {
    Journal(Sequence),
    Store(u32),
}

#[derive(Default)]
pub struct Server {
    pub disk: Disk,
    pub contents: Contents,
    pub cache_only: Table,
    pub end: Sequence,
    /// Local entries that the node has not been given.
    pub unpublished: Vec<u8>,
    /// Set when waiting replies must fail.
    pub was_cut: bool,
    /// The stored keys that cuts and copies have removed, until the world has looked at them.
    pub removed: Vec<u32>,
    pub copies_installed: usize,
    pub cuts: usize,
    pub journal_reads: usize,
    wants_sync: bool,
    unsaved: Option<Saved>,
    is_busy: bool,
    staged: Option<Contents>,
    jobs: Vec<(LinkId, Job)>,
}

impl Server {
    pub fn start(disk: Disk) -> Self {
        let mut server = Self { disk, ..Self::default() };
        server.recover();
        server
    }

    fn recover(&mut self) {
        self.contents = self.disk.base.clone();
        self.disk.journal.iter().for_each(|(_, bytes)| self.contents.apply(bytes));
        self.end = self.disk.journaled();
        self.disk.synced = self.end;
        self.disk.touched = self.disk.touched.min(self.end);
    }

    fn note_removed(&mut self, before: &Table) {
        self.removed.extend(before.keys().filter(|key| !self.contents.stored.contains_key(key)));
    }

    pub fn marks(&self) -> Watermarks {
        Watermarks { cached: self.end, written: self.end, synced: self.disk.synced }
    }

    pub fn append(&mut self, run: &[u8], through: Sequence) {
        self.contents.apply(run);
        self.cache(run);
        let journaled = entry::entries(run).filter(|(entry, _)| entry.change.is_journaled());
        self.disk.journal.extend(journaled.map(|(entry, bytes)| (entry.sequence, bytes.to_vec())));
        self.end = through;
    }

    fn cache(&mut self, run: &[u8]) {
        for (entry, _) in entry::entries(run) {
            match entry.change {
                Change::Cached { key, record, .. } => put(&mut self.cache_only, key, record),
                Change::Stored { key, .. } => put(&mut self.cache_only, key, None),
                _ => {}
            }
        }
    }

    pub fn log_epoch(&mut self, number: u64, id: u64, term: Term) -> Vec<u8> {
        let (mut run, sequence) = (Vec::new(), self.end.next());
        Entry { sequence, change: Change::Epoch { number, id, version_floor: 0 } }.encode(&mut run);
        Entry { sequence, change: Change::Note { name: Term::NOTE, value: Some(&term.to_note()) } }.encode(&mut run);
        self.append(&run, sequence);
        run
    }

    /// The database thread's work, some of it each time. Returns the reads that it finished.
    pub fn work(&mut self, random: &mut fastrand::Rng, acknowledged: Watermarks) -> Vec<(LinkId, Read)> {
        self.is_busy = random.u8(..8) == 0;
        if self.is_busy {
            return Vec::new();
        }
        if let Some(saved) = self.unsaved.take() {
            self.disk.saved = saved;
        }
        if std::mem::take(&mut self.wants_sync) || random.u8(..20) == 0 {
            self.disk.synced = self.end;
        }
        if random.u8(..10) == 0 {
            let applied = self.disk.journal.iter().rfind(|(sequence, _)| *sequence <= acknowledged.synced);
            self.disk.touched = self.disk.touched.max(applied.map_or(Sequence(0), |(sequence, _)| *sequence));
        }
        if random.u8(..60) == 0 {
            let disk = &mut self.disk;
            let dropped = disk.journal.extract_if(.., |(sequence, _)| *sequence <= disk.touched);
            dropped.for_each(|(_, bytes)| disk.base.apply(&bytes));
            disk.base_at = disk.base_at.max(disk.touched);
        }
        std::mem::take(&mut self.jobs).into_iter().map(|(link, job)| (link, self.read(job))).collect()
    }

    fn read(&mut self, job: Job) -> Read {
        let mut run = Vec::new();
        match job {
            Job::Journal(after) if after < self.disk.base_at => Read::Gone,
            Job::Journal(after) => {
                self.journal_reads += 1;
                let through = Sequence(after.0 + 40).min(self.end).max(after);
                let wanted =
                    self.disk.journal.iter().filter(|(sequence, _)| (after.next()..=through).contains(sequence));
                wanted.for_each(|(_, bytes)| run.extend(bytes));
                Read::Journal { run, through }
            }
            Job::Store(from) => {
                let next = slice(&self.contents.stored, from, true, &mut run);
                Read::Records { run, next: next.map(|key| key.to_be_bytes().to_vec()) }
            }
        }
    }
}

/// Encodes a few records, and returns the key that follows them.
fn slice(table: &Table, from: u32, is_stored: bool, run: &mut Vec<u8>) -> Option<u32> {
    let mut rest = table.range(from..);
    let count = if from == 0 { 3 } else { 40 };
    rest.by_ref().take(count).for_each(|(key, write)| encode(run, Sequence(0), is_stored, *key, Some(*write)));
    rest.next().map(|(key, _)| *key)
}

/// A server plugged into the network, for the length of one call.
pub struct Plugged<'a> {
    pub index: usize,
    pub server: &'a mut Server,
    pub network: &'a mut Network,
    pub flaw: Option<Flaw>,
}

impl Host for Plugged<'_> {
    fn connect(&mut self, address: &str) -> LinkId {
        self.network.connect(self.index, address.parse().unwrap())
    }

    fn send(&mut self, link: LinkId, message: &Message<'_>) {
        let mut message = message.clone();
        match (self.flaw, &mut message) {
            (Some(Flaw::AcknowledgesAhead), Message::Ack(ack)) => {
                ack.marks = Watermarks::all(Sequence(self.server.end.0 + 5))
            }
            (Some(Flaw::AcknowledgesUnsynced), Message::Ack(ack)) => ack.marks.synced = ack.marks.written,
            (Some(Flaw::LeaseOutlastsGrant), Message::Ack(ack)) => ack.stamp += 2_000_000,
            _ => {}
        }
        self.network.send(link, &message);
    }

    fn multicast(&mut self, message: &Message<'_>) {
        self.network.multicast(self.index, message);
    }

    fn close(&mut self, link: LinkId) {
        self.network.close(link);
    }

    fn log(&self) -> LogState<'_> {
        let Server { contents, disk, .. } = &*self.server;
        let has_data = !contents.stored.is_empty() && self.flaw != Some(Flaw::CopiesAnyHistory);
        LogState {
            format: 1,
            epochs: &contents.epochs,
            term: contents.term,
            marks: self.server.marks(),
            journaled: if self.flaw == Some(Flaw::TrustsRestart) { disk.touched } else { disk.journaled() },
            touched: disk.touched,
            has_data,
            is_damaged: false,
        }
    }

    fn is_settled(&self) -> bool {
        self.server.unsaved.is_none()
    }

    fn has_room(&self) -> bool {
        !self.server.is_busy
    }

    fn save(&mut self, saved: &Saved) {
        self.server.unsaved = Some(saved.clone());
    }

    fn open_epoch(&mut self, number: u64, term: Term) {
        let run = self.server.log_epoch(number, self.network.random.u64(..), term);
        self.server.unpublished.extend(run);
    }

    fn sync(&mut self) {
        self.server.wants_sync = true;
    }

    fn apply(&mut self, run: &[u8], through: Sequence) {
        assert!(entry::entries(run).all(|(entry, _)| entry.sequence > self.server.end), "an entry came twice");
        self.server.append(run, through);
    }

    fn cut(&mut self, keep: Sequence) {
        assert!(keep >= self.server.disk.touched, "a cut reached into the store");
        let before = self.server.contents.stored.clone();
        self.server.disk.journal.retain(|(sequence, _)| *sequence <= keep);
        self.server.recover();
        self.server.note_removed(&before);
        if self.flaw == Some(Flaw::KeepsDivergentTail) {
            self.server.contents.stored = before;
        }
        self.drop_cache();
        self.server.was_cut = true;
        self.server.cuts += 1;
    }

    fn drop_cache(&mut self) {
        if self.flaw != Some(Flaw::KeepsStaleCache) {
            self.server.cache_only.clear();
        }
    }

    fn fill_cache(&mut self, run: &[u8]) {
        self.server.cache(run);
    }

    fn begin_copy(&mut self, catalog: &[u8]) {
        self.server.staged.insert(Contents::default()).apply(catalog);
    }

    fn stage(&mut self, run: &[u8]) {
        self.server.staged.as_mut().expect("a copy has begun").apply(run);
    }

    fn install_copy(&mut self, at: Sequence) {
        let base = self.server.staged.take().expect("a copy has begun");
        let saved = self.server.disk.saved.clone();
        self.server.disk = Disk { base, base_at: at, journal: Vec::new(), synced: at, touched: at, saved };
        let before = std::mem::take(&mut self.server.contents.stored);
        self.server.recover();
        self.server.note_removed(&before);
        self.drop_cache();
        self.server.was_cut = true;
        self.server.copies_installed += 1;
    }

    fn abandon_copy(&mut self) {
        self.server.staged = None;
    }

    fn catalog(&self) -> Vec<u8> {
        let (mut run, contents) = (Vec::new(), &self.server.contents);
        for &Epoch { number, id, first } in &contents.epochs {
            Entry { sequence: first, change: Change::Epoch { number, id, version_floor: 0 } }.encode(&mut run);
        }
        let note = Change::Note { name: Term::NOTE, value: Some(&contents.term.to_note()) };
        Entry { sequence: Sequence(0), change: note }.encode(&mut run);
        run
    }

    fn read_journal(&mut self, link: LinkId, after: Sequence) {
        self.server.jobs.push((link, Job::Journal(after)));
    }

    fn scan_store(&mut self, link: LinkId, cursor: &[u8]) {
        self.server.jobs.push((link, Job::Store(cursor.try_into().map_or(0, u32::from_be_bytes))));
    }

    fn walk_cache(&mut self, cursor: u128, run: &mut Vec<u8>) -> Option<u128> {
        slice(&self.server.cache_only, cursor as u32, false, run).map(u128::from)
    }
}
