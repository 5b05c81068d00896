//! `COMMAND` and the `HELP` subcommands: the table, as clients read it.

use nmdb_backend::glob;
use nmdb_transport::wire::resp::{KeyPositions as Keys, Part};

use super::acl::categories::{self, Access};
use super::context::{Context, Out, Outcome, SYNTAX, Words, error, shown};
use super::table::{self, Command, GROUPS, flag};
use super::words::{Keyword, is};

const FLAG_NAMES: [(u32, &str); 10] = [
    (flag::ADMIN, "admin"),
    (flag::PUBSUB, "pubsub"),
    (flag::BLOCKING, "blocking"),
    (flag::MAY_WRITE, "may_replicate"),
    (flag::WRITE, "write"),
    (flag::READ, "readonly"),
    (flag::NO_SCRIPT, "noscript"),
    (flag::FAST, "fast"),
    (flag::NO_AUTH, "no_auth"),
    (flag::NO_MULTI, "no_multi"),
];

fn group(command: &Command) -> &'static str {
    let parent = command.name.split('|').next();
    let holds_it = |commands: &[Command]| commands.iter().any(|other| Some(other.name) == parent);
    GROUPS.iter().find(|(_, commands)| holds_it(commands)).map_or("", |(name, _)| name)
}

/// Also finds `parent|name`.
fn find(name: &[u8]) -> Option<&'static Command> {
    let mut parts = name.splitn(2, |&byte| byte == b'|');
    let command = table::find(parts.next()?)?;
    parts.next().map_or(Some(command), |word| command.subcommand(word))
}

fn named(names: Words) -> Vec<Option<&'static Command>> {
    if names.is_empty() { table::commands().map(Some).collect() } else { names.iter().map(|name| find(name)).collect() }
}

fn put_set(out: &mut Out, names: &[&str]) -> Outcome {
    out.part(Part::Set(names.len()))?;
    names.iter().try_for_each(|name| out.status(name))
}

/// One half of a key specification.
fn put_rule(out: &mut Out, title: &str, kind: &str, keyword: Option<&str>, numbers: &[(&str, isize)]) -> Outcome {
    out.bulk(title)?;
    out.part(Part::Map(2))?;
    ["type", kind, "spec"].iter().try_for_each(|word| out.bulk(word))?;
    out.part(Part::Map(numbers.len() + usize::from(keyword.is_some())))?;
    keyword.into_iter().flat_map(|keyword| ["keyword", keyword]).try_for_each(|word| out.bulk(word))?;
    numbers.iter().try_for_each(|&(name, number)| out.bulk(name).and_then(|()| out.integer(number)))
}

/// Where the search for keys starts: at an index, or after a keyword that is looked for from an index on.
type Begin = (Option<&'static str>, usize);
type Find = (&'static str, [(&'static str, isize); 3]);

fn key_specifications(keys: Keys) -> Vec<(Begin, Find)> {
    let range = |last, step, limit| ("range", [("lastkey", last), ("keystep", step as isize), ("limit", limit)]);
    let counted = |step: usize| ("keynum", [("keynumidx", 0), ("firstkey", 1), ("keystep", step as isize)]);
    let one = range(0, 1usize, 0);
    match keys {
        Keys::None => Vec::new(),
        Keys::Range { first, last, step } => {
            vec![((None, first), range(if last < 0 { last } else { last - first as isize }, step, 0))]
        }
        Keys::Counted { at, step } => vec![((None, at), counted(step))],
        Keys::FirstAndCounted => vec![((None, 1), one), ((None, 2), counted(1))],
        Keys::FirstAndStore { from } => {
            vec![((None, 1), one), ((Some("STORE"), from), one), ((Some("STOREDIST"), from), one)]
        }
        Keys::Migrated => vec![((None, 3), one), ((Some("KEYS"), 6), range(-1, 1, 0))],
        Keys::Streams { from } => vec![((Some("STREAMS"), from), range(-1, 1, 2))],
    }
}

fn put_key_specifications(out: &mut Out, command: &Command) -> Outcome {
    let specifications = key_specifications(command.keys);
    out.part(Part::Set(specifications.len()))?;
    specifications.into_iter().try_for_each(|((keyword, index), (kind, numbers))| {
        out.part(Part::Map(3))?;
        out.bulk("flags")?;
        put_set(out, if command.has(flag::READ) { &["RO", "access"] } else { &["RW", "access", "update"] })?;
        let (begin, name) = if keyword.is_some() { ("keyword", "startfrom") } else { ("index", "index") };
        put_rule(out, "begin_search", begin, keyword, &[(name, index as isize)])?;
        put_rule(out, "find_keys", kind, None, &numbers)
    })
}

