//! The tree that a query's text becomes, and what it means for one document.

use std::fmt::Write as _;

use crate::document::Document;
use crate::geo::Point;
use crate::schema::Schema;
use crate::text::{Pattern, fold, stem, tags, words};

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
    fn is_in(&self, text: &[u8], has_stems: bool) -> bool {
        let mut rest = words(text);
        match self {
            Self::Stemmed { word, stem: wanted } => {
                rest.any(|it| it == word || has_stems && it.first() == wanted.first() && *stem(it) == **wanted)
            }
            Self::Pattern(pattern) => rest.any(|it| pattern.matches(it)),
            Self::Phrase(phrase) => loop {
                if rest.clone().take(phrase.len()).eq(phrase.iter().map(Vec::as_slice)) {
                    return true;
                } else if rest.next().is_none() {
                    return false;
                }
            },
        }
    }
}

impl Filter {
    pub fn matches(&self, schema: &Schema, document: &Document<'_>) -> bool {
        match *self {
            Self::And(ref parts) => parts.iter().all(|part| part.matches(schema, document)),
            Self::Or(ref parts) => parts.iter().any(|part| part.matches(schema, document)),
            Self::Not(ref part) => !part.matches(schema, document),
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
                document.texts(field).any(|text| term.is_in(&fold(text), schema.fields[field].has_stems))
            }
            Self::Missing { field } => document.values(field).is_empty(),
        }
    }

    /// Whether it looks at a field of which `is_meant` says so.
    pub(crate) fn uses(&self, is_meant: &dyn Fn(usize) -> bool) -> bool {
        match *self {
            Self::And(ref parts) | Self::Or(ref parts) => parts.iter().any(|part| part.uses(is_meant)),
            Self::Not(ref part) => part.uses(is_meant),
            Self::Tag { field, .. }
            | Self::Range { field, .. }
            | Self::Near { field, .. }
            | Self::Text { field, .. }
            | Self::Missing { field } => is_meant(field),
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
