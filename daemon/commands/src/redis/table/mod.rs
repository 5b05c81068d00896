//! The one description of every Redis command. Dispatch, `COMMAND`, routing and prefetching all read it.

mod collections;
mod operators;
mod scripting;
mod search;
mod transfer;

use std::sync::LazyLock;

use foldhash::HashMap;
use nmdb_transport::wire::resp::KeyPositions as Keys;

use super::collections::sort::sort;
use super::context::{Context, Outcome, Words, complaint, shown, wrong_arity};
use super::words::Clock::{Ex, ExAt, Px, PxAt};
use super::words::{Keyword, integer, is, parse_integer};
use super::{bits, calls, cluster, describe, expiry, keys, lcs, memory, scan, strings, transaction};
use flag::{ADDS, BLIND, FAST, IMMEDIATE, MULTI_GET, NO_FORWARD, NO_MULTI, NO_SCRIPT, READ, WRITE};

pub mod flag {
    pub const WRITE: u32 = 1;
    pub const READ: u32 = 1 << 1;
    pub const FAST: u32 = 1 << 2;
    pub const NO_SCRIPT: u32 = 1 << 3;
    /// Allowed before login.
    pub const NO_AUTH: u32 = 1 << 4;
    /// Refused inside a transaction.
    pub const NO_MULTI: u32 = 1 << 5;
    /// Runs at once inside a transaction, and is not queued.
    pub const IMMEDIATE: u32 = 1 << 6;
    /// Usually writes its keys without reading them, so loading them first would be wasted.
    pub const BLIND: u32 = 1 << 7;
    /// Replies with one element for each key, so a cluster can ask each key's owner.
    pub const MULTI_GET: u32 = 1 << 8;
    /// Changes the `SELECT` number for the commands after it.
    pub const SELECTS: u32 = 1 << 9;
    /// Leaves state with the keys' server, so it cannot be forwarded.
    pub const NO_FORWARD: u32 = 1 << 10;
    /// Its second word is a script's digest, and the script must go along where it is forwarded.
    pub const BY_DIGEST: u32 = 1 << 11;
    /// Stores its words as elements of a collection, so each is held to the limit of a value.
    pub const ADDS: u32 = 1 << 12;
    /// It may wait for other clients.
    pub const BLOCKING: u32 = 1 << 16;
    pub const PUBSUB: u32 = 1 << 17;
    /// It is for operators, and `MONITOR` does not show it.
    pub const ADMIN: u32 = 1 << 18;
    /// A subscriber may send it in RESP2.
    pub const WHILE_SUBSCRIBED: u32 = 1 << 19;
    /// It is no write, and yet a pause of writes holds it up.
    pub const MAY_WRITE: u32 = 1 << 20;
}

const NONE: Keys = Keys::None;
const ONE: Keys = Keys::Range { first: 1, last: 1, step: 1 };
const TWO: Keys = Keys::Range { first: 1, last: 2, step: 1 };
const ALL: Keys = Keys::Range { first: 1, last: -1, step: 1 };
const PAIRS: Keys = Keys::Range { first: 1, last: -1, step: 2 };
const SECOND: Keys = Keys::Range { first: 2, last: 2, step: 1 };
const DECLARED: Keys = Keys::Counted { at: 2, step: 1 };

type Handler = fn(&mut Context, Words) -> Outcome;

pub struct Command {
    /// In lower case. A subcommand's is `parent|name`.
    pub name: &'static str,
    /// The number of words with the name, or minus the least number.
    pub arity: isize,
    flags: u32,
    pub keys: Keys,
    pub subcommands: &'static [Command],
    handler: Handler,
}

const fn row(name: &'static str, arity: isize, flags: u32, keys: Keys, handler: Handler) -> Command {
    Command { name, arity, flags, keys, subcommands: &[], handler }
}

/// A command whose second word says what to do.
const fn family(name: &'static str, subcommands: &'static [Command]) -> Command {
    Command { subcommands, ..row(name, -2, 0, NONE, |_, words| Err(wrong_arity(&shown(words[0])))) }
}

