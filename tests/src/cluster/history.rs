//! What concurrent clients saw of a few keys, and whether one register for each key could explain it.

use std::collections::{BTreeMap, HashSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use nmdb_client::{Client, Command, Level, Options};
use todc_utils::linearizability::WGLChecker;
use todc_utils::linearizability::history::{self, Action};
use todc_utils::specifications::Specification;

const KEYS: u8 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Access {
    /// No two write the same value, and 0 is an absent key.
    Write(u64),
    Read(u64),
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

/// Runs `meanwhile` while two clients start from each endpoint: one that routes, and one that is forwarded.
pub fn record(endpoints: &[String], meanwhile: impl FnOnce()) -> History {
    let (start, is_running) = (Instant::now(), &AtomicBool::new(true));
    std::thread::scope(|scope| {
        let clients = endpoints.iter().flat_map(|endpoint| [(endpoint, true), (endpoint, false)]).zip(1..);
        let spawn = |((endpoint, routes), id)| {
            scope.spawn(move || work(String::as_str(endpoint), routes, id, start, is_running))
        };
        let threads: Vec<_> = clients.map(spawn).collect();
        let ran = std::panic::catch_unwind(std::panic::AssertUnwindSafe(meanwhile));
        is_running.store(false, Ordering::Relaxed);
        ran.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
        History(threads.into_iter().flat_map(|thread| thread.join().expect("a client does not panic")).collect())
    })
}

fn work(endpoint: &str, routes: bool, id: u32, start: Instant, is_running: &AtomicBool) -> Vec<Operation> {
    let options = Options { routes, timeout: Duration::from_secs(2), ..Options::default() };
    let (mut client, mut operations) = (None, Vec::new());
    let now = || start.elapsed();
    for value in (u64::from(id) << 32..).take_while(|_| is_running.load(Ordering::Relaxed)) {
        std::thread::sleep(Duration::from_millis(10));
        client = client.or_else(|| Client::connect_with(endpoint, options.clone()).ok());
        let Some(client) = &mut client else { continue };
        let (key, called) = (fastrand::u8(..KEYS), now());
        let name = format!("register:{key}");
        let outcome = if fastrand::bool() {
            let read = |bytes: Vec<u8>| u64::from_be_bytes(bytes.try_into().expect("a value that was written"));
            client.get(&name).ok().map(|found| (Access::Read(found.map_or(0, read)), now()))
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
