//! The tree that a query's text becomes, and what it means for one document.

use std::borrow::Cow;
use std::fmt::Write as _;

use crate::document::Document;
use crate::geo::Point;
use crate::schema::Schema;
use crate::text::{Pattern, fold, stem, tags, words, words_with};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bound {
    pub number: f64,
    pub is_exclusive: bool,
}

/// In lower case.
#[derive(Clone, Debug, PartialEq)]
pub enum Term {
    /// It also finds the words with its stem, in a field that has stems.
    Stemmed {
        word: Vec<u8>,
        stem: Vec<u8>,
    },
    Pattern(Pattern),
    /// At least one word.
    Phrase(Vec<Vec<u8>>),
}

/// A field goes by its number in the schema, and is of the right kind.
#[derive(Clone, Debug, PartialEq)]
pub enum Filter {
    /// Without parts it matches all.
    And(Vec<Filter>),
    /// Without parts it matches nothing.
    Or(Vec<Filter>),
    Not(Box<Filter>),
    Tag {
        field: usize,
        any_of: Vec<Pattern>,
    },
    Range {
        field: usize,
        low: Bound,
        high: Bound,
    },
    Near {
        field: usize,
        centre: Point,
        radius_m: f64,
    },
    Text {
        field: usize,
        term: Term,
    },
    Missing {
        field: usize,
    },
}

impl Term {
    /// Only the words with these bytes in them are looked at. A word and its stem differ in the stem's last two at most.
    fn is_in(&self, text: &[u8], has_stems: bool) -> bool {
        match self {
            Self::Stemmed { word, stem: wanted } if has_stems => {
                let start = &wanted[..wanted.len().saturating_sub(2).max(1).min(wanted.len())];
                words_with(text, start).any(|(it, _)| it == word || it.starts_with(start) && *stem(it) == **wanted)
            }
            Self::Stemmed { word, .. } => words_with(text, word).any(|(it, _)| it == word),
            Self::Pattern(pattern) => words_with(text, &pattern.text).any(|(it, _)| pattern.matches(it)),
            Self::Phrase(phrase) => words_with(text, &phrase[0])
                .any(|(it, rest)| it == phrase[0] && words(rest).take(phrase.len() - 1).eq(&phrase[1..])),
        }
    }
}

/// The values of the `TEXT` fields that have been looked at so far, in lower case.
type Folded<'a> = Vec<(usize, Vec<Cow<'a, [u8]>>)>;

impl Filter {
    pub fn matches(&self, schema: &Schema, document: &Document<'_>) -> bool {
        self.judge(schema, document, &mut Folded::new())
    }

    fn judge<'a>(&self, schema: &Schema, document: &Document<'a>, folded: &mut Folded<'a>) -> bool {
        match *self {
            Self::And(ref parts) => parts.iter().all(|part| part.judge(schema, document, folded)),
            Self::Or(ref parts) => parts.iter().any(|part| part.judge(schema, document, folded)),
            Self::Not(ref part) => !part.judge(schema, document, folded),
            Self::Tag { field, ref any_of } => {
                let about = &schema.fields[field];
                document.texts(field).flat_map(|value| tags(value, about.separator)).any(|tag| {
                    let tag = if about.is_case_sensitive { tag.into() } else { fold(tag) };
                    any_of.iter().any(|pattern| pattern.matches(&tag))
                })
            }
            Self::Range { field, low, high } => document.numbers(field).any(|it| {
                (it > low.number || it == low.number && !low.is_exclusive)
                    && (it < high.number || it == high.number && !high.is_exclusive)
            }),
            Self::Near { field, centre, radius_m } => {
                document.points(field).any(|it| it.distance_m(centre) <= radius_m)
            }
            Self::Text { field, ref term } => {
                let place = folded.iter().position(|(other, _)| *other == field).unwrap_or(folded.len());
                folded.extend((place == folded.len()).then(|| (field, document.texts(field).map(fold).collect())));
                folded[place].1.iter().any(|text| term.is_in(text, schema.fields[field].has_stems))
            }
            Self::Missing { field } => document.values(field).is_empty(),
        }
    }

    /// How many of its conditions are about a field of which `is_meant` says so. Each tag counts.
    pub(crate) fn conditions(&self, is_meant: &dyn Fn(usize) -> bool) -> usize {
        match *self {
            Self::And(ref parts) | Self::Or(ref parts) => parts.iter().map(|part| part.conditions(is_meant)).sum(),
            Self::Not(ref part) => part.conditions(is_meant),
            Self::Tag { field, ref any_of } => usize::from(is_meant(field)) * any_of.len(),
            Self::Range { field, .. }
            | Self::Near { field, .. }
            | Self::Text { field, .. }
            | Self::Missing { field } => is_meant(field).into(),
        }
    }

    /// The tree, with a line for each node.
    pub fn explain(&self, schema: &Schema) -> String {
        let mut out = String::new();
        self.put_lines(schema, 0, &mut out);
        out
    }

    fn put_lines(&self, schema: &Schema, indent: usize, out: &mut String) {
        let name = |field: &usize| &schema.fields[*field].name;
        let below = |bound: &Bound| if bound.is_exclusive { "<" } else { "<=" };
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let (line, parts) = match self {
            Self::And(parts) if parts.is_empty() => ("<WILDCARD>".into(), &[][..]),
            Self::Or(parts) if parts.is_empty() => ("<EMPTY>".into(), &[][..]),
            Self::And(parts) => ("INTERSECT {".into(), &parts[..]),
            Self::Or(parts) => ("UNION {".into(), &parts[..]),
            Self::Not(part) => ("NOT {".into(), std::slice::from_ref(&**part)),
            Self::Tag { field, any_of } => {
                let tags: Vec<_> = any_of.iter().map(Pattern::to_string).collect();
                (format!("TAG:@{} {{{}}}", name(field), tags.join(" | ")), &[][..])
            }
            Self::Range { field, low, high } => {
                let (from, to) = (low.number, high.number);
                (format!("NUMERIC {{{from} {} @{} {} {to}}}", below(low), name(field), below(high)), &[][..])
            }
            Self::Near { field, centre: Point { longitude, latitude }, radius_m } => {
                (format!("GEO @{} {{{longitude},{latitude} --> {radius_m} m}}", name(field)), &[][..])
            }
            Self::Text { field, term } => {
                let term = match term {
                    Term::Stemmed { word, stem } => format!("{} (stem {})", text(word), text(stem)),
                    Term::Pattern(pattern) => pattern.to_string(),
                    Term::Phrase(phrase) => format!("\"{}\"", text(&phrase.join(&b' '))),
                };
                (format!("@{}:{term}", name(field)), &[][..])
            }
            Self::Missing { field } => (format!("ISMISSING {{{}}}", name(field)), &[][..]),
        };
        let _ = writeln!(out, "{:indent$}{line}", "");
        if !parts.is_empty() {
            parts.iter().for_each(|part| part.put_lines(schema, indent + 2, out));
            let _ = writeln!(out, "{:indent$}}}", "");
        }
    }
}
