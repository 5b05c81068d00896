//! Puts the errors of the TOML parser and of serde into the words of someone who edits the file.

use nmdb_manual::usage::nearest;

/// Settings of Redis and memcached that people bring along, each with the key that does its job.
const FOREIGN_KEYS: [(&str, &str); 12] = [
    ("appendfsync", "durability"),
    ("bind", "tcp-address"),
    ("dir", "database"),
    ("host", "tcp-address"),
    ("listen", "tcp-address"),
    ("maxclients", "max-connections"),
    ("maxmemory", "memory"),
    ("maxmemory-policy", "eviction"),
    ("password", "password-file"),
    ("port", "tcp-port"),
    ("replicaof", "mirror-of"),
    ("requirepass", "password-file"),
];

/// The line that an error is on.
struct Line<'a> {
    text: &'a str,
    is_in_table: bool,
}

pub fn explain(text: &str, error: &toml::de::Error) -> String {
    let message = error.message().trim_end();
    let Some(before) = error.span().and_then(|span| text.get(..span.start)) else { return message.into() };
    let (above, start) = before.rsplit_once('\n').map_or(("", 0), |(above, _)| (above, above.len() + 1));
    let line = Line {
        text: text[start..].lines().next().unwrap_or_default().trim_matches([' ', '\t']),
        is_in_table: above.lines().any(|line| line.trim_start().starts_with('[')),
    };
    let cause = match text.parse::<toml::Table>() {
        Ok(_) => bad_setting(message, &line),
        Err(_) => bad_syntax(message, &line),
    };
    format!("line {} (`{}`): {cause}", before.matches('\n').count() + 1, line.text)
}

fn bad_syntax(message: &str, line: &Line) -> String {
    let setting = line.text.split('#').next().unwrap_or_default();
    let value = setting.split_once('=').map(|(_, value)| value.trim());
    let remedy = match value {
        _ if message.starts_with("duplicate key") => "this is set twice; remove one of the two",
        _ if setting.contains(['“', '”', '„', '‘', '’']) => {
            "it has curly quotes; type straight ones, as in \"1G\""
        }
        _ if setting.contains(|it: char| it.is_whitespace() && !it.is_ascii()) => {
            "it has a no-break space or another unusual one; type a plain space there"
        }
        _ if setting.starts_with("```") => "this is the fence of a Markdown page; remove it, and the one at the end",
        _ if setting.starts_with([';', '/']) => "a comment starts with #",
        None if setting.starts_with(char::is_alphabetic) => {
            "a setting is written as key = value, as in memory = \"1G\""
        }
        Some("") => "the value is missing; give one, or remove the line",
        Some(value) if !value.contains(['"', '\'', '[', '{']) => {
            return format!(
                "only a plain number, true or false can do without quotes; write \"{value}\" if it is text"
            );
        }
        _ => message,
    };
    remedy.into()
}

fn bad_setting(message: &str, line: &Line) -> String {
    // serde puts the name that it met, and then those that it knows, between backticks.
    let names: Vec<_> = message.split('`').skip(1).step_by(2).collect();
    match (message.split([':', '`']).next(), names.as_slice()) {
        (Some("unknown field "), [key, known @ ..]) => unknown_key(key, known, line),
        (Some("unknown variant "), [value, known @ ..]) => format!("{value:?} is not one of {}", known.join(", ")),
        (Some("missing field "), [key]) => format!("this table needs the key `{key}`"),
        (Some("invalid type" | "invalid value"), _) => wrong_kind(message, line),
        _ => message.into(),
    }
}

fn unknown_key(key: &str, known: &[&str], line: &Line) -> String {
    let plain = key.trim_start_matches('-').to_lowercase().replace('_', "-");
    let foreign = FOREIGN_KEYS.iter().find(|(theirs, ours)| *theirs == plain && known.contains(ours));
    match foreign.map(|(_, ours)| *ours).or_else(|| nearest(&plain, known.iter().copied())) {
        Some(name) => format!("there is no key `{key}`; did you mean `{name}`?"),
        None if line.is_in_table && !line.text.starts_with('[') => format!(
            "this table has no key `{key}`; the server's own keys belong above the first [[bucket]], and the table takes {}",
            known.join(", ")
        ),
        None => format!("there is no key `{key}`; the keys are the long flags that `nmdb --help` lists"),
    }
}

fn wrong_kind(message: &str, line: &Line) -> String {
    let (found, expected) = message.rsplit_once(", expected ").unwrap_or((message, "something else"));
    let quoted = found.strip_prefix("invalid type: string ").map(|text| text.trim_matches('"'));
    let (kind, fits_without_quotes) = match expected {
        "u16" => ("a port from 0 to 65535", quoted.is_some_and(|it| it.parse::<u16>().is_ok())),
        "u32" => ("a whole number from 0 to 4294967295", quoted.is_some_and(|it| it.parse::<u32>().is_ok())),
        "usize" => ("a whole number, 0 or more", quoted.is_some_and(|it| it.parse::<usize>().is_ok())),
        "a boolean" => ("true or false", quoted.is_some_and(|it| it.parse::<bool>().is_ok())),
        "a sequence" if line.text.starts_with('[') => return "a bucket starts with [[bucket]], in two brackets".into(),
        "a sequence" => ("a list in brackets, as in [\"a\", \"b\"]", false),
        "path string" => ("a path in quotes", false),
        "a string" => ("text in quotes", false),
        table if table.starts_with("struct ") => ("a table, such as [[bucket]] or [bucket.postgres]", false),
        other => (other, false),
    };
    format!("the value must be {kind}{}", if fits_without_quotes { "; remove the quotes" } else { "" })
}
