//! What `FT.SEARCH` shows of each key that it returns.

use nmdb_backend::postgres::Fields;

use crate::document::Source;
use crate::json::{Json, Segment, parse_path, unquoted};
use crate::schema::{On, Schema};
use crate::value::Bytes;
use crate::words::Words;
use crate::{Result, collect_within, shown};

/// Names and values.
pub type Pairs = Vec<(Bytes, Bytes)>;

#[derive(Clone, Debug, PartialEq)]
pub struct Returned {
    pub identifier: Vec<u8>,
    path: Vec<Segment>,
    name: Bytes,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Content {
    Nothing,
    All,
    Only(Vec<Returned>),
}

fn text(json: &str) -> Option<Bytes> {
    (json != "null").then(|| Bytes::from(&*unquoted(json)))
}

/// A row as a hash: its columns that are not NULL, with strings bare and all else as JSON.
pub fn columns(row: &[u8]) -> Pairs {
    Fields::parse(row).unwrap_or_default().iter().filter_map(|(name, json)| Some((name.into(), text(json)?))).collect()
}

impl Content {
    /// Reads the list after `RETURN`.
    pub(crate) fn parse(schema: &Schema, mut list: Words<'_>) -> Result<Self> {
        let mut all = Vec::new();
        while let Some(&word) = list.0.split_off_first() {
            let name = if list.skip("AS") { list.alias()? } else { word }.into();
            let (identifier, path) = match schema.find(word).map(|field| &schema.fields[field]) {
                Ok(field) => (field.identifier.as_bytes().into(), field.path.clone()),
                Err(_) if schema.on == On::Json && word.starts_with(b"$") => {
                    (word.into(), parse_path(&String::from_utf8_lossy(word))?)
                }
                Err(_) => (word.into(), vec![Segment::Member(shown(word))]),
            };
            all.push(Returned { identifier, path, name });
        }
        Ok(if all.is_empty() { Self::Nothing } else { Self::Only(all) })
    }

    pub fn of(&self, schema: &Schema, source: Source<'_>, bytes_max: usize) -> Result<Pairs> {
        let size = |(name, value): &(Bytes, Bytes)| name.0.len() + value.0.len();
        Ok(match (self, source) {
            (Self::Nothing, _) => Pairs::new(),
            (Self::All, Source::Hash(fields)) => fields.iter().map(|it| (it.name.into(), it.value.into())).collect(),
            (Self::All, Source::Json(json)) if schema.on == On::Json => vec![("$".into(), json.into())],
            (Self::All, Source::Json(row)) => columns(row),
            (Self::Only(all), Source::Hash(fields)) => {
                let find = |it: &Returned| fields.iter().find(|field| field.name == it.identifier);
                collect_within(
                    all.iter().filter_map(|it| Some((it.name.clone(), find(it)?.value.into()))),
                    size,
                    bytes_max,
                )?
            }
            (Self::Only(all), Source::Json(json)) => {
                let json = Json::parse(json);
                let find = |it: &Returned| text(json.as_ref()?.find(&it.path).first()?);
                collect_within(all.iter().filter_map(|it| Some((it.name.clone(), find(it)?))), size, bytes_max)?
            }
        })
    }
}
