//! The threads that read records from the store, so that the disk has many reads to work on at once.
//!
//! Their results go straight to the event loop, in any order. They stop reading when the loop's room for records is used
//! up, and do not all start on large ones at once.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};
use nix::sys::eventfd::EventFd;
use nix::sys::resource::{Resource, getrlimit};
use nmdb_backend::KeyspaceId;
use nmdb_backend::background::{Rank, give_way};
use nmdb_backend::database::{Database, Lookup, StoreRead, StoreReader};

const STACK_BYTES: usize = 256 << 10;
/// While more reads are queued, this many results gather before they wake the loop.
const GATHERED_MAX: usize = 32;

/// An encoded record or its absence, or why the store could not tell.
pub type Loaded = Result<Option<Vec<u8>>, String>;

pub struct Wanted {
    pub tag: Tag,
    pub keyspace: KeyspaceId,
    pub key: Box<[u8]>,
    /// Only the record's length is to come back.
    pub only_weighs: bool,
}

/// Comes back with the result. Its meaning is the asker's.
pub type Tag = [u64; 3];

pub enum Fetched {
    Record(Loaded),
    Length(usize),
    /// There was no room for it.
    Skipped,
}

#[derive(Default)]
pub struct Results {
    pub fetched: Vec<(Tag, Fetched)>,
    /// Of those that were read from the store, with their time in the queue.
    pub times: Vec<Duration>,
}

struct Read {
    tag: Tag,
    only_weighs: bool,
    read: StoreRead,
    queued_at: Instant,
}

#[derive(Default)]
struct State {
    queue: VecDeque<Read>,
    results: Results,
    room_bytes: usize,
    /// The length of a large record that was read lately.
    large_bytes: usize,
    reading: usize,
    idle: usize,
    /// One idle thread has been woken, and has not got going yet.
    is_waking: bool,
    threads: Vec<JoinHandle<()>>,
    threads_max: usize,
    is_closed: bool,
}

pub struct Readers {
    store: Mutex<Option<StoreReader>>,
    state: Mutex<State>,
    has_work: Condvar,
    /// The loads in flight bound it.
    results: Sender<Results>,
    wake: Arc<EventFd>,
}

