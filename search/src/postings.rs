//! The entries of an index's tree, and the stretches of them in which a filter's matches lie.
//!
//! | entry's key | its value |
//! |---|---|
//! | `0` key | the document |
//! | `1` time key | nothing; the key is to be looked at again then |
//! | `2` key | that time; the key is a failure |
//! | `3` key | that time; the key is unread |
//! | `4 + field` term key | the document without its text if that is short, or nothing |
//!
//! A term is a number, a cell, or the start of a tag or a word and a NUL. So a stretch holds candidates, and only the
//! document says whether one matches.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::document::{Document, Indexed};
use crate::filter::{Filter, Term};
use crate::schema::{FieldKind, Schema};
use crate::text::Pattern;
use crate::value::Number;

pub const DOCUMENTS: u8 = 0;
pub const TIMES: u8 = 1;
pub const FAILURES: u8 = 2;
pub const UNREAD: u8 = 3;
pub const FIRST_FIELD: u8 = 4;
const TERM_BYTES_MAX: usize = 64;
const BRIEF_BYTES_MAX: usize = 96;

pub type Stretch = Range<Vec<u8>>;

pub fn entry_key(part: u8, key: &[u8]) -> Vec<u8> {
    [&[part], key].concat()
}

fn term_start(field: usize, text: &[u8]) -> Vec<u8> {
    let text = &text[..text.len().min(TERM_BYTES_MAX)];
    entry_key(FIRST_FIELD + field as u8, &text[..memchr::memchr(0, text).unwrap_or(text.len())])
}

/// All entries that a key has.
pub fn entries(schema: &Schema, key: &[u8], indexed: &Indexed) -> BTreeMap<Vec<u8>, Vec<u8>> {
    let mut entries = BTreeMap::new();
    let at_ms = match indexed {
        Indexed::Nothing => 0,
        Indexed::Failure { until_ms } | Indexed::Unread { until_ms } => {
            let part = if matches!(indexed, Indexed::Unread { .. }) { UNREAD } else { FAILURES };
            entries.insert(entry_key(part, key), until_ms.to_be_bytes().into());
            *until_ms
        }
        Indexed::Document(bytes) => {
            let document = Document::new(bytes, 0);
            let brief = Some(document.brief(schema)).filter(|it| it.len() <= BRIEF_BYTES_MAX).unwrap_or_default();
            document.visit_terms(schema, |field, term| {
                let kind = schema.fields[field].kind;
                let entry = match kind {
                    FieldKind::Tag | FieldKind::Text => [&term_start(field, term), &[0][..], key].concat(),
                    FieldKind::Numeric | FieldKind::Geo => [&[FIRST_FIELD + field as u8], term, key].concat(),
                };
                entries.insert(entry, if kind == FieldKind::Text { Vec::new() } else { brief.clone() });
            });
            entries.insert(entry_key(DOCUMENTS, key), bytes.clone());
            document.changes_at_ms()
        }
    };
    entries.extend((at_ms != 0).then(|| ([&[TIMES][..], &at_ms.to_be_bytes(), key].concat(), Vec::new())));
    entries
}

/// The client's key in an entry's.
#[inline]
pub fn key_of<'a>(schema: &Schema, entry: &'a [u8]) -> Option<&'a [u8]> {
    match entry.split_first()? {
        (&(DOCUMENTS | FAILURES | UNREAD), key) => Some(key),
        (&TIMES, rest) => rest.get(size_of::<u64>()..),
        (part, rest) => match schema.fields.get(usize::from(part - FIRST_FIELD))?.kind {
            FieldKind::Numeric => rest.get(size_of::<Number>()..),
            FieldKind::Geo => rest.get(size_of::<crate::geo::Cell>()..),
            FieldKind::Tag | FieldKind::Text => Some(&rest[memchr::memchr(0, rest)? + 1..]),
        },
    }
}

/// From the entries that start with `first` to those that start with `last`.
pub fn stretch(first: Vec<u8>, mut last: Vec<u8>) -> Stretch {
    while last.pop_if(|byte| *byte == u8::MAX).is_some() {}
    last.last_mut().into_iter().for_each(|byte| *byte += 1);
    first..last
}

/// Where a filter's candidates are.
pub enum Access {
    Stretch(Stretch),
    /// In all of these together.
    Union(Vec<Access>),
    /// In whichever of these is chosen. With none, every document is one.
    Choice(Vec<Access>),
}

impl Access {
    fn exact(field: usize, text: &[u8]) -> Self {
        let start = [&term_start(field, text), &[0][..]].concat();
        Self::Stretch(stretch(start.clone(), start))
    }

    fn pattern(field: usize, pattern: &Pattern) -> Self {
        if !pattern.has_open_start && !pattern.has_open_end {
            return Self::exact(field, &pattern.text);
        }
        let start = term_start(field, if pattern.has_open_start { &[] } else { &pattern.text });
        Self::Stretch(stretch(start.clone(), start))
    }

    fn between(field: usize, first: &[u8], last: &[u8]) -> Self {
        let part = FIRST_FIELD + field as u8;
        Self::Stretch(stretch(entry_key(part, first), entry_key(part, last)))
    }

    pub fn of(filter: &Filter) -> Self {
        match *filter {
            Filter::And(ref parts) => Self::Choice(parts.iter().map(Self::of).collect()),
            Filter::Or(ref parts) => Self::Union(parts.iter().map(Self::of).collect()),
            Filter::Not(_) | Filter::Missing { .. } => Self::Choice(Vec::new()),
            Filter::Tag { field, ref any_of } => {
                Self::Union(any_of.iter().map(|it| Self::pattern(field, it)).collect())
            }
            Filter::Range { field, low, high } => {
                let first = if low.is_exclusive { low.number.next_up() } else { low.number };
                let last = if high.is_exclusive { high.number.next_down() } else { high.number };
                Self::between(field, &Number::new(first).to_bytes(), &Number::new(last).to_bytes())
            }
            Filter::Near { field, centre, radius_m } => {
                Self::Union(centre.cells_within(radius_m).iter().map(|[a, b]| Self::between(field, a, b)).collect())
            }
            Filter::Text { field, ref term } => match term {
                Term::Stemmed { word, stem } if word == stem => Self::exact(field, word),
                Term::Stemmed { word, stem } => Self::Union(vec![Self::exact(field, word), Self::exact(field, stem)]),
                Term::Pattern(pattern) if pattern.has_open_start => Self::Choice(Vec::new()),
                Term::Pattern(pattern) => Self::pattern(field, pattern),
                Term::Phrase(phrase) => Self::Choice(phrase.iter().map(|word| Self::exact(field, word)).collect()),
            },
        }
    }

    pub fn add_stretches<'a>(&'a self, all: &mut Vec<&'a Stretch>) {
        match self {
            Self::Stretch(stretch) => all.push(stretch),
            Self::Union(parts) | Self::Choice(parts) => parts.iter().for_each(|part| part.add_stretches(all)),
        }
    }
}
