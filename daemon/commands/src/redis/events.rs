//! Keyspace notifications. A command's events follow from its name, and from how its keys differ before and after it.

use super::context::{Context, Outcome, Words};
use super::keys::in_database;
use super::table::{Command, flag};
use super::words::{is, parse_integer};
use crate::hub::events::Class;
use crate::notices::notify;
use nmdb_view::DATABASES;

#[derive(Clone, Copy, PartialEq, Eq)]
struct State {
    version: u64,
    expires_ms: u64,
}

/// A key of a command, with its state if it exists.
pub struct Sighting<'a> {
    database: u8,
    key: &'a [u8],
    state: Option<State>,
}

type Event = (Class, &'static str);

const DEL: Event = (Class::Generic, "del");
const EXPIRE: Event = (Class::Generic, "expire");
const EXPIRED: Event = (Class::Expired, "expired");

fn state(cx: &mut Context, database: u8, key: &[u8]) -> Outcome<Option<State>> {
    in_database(cx.view, database, |view| {
        Ok(view.peek(key)?.map(|record| State { version: record.version, expires_ms: record.key_expires_ms() }))
    })
}

/// The keys of a command that is about to run, unless nobody is to hear of it.
pub fn look<'a>(cx: &mut Context, command: &Command, words: Words<'a>) -> Outcome<Vec<Sighting<'a>>> {
    let classes = cx.connection.hub.settings.events.get();
    if !(command.has(flag::WRITE) && classes.is_on() || command.has(flag::READ) && classes.has(Class::Miss)) {
        return Ok(Vec::new());
    }
    let (own, mut seen) = (cx.view.database(), foldhash::HashSet::default());
    let named =
        |word: Option<&&[u8]>| u8::try_from(parse_integer(word?)?).ok().filter(|it| usize::from(*it) < DATABASES);
    let places = match command.name {
        "move" => vec![(own, words[1]), (named(words.get(2)).unwrap_or(own), words[1])],
        "copy" => vec![
            (own, words[1]),
            (named(words[3..].iter().skip_while(|it| !is(it, "db")).nth(1)).unwrap_or(own), words[2]),
        ],
        _ => command.keys_in(words).map(|key| (own, key)).filter(|place| seen.insert(*place)).collect(),
    };
    if command.has(flag::WRITE) {
        cx.view.admit_write()?;
    }
    cx.view.preload(places.iter().map(|(_, key)| *key))?;
    cx.connection.said.clear();
    places.into_iter().map(|(database, key)| Ok(Sighting { database, key, state: state(cx, database, key)? })).collect()
}

/// For an event that only the command's own code can know of. It comes after those that follow from the name.
pub fn say(cx: &mut Context, key: &[u8], event: &'static str) {
    let said = &mut cx.connection.said;
    let is_wanted = cx.connection.is_watched && cx.connection.hub.settings.events.get().is_on();
    if is_wanted && !said.iter().any(|(other, name)| *name == event && other == key) {
        said.push((key.into(), event));
    }
}

/// Sends the notifications of a command that has succeeded.
pub fn tell(cx: &mut Context, command: &Command, words: Words, before: &[Sighting]) -> Outcome {
    let mut events = Vec::new();
    for (index, sighting @ &Sighting { database, key, state: old }) in before.iter().enumerate() {
        let new = if command.has(flag::WRITE) { state(cx, database, key)? } else { old };
        events.extend((command.has(flag::READ) && old.is_none()).then_some(((Class::Miss, "keymiss"), sighting)));
        if old != new {
            let said = cx.connection.said.iter().filter(|(other, _)| other == key).map(|(_, event)| *event);
            let own = of_change(command, words, (index, before.len()), [old, new], said);
            // An element is pushed to its new list before it counts as popped, and a key is new before it has left.
            let pushes_first = command.name.ends_with("lmove") || command.name.ends_with("poplpush");
            let at = if pushes_first { 0 } else { events.len() };
            events.splice(at..at, own.into_iter().map(|event| (event, sighting)));
            let at = if command.name.starts_with("rename") || command.name == "move" { 0 } else { at };
            events.splice(at..at, old.is_none().then_some(((Class::New, "new"), sighting)));
        }
    }
    for (event, sighting) in events {
        notify(cx.view, &cx.connection.hub, event, (sighting.database, sighting.key));
    }
    Ok(())
}

