//! The indexed fields of one key. A filter needs nothing else to decide whether the key matches.
//!
//! ```text
//! document = expiry field*
//! field    = varint(length * 2 + expires) [expiry] value*
//! ```
//!
//! An expiry is a varint, with 0 for never. A value is a float, two floats for a point, or text behind its length.

use nmdb_backend::bytes::{Reader, put_blob, put_varint64};
use nmdb_backend::hash;

use crate::geo::Point;
use crate::json::{Json, elements, unquoted};
use crate::schema::{Field, FieldKind, Schema};
use crate::text::{fold, stem, tags, words};
use crate::value::{Number, Value, parse_number};

/// A key with more in its indexed fields is a failure.
const BYTES_MAX: usize = 256 << 10;

/// What a key holds.
#[derive(Clone, Copy)]
pub enum Source<'a> {
    /// The live fields, or at least those that are asked for.
    Hash(&'a [hash::Field<'a>]),
    /// A string, or a row.
    Json(&'a [u8]),
}

/// What an index has of a key.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Indexed {
    #[default]
    Nothing,
    Document(Vec<u8>),
    /// A field is not of its type, or there is too much. That may change at this time, unless it is 0.
    Failure {
        until_ms: u64,
    },
    /// Its value could not be read, and is to be tried again at this time. Until then each query tries that.
    Unread {
        until_ms: u64,
    },
}

fn put_value(field: &Field, text: &[u8], out: &mut Vec<u8>) -> Option<()> {
    match field.kind {
        FieldKind::Numeric => out.extend(parse_number(text)?.to_le_bytes()),
        FieldKind::Geo => {
            let Point { longitude, latitude } = Point::parse(text)?;
            out.extend([longitude, latitude].into_iter().flat_map(f64::to_le_bytes));
        }
        FieldKind::Tag | FieldKind::Text => put_blob(out, Some(text).filter(|text| text.len() <= BYTES_MAX)?),
    }
    Some(())
}

fn put_json(field: &Field, json: &Json<'_>, out: &mut Vec<u8>) -> Option<()> {
    let found = json.find(&field.path).into_iter().flat_map(|value| elements(value).unwrap_or_else(|| vec![value]));
    found.filter(|&value| value != "null").try_for_each(|value| match value.as_bytes()[0] {
        b'{' | b'[' => None,
        b'"' if field.kind == FieldKind::Numeric => None,
        _ => put_value(field, unquoted(value).as_bytes(), out),
    })
}

fn put_field(values: &[u8], expires_ms: u64, out: &mut Vec<u8>) {
    put_varint64(out, values.len() as u64 * 2 + u64::from(expires_ms != 0));
    if expires_ms != 0 {
        put_varint64(out, expires_ms);
    }
    out.extend_from_slice(values);
}

fn earliest(times_ms: impl Iterator<Item = u64>) -> u64 {
    times_ms.filter(|&at_ms| at_ms != 0).min().unwrap_or(0)
}

impl Indexed {
    /// A string that is not JSON is nothing to an index.
    pub fn of(schema: &Schema, source: Source<'_>, expires_ms: u64) -> Self {
        Self::make(schema, source, expires_ms, false)
    }

    /// A column that only PostgreSQL can read as its field's type, such as a time, counts as missing.
    pub fn of_row(schema: &Schema, row: &[u8]) -> Self {
        Self::make(schema, Source::Json(row), 0, true)
    }

    fn make(schema: &Schema, source: Source<'_>, expires_ms: u64, is_lenient: bool) -> Self {
        let (fields, json) = match source {
            Source::Hash(fields) => (fields, None),
            Source::Json(bytes) if let Some(json) = Json::parse(bytes) => (&[][..], Some(json)),
            Source::Json(_) => return Self::Nothing,
        };
        let (mut out, mut values) = (Vec::with_capacity(64), Vec::new());
        put_varint64(&mut out, expires_ms);
        for field in &schema.fields {
            values.clear();
            let found = fields.iter().find(|it| it.name == field.identifier.as_bytes());
            let is_fit = match &json {
                Some(json) => put_json(field, json, &mut values).is_some(),
                None => found.is_none_or(|found| put_value(field, found.value, &mut values).is_some()),
            };
            put_field(&values, found.map_or(0, |found| found.expires_ms), &mut out);
            if !is_fit && !is_lenient || out.len() > BYTES_MAX {
                return Self::Failure { until_ms: earliest(fields.iter().map(|it| it.expires_ms).chain([expires_ms])) };
            }
        }
        let document = Document::new(&out, 0);
        if document.has_too_many_terms(schema) {
            return Self::Failure { until_ms: document.changes_at_ms() };
        }
        Self::Document(out)
    }
}