fn put_command(out: &mut Out, command: &Command) -> Outcome {
    let mut flags: Vec<_> = FLAG_NAMES.iter().filter(|(flag, _)| command.has(*flag)).map(|(_, name)| *name).collect();
    flags.extend((!matches!(command.keys, Keys::None | Keys::Range { .. })).then_some("movablekeys"));
    let positions = match command.keys {
        Keys::Range { first, last, step } => [first as isize, last, step as isize],
        Keys::FirstAndCounted | Keys::FirstAndStore { .. } => [1; 3],
        Keys::Migrated => [3, 3, 1],
        _ => [0; 3],
    };
    let names = categories::NAMES.iter().enumerate().filter(|(at, _)| categories::of(command) >> at & 1 == 1);
    let names: Vec<_> = names.map(|(_, name)| format!("@{name}")).collect();
    out.array(10)?;
    out.bulk(command.name)?;
    out.integer(command.arity)?;
    put_set(out, &flags)?;
    positions.into_iter().try_for_each(|position| out.integer(position))?;
    put_set(out, &names.iter().map(String::as_str).collect::<Vec<_>>())?;
    // No tips.
    put_set(out, &[])?;
    put_key_specifications(out, command)?;
    out.array(command.subcommands.len())?;
    command.subcommands.iter().try_for_each(|subcommand| put_command(out, subcommand))
}

/// `COMMAND` and `COMMAND INFO`.
pub fn info(cx: &mut Context, words: Words) -> Outcome {
    let commands = named(words.get(2..).unwrap_or_default());
    cx.out.array(commands.len())?;
    commands.into_iter().try_for_each(|command| match command {
        Some(command) => put_command(&mut cx.out, command),
        None => cx.out.null(),
    })
}

pub fn docs(cx: &mut Context, words: Words) -> Outcome {
    let commands: Vec<_> = named(&words[2..]).into_iter().flatten().collect();
    cx.out.part(Part::Map(commands.len()))?;
    commands.into_iter().try_for_each(|command| {
        cx.out.bulk(command.name)?;
        cx.out.part(Part::Map(1))?;
        cx.out.bulk("group")?;
        cx.out.bulk(group(command))
    })
}

pub fn list(cx: &mut Context, words: Words) -> Outcome {
    let passes: Box<dyn Fn(&&Command) -> bool> = match words[2..] {
        [] => Box::new(|_| true),
        [option, kind, word] if is(option, "filterby") => match Keyword::new(kind).get() {
            b"module" => Box::new(|_| false),
            b"aclcat" => {
                Box::new(|command| categories::bit(word).is_some_and(|bit| categories::of(command) & bit != 0))
            }
            b"pattern" => Box::new(|command| glob::matches(&word.to_ascii_lowercase(), command.name.as_bytes())),
            _ => return Err(SYNTAX),
        },
        _ => return Err(SYNTAX),
    };
    cx.out.bulks(&table::with_subcommands().filter(passes).map(|command| command.name).collect::<Vec<_>>())
}

pub fn getkeys(cx: &mut Context, words: Words, with_flags: bool) -> Outcome {
    let words = &words[2..];
    table::find(words[0]).ok_or(error("ERR Invalid command specified"))?;
    let command = table::resolve(words).or(Err(error("ERR Invalid number of arguments specified for command")))?;
    if matches!(command.keys, Keys::None) {
        return Err(error("ERR The command has no key arguments"));
    }
    let keys: Vec<_> = command.keys_in(words).collect();
    if !with_flags {
        return cx.out.bulks(&keys);
    }
    cx.out.array(keys.len())?;
    keys.into_iter().enumerate().try_for_each(|(index, key)| {
        let Access { reads, writes } = categories::access(command, words, index);
        let use_of_key = match (reads, writes) {
            (false, true) if command.has(flag::BLIND) => "OW",
            (_, true) => "RW",
            (_, false) => "RO",
        };
        let flags = [Some(use_of_key), reads.then_some("access"), writes.then_some("update")];
        cx.out
            .array(2)
            .and(cx.out.bulk(key))
            .and(put_set(&mut cx.out, &flags.into_iter().flatten().collect::<Vec<_>>()))
    })
}

pub fn help(cx: &mut Context, words: Words) -> Outcome {
    let subcommands = table::find(words[0]).map_or(&[][..], |command| command.subcommands);
    cx.out.array(1 + subcommands.len())?;
    cx.out.status(&format!("{} <subcommand> [<arg> ...], where that is one of:", shown(words[0]).to_uppercase()))?;
    subcommands.iter().try_for_each(|subcommand| cx.out.status(&subcommand.name.replace('|', " ").to_uppercase()))
}
