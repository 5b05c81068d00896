//! Indexes and queries.

mod clients;
mod cluster;
mod commands;
mod limits;
mod model;
mod tables;
mod upkeep;

use nmdb_tests::redis::Redis;
use nmdb_tests::{Builder, Daemon, wait_until};

fn server() -> Builder {
    Daemon::builder().redis()
}

/// Sends a command whose query may have spaces. `start` and `options` are split at theirs.
#[track_caller]
fn ask(redis: &mut Redis, start: &str, query: &str, options: &str) -> String {
    redis.call(&start.split(' ').chain([query]).chain(options.split_terminator(' ')).collect::<Vec<_>>()).to_string()
}

/// The count and the keys of a query's matches.
#[track_caller]
fn keys(redis: &mut Redis, index: &str, query: &str) -> String {
    ask(redis, &format!("FT.SEARCH {index}"), query, "NOCONTENT TIMEOUT 0")
}

/// A field of `FT.INFO`.
#[track_caller]
fn info(redis: &mut Redis, index: &str, name: &str) -> String {
    let reply = redis.call(&["FT.INFO", index]);
    reply.list().chunks(2).find(|pair| pair[0].to_string() == name).expect("the field")[1].to_string()
}

#[track_caller]
fn await_info(redis: &mut Redis, index: &str, name: &str, value: impl ToString) {
    wait_until(&format!("{name} is {}", value.to_string()), || info(redis, index, name) == value.to_string());
}

/// Sends the lines in pipelines, and none may fail.
#[track_caller]
fn run_all(redis: &mut Redis, lines: impl IntoIterator<Item = String>) {
    for some in Vec::from_iter(lines).chunks(200) {
        let replies = redis.ask_all(&some.iter().map(String::as_str).collect::<Vec<_>>());
        replies.iter().zip(some).for_each(|(reply, line)| {
            assert!(!reply.starts_with('-') || reply.parse::<i64>().is_ok(), "{line}: {reply}")
        });
    }
}

#[track_caller]
fn assert_error(reply: &str, cause: &str) {
    assert!(reply.starts_with('-') && reply.contains(cause), "{reply:.300} is no error about {cause:?}");
}
