//! Clients that write until their server dies, and remember what it acknowledged.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use nmdb_client::{Answer, Client, Command, Level, Operation};

use crate::wait_until;

const KEYS_PER_WRITER: u32 = 400;
const BATCH_MAX: usize = 16;

/// The number of the write whose value a key holds, or `None` after a delete.
type State = Option<u64>;

/// Each writer has its own keys, which it overwrites and deletes at random.
pub struct Writers {
    writers: Vec<Writer>,
}

struct Writer {
    number: usize,
    level: Level,
    value_bytes: usize,
    rng: fastrand::Rng,
    writes: u64,
    /// For each key: the acknowledged state, then those of later writes whose fate is unknown.
    possible: HashMap<String, Vec<State>>,
}

/// What the writers are doing, for the code that picks the moment of the fault.
#[derive(Default)]
pub struct Progress {
    acknowledged: AtomicU64,
    refused: AtomicU64,
    stop: AtomicBool,
}

impl Progress {
    #[track_caller]
    pub fn wait_for_more(&self, writes: u64) {
        let goal = self.acknowledged.load(Ordering::Relaxed) + writes;
        wait_until("more writes are acknowledged", || self.acknowledged.load(Ordering::Relaxed) >= goal);
    }

    pub fn refused(&self) -> u64 {
        self.refused.load(Ordering::Relaxed)
    }
}

struct StopOnDrop<'a>(&'a Progress);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.stop.store(true, Ordering::Relaxed);
    }
}

impl Writers {
    /// One writer for each of `levels`.
    pub fn new(seed: u64, levels: &[Level], value_bytes: usize) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let writer = |(number, &level)| Writer {
            number,
            level,
            value_bytes,
            rng: rng.fork(),
            writes: 0,
            possible: HashMap::new(),
        };
        Self { writers: levels.iter().enumerate().map(writer).collect() }
    }

    /// Writes to `server` for as long as `meanwhile` runs.
    pub fn write_while<T>(&mut self, server: &str, meanwhile: impl FnOnce(&Progress) -> T) -> T {
        let progress = &Progress::default();
        std::thread::scope(|scope| {
            let _stop = StopOnDrop(progress);
            for writer in &mut self.writers {
                let client = Client::connect(server).expect("the server answers");
                scope.spawn(move || writer.write(client, progress));
            }
            meanwhile(progress)
        })
    }

    /// As `write_while`, while another client reads their keys as fast as it can.
    pub fn write_and_read_while<T>(&mut self, server: &str, meanwhile: impl FnOnce(&Progress) -> T) -> T {
        let keys = (0..self.writers.len()).flat_map(|writer| (0..KEYS_PER_WRITER).map(move |key| key_of(writer, key)));
        let (keys, mut client) = (keys.collect::<Vec<_>>(), Client::connect(server).expect("the server answers"));
        self.write_while(server, |progress| {
            std::thread::scope(|scope| {
                let _stop = StopOnDrop(progress);
                scope.spawn(move || {
                    let read = || Command::Get { key: keys[fastrand::usize(..keys.len())].as_bytes() }.into();
                    while !progress.stop.load(Ordering::Relaxed) {
                        if client.pipeline(&[(); 32].map(|()| read())).is_err() {
                            break;
                        }
                    }
                });
                meanwhile(progress)
            })
        })
    }

    /// Checks that every key holds its last acknowledged write or a later one, whole. A key that is in doubt
    /// must from then on stay as it was read.
    pub fn verify(&mut self, client: &mut Client) {
        for writer in &mut self.writers {
            let mut keys: Vec<_> = writer.possible.iter_mut().collect();
            let reads: Vec<_> = keys.iter().map(|(key, _)| Command::Get { key: key.as_bytes() }.into()).collect();
            let answers = client.pipeline(&reads).expect("the server answers");
            for ((key, possible), answer) in keys.iter_mut().zip(answers) {
                let expected = |state: &State| state.map(|write| value(key, write, writer.value_bytes));
                let found =
                    possible.iter().find(|state| expected(state).map_or(Answer::NotFound, Answer::Bytes) == answer);
                let seen = match &answer {
                    Answer::Bytes(bytes) => bytes[..bytes.len().min(40)].escape_ascii().to_string(),
                    other => format!("{other:?}"),
                };
                **possible =
                    vec![*found.unwrap_or_else(|| panic!("{key} holds {seen}, not one of writes {possible:?}"))];
            }
        }
    }
}

fn key_of(writer: usize, number: u32) -> String {
    format!("writer{writer}:{number}")
}

impl Writer {
    fn write(&mut self, mut client: Client, progress: &Progress) {
        while !progress.stop.load(Ordering::Relaxed) {
            let batch: Vec<_> = (0..self.rng.usize(1..=BATCH_MAX)).map(|_| self.next_write()).collect();
            let operations: Vec<_> = batch
                .iter()
                .map(|(key, state, value)| match state {
                    Some(_) => Command::Set { key: key.as_bytes(), value },
                    None => Command::Del { key: key.as_bytes() },
                })
                .map(|command| Operation { command, level: self.level })
                .collect();
            let answers = client.pipeline(&operations).unwrap_or_default();
            for (index, (key, state, _)) in batch.iter().enumerate() {
                let possible = self.possible.entry(key.clone()).or_insert_with(|| vec![None]);
                match answers.get(index) {
                    Some(Answer::Done | Answer::NotFound) => {
                        possible.clear();
                        progress.acknowledged.fetch_add(1, Ordering::Relaxed);
                    }
                    Some(_) => drop(progress.refused.fetch_add(1, Ordering::Relaxed)),
                    None => {}
                }
                if !possible.contains(state) {
                    possible.push(*state);
                }
            }
            if answers.is_empty() {
                return;
            }
        }
    }

    fn next_write(&mut self) -> (String, State, Vec<u8>) {
        self.writes += 1;
        let key = key_of(self.number, self.rng.u32(..KEYS_PER_WRITER));
        let state = (self.rng.u8(..10) != 0).then_some(self.writes);
        let value = value(&key, self.writes, self.value_bytes);
        (key, state, value)
    }
}

/// A value of `size` bytes that tells which write of which key it is.
pub fn value(key: &str, write: u64, size: usize) -> Vec<u8> {
    let stamp = format!("{write}@{key} ");
    let mut value = stamp.repeat(size.div_ceil(stamp.len())).into_bytes();
    value.truncate(size);
    value
}
