//! A JSON object whose values stay text, so that no number is ever rounded on its way through.

use std::fmt;

use serde::de::{self, Deserializer as _};
use serde_json::value::RawValue;

use super::{Failure, Outcome};

/// Names and JSON texts, in the order in which the names first came.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Fields(Vec<(String, String)>);

impl Fields {
    /// PostgreSQL's own limit for a table.
    pub const COLUMNS_MAX: usize = 1600;

    pub fn parse(json: impl AsRef<[u8]>) -> Outcome<Self> {
        let mut deserializer = serde_json::Deserializer::from_slice(json.as_ref());
        let fields = deserializer.deserialize_map(Visitor).and_then(|fields| deserializer.end().map(|()| fields));
        fields.map_err(|error| Failure::Rejected(format!("the value must be a JSON object of columns: {error}")))
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.iter().find(|(other, _)| *other == name).map(|(_, value)| value)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> + Clone {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    pub fn names(&self) -> impl Iterator<Item = &str> + Clone {
        self.iter().map(|(name, _)| name)
    }

    pub fn set(&mut self, name: &str, value: &str) {
        match self.0.iter_mut().find(|(other, _)| other == name) {
            Some((_, old)) => value.clone_into(old),
            None => self.0.push((name.into(), value.into())),
        }
    }

    /// These fields with `others` laid over them.
    #[must_use]
    pub fn with(mut self, others: &Self) -> Self {
        others.iter().for_each(|(name, value)| self.set(name, value));
        self
    }

    #[must_use]
    pub fn only(&self, is_kept: impl Fn(&str, &str) -> bool) -> Self {
        Self(self.0.iter().filter(|(name, value)| is_kept(name, value)).cloned().collect())
    }

    /// Whether the field has this value, spaces between tokens aside.
    pub fn has(&self, name: &str, value: &str) -> bool {
        self.get(name).is_some_and(|own| tokens(own).eq(tokens(value)))
    }

    /// Fails if the key's column is given, but as something else than the key.
    pub fn check_key(&self, column: &str, key: &str) -> Outcome<()> {
        match self.get(column) {
            Some(value) if serde_json::from_str::<String>(value).as_deref().unwrap_or(value) != key => {
                Err(Failure::Rejected(format!("the column {column:?} differs from the key; leave it out")))
            }
            _ => Ok(()),
        }
    }
}

/// The bytes of a JSON text, without the spaces outside its strings.
fn tokens(json: &str) -> impl Iterator<Item = u8> {
    let (mut in_string, mut is_escaped) = (false, false);
    json.bytes().filter(move |&byte| {
        in_string ^= byte == b'"' && !is_escaped;
        is_escaped = byte == b'\\' && !is_escaped;
        in_string || !byte.is_ascii_whitespace()
    })
}

impl fmt::Display for Fields {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("{")?;
        for (index, (name, value)) in self.iter().enumerate() {
            write!(out, "{}{}:{value}", if index > 0 { "," } else { "" }, serde_json::Value::from(name))?;
        }
        out.write_str("}")
    }
}

struct Visitor;

impl<'de> de::Visitor<'de> for Visitor {
    type Value = Fields;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("an object")
    }

    fn visit_map<A: de::MapAccess<'de>>(self, mut map: A) -> Result<Fields, A::Error> {
        let (mut fields, mut count) = (Fields::default(), 0);
        while let Some((name, value)) = map.next_entry::<String, &RawValue>()? {
            count += 1;
            if count > Fields::COLUMNS_MAX {
                return Err(de::Error::custom(format_args!("more than {} columns", Fields::COLUMNS_MAX)));
            }
            fields.set(&name, value.get());
        }
        Ok(fields)
    }
}

#[cfg(test)]
mod tests {
    use super::Fields;

    #[test]
    fn values_keep_every_digit_and_names_their_order() {
        let row = Fields::parse(r#" {"z": 0.10000000000000000000000001, "a\"": [1, 2], "n": 1} "#).unwrap();
        let merged = row.with(&Fields::parse(r#"{"n": 1e400}"#).unwrap());
        assert_eq!(merged.to_string(), r#"{"z":0.10000000000000000000000001,"a\"":[1, 2],"n":1e400}"#);
    }

    #[test]
    fn only_spaces_outside_strings_are_ignored() {
        let row = Fields::parse(r#"{"a": {"b\\": "c\" d"}}"#).unwrap();
        assert!(row.has("a", r#"{"b\\":"c\" d"}"#));
        assert!(!row.has("a", r#"{"b\\":"c\"d"}"#));
    }

    #[test]
    fn anything_but_one_object_is_refused() {
        for text in [&b""[..], b"7", b"[]", b"{", b"{} {}", b"{\"a\":\"\xff\"}"] {
            assert!(Fields::parse(text).is_err(), "{}", text.escape_ascii());
        }
    }
}
