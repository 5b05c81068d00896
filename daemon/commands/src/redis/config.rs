//! `CONFIG`: the bucket's settings under Valkey's names.

use std::cell::Cell;

use nmdb_backend::cache::Policy;
use nmdb_backend::glob;
use nmdb_transport::Level;
use nmdb_transport::wire::resp::Part;
use nmdb_view::DATABASES;

use super::connection::later;
use super::context::{Context, Outcome, SYNTAX, Words, complaint, error, shown};
use super::info::{counters, memory_policy, port};
use super::words::{is, parse_integer};
use crate::hub::events::Classes;
use crate::hub::settings::Settings;
use crate::hub::{Audience, Hub, Message};
use crate::queries::{Adjust, Adjustment};
use Knob::{Durability, Events, Eviction, Fixed, Inert, Memory, Number};

const INERT_BYTES_MAX: usize = 1024;

#[derive(Clone, Copy)]
enum Knob {
    /// With its least and its greatest value.
    Number(fn(&Settings) -> &Cell<i64>, i64, i64),
    Events,
    Durability,
    Memory,
    Eviction,
    /// Only the operator can change it, by what is named.
    Fixed(fn(&mut Context) -> String, &'static str),
    /// It tunes something that nmdb does not have. It starts with this value.
    Inert(&'static str),
}

/// Each has one name or several.
const KNOBS: &[(&[&str], Knob)] = &[
    (&["acllog-max-len"], Number(|it| &it.denials_max, 0, 10_000)),
    (&["appendfsync"], Durability),
    (&["appendonly"], Fixed(|cx| yes_or_no(is_stored(cx)), "--durability")),
    (&["cluster-enabled"], Fixed(|cx| yes_or_no(super::cluster::is_enabled(cx)), "--managed")),
    (&["databases"], Fixed(|_| DATABASES.to_string(), "a [[bucket]] for more")),
    (&["latency-monitor-threshold"], Number(|it| &it.spike_ms, 0, i64::MAX)),
    (&["maxclients"], Fixed(|cx| cx.view.connections_max().to_string(), "--max-connections")),
    (&["maxmemory"], Memory),
    (&["maxmemory-policy"], Eviction),
    (&["notify-keyspace-events"], Events),
    (&["port"], Fixed(|cx| port(cx).to_string(), "--redis")),
    (&["proto-max-bulk-len"], Fixed(|cx| cx.view.budget().value_bytes_max.to_string(), "--max-value")),
    (&["replica-read-only", "slave-read-only"], Fixed(|_| "yes".into(), "`nmdb-cli promote`")),
    (&["slowlog-log-slower-than", "commandlog-execution-slower-than"], Number(|it| &it.slow_micros, -1, i64::MAX)),
    (&["slowlog-max-len", "commandlog-slow-execution-max-len"], Number(|it| &it.slow_length_max, 0, 10_000)),
    (&["timeout"], Fixed(|_| "0".into(), "a timeout in the client, as nmdb closes no idle connection")),
    (&["tracking-table-max-keys"], Number(|it| &it.tracked_keys_max, 0, i64::MAX)),
    (&["active-expire-effort"], Inert("1")),
    (&["activedefrag"], Inert("no")),
    (&["activerehashing"], Inert("yes")),
    (&["aof-use-rdb-preamble"], Inert("yes")),
    (&["auto-aof-rewrite-min-size"], Inert("67108864")),
    (&["auto-aof-rewrite-percentage"], Inert("100")),
    (&["busy-reply-threshold", "lua-time-limit"], Inert("5000")),
    (&["client-output-buffer-limit"], Inert("normal 0 0 0 slave 0 0 0 pubsub 33554432 0 0")),
    (&["client-query-buffer-limit"], Inert("1073741824")),
    (&["commandlog-large-reply-max-len"], Inert("128")),
    (&["commandlog-large-request-max-len"], Inert("128")),
    (&["commandlog-reply-larger-than"], Inert("-1")),
    (&["commandlog-request-larger-than"], Inert("-1")),
    (&["dynamic-hz"], Inert("yes")),
    (&["hash-max-listpack-entries", "hash-max-ziplist-entries"], Inert("512")),
    (&["hash-max-listpack-value", "hash-max-ziplist-value"], Inert("64")),
    (&["hll-sparse-max-bytes"], Inert("3000")),
    (&["hz"], Inert("10")),
    (&["io-threads"], Inert("1")),
    (&["latency-tracking"], Inert("yes")),
    (&["lazyfree-lazy-eviction"], Inert("yes")),
    (&["lazyfree-lazy-expire"], Inert("yes")),
    (&["lazyfree-lazy-server-del"], Inert("yes")),
    (&["lazyfree-lazy-user-del"], Inert("yes")),
    (&["lazyfree-lazy-user-flush"], Inert("yes")),
    (&["lfu-decay-time"], Inert("1")),
    (&["lfu-log-factor"], Inert("10")),
    (&["list-compress-depth"], Inert("0")),
    (&["list-max-listpack-size", "list-max-ziplist-size"], Inert("-2")),
    (&["maxmemory-clients"], Inert("0")),
    (&["maxmemory-eviction-tenacity"], Inert("10")),
    (&["maxmemory-samples"], Inert("5")),
    (&["min-io-threads-avoid-copy-reply"], Inert("7")),
    (&["min-string-size-avoid-copy-reply"], Inert("16384")),
    (&["min-string-size-avoid-copy-reply-threaded"], Inert("65536")),
    (&["no-appendfsync-on-rewrite"], Inert("no")),
    (&["rdbchecksum"], Inert("yes")),
    (&["rdbcompression"], Inert("yes")),
    (&["repl-backlog-size"], Inert("10485760")),
    (&["repl-ping-replica-period", "repl-ping-slave-period"], Inert("10")),
    (&["repl-timeout"], Inert("60")),
    (&["sanitize-dump-payload"], Inert("yes")),
    (&["save"], Inert("")),
    (&["set-max-intset-entries"], Inert("512")),
    (&["set-max-listpack-entries"], Inert("128")),
    (&["set-max-listpack-value"], Inert("64")),
    (&["stop-writes-on-bgsave-error"], Inert("yes")),
    (&["stream-node-max-bytes"], Inert("4096")),
    (&["stream-node-max-entries"], Inert("100")),
    (&["tcp-keepalive"], Inert("300")),
    (&["zset-max-listpack-entries", "zset-max-ziplist-entries"], Inert("128")),
    (&["zset-max-listpack-value", "zset-max-ziplist-value"], Inert("64")),
];

fn yes_or_no(is_so: bool) -> String {
    if is_so { "yes" } else { "no" }.into()
}

fn is_stored(cx: &Context) -> bool {
    cx.view.durability() > Level::Cache
}

fn value(cx: &mut Context, name: &str, knob: Knob) -> String {
    let settings = &cx.connection.hub.settings;
    match knob {
        Number(cell, ..) => cell(settings).get().to_string(),
        Events => settings.events.get().to_string(),
        Durability => if cx.view.durability() == Level::Sync { "always" } else { "everysec" }.into(),
        Memory => cx.view.bucket_figures().memory_bytes.to_string(),
        Eviction => memory_policy(cx).into(),
        Fixed(read, _) => read(cx),
        Inert(first) => settings.inert.borrow().get(name).cloned().unwrap_or(first.into()),
    }
}

pub fn get(cx: &mut Context, words: Words) -> Outcome {
    let patterns: Vec<_> = words[2..].iter().map(|pattern| pattern.to_ascii_lowercase()).collect();
    let all = KNOBS.iter().flat_map(|(names, knob)| names.iter().map(move |name| (name, names[0], *knob)));
    let mut found: Vec<_> =
        all.filter(|(name, ..)| patterns.iter().any(|it| glob::matches(it, name.as_bytes()))).collect();
    found.sort_by_key(|(name, ..)| *name);
    cx.out.part(Part::Map(found.len()))?;
    found.into_iter().try_for_each(|(name, first_name, knob)| {
        let value = value(cx, first_name, knob);
        cx.out.bulk(name).and(cx.out.bulk(value))
    })
}

/// A number of bytes, with Redis's units.
fn size(text: &str) -> Option<usize> {
    let (number, unit) = text.split_at(text.find(|letter: char| !letter.is_ascii_digit()).unwrap_or(text.len()));
    let units = [
        ("", 1),
        ("b", 1),
        ("k", 1000),
        ("kb", 1 << 10),
        ("m", 1_000_000),
        ("mb", 1 << 20),
        ("g", 1_000_000_000),
        ("gb", 1 << 30),
    ];
    number.parse::<usize>().ok()?.checked_mul(units.iter().find(|(name, _)| unit.eq_ignore_ascii_case(name))?.1)
}

enum Change {
    Nothing,
    Bucket(Adjustment),
    Events(Classes),
    Settings(Box<dyn FnOnce(&Hub)>),
}

/// An error says why the value is not taken.
fn check(cx: &mut Context, name: &'static str, knob: Knob, word: &[u8]) -> Result<Change, String> {
    let text = String::from_utf8_lossy(word).into_owned();
    match knob {
        Number(cell, least, most) => match parse_integer(word).ok_or("argument couldn't be parsed into an integer")? {
            number if (least..=most).contains(&number) => {
                Ok(Change::Settings(Box::new(move |hub| cell(&hub.settings).set(number))))
            }
            _ => Err(format!("argument must be between {least} and {most} inclusive")),
        },
        Events => Ok(Change::Events(text.parse()?)),
        Durability if !["always", "everysec", "no"].iter().any(|name| is(word, name)) => {
            Err("argument(s) must be one of the following: always, everysec, no".into())
        }
        Durability if !is_stored(cx) => Ok(Change::Nothing),
        Durability => {
            Ok(Change::Bucket(Adjustment::Durability(if is(word, "always") { Level::Sync } else { Level::Async })))
        }
        Memory => match size(&text).ok_or("argument must be a memory value")? {
            bytes if bytes > cx.view.memory_share() => {
                Err(format!("the bucket's share of --memory is {} bytes", cx.view.memory_share()))
            }
            bytes => Ok(Change::Bucket(Adjustment::Memory(Some(bytes).filter(|&bytes| bytes > 0)))),
        },
        Eviction => match &*text.to_ascii_lowercase() {
            name if name == memory_policy(cx) => Ok(Change::Nothing),
            _ if is_stored(cx) && cx.view.evicts_stored() => {
                Err("the bucket evicts from the disk; change --when-disk-full".into())
            }
            _ if is_stored(cx) => Err("the bucket's keys are stored, and never evicted; use --durability cache".into()),
            "noeviction" => Ok(Change::Bucket(Adjustment::Eviction(Policy::None))),
            "allkeys-lru" => Ok(Change::Bucket(Adjustment::Eviction(Policy::Lru))),
            "allkeys-lfu" => Ok(Change::Bucket(Adjustment::Eviction(Policy::Frequency))),
            _ => Err("argument(s) must be one of the following: allkeys-lru, allkeys-lfu, noeviction".into()),
        },
        Fixed(read, _) if is(word, &read(cx)) => Ok(Change::Nothing),
        // A stored bucket gives more than this asks for.
        Fixed(..) if is_stored(cx) && name == "appendonly" && is(word, "no") => Ok(Change::Nothing),
        Fixed(_, remedy) => Err(format!("nmdb cannot change it while it runs; use {remedy}")),
        Inert(_) if word.len() > INERT_BYTES_MAX => Err(format!("argument is longer than {INERT_BYTES_MAX} bytes")),
        Inert("yes" | "no") if !is(word, "yes") && !is(word, "no") => Err("argument must be 'yes' or 'no'".into()),
        Inert(_) => Ok(Change::Settings(Box::new(move |hub| _ = hub.settings.inert.borrow_mut().insert(name, text)))),
    }
}

/// It sets all of its pairs, or none.
pub fn set(cx: &mut Context, words: Words) -> Outcome {
    let (pairs, []) = words[2..].as_chunks() else { return Err(SYNTAX) };
    let mut changes: Vec<(&str, Change)> = Vec::new();
    for [name, word] in pairs {
        let unknown =
            || complaint(format_args!("Unknown option or number of arguments for CONFIG SET - '{}'", shown(name)));
        let &(names, knob) = KNOBS.iter().find(|(names, _)| names.iter().any(|it| is(name, it))).ok_or_else(unknown)?;
        let is_repeated = changes.iter().any(|(earlier, _)| *earlier == names[0]);
        let checked = if is_repeated { Err("duplicate parameter".into()) } else { check(cx, names[0], knob, word) };
        let failed =
            |why| complaint(format_args!("CONFIG SET failed (possibly related to argument '{}') - {why}", shown(name)));
        changes.push((names[0], checked.map_err(failed)?));
    }
    for (name, change) in changes {
        match change {
            Change::Nothing => {}
            Change::Bucket(adjustment) => {
                super::cluster::require_one_server(cx, &format!("CONFIG SET {name}"))?;
                cx.view.wait_for(Adjust { bucket: cx.client.bucket, adjustment })?;
            }
            // Its client takes the cluster for one server, so all are told.
            Change::Events(classes) if cx.client.is_unaware && cx.view.is_in_cluster() => {
                let message =
                    Message { audience: Audience::Servers, channel: Vec::new(), payload: classes.to_string().into() };
                later(cx, |connection| connection.hub.publish(message));
            }
            Change::Events(classes) => later(cx, move |connection| connection.hub.set_events(classes)),
            Change::Settings(apply) => later(cx, |connection| {
                apply(&connection.hub);
                connection.hub.trim_tracker(usize::MAX);
                connection.hub.review();
            }),
        }
    }
    cx.out.ok()
}

pub fn resetstat(cx: &mut Context, _: Words) -> Outcome {
    let base = counters(cx).into_iter().collect();
    cx.connection.hub.reset_statistics(base);
    cx.out.ok()
}

pub fn rewrite(_: &mut Context, _: Words) -> Outcome {
    Err(error("ERR nmdb never writes its config file; put the setting there to make it last"))
}
