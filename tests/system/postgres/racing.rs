//! SQL writers and cache writers at random, on a few rows.

use std::thread::scope;

use fastrand::Rng;
use nmdb_tests::postgres::await_tables;
use nmdb_tests::seeds;

use super::*;

const STRATEGIES: [&str; 7] = [
    "write = 'overwrite'",
    "write = 'optimistic'",
    "write = 'locked'",
    "write = 'checked'",
    "write = 'lazy'",
    "write = 'lazy'\nconflict = 'merge'",
    "write = 'lazy'\nconflict = 'database-wins'",
];
const KEYS: u32 = 6;

#[test]
fn once_racing_writers_go_quiet_every_cached_row_equals_the_tables() {
    let postgres = Postgres::start(USERS);
    // The buckets share the table, so each is one more rival for the others.
    let bucket = |(index, settings): (usize, &str)| postgres.bucket(&format!("b{index}"), "users", settings);
    let daemon = set_up(Daemon::builder(), &STRATEGIES.into_iter().enumerate().map(bucket).collect::<String>());
    for seed in seeds(3) {
        let mut rng = Rng::with_seed(seed);
        scope(|scope| {
            for index in (0..STRATEGIES.len()).chain(0..STRATEGIES.len()) {
                let (cache, rng) = (redis(&daemon, index), rng.fork());
                scope.spawn(move || use_cache(cache, rng));
            }
            write_sql(postgres.session(), rng.fork());
        });
        await_tables(&daemon, "pending_writes", 0);
        for (index, id) in (0..STRATEGIES.len()).flat_map(|index| (0..KEYS).map(move |id| (index, id))) {
            let sql = format!("SELECT coalesce((SELECT to_json(users)::text FROM users WHERE id = {id}), 'nil')");
            await_reply(&mut redis(&daemon, index), &format!("GET {id}"), &postgres.session().run(&sql));
        }
    }
}

fn use_cache(mut cache: Redis, mut rng: Rng) {
    for _ in 0..40 {
        let (id, other, n) = (rng.u32(..KEYS), rng.u32(..KEYS), rng.u32(..));
        let reply = cache.ask(&match rng.u8(..6) {
            0 => format!("DEL {id}"),
            1 => format!(r#"SET {id} {{"n":{n}}}"#),
            2 => format!(r#"MSET {id} {{"name":"c{n}"}} {other} {{"n":{n}}}"#),
            _ => format!("MGET {id} {other}"),
        });
        assert!(!reply.starts_with('-') || reply.starts_with("-CONFLICT"), "{reply}");
    }
}

fn write_sql(mut sql: Session, mut rng: Rng) {
    for _ in 0..200 {
        let (id, n) = (rng.u32(..KEYS), rng.u32(..));
        sql.run(&match rng.u8(..4) {
            0 => format!("DELETE FROM users WHERE id = {id}"),
            _ => format!("INSERT INTO users VALUES ({id}, 's', {n}) ON CONFLICT (id) DO UPDATE SET n = {n}"),
        });
    }
}

#[test]
fn racing_increments_are_never_lost() {
    let postgres = Postgres::start(USERS);
    let safe = ["write = 'optimistic'", "write = 'locked'", "write = 'checked'", "write = 'lazy'\nconflict = 'add'"];
    let bucket = |(index, settings): (usize, &str)| postgres.bucket(&format!("b{index}"), "users", settings);
    let daemon = set_up(Daemon::builder(), &safe.into_iter().enumerate().map(bucket).collect::<String>());
    let mut sql = postgres.session();
    scope(|scope| {
        for index in (0..safe.len()).chain(0..safe.len()) {
            let mut cache = redis(&daemon, index);
            scope.spawn(move || {
                let replies = std::iter::repeat_with(|| cache.call(&["EVAL", ADD, "1", "1", "1"]).to_string());
                let may_conflict = !safe[index].contains("locked");
                let done = replies.filter(|reply| !(may_conflict && reply.starts_with("-CONFLICT")));
                done.take(25).for_each(|reply| assert!(!reply.starts_with('-'), "{reply}"));
            });
        }
        (0..100).for_each(|_| drop(sql.run("UPDATE users SET n = n + 1 WHERE id = 1")));
    });
    await_tables(&daemon, "pending_writes", 0);
    assert_eq!(sql.run("SELECT n FROM users WHERE id = 1"), "310");
}
