//! What concurrent transactions saw of a few counters, and whether one order of them that keeps to real time explains it.
//!
//! A writer adds one to two counters, and a reader looks at all. Each value is written once, so the values order them.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use nmdb_client::{Client, Level, Options, Transaction};

const COUNTERS: usize = 8;

struct Committed {
    called: Duration,
    returned: Duration,
    /// Each counter with the value that was read. A writer has made it one more.
    seen: Vec<(usize, u64)>,
    is_writer: bool,
}

pub struct Counters(Vec<Committed>);

fn read(transaction: &mut Transaction<'_>, counter: usize) -> nmdb_client::Result<(usize, u64)> {
    let bytes = transaction.get(format!("counter:{counter}"))?;
    Ok((counter, bytes.map_or(0, |bytes| u64::from_be_bytes(bytes.try_into().expect("a value that was written")))))
}

fn work(endpoint: &str, start: Instant, is_running: &AtomicBool) -> Vec<Committed> {
    let options = Options { routes: fastrand::bool(), timeout: Duration::from_secs(2), ..Options::default() };
    let (mut client, mut committed) = (None, Vec::new());
    while is_running.load(Ordering::Relaxed) {
        std::thread::sleep(Duration::from_millis(20));
        client = client.or_else(|| Client::connect_with(endpoint, options.clone()).ok());
        let Some(client) = &mut client else { continue };
        let (is_writer, called) = (fastrand::u8(..4) > 0, start.elapsed());
        let counters = fastrand::choose_multiple(0..COUNTERS, if is_writer { 2 } else { COUNTERS });
        let outcome = client.transact(Level::Async, |transaction| {
            let seen = counters.iter().map(|&counter| read(transaction, counter)).collect::<Result<Vec<_>, _>>()?;
            for (counter, value) in seen.iter().filter(|_| is_writer) {
                transaction.set(format!("counter:{counter}"), (value + 1).to_be_bytes());
            }
            Ok(seen)
        });
        committed.extend(outcome.map(|seen| Committed { called, returned: start.elapsed(), seen, is_writer }));
    }
    committed
}

impl Counters {
    /// Runs `meanwhile` while a client starts from each endpoint.
    pub fn record<T>(endpoints: &[String], meanwhile: impl FnOnce() -> T) -> (Self, T) {
        let (start, is_running) = (Instant::now(), &AtomicBool::new(true));
        std::thread::scope(|scope| {
            let threads: Vec<_> = endpoints.iter().map(|at| scope.spawn(move || work(at, start, is_running))).collect();
            let ran = std::panic::catch_unwind(std::panic::AssertUnwindSafe(meanwhile));
            is_running.store(false, Ordering::Relaxed);
            let result = ran.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            (Self(threads.into_iter().flat_map(|it| it.join().expect("a client does not panic")).collect()), result)
        })
    }

    pub fn committed(&self) -> usize {
        self.0.len()
    }

    /// A writer whose outcome is unknown is not in the history, but half of one would make a reader's sum odd.
    pub fn is_strictly_serializable(&self) -> bool {
        let is_whole = |it: &Committed| it.is_writer || it.seen.iter().map(|(_, value)| value).sum::<u64>() % 2 == 0;
        let mut left: Vec<_> = self.0.iter().collect();
        left.sort_by_key(|it| it.called);
        // How many of those that are left have seen each value of each counter.
        let mut seers = vec![BTreeMap::<u64, usize>::new(); COUNTERS];
        left.iter()
            .flat_map(|it| &it.seen)
            .for_each(|&(counter, value)| *seers[counter].entry(value).or_default() += 1);
        while let Some(first_return) = left.iter().map(|it| it.returned).min() {
            // One may come next if nobody has returned before it, or has seen less, or must see what it overwrites.
            let may_be_next = |it: &&Committed| {
                let is_first = |&(counter, value): &(usize, u64)| {
                    seers[counter]
                        .first_key_value()
                        .is_some_and(|(least, count)| *least == value && (!it.is_writer || *count == 1))
                };
                it.seen.iter().all(is_first)
            };
            let Some(next) = left.iter().take_while(|it| it.called <= first_return).position(may_be_next) else {
                return false;
            };
            for &(counter, value) in &left.remove(next).seen {
                seers[counter].entry(value).and_modify(|count| *count -= 1);
                seers[counter].first_entry().filter(|entry| *entry.get() == 0).map(|entry| entry.remove());
            }
        }
        self.0.iter().all(is_whole)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checker_catches_lost_updates_stale_reads_and_halves() {
        let check = |all: &[(u64, bool, [u64; 2])]| {
            let committed = |&(at, is_writer, [first, second]): &(u64, bool, [u64; 2])| Committed {
                called: Duration::from_secs(at),
                returned: Duration::from_secs(at + 2),
                seen: vec![(0, first), (1, second)],
                is_writer,
            };
            Counters(all.iter().map(committed).collect()).is_strictly_serializable()
        };
        assert!(check(&[(0, true, [0, 0]), (1, false, [0, 0]), (1, true, [1, 1]), (9, false, [3, 3])]));
        assert!(!check(&[(0, true, [0, 0]), (1, true, [0, 0])]));
        assert!(!check(&[(0, true, [0, 0]), (5, false, [0, 0])]));
        assert!(!check(&[(0, false, [1, 0])]));
    }
}