/// The events for the `index`th of a command's `count` different keys.
fn of_change(
    command: &Command,
    words: Words,
    (index, count): (usize, usize),
    [old, new]: [Option<State>; 2],
    said: impl Iterator<Item = &'static str>,
) -> Vec<Event> {
    let name = command.name;
    let Some(State { expires_ms, .. }) = new else {
        return match name {
            "expire" | "expireat" | "pexpire" | "pexpireat" | "getex" | "set" | "msetex" => vec![EXPIRED],
            "rename" | "renamenx" => vec![(Class::Generic, "rename_from")],
            "move" => vec![(Class::Generic, "move_from")],
            _ if name.ends_with("store") || name == "sort" || name.starts_with("georadius") => vec![DEL],
            _ => of_collection(name, words, (index, count), said).into_iter().chain([DEL]).collect(),
        };
    };
    let has_new_expiry = expires_ms != 0 && old.is_none_or(|old| old.expires_ms != expires_ms);
    let string = |event| vec![(Class::String, event)];
    match name {
        "set" | "setex" | "psetex" | "msetex" if has_new_expiry => vec![(Class::String, "set"), EXPIRE],
        "set" | "setex" | "psetex" | "msetex" | "setnx" | "getset" | "mset" | "msetnx" | "bitop" => string("set"),
        "incr" | "incrby" | "decr" | "decrby" => string("incrby"),
        "append" | "incrbyfloat" | "setrange" | "setbit" | "pfadd" => string(name),
        "bitfield" => string("setbit"),
        "pfmerge" => string("pfadd"),
        "expire" | "expireat" | "pexpire" | "pexpireat" | "persist" | "getex" => {
            vec![if expires_ms == 0 { (Class::Generic, "persist") } else { EXPIRE }]
        }
        "rename" | "renamenx" => vec![(Class::Generic, "rename_to")],
        "move" => vec![(Class::Generic, "move_to")],
        "copy" => vec![(Class::Generic, "copy_to")],
        "restore" => vec![(Class::Generic, "restore")],
        _ => of_collection(name, words, (index, count), said),
    }
}

fn of_collection(
    name: &'static str,
    words: Words,
    (index, count): (usize, usize),
    said: impl Iterator<Item = &'static str>,
) -> Vec<Event> {
    let end_after_keys = |at: usize| words[at + 1 + parse_integer(words[at]).unwrap_or(0) as usize];
    let either = |word: &[u8], first: &str, events: [&'static str; 2]| vec![events[usize::from(!is(word, first))]];
    let moved = |from: &[u8], to: &[u8]| {
        let (pop, push) = (either(from, "left", ["lpop", "rpop"]), either(to, "left", ["lpush", "rpush"]));
        [(index + 1 == count).then_some(push), (index == 0).then_some(pop)].into_iter().flatten().flatten().collect()
    };
    let (class, events) = match name {
        "lpush" | "rpush" | "lpop" | "rpop" | "linsert" | "lrem" | "lset" | "ltrim" => (Class::List, vec![name]),
        "lpushx" | "rpushx" => (Class::List, vec![&name[..5]]),
        "blpop" | "brpop" => (Class::List, vec![&name[1..]]),
        "lmpop" | "blmpop" => (Class::List, either(end_after_keys(name.len() - 4), "left", ["lpop", "rpop"])),
        "lmove" | "blmove" => (Class::List, moved(words[3], words[4])),
        "rpoplpush" | "brpoplpush" => (Class::List, moved(b"right", b"left")),
        "sort" => (Class::List, vec!["sortstore"]),
        "sadd" | "srem" | "spop" | "sinterstore" | "sunionstore" | "sdiffstore" => (Class::Set, vec![name]),
        "smove" => (Class::Set, vec![["srem", "sadd"][index]]),
        "zadd"
            if words[2..].iter().take_while(|it| it.iter().all(u8::is_ascii_alphabetic)).any(|it| is(it, "incr")) =>
        {
            (Class::SortedSet, vec!["zincr"])
        }
        "zincrby" => (Class::SortedSet, vec!["zincr"]),
        "geoadd" => (Class::SortedSet, vec!["zadd"]),
        "bzpopmin" | "bzpopmax" => (Class::SortedSet, vec![&name[1..]]),
        "zmpop" | "bzmpop" => (Class::SortedSet, either(end_after_keys(name.len() - 4), "min", ["zpopmin", "zpopmax"])),
        "georadius" | "georadiusbymember" => (Class::SortedSet, vec!["georadiusstore"]),
        _ if name.starts_with('z') || name == "geosearchstore" => (Class::SortedSet, vec![name]),
        "hset" | "hmset" | "hsetnx" | "hsetex" => (Class::Hash, vec!["hset"]),
        "hdel" | "hgetdel" => return vec![(Class::Hash, "hdel")],
        "hincrby" | "hincrbyfloat" => (Class::Hash, vec![name]),
        _ if name.starts_with('h') => (Class::Hash, Vec::new()),
        "xadd" | "xdel" | "xsetid" | "xtrim" => (Class::Stream, vec![name]),
        "xgroup|create" => (Class::Stream, vec!["xgroup-create"]),
        "xgroup|createconsumer" => (Class::Stream, vec!["xgroup-createconsumer"]),
        "xgroup|delconsumer" => (Class::Stream, vec!["xgroup-delconsumer"]),
        "xgroup|destroy" => (Class::Stream, vec!["xgroup-destroy"]),
        "xgroup|setid" => (Class::Stream, vec!["xgroup-setid"]),
        _ => (Class::Stream, Vec::new()),
    };
    events.into_iter().chain(said).map(|event| (class, event)).collect()
}
