//! What concurrent clients saw of a few keys, and whether one register for each key could explain it.

use std::collections::{BTreeMap, HashSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use nmdb_client::{Client, Command, Level, Options};
use todc_utils::linearizability::WGLChecker;
use todc_utils::linearizability::history::{self, Action};
use todc_utils::specifications::Specification;

const KEYS: u8 = 64;
/// One more key is read so often, and written so seldom, that the nodes which forward it keep copies.
const HOT_KEY: u8 = KEYS;
const HOT_WRITE_PAUSE: Duration = Duration::from_millis(400);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Access {
    /// No two write the same value, and 0 is an absent key.
    Write(u64),
    Read(u64),
}

impl Access {
    fn of_read(found: Option<Vec<u8>>) -> Self {
        Self::Read(found.map_or(0, |bytes| u64::from_be_bytes(bytes.try_into().expect("a value that was written"))))
    }
}

struct Register;

impl Specification for Register {
    type State = u64;
    type Operation = Access;

    fn init() -> u64 {
        0
    }

    fn apply(access: &Access, state: &u64) -> (bool, u64) {
        match *access {
            Access::Write(value) => (true, value),
            Access::Read(value) => (value == *state, *state),
        }
    }
}

struct Operation {
    key: u8,
    access: Access,
    called: Duration,
    /// `Duration::MAX` if the outcome is unknown.
    returned: Duration,
}

pub struct History(Vec<Operation>);

/// Runs `meanwhile` while two clients start from each endpoint: one that routes, and one that is forwarded. A third
/// reads the hot key.
pub fn record(endpoints: &[String], meanwhile: impl FnOnce()) -> History {
    let (start, is_running) = (Instant::now(), &AtomicBool::new(true));
    std::thread::scope(|scope| {
        let clients = endpoints.iter().flat_map(|endpoint| [(endpoint, true), (endpoint, false)]).zip(1..);
        let spawn = |((endpoint, routes), id)| {
            scope.spawn(move || work(String::as_str(endpoint), routes, id, start, is_running))
        };
        let mut threads: Vec<_> = clients.map(spawn).collect();
        threads.extend(endpoints.iter().map(|at| scope.spawn(move || read_hot_key(at, start, is_running))));
        let ran = std::panic::catch_unwind(std::panic::AssertUnwindSafe(meanwhile));
        is_running.store(false, Ordering::Relaxed);
        ran.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        History(threads.into_iter().flat_map(|thread| thread.join().expect("a client does not panic")).collect())
    })
}

fn work(endpoint: &str, routes: bool, id: u32, start: Instant, is_running: &AtomicBool) -> Vec<Operation> {
    let options = Options { routes, timeout: Duration::from_secs(2), ..Options::default() };
    let (mut client, mut operations) = (None, Vec::new());
    let (now, mut hot_write_at) = (|| start.elapsed(), Duration::ZERO);
    for value in (u64::from(id) << 32..).take_while(|_| is_running.load(Ordering::Relaxed)) {
        std::thread::sleep(Duration::from_millis(10));
        client = client.or_else(|| Client::connect_with(endpoint, options.clone()).ok());
        let Some(client) = &mut client else { continue };
        let is_hot = id == 1 && now() > hot_write_at;
        let (key, called) = (if is_hot { HOT_KEY } else { fastrand::u8(..KEYS) }, now());
        hot_write_at = if is_hot { called + HOT_WRITE_PAUSE } else { hot_write_at };
        let name = format!("register:{key}");
        let outcome = if fastrand::bool() && !is_hot {
            client.get(&name).ok().map(|found| (Access::of_read(found), now()))
        } else {
            let level = if fastrand::u8(..8) == 0 { Level::Sync } else { Level::Async };
            match client.execute(Command::Set { key: name.as_bytes(), value: &value.to_be_bytes() }, level) {
                Ok(_) => Some((Access::Write(value), now())),
                // Any other error promises that nothing was changed.
                Err(error) => error.is_unknown_outcome().then_some((Access::Write(value), Duration::MAX)),
            }
        };
        operations.extend(outcome.map(|(access, returned)| Operation { key, access, called, returned }));
    }
    operations
}

/// Of each run of reads with one result it keeps the first and the last, which say as much as all of them.
fn read_hot_key(endpoint: &str, start: Instant, is_running: &AtomicBool) -> Vec<Operation> {
    let options = Options { routes: false, timeout: Duration::from_secs(2), ..Options::default() };
    let (mut client, mut operations, name) = (None, Vec::<Operation>::new(), format!("register:{HOT_KEY}"));
    while is_running.load(Ordering::Relaxed) {
        std::thread::sleep(Duration::from_millis(20));
        client = client.or_else(|| Client::connect_with(endpoint, options.clone()).ok());
        for _ in 0..10 {
            let called = start.elapsed();
            let Some(Ok(found)) = client.as_mut().map(|client| client.get(&name)) else { break };
            let access = Access::of_read(found);
            if operations.last_chunk::<2>().is_some_and(|last| last.iter().all(|it| it.access == access)) {
                operations.pop();
            }
            operations.push(Operation { key: HOT_KEY, access, called, returned: start.elapsed() });
        }
    }
    operations
}

impl History {
    /// How many operations were answered.
    pub fn answered(&self) -> usize {
        self.0.iter().filter(|operation| operation.returned != Duration::MAX).count()
    }

    pub fn is_linearizable(&self) -> bool {
        let all: HashSet<_> = self.0.iter().map(|operation| operation.access).collect();
        let mut by_key = BTreeMap::<_, Vec<_>>::new();
        for &Operation { key, access, called, returned } in &self.0 {
            // A write of unknown outcome that nobody saw can always be placed last, and only slows the search.
            if !matches!(access, Access::Write(value) if returned == Duration::MAX && !all.contains(&Access::Read(value)))
            {
                let actions = by_key.entry(key).or_default();
                let process = actions.len() / 2;
                actions
                    .extend([(called, process, Action::Call(access)), (returned, process, Action::Response(access))]);
            }
        }
        by_key.into_iter().all(|(key, mut actions)| {
            actions.sort_by_key(|(time, _, action)| (*time, matches!(action, Action::Response(_))));
            let in_order = actions.into_iter().map(|(_, process, action)| (process, action)).collect();
            let is_linearizable = WGLChecker::<Register>::is_linearizable(history::History::from_actions(in_order));
            if !is_linearizable {
                println!("the history of register:{key} is not linearizable");
            }
            is_linearizable
        })
    }
}