const STRINGS: &[Command] = &[
    row("append", 3, WRITE | FAST, ONE, strings::append),
    row("decr", 2, WRITE | FAST, ONE, |cx, words| strings::increment(cx, words[1], -1)),
    row("decrby", 3, WRITE | FAST, ONE, strings::decrby),
    row("delifeq", 3, WRITE | FAST, ONE, strings::delifeq),
    row("get", 2, READ | FAST, ONE, strings::get),
    row("getdel", 2, WRITE | FAST, ONE, strings::getdel),
    row("getex", -2, WRITE | FAST, ONE, strings::getex),
    row("getrange", 4, READ, ONE, strings::getrange),
    row("getset", 3, WRITE | FAST, ONE, strings::getset),
    row("incr", 2, WRITE | FAST, ONE, |cx, words| strings::increment(cx, words[1], 1)),
    row("incrby", 3, WRITE | FAST, ONE, |cx, words| strings::increment(cx, words[1], integer(words[2])?)),
    row("incrbyfloat", 3, WRITE | FAST, ONE, strings::incrbyfloat),
    row("lcs", -3, READ, TWO, lcs::lcs),
    row("mget", -2, READ | FAST | MULTI_GET, ALL, strings::mget),
    row("mset", -3, WRITE | BLIND, PAIRS, strings::mset),
    row("msetex", -4, WRITE | BLIND, Keys::Counted { at: 1, step: 2 }, strings::msetex),
    row("msetnx", -3, WRITE, PAIRS, strings::msetnx),
    row("psetex", 4, WRITE | BLIND, ONE, |cx, words| strings::setex(cx, words, Px)),
    row("set", -3, WRITE | BLIND, ONE, strings::set),
    row("setex", 4, WRITE | BLIND, ONE, |cx, words| strings::setex(cx, words, Ex)),
    row("setnx", 3, WRITE | FAST, ONE, strings::msetnx),
    row("setrange", 4, WRITE, ONE, strings::setrange),
    row("strlen", 2, READ | FAST, ONE, strings::strlen),
    row("substr", 4, READ, ONE, strings::getrange),
];

const BITMAPS: &[Command] = &[
    row("bitcount", -2, READ, ONE, bits::bitcount),
    row("bitfield", -2, WRITE, ONE, |cx, words| bits::bitfield(cx, words, true)),
    row("bitfield_ro", -2, READ | FAST, ONE, |cx, words| bits::bitfield(cx, words, false)),
    row("bitop", -4, WRITE, Keys::Range { first: 2, last: -1, step: 1 }, bits::bitop),
    row("bitpos", -3, READ, ONE, bits::bitpos),
    row("getbit", 3, READ | FAST, ONE, bits::getbit),
    row("setbit", 4, WRITE, ONE, bits::setbit),
];

const OBJECT: &[Command] = &[
    row("object|encoding", 3, READ, SECOND, keys::object_encoding),
    row("object|freq", 3, READ, SECOND, memory::frequency),
    row("object|idletime", 3, READ, SECOND, keys::object_number),
    row("object|refcount", 3, READ, SECOND, keys::object_number),
    row("object|help", 2, 0, NONE, describe::help),
];

