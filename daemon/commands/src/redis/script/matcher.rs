//! Lua's patterns. The matcher in Lua 5.1 can backtrack for hours and overflow the stack, both out
//! of reach of the script's time limit; this one counts its depth and watches the clock.

use std::ops::Range;

use mlua::prelude::*;

use super::budget::Budget;

const DEPTH_MAX: usize = 200;
const CAPTURES_MAX: usize = 32;
/// About this many bytes are compared between two looks at the clock.
const WORK_PER_CHECK: usize = 1 << 14;

#[derive(Clone)]
pub enum Capture {
    Open(usize),
    Text(Range<usize>),
    Position(usize),
}

pub struct Matcher<'a> {
    pub text: &'a [u8],
    pattern: &'a [u8],
    pub anchored: bool,
    /// Those of the latest match.
    pub captures: Vec<Capture>,
    budget: &'a Budget,
    work: usize,
}

fn in_class(class: u8, byte: u8) -> bool {
    let is_member = match class.to_ascii_lowercase() {
        b'a' => byte.is_ascii_alphabetic(),
        b'c' => byte.is_ascii_control(),
        b'd' => byte.is_ascii_digit(),
        b'l' => byte.is_ascii_lowercase(),
        b'p' => byte.is_ascii_punctuation(),
        b's' => matches!(byte, b' ' | 9..=13),
        b'u' => byte.is_ascii_uppercase(),
        b'w' => byte.is_ascii_alphanumeric(),
        b'x' => byte.is_ascii_hexdigit(),
        b'z' => byte == 0,
        _ => return class == byte,
    };
    is_member != class.is_ascii_uppercase()
}

fn in_set(mut set: &[u8], byte: u8) -> bool {
    loop {
        let is_member;
        (is_member, set) = match *set {
            [] => return false,
            [b'%', class, ref rest @ ..] => (in_class(class, byte), rest),
            [low, b'-', high, ref rest @ ..] => ((low..=high).contains(&byte), rest),
            [only, ref rest @ ..] => (only == byte, rest),
        };
        if is_member {
            return true;
        }
    }
}

fn accepts(item: &[u8], byte: u8) -> bool {
    match item {
        [b'.'] => true,
        [b'%', class] => in_class(*class, byte),
        [b'[', b'^', set @ .., b']'] => !in_set(set, byte),
        [b'[', set @ .., b']'] => in_set(set, byte),
        _ => item == [byte],
    }
}

/// Splits off the item that stands for one byte.
fn split_item(pattern: &[u8]) -> LuaResult<(&[u8], &[u8])> {
    let width = |at: usize| if pattern.get(at) == Some(&b'%') { 2 } else { 1 };
    let mut end = width(0);
    if pattern.starts_with(b"[") {
        // The first member may be `]`.
        end += usize::from(pattern.starts_with(b"[^"));
        end += width(end);
        while pattern.get(end).is_some_and(|&byte| byte != b']') {
            end += width(end);
        }
        end += 1;
    }
    pattern.split_at_checked(end).ok_or_else(|| LuaError::runtime("malformed pattern"))
}

impl<'a> Matcher<'a> {
    pub fn new(text: &'a [u8], pattern: &'a [u8], may_anchor: bool, budget: &'a Budget) -> Self {
        let anchored = may_anchor && pattern.starts_with(b"^");
        Self { text, pattern: &pattern[usize::from(anchored)..], anchored, captures: Vec::new(), budget, work: 0 }
    }

    /// The first match that starts at `from` or later.
    pub fn search(&mut self, from: usize) -> LuaResult<Option<Range<usize>>> {
        for start in (from..=self.text.len()).take(if self.anchored { 1 } else { usize::MAX }) {
            self.captures.clear();
            if let Some(end) = self.run(start, self.pattern, 0)? {
                return Ok(Some(start..end));
            }
        }
        Ok(None)
    }

    pub fn spend(&mut self, work: usize) -> LuaResult<()> {
        self.work += work + 1;
        if self.work < WORK_PER_CHECK {
            return Ok(());
        }
        self.work = 0;
        self.budget.check()
    }

    fn accepts_at(&mut self, item: &[u8], at: usize) -> LuaResult<bool> {
        self.spend(item.len())?;
        Ok(self.text.get(at).is_some_and(|&byte| accepts(item, byte)))
    }

