//! Paths into JSON. What they find stays text, so that a number keeps every digit.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::{Result, fail, shown};

const SEGMENTS_MAX: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Segment {
    Member(String),
    Element(u32),
    /// Of an array. Any other value stands for itself.
    EachElement,
}

fn split_segment(path: &str) -> Option<(Segment, &str)> {
    if let Some(rest) = path.strip_prefix('.') {
        let (name, rest) = rest.split_at(rest.find(['.', '[']).unwrap_or(rest.len()));
        return (!["", "*"].contains(&name)).then(|| (Segment::Member(name.into()), rest));
    }
    let (inside, rest) = path.strip_prefix('[')?.split_once(']')?;
    let quoted = ['"', '\''].into_iter().find_map(|quote| inside.strip_prefix(quote)?.strip_suffix(quote));
    match quoted {
        Some(name) => Some((Segment::Member(name.into()), rest)),
        None if inside == "*" => Some((Segment::EachElement, rest)),
        None => Some((Segment::Element(inside.parse::<u16>().ok()?.into()), rest)),
    }
}

pub fn parse_path(path: &str) -> Result<Vec<Segment>> {
    let (mut rest, mut segments) = (path.strip_prefix('$'), Vec::new());
    while let Some(more) = rest.filter(|rest| !rest.is_empty()) {
        rest = split_segment(more).map(|(segment, rest)| (segments.push(segment), rest).1);
    }
    if rest.is_none() || segments.len() > SEGMENTS_MAX {
        return fail(format!(
            "the path '{}' is not supported; use $ and up to {SEGMENTS_MAX} of .name, [\"name\"], [0] and [*]",
            shown(path.as_bytes())
        ));
    }
    Ok(segments)
}

fn members(json: &str) -> Option<BTreeMap<String, &RawValue>> {
    json.starts_with('{').then(|| serde_json::from_str(json).ok()).flatten()
}

pub fn elements(json: &str) -> Option<Vec<&str>> {
    let elements: Vec<&RawValue> = json.starts_with('[').then(|| serde_json::from_str(json).ok()).flatten()?;
    Some(elements.into_iter().map(RawValue::get).collect())
}

/// A string without its quotes and escapes, and anything else as it is.
pub fn unquoted(json: &str) -> Cow<'_, str> {
    json.starts_with('"').then(|| serde_json::from_str::<String>(json).ok()).flatten().map_or(json.into(), Cow::Owned)
}

/// A value that is JSON, with its top level taken apart.
pub struct Json<'a> {
    whole: &'a str,
    members: BTreeMap<String, &'a RawValue>,
}

impl<'a> Json<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let whole = str::from_utf8(bytes).ok()?.trim_ascii();
        let other = || serde_json::from_str::<&RawValue>(whole).ok().map(|_| BTreeMap::new());
        Some(Self { whole, members: members(whole).or_else(other)? })
    }

    pub fn find(&self, path: &[Segment]) -> Vec<&'a str> {
        let (start, rest) = match path {
            [Segment::Member(name), rest @ ..] => (self.members.get(name).map(|value| value.get()), rest),
            _ => (Some(self.whole), path),
        };
        let step = |json: &'a str, segment: &Segment| match segment {
            Segment::Member(name) => members(json).and_then(|all| Some(all.get(name)?.get())).into_iter().collect(),
            Segment::Element(at) => elements(json).and_then(|all| all.get(*at as usize).copied()).into_iter().collect(),
            Segment::EachElement => elements(json).unwrap_or_else(|| vec![json]),
        };
        let found = start.into_iter().collect();
        rest.iter().fold(found, |found: Vec<_>, segment| found.into_iter().flat_map(|it| step(it, segment)).collect())
    }
}