const KEYSPACE: &[Command] = &[
    row("copy", -3, WRITE, TWO, keys::copy),
    row("dbsize", 1, READ | FAST, NONE, scan::dbsize),
    row("del", -2, WRITE, ALL, keys::del),
    row("exists", -2, READ | FAST, ALL, |cx, words| keys::exists(cx, words, false)),
    row("expire", -3, WRITE | FAST, ONE, |cx, words| expiry::expire(cx, words, Ex)),
    row("expireat", -3, WRITE | FAST, ONE, |cx, words| expiry::expire(cx, words, ExAt)),
    row("expiretime", 2, READ | FAST, ONE, |cx, words| expiry::ttl(cx, words, ExAt)),
    row("flushall", -1, WRITE, NONE, |cx, words| keys::flush(cx, words, true)),
    row("flushdb", -1, WRITE, NONE, |cx, words| keys::flush(cx, words, false)),
    row("keys", 2, READ, NONE, scan::keys),
    row("move", 3, WRITE | FAST, ONE, keys::move_key),
    family("object", OBJECT),
    row("persist", 2, WRITE | FAST, ONE, expiry::persist),
    row("pexpire", -3, WRITE | FAST, ONE, |cx, words| expiry::expire(cx, words, Px)),
    row("pexpireat", -3, WRITE | FAST, ONE, |cx, words| expiry::expire(cx, words, PxAt)),
    row("pexpiretime", 2, READ | FAST, ONE, |cx, words| expiry::ttl(cx, words, PxAt)),
    row("pttl", 2, READ | FAST, ONE, |cx, words| expiry::ttl(cx, words, Px)),
    row("randomkey", 1, READ, NONE, scan::randomkey),
    row("rename", 3, WRITE, TWO, |cx, words| keys::rename(cx, words, true)),
    row("renamenx", 3, WRITE | FAST, TWO, |cx, words| keys::rename(cx, words, false)),
    row("scan", -2, READ, NONE, scan::scan),
    row("sort", -2, WRITE, Keys::FirstAndStore { from: 2 }, |cx, words| sort(cx, words, true)),
    row("sort_ro", -2, READ, ONE, |cx, words| sort(cx, words, false)),
    row("swapdb", 3, WRITE | FAST, NONE, keys::swapdb),
    row("touch", -2, READ | FAST, ALL, |cx, words| keys::exists(cx, words, true)),
    row("ttl", 2, READ | FAST, ONE, |cx, words| expiry::ttl(cx, words, Ex)),
    row("type", 2, READ | FAST, ONE, keys::kind),
    row("unlink", -2, WRITE | FAST, ALL, keys::del),
];

const TRANSACTIONS: &[Command] = &[
    row("discard", 1, NO_SCRIPT | IMMEDIATE | FAST, NONE, transaction::discard),
    row("exec", 1, NO_SCRIPT | IMMEDIATE, NONE, transaction::exec),
    row("multi", 1, NO_SCRIPT | NO_MULTI | FAST, NONE, transaction::multi),
    row("unwatch", 1, NO_SCRIPT | FAST, NONE, transaction::unwatch),
    row("watch", -2, NO_FORWARD | NO_SCRIPT | NO_MULTI | FAST, ALL, transaction::watch),
];

const CLUSTER: &[Command] = &[
    row("cluster|info", 2, 0, NONE, cluster::info),
    row("cluster|keyslot", 3, 0, NONE, cluster::keyslot),
    row("cluster|myid", 2, 0, NONE, cluster::myid),
    row("cluster|nodes", 2, 0, NONE, cluster::nodes),
    row("cluster|shards", 2, 0, NONE, cluster::shards),
    row("cluster|slots", 2, 0, NONE, cluster::slots),
    row("cluster|help", 2, 0, NONE, describe::help),
];

/// Every command, under the name that Redis gives its group.
pub const GROUPS: &[(&str, &[Command])] = &[
    ("string", STRINGS),
    ("bitmap", BITMAPS),
    ("keyspace", KEYSPACE),
    ("keyspace", transfer::TRANSFER),
    ("list", collections::LISTS),
    ("set", collections::SETS),
    ("sortedset", collections::SORTED_SETS),
    ("hash", collections::HASHES),
    ("stream", collections::STREAMS),
    ("geo", collections::GEO),
    ("hyperloglog", collections::HYPERLOGLOGS),
    ("search", search::SEARCH),
    ("transaction", TRANSACTIONS),
    ("scripting", scripting::SCRIPTING),
    ("connection", operators::CONNECTION),
    ("pubsub", operators::CHANNELS),
    ("server", operators::SERVER),
    ("cluster", &[family("cluster", CLUSTER)]),
];

pub fn commands() -> impl Iterator<Item = &'static Command> {
    GROUPS.iter().flat_map(|(_, commands)| *commands)
}

pub fn with_subcommands() -> impl Iterator<Item = &'static Command> {
    commands().flat_map(|command| [command].into_iter().chain(command.subcommands))
}

