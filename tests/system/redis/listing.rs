//! `KEYS`, `SCAN` and `DBSIZE` while other clients are busy.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};

use nmdb_tests::Daemon;
use nmdb_tests::redis::Redis;

use super::transactions::transact;
use crate::buckets::uncached;

/// One whose cache holds all keys, and one whose cache holds none.
fn warm_and_cold() -> impl Iterator<Item = Daemon> {
    [Daemon::builder().redis(), Daemon::builder().config(uncached("redis"))].into_iter().map(|builder| builder.start())
}

#[test]
fn a_listing_in_a_script_or_a_transaction_sees_one_moment() {
    for daemon in warm_and_cold() {
        let [mut reader, mut renamer] = [(); 2].map(|()| Redis::connect(daemon.redis()));
        reader.eval("for n = 1, 5000 do redis.call('set', n, n) end redis.call('set', 'moving0', 1)");
        let is_done = AtomicBool::new(false);
        let seen: BTreeSet<_> = std::thread::scope(|scope| {
            scope.spawn(|| {
                for n in (0..).take_while(|_| !is_done.load(Ordering::Relaxed)) {
                    assert_eq!(renamer.ask(&format!("RENAME moving{n} moving{}", n + 1)), "OK");
                }
            });
            let look = |_| {
                let listed = transact(&mut reader, &["KEYS moving*"]).matches("moving").count().to_string();
                [listed, reader.eval("return #redis.call('KEYS', 'moving*')"), reader.eval(RENAMED_KEY_EXISTS)]
            };
            let seen = (0..15).flat_map(look).collect();
            is_done.store(true, Ordering::Relaxed);
            seen
        });
        assert_eq!(Vec::from_iter(seen), ["1"]);
    }
}

const RENAMED_KEY_EXISTS: &str =
    "return redis.call('EXISTS', redis.call('KEYS', 'moving*')[1]) + redis.call('DBSIZE') - 5001";

#[test]
fn a_cursor_advances_however_many_scans_run_between_its_steps() {
    for daemon in warm_and_cold() {
        let [mut scanner, mut other] = [(); 2].map(|()| Redis::connect(daemon.redis()));
        scanner.eval("for n = 1, 50 do redis.call('set', '{tag}' .. n, n) end");
        other.ask("SELECT 1");
        other.eval("for n = 1, 400 do redis.call('set', '{other}' .. n, n) end");
        let (mut cursor, mut other_cursor, mut keys) = ("0".to_owned(), "0".to_owned(), BTreeSet::new());
        let has_ended = (0..60).any(|_| {
            let page = scanner.call(&["SCAN", &cursor, "COUNT", "5"]);
            cursor = page.list()[0].to_string();
            keys.extend(page.list()[1].list().iter().cloned());
            for _ in 0..300 {
                other_cursor = other.call(&["SCAN", &other_cursor, "COUNT", "1"]).list()[0].to_string();
            }
            cursor == "0"
        });
        assert_eq!((has_ended, keys.len()), (true, 50));
    }
}
