//! What a bucket's Redis clients have done, as JSON for the status page and the metrics. It has no value of any key.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Instant;

use serde_json::{Value, json};

use super::table;
use crate::hub::slow::SlowCommand;
use crate::hub::{Card, Hub};

/// The length of each list.
const LISTED: usize = 20;
/// A client's name is cut to this many characters.
const NAME_CHARS_MAX: usize = 200;

fn cut(name: &str) -> String {
    name.chars().take(NAME_CHARS_MAX).collect()
}

/// The calls of each command.
pub fn command_calls(hub: &Hub) -> impl Iterator<Item = (&'static str, u64)> {
    hub.tallies().into_iter().map(|(name, tally)| (name, tally.calls))
}

/// The error replies with each code. A script can reply with any text, so what is not in capitals counts as `others`.
pub fn error_replies(hub: &Hub) -> BTreeMap<String, u64> {
    let mut counts = BTreeMap::new();
    for (code, count) in &hub.statistics.borrow().errors {
        let is_code = code.bytes().all(|byte| byte.is_ascii_uppercase());
        *counts.entry(if is_code { code } else { "others" }.to_owned()).or_default() += count;
    }
    counts
}

/// The newest entries, each with only its command and its first key.
pub fn slow_log(hub: &Hub) -> Value {
    let describe = |entry: &SlowCommand| {
        let words: Vec<_> = entry.words.iter().map(Vec::as_slice).collect();
        let command = words.first().and_then(|_| table::resolve(&words).ok());
        json!({
            "unix_s": entry.unix_s,
            "seconds": entry.micros as f64 / 1e6,
            "command": command.map(|command| command.name),
            "key": command.and_then(|command| command.keys_in(&words).next()).map(String::from_utf8_lossy),
            "address": entry.address,
            "client": cut(&entry.client_name),
        })
    };
    hub.slow.borrow().commands.iter().take(LISTED).map(describe).collect()
}

/// How many there are, and those that were active last.
pub fn clients(hub: &Hub, now: Instant) -> (usize, Value) {
    let cards = hub.cards.borrow();
    let mut listed: Vec<&Card> = cards.values().map(|card| &**card).collect();
    if listed.len() > LISTED {
        listed.select_nth_unstable_by_key(LISTED, |card| Reverse(card.active_at.get()));
        listed.truncate(LISTED);
    }
    listed.sort_by_key(|card| card.id);
    let describe = |card: &Card| {
        json!({
            "id": card.id,
            "address": card.address(),
            "client": cut(&card.names.borrow().client),
            "command": card.command.get(),
            "requests": card.requests.get(),
            "idle_s": now.saturating_duration_since(card.active_at.get()).as_secs(),
            "blocked": card.is_blocked(),
            "subscribed": card.is_subscribed(),
        })
    };
    (cards.len(), listed.into_iter().map(describe).collect())
}