pub fn find(name: &[u8]) -> Option<&'static Command> {
    // The few names that are too long for a keyword are searched.
    static BY_NAME: LazyLock<HashMap<u128, &Command>> =
        LazyLock::new(|| commands().map(|command| (Keyword::new(command.name.as_bytes()).padded(), command)).collect());
    if name.len() > Keyword::BYTES_MAX {
        return commands().find(|command| is(name, command.name));
    }
    BY_NAME
        .get(&Keyword::new(name).padded())
        .copied()
        .filter(|command| command.name.len() == name.len() && !name.is_empty())
}

/// The command or subcommand that `words` name, if they are as many as it takes. There is at least one.
pub fn resolve(words: Words) -> Outcome<&'static Command> {
    let Some(mut command) = find(words[0]) else {
        let arguments: String = words[1..].iter().take(8).map(|word| format!("'{}' ", shown(word))).collect();
        let name = shown(words[0]);
        return Err(complaint(format_args!("unknown command '{name}', with args beginning with: {arguments}")));
    };
    if let (Some(word), [_, ..]) = (words.get(1), command.subcommands) {
        command = command.subcommand(word).ok_or_else(|| {
            complaint(format_args!("unknown subcommand '{}'. Try {} HELP.", shown(word), command.name.to_uppercase()))
        })?;
    }
    let count = words.len() as isize;
    let fits = if command.arity < 0 { count >= -command.arity } else { count == command.arity };
    if fits { Ok(command) } else { Err(wrong_arity(command.name)) }
}

impl Command {
    pub fn has(&self, flag: u32) -> bool {
        self.flags & flag != 0
    }

    pub fn runs_script(&self) -> bool {
        self.name.starts_with("eval") || self.name.starts_with("fcall")
    }

    pub fn subcommand(&self, word: &[u8]) -> Option<&'static Self> {
        self.subcommands.iter().find(|subcommand| is(word, &subcommand.name[self.name.len() + 1..]))
    }

    /// `words` must have resolved to this command.
    #[inline]
    pub fn run(&'static self, cx: &mut Context, words: Words) -> Outcome {
        calls::run(self, cx, words)
    }

    /// As `run`, with nothing looking on.
    #[inline]
    pub fn run_bare(&self, cx: &mut Context, words: Words) -> Outcome {
        if self.has(WRITE) {
            cx.view.admit_write()?;
            if self.has(ADDS) {
                cx.view.admit_elements(words)?;
            }
        }
        (self.handler)(cx, words)
    }

    pub fn keys_in<'a>(&self, words: Words<'a>) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let counted = |at: usize| words.get(at).and_then(|word| parse_integer(word)?.try_into().ok()).unwrap_or(0);
        let after = |from: usize, names: &[&str]| {
            let mut places = (from..words.len()).filter(|&at| names.iter().any(|name| is(words[at], name)));
            if names.len() > 1 { places.next_back() } else { places.next() }.map_or(words.len(), |at| at + 1)
        };
        let (first, step, count) = match self.keys {
            Keys::None => (0, 1, 0),
            Keys::Range { first, last: last @ ..0, step } => {
                (first, step, (words.len() + 1).saturating_sub(first + last.unsigned_abs()).div_ceil(step))
            }
            Keys::Range { first, last, step } => (first, step, (last as usize - first) / step + 1),
            Keys::Counted { at, step } => (at + 1, step, counted(at)),
            Keys::FirstAndCounted => (3, 1, counted(2)),
            Keys::FirstAndStore { from } => (after(from, &["store", "storedist"]), 1, 1),
            Keys::Migrated => super::migrate::key_places(words),
            Keys::Streams { from } => {
                let first = after(from, &["streams"]);
                (first, 1, (words.len() - first) / 2)
            }
        };
        let has_first = matches!(self.keys, Keys::FirstAndCounted | Keys::FirstAndStore { .. });
        words
            .get(1)
            .filter(|_| has_first)
            .into_iter()
            .chain(words.iter().skip(first).step_by(step).take(count))
            .copied()
    }
}
