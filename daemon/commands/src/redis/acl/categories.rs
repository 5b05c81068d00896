//! The categories that rules name commands by, and what each command needs of its keys.

use std::sync::LazyLock;

use foldhash::HashMap;

use crate::redis::context::Words;
use crate::redis::table::{Command, GROUPS, flag};
use crate::redis::words::is;

pub const NAMES: [&str; 21] = [
    "keyspace",
    "read",
    "write",
    "set",
    "sortedset",
    "list",
    "hash",
    "string",
    "bitmap",
    "hyperloglog",
    "geo",
    "stream",
    "pubsub",
    "admin",
    "fast",
    "slow",
    "blocking",
    "dangerous",
    "connection",
    "transaction",
    "scripting",
];

/// Beside those for operators.
const DANGEROUS: &str = "flushall flushdb info keys lastsave migrate restore restore-asking role sort sort_ro swapdb";
/// Commands that tell only of a key's existence, kind or size.
const INCURIOUS: &str = "exists hexists hlen hstrlen llen memory|usage object|encoding object|freq object|idletime \
    object|refcount scard sismember strlen touch type watch xlen zcard";
/// Writes whose reply tells of what was in the key. The pops are among them too.
const REVEALING: &str = "decr decrby getdel getex getset hgetdel hgetex hincrby hincrbyfloat incr incrby incrbyfloat \
    migrate move setbit zincrby";

fn is_among(list: &str, command: &Command) -> bool {
    list.split(' ').any(|name| name == command.name)
}

fn belongs(command: &Command, group: &str, category: &str) -> bool {
    match category {
        "read" => command.has(flag::READ) && group != "scripting",
        "write" => command.has(flag::WRITE),
        "admin" => command.has(flag::ADMIN) || command.name == "role" || command.name == "lastsave",
        "fast" => command.has(flag::FAST),
        "slow" => !command.has(flag::FAST),
        "blocking" => command.has(flag::BLOCKING),
        "dangerous" => command.has(flag::ADMIN) || is_among(DANGEROUS, command),
        "connection" if command.name.starts_with("wait") => true,
        "set" | "sortedset" | "list" if command.name.starts_with("sort") => true,
        "keyspace" if command.name.starts_with("sort") || command.has(flag::ADMIN) => false,
        _ => category == group,
    }
}

/// A bit for each of [`NAMES`] that the command is in.
pub fn of(command: &Command) -> u32 {
    static ALL: LazyLock<HashMap<&str, u32>> = LazyLock::new(|| {
        let parents = GROUPS.iter().flat_map(|(group, commands)| commands.iter().map(move |command| (*group, command)));
        let all = parents.flat_map(|(group, it)| [it].into_iter().chain(it.subcommands).map(move |it| (group, it)));
        let bits =
            |group, command| NAMES.iter().rfold(0, |bits, name| bits << 1 | u32::from(belongs(command, group, name)));
        all.map(|(group, command)| (command.name, bits(group, command))).collect()
    });
    ALL[command.name]
}

pub fn bit(name: &[u8]) -> Option<u32> {
    NAMES.iter().position(|known| is(name, known)).map(|at| 1 << at)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Access {
    pub reads: bool,
    pub writes: bool,
}

impl Access {
    pub const FULL: Self = Self { reads: true, writes: true };
}

/// What a command does to the `index`th of its keys.
pub fn access(command: &Command, words: Words, index: usize) -> Access {
    let (name, is_first) = (command.name, index == 0);
    let has = |options: &[&str]| words.iter().skip(2).any(|word| options.iter().any(|option| is(word, option)));
    let (reads, writes) = match name {
        _ if command.runs_script() => (true, command.has(flag::MAY_WRITE)),
        _ if !command.has(flag::WRITE) => (!is_among(INCURIOUS, command), false),
        "blmove" | "brpoplpush" | "lmove" | "rename" | "renamenx" | "rpoplpush" | "smove" => (is_first, true),
        "copy" | "sort" | "georadius" | "georadiusbymember" => (is_first, !is_first),
        "pfmerge" => (true, is_first),
        _ if name == "bitop" || name.ends_with("store") && name != "restore" => (!is_first, is_first),
        "pfdebug" | "xreadgroup" | "xclaim" | "xautoclaim" => (true, true),
        "set" => (words[3..].iter().any(|word| is(word, "get") || is(word, "ifeq")), true),
        "bitfield" => (true, has(&["set", "incrby"])),
        _ => (name.contains("pop") || is_among(REVEALING, command), true),
    };
    Access { reads, writes }
}