    /// Where a match of `pattern` that starts at `at` ends. A failure leaves the captures as they were.
    fn run(&mut self, mut at: usize, mut pattern: &[u8], depth: usize) -> LuaResult<Option<usize>> {
        if depth > DEPTH_MAX || self.captures.len() > CAPTURES_MAX {
            return Err(LuaError::runtime("pattern too complex"));
        }
        loop {
            let next;
            (next, pattern) = match pattern {
                [] => return Ok(Some(at)),
                [b'$'] => return Ok(Some(at).filter(|&at| at == self.text.len())),
                [b'(', b')', rest @ ..] => return self.open(Capture::Position(at), at, rest, depth),
                [b'(', rest @ ..] => return self.open(Capture::Open(at), at, rest, depth),
                [b')', rest @ ..] => return self.close(at, rest, depth),
                [b'%', b'b', open, close, rest @ ..] => (self.balanced(at, *open, *close)?, rest),
                [b'%', b'f', rest @ ..] => {
                    let (set, rest) = split_item(rest)?;
                    self.spend(set.len())?;
                    let is_member = |at: usize| accepts(set, self.text.get(at).copied().unwrap_or(0));
                    ((!is_member(at.wrapping_sub(1)) && is_member(at)).then_some(at), rest)
                }
                [b'%', digit @ b'0'..=b'9', rest @ ..] => (self.repeated(at, *digit)?, rest),
                _ => match split_item(pattern)? {
                    (item, [quantifier @ (b'?' | b'*' | b'+' | b'-'), rest @ ..]) => {
                        return self.quantified(at, item, *quantifier, rest, depth);
                    }
                    (item, rest) => (self.accepts_at(item, at)?.then_some(at + 1), rest),
                },
            };
            let Some(next) = next else { return Ok(None) };
            at = next;
        }
    }

    fn quantified(&mut self, at: usize, item: &[u8], how: u8, rest: &[u8], depth: usize) -> LuaResult<Option<usize>> {
        let mut end = at;
        if how == b'-' {
            loop {
                let found = self.run(end, rest, depth + 1)?;
                if found.is_some() || !self.accepts_at(item, end)? {
                    return Ok(found);
                }
                end += 1;
            }
        }
        while (how != b'?' || end == at) && self.accepts_at(item, end)? {
            end += 1;
        }
        let ends = at + usize::from(how == b'+')..=end;
        ends.rev().find_map(|end| self.run(end, rest, depth + 1).transpose()).transpose()
    }

    fn open(&mut self, capture: Capture, at: usize, rest: &[u8], depth: usize) -> LuaResult<Option<usize>> {
        self.captures.push(capture);
        let found = self.run(at, rest, depth + 1)?;
        if found.is_none() {
            self.captures.pop();
        }
        Ok(found)
    }

    fn close(&mut self, at: usize, rest: &[u8], depth: usize) -> LuaResult<Option<usize>> {
        let open = self.captures.iter().enumerate().rev().find_map(|(index, capture)| match capture {
            Capture::Open(start) => Some((index, *start)),
            _ => None,
        });
        let (index, start) = open.ok_or_else(|| LuaError::runtime("invalid pattern capture"))?;
        self.captures[index] = Capture::Text(start..at);
        let found = self.run(at, rest, depth + 1)?;
        if found.is_none() {
            self.captures[index] = Capture::Open(start);
        }
        Ok(found)
    }

    /// `%bxy`.
    fn balanced(&mut self, at: usize, open: u8, close: u8) -> LuaResult<Option<usize>> {
        let Some(inside) = self.text[at..].strip_prefix(&[open]) else { return self.spend(0).map(|()| None) };
        let mut unclosed = 1;
        let last = inside.iter().position(|&byte| {
            unclosed += if byte == close { -1 } else { i64::from(byte == open) };
            unclosed == 0
        });
        self.spend(last.unwrap_or(inside.len()))?;
        Ok(last.map(|last| at + last + 2))
    }

    /// `%1` to `%9`.
    fn repeated(&mut self, at: usize, digit: u8) -> LuaResult<Option<usize>> {
        let Some(Capture::Text(range)) = self.captures.get(usize::from(digit.wrapping_sub(b'1'))).cloned() else {
            return Err(LuaError::runtime("invalid capture index"));
        };
        self.spend(range.len())?;
        Ok(self.text[at..].starts_with(&self.text[range.clone()]).then_some(at + range.len()))
    }
}
