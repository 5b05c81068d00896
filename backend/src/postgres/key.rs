//! A row's key as clients spell it: a prefix, and the values of the key's columns with a `:` between them.
//!
//! In each value but the last, a `:` or a `\` has a `\` before it. So a row has exactly one spelling.

use super::shape::{Column, literal, quoted};
use super::{Failure, Fields, Outcome, Settings};

impl Settings {
    /// The values of the key's columns, unless no row can have this key.
    pub fn key_parts(&self, key: &str) -> Option<Vec<String>> {
        split(key.strip_prefix(&self.prefix)?, self.key.len())
    }

    /// Fails if one of the key's columns is given, but as something else than the key has.
    pub fn check_key(&self, fields: &Fields, key: &str) -> Outcome<()> {
        let parts = self.key_parts(key).unwrap_or_default();
        self.key.iter().zip(parts).try_for_each(|(name, part)| fields.check_key(name, &part))
    }

    pub fn is_in_key(&self, column: &str) -> bool {
        self.key.iter().any(|name| name == column)
    }

    pub fn bad_key(&self, key: &str) -> Failure {
        Failure::Rejected(format!("{key:?} is not a key of the form {}<{}>", self.prefix, self.key.join(">:<")))
    }
}

fn split(text: &str, count: usize) -> Option<Vec<String>> {
    let (mut rest, mut parts) = (text.chars(), Vec::new());
    for _ in 1..count {
        let mut part = String::new();
        loop {
            match rest.next()? {
                ':' => break,
                '\\' => part.push(rest.next().filter(|it| [':', '\\'].contains(it))?),
                other => part.push(other),
            }
        }
        parts.push(part);
    }
    parts.push(rest.as_str().into());
    Some(parts)
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Key {
    pub prefix: String,
    /// There is at least one.
    pub columns: Vec<Column>,
}

/// Whether a column can have this value, spelt as its JSON is. `None` if only the server can tell.
fn admits(column: &Column, part: &str) -> Option<bool> {
    fn spells<T: std::str::FromStr>(part: &str) -> bool {
        matches!(part.as_bytes(), [b'0'] | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..]) && part.parse::<T>().is_ok()
    }
    let is_uuid_byte = |(at, byte): (usize, u8)| match at {
        8 | 13 | 18 | 23 => byte == b'-',
        _ => matches!(byte, b'0'..=b'9' | b'a'..=b'f'),
    };
    match column.sql_type.as_str() {
        "smallint" => Some(spells::<i16>(part)),
        "integer" => Some(spells::<i32>(part)),
        "bigint" => Some(spells::<i64>(part)),
        "uuid" => Some(part.len() == 36 && part.bytes().enumerate().all(is_uuid_byte)),
        // The database's encoding may lack other characters.
        "text" | "character varying" if part.is_ascii() => Some(true),
        _ => None,
    }
}

impl Key {
    pub fn parts(&self, key: &str) -> Option<Vec<String>> {
        split(key.strip_prefix(&self.prefix)?, self.columns.len())
    }

    /// Whether a row can have this key. `None` if only the server can tell.
    pub fn admits(&self, key: &str) -> Option<bool> {
        if let ([only], Some(part)) = (&self.columns[..], key.strip_prefix(&self.prefix)) {
            return admits(only, part);
        }
        let Some(parts) = self.parts(key) else { return Some(false) };
        let verdicts: Vec<_> = self.columns.iter().zip(&parts).map(|(column, part)| admits(column, part)).collect();
        if verdicts.contains(&Some(false)) { Some(false) } else { verdicts.into_iter().min().flatten() }
    }

    pub fn has(&self, name: &str) -> bool {
        self.columns.iter().any(|column| column.name == name)
    }

    /// What `each` makes of each column and its place from 1 up, joined.
    pub fn list(&self, between: &str, each: impl Fn(&Column, usize) -> String) -> String {
        self.columns.iter().zip(1..).map(|(column, place)| each(column, place)).collect::<Vec<_>>().join(between)
    }

    /// The value of the column in this place, in a statement whose `$1` is the key's parts.
    pub fn part(column: &Column, place: usize) -> String {
        format!("($1::text[])[{place}]::{}", column.sql_type)
    }

    /// The key of the row `t`.
    pub fn text(&self) -> String {
        let parts = self.list(" || ':' || ", |column, place| {
            let part = format!("(to_json(t.{}) #>> '{{}}')", quoted(&column.name));
            let escaped = format!(r"replace(replace({part}, E'\\', E'\\\\'), ':', E'\\:')");
            if place < self.columns.len() { escaped } else { part }
        });
        if self.prefix.is_empty() { format!("({parts})") } else { format!("({} || {parts})", literal(&self.prefix)) }
    }
}

#[cfg(test)]
mod tests {
    use super::split;

    #[test]
    fn only_the_last_part_has_bare_colons() {
        assert_eq!(split(r"a\:\\:b:c\d", 2).unwrap(), [r"a:\", r"b:c\d"]);
        assert_eq!((split("a", 2), split(r"\a:b", 2)), (None, None));
    }
}
