//! A query's text to its [`Filter`], by the rules of Redis's dialect 2.
//!
//! ```text
//! union = all ("|" all)*
//! all   = one+
//! one   = "-" one | "(" union ")" | "*" | "ismissing(@" name ")" | "@" name condition | term
//! condition = ":{" tag ("|" tag)* "}" | ":[" numbers "]" | comparison number | ("|" name)* ":" one
//! ```

use crate::filter::{Bound, Filter, Term};
use crate::geo::{BANDS_MAX, Point};
use crate::schema::{FieldKind, Schema};
use crate::text::{Pattern, fold, is_in_word, stem, words};
use crate::value::parse_number;
use crate::words::Words;
use crate::{Error, Result, fail, shown};

/// With the values of its parameters.
const BYTES_MAX: usize = 64 << 10;
const DEPTH_MAX: usize = 32;
/// A tag or a range counts as one. What takes longer to look for counts as more.
const WEIGHT_MAX: usize = 1024;
const WORD_WEIGHT: usize = 4;

/// Names and values.
pub type Parameters<'a> = &'a [[&'a [u8]; 2]];

struct Parser<'a> {
    schema: &'a Schema,
    parameters: Parameters<'a>,
    text: &'a [u8],
    at: usize,
    is_verbatim: bool,
    bytes: usize,
    weight: usize,
}

/// With `is_verbatim`, no word finds others by its stem.
pub fn parse(schema: &Schema, text: &[u8], parameters: Parameters<'_>, is_verbatim: bool) -> Result<Filter> {
    let mut parser = Parser { schema, parameters, text, at: 0, is_verbatim, bytes: 0, weight: 0 };
    parser.add_bytes(text.len())?;
    let texts = (0..schema.fields.len()).filter(|&field| schema.fields[field].kind == FieldKind::Text);
    let filter = parser.union(&texts.collect::<Vec<_>>(), 0)?;
    if parser.peek().is_some() { parser.fault("there is no '(' for this") } else { Ok(filter) }
}

/// Reads a field's name and this many words, which are what a range or a circle has between its brackets.
pub fn parse_option(schema: &Schema, words: &mut Words<'_>, count: usize) -> Result<Filter> {
    let field = schema.find(words.operand("a filter")?)?;
    let inside = (0..count).map(|_| words.operand("a filter")).collect::<Result<Vec<_>>>()?;
    let text = &[&inside.join(&b' ')[..], b"]"].concat();
    let mut parser = Parser { schema, parameters: &[], text, at: 0, is_verbatim: true, bytes: 0, weight: 0 };
    let filter = if count == 2 { parser.range(field) } else { parser.circle(field) }?;
    if parser.peek().is_some() { parser.fault("expected a number") } else { Ok(filter) }
}

pub fn joined(mut parts: Vec<Filter>, join: fn(Vec<Filter>) -> Filter) -> Filter {
    if parts.len() == 1 { parts.remove(0) } else { join(parts) }
}

impl<'a> Parser<'a> {
    fn fault<T>(&self, what: impl std::fmt::Display) -> Result<T> {
        let near = shown(&self.text[self.at..self.text.len().min(self.at + 16)]);
        let place = if near.is_empty() { "the end".into() } else { format!("'{near}'") };
        fail(format!("Syntax error at offset {} near {place}: {what}", self.at))
    }

    fn add_bytes(&mut self, bytes: usize) -> Result<()> {
        self.bytes += bytes;
        if self.bytes > BYTES_MAX { fail(format!("the query is longer than {BYTES_MAX} bytes")) } else { Ok(()) }
    }

    fn add_weight(&mut self, weight: usize) -> Result<()> {
        self.weight += weight;
        if self.weight > WEIGHT_MAX {
            let words = WEIGHT_MAX / WORD_WEIGHT;
            return self.fault(format_args!("the query is too long; it may have {WEIGHT_MAX} tags or {words} words"));
        }
        Ok(())
    }

    /// The next byte that is no space.
    fn peek(&mut self) -> Option<u8> {
        self.at = self.text.len() - self.text[self.at..].trim_ascii_start().len();
        self.text.get(self.at).copied()
    }

    /// Takes this, if it comes at once.
    fn take(&mut self, token: &str) -> bool {
        let is_next = self.text[self.at..].starts_with(token.as_bytes());
        self.at += if is_next { token.len() } else { 0 };
        is_next
    }

    /// Takes this, if it comes after any spaces.
    fn skip(&mut self, token: &str) -> bool {
        self.peek().is_some() && self.take(token)
    }

    fn expect(&mut self, token: &str) -> Result<()> {
        if self.skip(token) { Ok(()) } else { self.fault(format_args!("expected '{token}'")) }
    }

    /// Takes the bytes that are wanted or escaped, but no spaces at their end.
    fn run(&mut self, is_wanted: impl Fn(u8) -> bool) -> Vec<u8> {
        let (mut run, mut length) = (Vec::new(), 0);
        loop {
            let (byte, width) = match self.text[self.at..] {
                [b'\\', byte, ..] => (byte, 2),
                [byte, ..] if is_wanted(byte) => (byte, 1),
                _ => break,
            };
            run.push(byte);
            self.at += width;
            length = if width == 1 && byte.is_ascii_whitespace() { length } else { run.len() };
        }
        run.truncate(length);
        run
    }

    fn quoted(&mut self) -> Result<Option<Vec<u8>>> {
        if !self.take("\"") {
            return Ok(None);
        }
        let text = self.run(|byte| byte != b'"');
        self.expect("\"").map(|()| Some(text))
    }

    /// A parameter's value, which is never read as syntax, or else a run of bytes.
    fn literal(&mut self, is_wanted: impl Fn(u8) -> bool) -> Result<Vec<u8>> {
        if !self.take("$") {
            return Ok(self.run(is_wanted));
        }
        let (start, name) = (self.at - 1, self.run(is_in_word));
        let Some([_, value]) = self.parameters.iter().find(|[other, _]| *other == name) else {
            self.at = start;
            return self.fault(format_args!("No such parameter '{}'", shown(&name)));
        };
        self.add_bytes(value.len()).map(|()| value.to_vec())
    }

    fn pattern(&mut self, is_wanted: impl Fn(u8) -> bool, what: &str) -> Result<Pattern> {
        let (has_open_start, start) = (self.take("*"), self.at);
        let text = self.literal(is_wanted)?;
        if self.at == start {
            return self.fault(format_args!("expected {what}"));
        }
        Ok(Pattern { text, has_open_start, has_open_end: self.take("*") })
    }

    /// `texts` are the fields that bare words are looked for in.
    fn union(&mut self, texts: &[usize], depth: usize) -> Result<Filter> {
        let mut choices = Vec::new();
        while choices.is_empty() || self.skip("|") {
            let mut parts = vec![self.one(texts, depth)?];
            while !matches!(self.peek(), None | Some(b'|' | b')')) {
                parts.push(self.one(texts, depth)?);
            }
            // What is quickest to judge comes first.
            parts.sort_by_key(|part| (!matches!(part, Filter::Range { .. }), !matches!(part, Filter::Tag { .. })));
            choices.push(joined(parts, Filter::And));
        }
        Ok(joined(choices, Filter::Or))
    }

    fn one(&mut self, texts: &[usize], depth: usize) -> Result<Filter> {
        if depth > DEPTH_MAX {
            return self.fault(format_args!("the query is nested more than {DEPTH_MAX} deep"));
        }
        let next = self.peek();
        match self.text[self.at..] {
            [b'=', b'>', ..] => return self.fault("vector queries and attributes (=>) are not supported"),
            [b'%', ..] => return self.fault("fuzzy words (%) are not supported"),
            [b'~', ..] => return self.fault("optional words (~) are not supported"),
            [b'w', b'\'', ..] => return self.fault("wildcard patterns (w'') are not supported"),
            _ => {}
        }
        let is_alone = self.text.get(self.at + 1).is_none_or(|&it| !is_in_word(it) && !b"$\\".contains(&it));
        if self.take("-") {
            Ok(Filter::Not(Box::new(self.one(texts, depth + 1)?)))
        } else if self.take("(") {
            let inside = self.union(texts, depth + 1)?;
            self.expect(")").map(|()| inside)
        } else if next == Some(b'*') && is_alone {
            self.at += 1;
            self.add_weight(1).map(|()| Filter::And(Vec::new()))
        } else if self.take("ismissing(") {
            let field = self.expect("@").and_then(|()| self.field())?;
            self.add_weight(1).and_then(|()| self.expect(")")).map(|()| Filter::Missing { field })
        } else if self.take("@") {
            self.condition(depth)
        } else {
            self.term(texts)
        }
    }

    fn field(&mut self) -> Result<usize> {
        let (start, name) = (self.at, self.run(is_in_word));
        self.schema.find(&name).or_else(|Error(cause)| {
            self.at = start;
            self.fault(cause)
        })
    }

    fn require(&self, field: usize, kind: FieldKind) -> Result<()> {
        let field = &self.schema.fields[field];
        if field.kind == kind {
            return Ok(());
        }
        self.fault(format_args!("this is for a {} field, and '{}' is {}", kind.name(), field.name, field.kind.name()))
    }

    fn condition(&mut self, depth: usize) -> Result<Filter> {
        let mut fields = vec![self.field()?];
        if let Some(operator) = ["==", "!=", "<=", ">=", "<", ">"].into_iter().find(|operator| self.skip(operator)) {
            return self.comparison(fields[0], operator);
        }
        while self.take("|") {
            fields.push(self.field()?);
        }
        self.expect(":")?;
        match fields[..] {
            [field] if self.skip("{") => self.tags(field),
            [field] if self.schema.fields[field].kind == FieldKind::Geo && self.skip("[") => self.circle(field),
            [field] if self.skip("[") => self.range(field),
            _ => {
                fields.iter().try_for_each(|&field| self.require(field, FieldKind::Text))?;
                self.one(&fields, depth + 1)
            }
        }
    }

    fn tags(&mut self, field: usize) -> Result<Filter> {
        self.require(field, FieldKind::Tag)?;
        let mut any_of = Vec::new();
        while any_of.is_empty() || self.skip("|") {
            self.peek();
            let mut pattern = match self.quoted()? {
                Some(text) => Pattern { text, has_open_start: false, has_open_end: self.take("*") },
                None => self.pattern(|byte| !b"{}|*".contains(&byte), "a tag")?,
            };
            if !self.schema.fields[field].is_case_sensitive {
                pattern.text = fold(&pattern.text).into();
            }
            self.add_weight(1)?;
            any_of.push(pattern);
        }
        self.expect("}").map(|()| Filter::Tag { field, any_of })
    }

    fn number(&mut self) -> Result<f64> {
        self.skip(",");
        let (sign, start) = (if self.take("-") { -1.0 } else { 1.0 }, self.at);
        let text = self.literal(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(&byte));
        parse_number(&text?).map(|number| sign * number).map_or_else(
            || {
                self.at = start;
                self.fault("expected a number")
            },
            Ok,
        )
    }

    fn bound(&mut self) -> Result<Bound> {
        self.skip(",");
        Ok(Bound { is_exclusive: self.skip("("), number: self.number()? })
    }

    fn range(&mut self, field: usize) -> Result<Filter> {
        self.require(field, FieldKind::Numeric).and_then(|()| self.add_weight(1))?;
        let low = self.bound()?;
        let high = if self.peek() == Some(b']') { low } else { self.bound()? };
        self.expect("]").map(|()| Filter::Range { field, low, high })
    }

    fn comparison(&mut self, field: usize, operator: &str) -> Result<Filter> {
        self.require(field, FieldKind::Numeric).and_then(|()| self.add_weight(1))?;
        let bound = Bound { number: self.number()?, is_exclusive: operator.len() == 1 };
        let endless = |number| Bound { number, is_exclusive: false };
        Ok(match operator {
            "<" | "<=" => Filter::Range { field, low: endless(f64::NEG_INFINITY), high: bound },
            ">" | ">=" => Filter::Range { field, low: bound, high: endless(f64::INFINITY) },
            "==" => Filter::Range { field, low: bound, high: bound },
            _ => Filter::Not(Box::new(Filter::Range { field, low: bound, high: bound })),
        })
    }

    fn circle(&mut self, field: usize) -> Result<Filter> {
        self.require(field, FieldKind::Geo).and_then(|()| self.add_weight(BANDS_MAX))?;
        let Some(centre) = Point::new(self.number()?, self.number()?) else {
            return self.fault("a longitude is from -180 to 180, and a latitude from -90 to 90");
        };
        let radius = self.number()?;
        self.peek();
        let unit_m = match &self.literal(is_in_word)?.to_ascii_lowercase()[..] {
            _ if radius < 0.0 || radius.is_infinite() => return self.fault("a radius is a finite number from 0 up"),
            b"m" => 1.0,
            b"km" => 1000.0,
            b"mi" => 1609.34,
            b"ft" => 0.3048,
            _ => return self.fault("expected m, km, mi or ft"),
        };
        self.expect("]").map(|()| Filter::Near { field, centre, radius_m: (radius * unit_m).min(f64::MAX) })
    }

    /// Punctuation that is no syntax separates words here as it does in a document.
    fn term(&mut self, texts: &[usize]) -> Result<Filter> {
        let (pattern, is_quoted) = match self.quoted()? {
            Some(text) => (Pattern { text, has_open_start: false, has_open_end: false }, true),
            None => (self.pattern(|it| is_in_word(it) || b".,'!?&/#+".contains(&it), "a word or a condition")?, false),
        };
        let mut phrase: Vec<_> = words(&fold(&pattern.text)).map(<[u8]>::to_vec).collect();
        self.add_weight(WORD_WEIGHT * (phrase.len() * texts.len()).max(1))?;
        let is_open = pattern.has_open_start || pattern.has_open_end;
        let term = match phrase.len() {
            1 if is_open => Term::Pattern(Pattern { text: phrase.remove(0), ..pattern }),
            _ if is_open => return self.fault("a '*' goes with one word"),
            0 => return Ok(Filter::Or(Vec::new())),
            1 if !is_quoted && !self.is_verbatim => {
                Term::Stemmed { stem: stem(&phrase[0]).into(), word: phrase.remove(0) }
            }
            _ => Term::Phrase(phrase),
        };
        Ok(joined(texts.iter().map(|&field| Filter::Text { field, term: term.clone() }).collect(), Filter::Or))
    }
}