impl Readers {
    pub fn new(store: StoreReader, wake: Arc<EventFd>) -> (Arc<Self>, Receiver<Results>) {
        let (results, receiver) = crossbeam_channel::unbounded();
        let state = Mutex::new(State { large_bytes: usize::MAX >> 32, ..State::default() });
        (Arc::new(Self { store: Mutex::new(Some(store)), state, has_work: Condvar::new(), results, wake }), receiver)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Until this, reads are done by whoever starts them. The threads are started as the reads need them.
    pub fn allow_threads(&self, count: usize) {
        // Each may have a file open beside those that the store keeps.
        let files = getrlimit(Resource::RLIMIT_NOFILE).map_or(u64::MAX, |(soft, _)| soft);
        self.state().threads_max = (files as usize / 128).max(2).min(count);
    }

    /// Starts reads that see every entry which `database` has taken in. They may bring `room_bytes`, and one record more.
    pub fn start(self: &Arc<Self>, database: &Database, wanted: Vec<Wanted>, room_bytes: usize) {
        let (mut state, queued_at) = (self.state(), Instant::now());
        state.room_bytes =
            room_bytes.saturating_sub(state.results.fetched.iter().map(|(_, it)| it.bytes()).sum()).max(1);
        for Wanted { tag, keyspace, key, only_weighs } in wanted {
            match (state.room_bytes > 0).then(|| database.look_up(keyspace, &key)) {
                None => state.results.fetched.push((tag, Fetched::Skipped)),
                Some(Lookup::Pending(record)) => state.note_loaded(tag, only_weighs, Ok(record)),
                Some(Lookup::Stored(read)) => state.queue.push_back(Read { tag, only_weighs, read, queued_at }),
            }
        }
        let mut state = self.hand_over(state, true);
        self.call_reader(&mut state);
        if state.threads.is_empty() {
            drop(self.read_all(state));
        }
    }

    /// Ends the threads, and lets go of the store.
    pub fn close(&self) {
        let threads = {
            let mut state = self.state();
            (state.is_closed, state.threads_max) = (true, 0);
            state.queue.clear();
            std::mem::take(&mut state.threads)
        };
        self.has_work.notify_all();
        threads.into_iter().for_each(|thread| drop(thread.join()));
        self.store.lock().unwrap_or_else(PoisonError::into_inner).take();
    }

    /// Each reader calls the next before it reads. So more of them wake only while the others wait for the disk.
    fn call_reader(self: &Arc<Self>, state: &mut State) {
        if state.is_waking || !state.may_read() {
            return;
        }
        if state.idle > 0 {
            state.is_waking = true;
            self.has_work.notify_one();
        } else if state.threads.len() < state.threads_max {
            let (readers, thread) = (self.clone(), std::thread::Builder::new().name("reader".into()));
            // If none can be started, those that there are do the work.
            let thread = thread.stack_size(STACK_BYTES).spawn(move || readers.keep_reading()).ok();
            state.is_waking = thread.is_some();
            state.threads.extend(thread);
        }
    }

    fn keep_reading(self: &Arc<Self>) {
        give_way(Rank::Reader);
        let mut state = self.state();
        while !state.is_closed {
            state.is_waking = false;
            state = self.read_all(state);
            if !state.is_closed {
                state.idle += 1;
                state = self.has_work.wait(state).unwrap_or_else(PoisonError::into_inner);
                state.idle -= 1;
            }
        }
    }

    fn read_all<'a>(self: &'a Arc<Self>, mut state: MutexGuard<'a, State>) -> MutexGuard<'a, State> {
        let store = self.store.lock().unwrap_or_else(PoisonError::into_inner).clone();
        while let Some(store) = store.as_ref().filter(|_| state.may_read())
            && let Some(Read { tag, only_weighs, read, queued_at }) = state.queue.pop_front()
        {
            if state.room_bytes == 0 {
                state.results.fetched.push((tag, Fetched::Skipped));
                state = self.hand_over(state, false);
                continue;
            }
            state.reading += 1;
            self.call_reader(&mut state);
            drop(state);
            let loaded = store.read(read).map_err(|error| error.to_string());
            state = self.state();
            state.reading -= 1;
            state.results.times.push(queued_at.elapsed());
            state.note_loaded(tag, only_weighs, loaded);
            state = self.hand_over(state, false);
        }
        state
    }

    /// Sends the results on, unless more are about to come. The lock is let go for it, since the loop may displace this thread.
    fn hand_over<'a>(&'a self, mut state: MutexGuard<'a, State>, is_urgent: bool) -> MutexGuard<'a, State> {
        let gathered = state.results.fetched.len();
        if gathered == 0 || !is_urgent && gathered < GATHERED_MAX && state.may_read() {
            return state;
        }
        let results = std::mem::take(&mut state.results);
        drop(state);
        // These fail only if the loop has stopped, or has been woken already.
        let _ = self.results.send(results).map(|()| self.wake.write(1));
        self.state()
    }
}

impl State {
    fn note_loaded(&mut self, tag: Tag, only_weighs: bool, loaded: Loaded) {
        let record = Fetched::Record(loaded);
        let length = record.bytes();
        self.room_bytes = self.room_bytes.saturating_sub(length);
        self.large_bytes = length.max(self.large_bytes / 2);
        self.results.fetched.push((tag, if only_weighs { Fetched::Length(length) } else { record }));
    }

    fn may_read(&self) -> bool {
        !self.queue.is_empty() && self.reading * self.large_bytes <= self.room_bytes
    }
}

impl Fetched {
    fn bytes(&self) -> usize {
        if let Self::Record(Ok(Some(record))) = self { record.len() } else { 0 }
    }
}