/// A document as it is at one moment. Bytes that are damaged read as missing values.
#[derive(Clone, Copy)]
pub struct Document<'a> {
    fields: &'a [u8],
    expires_ms: u64,
    now_ms: u64,
}

impl<'a> Document<'a> {
    /// An index holds this many terms of one key at most.
    const TERMS_MAX: usize = 8192;

    /// At the time 0, nothing has expired.
    pub fn new(bytes: &'a [u8], now_ms: u64) -> Self {
        let mut reader = Reader(bytes);
        Self { expires_ms: reader.varint64().unwrap_or(0), fields: reader.0, now_ms }
    }

    pub fn is_expired(&self) -> bool {
        (1..=self.now_ms).contains(&self.expires_ms)
    }

    /// Each field's values and expiry.
    fn fields(&self) -> impl Iterator<Item = (&'a [u8], u64)> + use<'a> {
        let mut reader = Reader(self.fields);
        std::iter::from_fn(move || {
            let head = reader.varint()?;
            let expires_ms = if head % 2 == 1 { reader.varint64()? } else { 0 };
            Some((reader.take(head as usize / 2)?, expires_ms))
        })
    }

    pub(crate) fn values(&self, field: usize) -> &'a [u8] {
        self.fields().nth(field).filter(|(_, at_ms)| !(1..=self.now_ms).contains(at_ms)).map_or(&[], |(it, _)| it)
    }

    pub(crate) fn numbers(&self, field: usize) -> impl Iterator<Item = f64> + use<'a> {
        self.values(field).as_chunks().0.iter().copied().map(f64::from_le_bytes)
    }

    pub(crate) fn points(&self, field: usize) -> impl Iterator<Item = Point> + use<'a> {
        let mut numbers = self.numbers(field);
        std::iter::from_fn(move || Point::new(numbers.next()?, numbers.next()?))
    }

    pub(crate) fn texts(&self, field: usize) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        let mut reader = Reader(self.values(field));
        std::iter::from_fn(move || reader.blob())
    }

    /// What it is sorted and grouped by.
    pub(crate) fn first_value(&self, schema: &Schema, field: usize) -> Value {
        let text = |it: Point| Value::Text((&format!("{},{}", it.longitude, it.latitude)).into());
        let first = match schema.fields[field].kind {
            FieldKind::Numeric => self.numbers(field).next().map(Value::number),
            FieldKind::Geo => self.points(field).next().map(text),
            FieldKind::Tag | FieldKind::Text => self.texts(field).next().map(|text| Value::Text(text.into())),
        };
        first.unwrap_or(Value::Null)
    }

    /// When it, or the first of its fields, expires.
    pub(crate) fn changes_at_ms(&self) -> u64 {
        earliest(self.fields().map(|(_, at_ms)| at_ms).chain([self.expires_ms]))
    }

    /// The document without its `TEXT` fields.
    pub(crate) fn brief(&self, schema: &Schema) -> Vec<u8> {
        let mut out = Vec::with_capacity(32);
        put_varint64(&mut out, self.expires_ms);
        for ((values, expires_ms), field) in self.fields().zip(&schema.fields) {
            put_field(if field.kind == FieldKind::Text { &[] } else { values }, expires_ms, &mut out);
        }
        out
    }

    fn has_too_many_terms(&self, schema: &Schema) -> bool {
        let mut terms = foldhash::HashSet::default();
        if self.fields.len() > Self::TERMS_MAX {
            self.visit_terms(schema, |field, term| _ = terms.insert((field, term.to_vec())));
        }
        terms.len() > Self::TERMS_MAX
    }

    /// Visits all that it can be found by, with the number of the field. A term may come several times.
    pub(crate) fn visit_terms(&self, schema: &Schema, mut visit: impl FnMut(usize, &[u8])) {
        for (at, field) in schema.fields.iter().enumerate() {
            match field.kind {
                FieldKind::Numeric => self.numbers(at).for_each(|number| visit(at, &Number::new(number).to_bytes())),
                FieldKind::Geo => self.points(at).for_each(|point| visit(at, &point.cell())),
                FieldKind::Tag => {
                    for tag in self.texts(at).flat_map(|value| tags(value, field.separator)) {
                        visit(at, &if field.is_case_sensitive { tag.into() } else { fold(tag) });
                    }
                }
                FieldKind::Text => {
                    let texts: Vec<_> = self.texts(at).map(fold).collect();
                    for word in texts.iter().flat_map(|text| words(text)).collect::<foldhash::HashSet<_>>() {
                        visit(at, word);
                        if field.has_stems {
                            visit(at, &stem(word));
                        }
                    }
                }
            }
        }
    }
}
