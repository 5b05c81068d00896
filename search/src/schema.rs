//! What `FT.CREATE` defines. A schema is stored as JSON.

use serde::{Deserialize, Serialize};

use crate::json::{Segment, parse_path};
use crate::words::{NAME_BYTES_MAX, Words, refuse};
use crate::{Error, Result, fail, shown};

pub const FIELDS_MAX: usize = 128;
const PREFIXES_MAX: usize = 16;
const OPTIONS_LEFT_OUT: &str = "FILTER LANGUAGE_FIELD SCORE_FIELD PAYLOAD_FIELD TEMPORARY SKIPINITIALSCAN";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum On {
    Hash,
    Json,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "UPPERCASE")]
pub enum FieldKind {
    Tag,
    Numeric,
    Geo,
    Text,
}

impl FieldKind {
    pub fn name(self) -> &'static str {
        ["TAG", "NUMERIC", "GEO", "TEXT"][self as usize]
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Field {
    /// A hash's field, a table's column or a JSON path.
    pub identifier: String,
    /// Where it is in JSON, or in a row.
    pub(crate) path: Vec<Segment>,
    /// What queries call it.
    pub name: String,
    pub kind: FieldKind,
    pub separator: Option<u8>,
    pub is_case_sensitive: bool,
    pub has_stems: bool,
    /// It is only reported, since every field can be sorted by.
    pub is_sortable: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Schema {
    pub on: On,
    /// There is at least one, which may be empty.
    pub prefixes: Vec<String>,
    pub fields: Vec<Field>,
    /// The bucket whose table answers the queries. Such an index stores nothing.
    pub table: Option<String>,
}

fn name(words: &mut Words<'_>, option: &str) -> Result<String> {
    let name = words.text(option)?;
    if name.len() > NAME_BYTES_MAX || name.contains('\0') {
        return fail(format!("a name after {option} has a NUL, or more than {NAME_BYTES_MAX} bytes"));
    }
    Ok(name.into())
}

impl Field {
    fn parse(words: &mut Words<'_>, schema: &Schema) -> Result<Self> {
        let identifier = name(words, "SCHEMA")?;
        let name = if words.skip("AS") { name(words, "AS")? } else { identifier.clone() };
        let kind = match words.option().as_deref() {
            Some("TAG") => FieldKind::Tag,
            Some("NUMERIC") => FieldKind::Numeric,
            Some("GEO") => FieldKind::Geo,
            Some("TEXT") => FieldKind::Text,
            Some(kind @ ("VECTOR" | "GEOSHAPE")) => return fail(format!("{kind} fields are not supported")),
            _ => return fail(format!("the field '{name}' needs a type: TAG, NUMERIC, GEO or TEXT")),
        };
        let is_hash = schema.on == On::Hash;
        let mut field = Self {
            path: if is_hash { vec![Segment::Member(identifier.clone())] } else { parse_path(&identifier)? },
            identifier,
            name,
            kind,
            separator: (kind == FieldKind::Tag && is_hash && schema.table.is_none()).then_some(b','),
            is_case_sensitive: false,
            has_stems: kind == FieldKind::Text,
            is_sortable: false,
        };
        while field.take_option(words)? {}
        Ok(field)
    }

    /// Returns whether there was one.
    fn take_option(&mut self, words: &mut Words<'_>) -> Result<bool> {
        let (is_tag, is_text) = (self.kind == FieldKind::Tag, self.kind == FieldKind::Text);
        if words.skip("SORTABLE") {
            self.is_sortable = true;
        } else if is_tag && words.skip("CASESENSITIVE") {
            self.is_case_sensitive = true;
        } else if is_tag && words.skip("SEPARATOR") {
            let &[separator @ 1..0x80] = words.operand("SEPARATOR")? else {
                return fail("SEPARATOR needs one ASCII character");
            };
            self.separator = Some(separator);
        } else if is_text && words.skip("NOSTEM") {
            self.has_stems = false;
        } else if is_text && words.skip("WEIGHT") {
            words.operand("WEIGHT")?;
        } else if is_text && words.skip("PHONETIC") {
            return fail("PHONETIC is not supported");
        } else {
            return Ok(["UNF", "NOINDEX", "WITHSUFFIXTRIE", "INDEXEMPTY", "INDEXMISSING"]
                .iter()
                .any(|it| words.skip(it)));
        }
        Ok(true)
    }
}

impl Schema {
    /// Reads the words after the index's name. `table_of` says which bucket's table has the keys with these prefixes.
    pub fn parse(words: &[&[u8]], table_of: impl FnOnce(&[String]) -> Result<Option<String>>) -> Result<Self> {
        let (words, mut schema) =
            (&mut Words(words), Self { on: On::Hash, prefixes: vec![], fields: vec![], table: None });
        loop {
            match words.option().ok_or_else(|| Error("No schema found".into()))?.as_str() {
                "SCHEMA" => break,
                "ON" if words.skip("HASH") => schema.on = On::Hash,
                "ON" if words.skip("JSON") => schema.on = On::Json,
                "ON" => return fail("ON needs HASH or JSON"),
                "PREFIX" => {
                    let mut list = words.list("PREFIX", PREFIXES_MAX)?;
                    schema.prefixes = (0..list.0.len()).map(|_| name(&mut list, "PREFIX")).collect::<Result<_>>()?;
                }
                "LANGUAGE" if words.skip("ENGLISH") => {}
                "LANGUAGE" => return fail("a LANGUAGE other than english is not supported; use NOSTEM"),
                "STOPWORDS" if words.skip("0") => {}
                "STOPWORDS" => return fail("STOPWORDS are not supported; every word is indexed"),
                "SCORE" => drop(words.operand("SCORE")?),
                "MAXTEXTFIELDS" | "NOOFFSETS" | "NOHL" | "NOFIELDS" | "NOFREQS" => {}
                other => return refuse(other, OPTIONS_LEFT_OUT),
            }
        }
        schema.prefixes.extend(schema.prefixes.is_empty().then(String::new));
        schema.table = table_of(&schema.prefixes)?;
        while !words.0.is_empty() || schema.fields.is_empty() {
            let field = Field::parse(words, &schema)?;
            if schema.fields.iter().any(|other| other.name == field.name) {
                return fail(format!("Duplicate field in schema - {}", field.name));
            } else if schema.fields.len() == FIELDS_MAX {
                return fail(format!("an index has at most {FIELDS_MAX} fields"));
            }
            schema.fields.push(field);
        }
        Ok(schema)
    }

    pub fn encode(&self) -> Vec<u8> {
        serde_json::json!(self).to_string().into()
    }

    pub fn decode(json: &[u8]) -> Option<Self> {
        serde_json::from_slice(json).ok().filter(|schema: &Self| schema.fields.len() <= FIELDS_MAX)
    }

    pub fn covers(&self, key: &[u8]) -> bool {
        self.prefixes.iter().any(|prefix| key.starts_with(prefix.as_bytes()))
    }

    /// The number of the field that queries call so.
    pub(crate) fn find(&self, name: &[u8]) -> Result<usize> {
        let found = self.fields.iter().position(|field| field.name.as_bytes() == name);
        found.ok_or_else(|| Error(format!("Unknown field '{}'", shown(name))))
    }
}
