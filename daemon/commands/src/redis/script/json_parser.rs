//! `cjson.decode`. Unlike a strict parser, it takes any bytes in strings, and numbers as C reads them.

use mlua::prelude::*;

use super::budget::Budget;

enum Token {
    /// One of `{}[]:,`.
    Mark(u8),
    Value(LuaValue),
    End,
    Fault(&'static str),
}

pub struct Parser<'a> {
    lua: &'a Lua,
    budget: &'a Budget,
    text: &'a [u8],
    at: usize,
    /// Where the last token starts.
    token_at: usize,
    depth_max: usize,
    /// Infinity, NaN, hexadecimal numbers, and leading zeros or a plus.
    takes_invalid: bool,
}

impl<'a> Parser<'a> {
    pub fn new(lua: &'a Lua, budget: &'a Budget, text: &'a [u8], depth_max: usize, takes_invalid: bool) -> Self {
        Self { lua, budget, text, at: 0, token_at: 0, depth_max, takes_invalid }
    }

    pub fn parse(mut self) -> LuaResult<LuaValue> {
        let first = self.token()?;
        let value = self.value(first, 0)?;
        match self.token()? {
            Token::End => Ok(value),
            other => self.expected("the end", &other),
        }
    }

    fn expected<T>(&self, what: &str, token: &Token) -> LuaResult<T> {
        let found = match token {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::Value(LuaValue::String(_)) => "T_STRING",
            Token::Value(LuaValue::Number(_)) => "T_NUMBER",
            Token::Value(LuaValue::Boolean(_)) => "T_BOOLEAN",
            Token::Value(_) => "T_NULL",
            Token::End => "T_END",
            Token::Fault(fault) => fault,
        };
        Err(LuaError::runtime(format!("Expected {what} but found {found} at character {}", self.token_at + 1)))
    }

    fn value(&mut self, token: Token, depth: usize) -> LuaResult<LuaValue> {
        let (is_object, end, separator) = match token {
            Token::Value(value) => return Ok(value),
            Token::Mark(b'{' | b'[') if depth == self.depth_max => {
                let text = format!("Found too many nested data structures ({}) at character {}", depth + 1, self.at);
                return Err(LuaError::runtime(text));
            }
            Token::Mark(b'{') => (true, b'}', "comma or object end"),
            Token::Mark(b'[') => (false, b']', "comma or array end"),
            other => return self.expected("value", &other),
        };
        let (table, mut token) = (self.lua.create_table()?, self.token()?);
        if matches!(token, Token::Mark(mark) if mark == end) {
            return Ok(LuaValue::Table(table));
        }
        for index in 1.. {
            let (key, first) = if is_object { self.key(token)? } else { (LuaValue::Integer(index), token) };
            table.raw_set(key, self.value(first, depth + 1)?)?;
            token = match self.token()? {
                Token::Mark(b',') => self.token()?,
                Token::Mark(mark) if mark == end => break,
                other => return self.expected(separator, &other),
            };
        }
        Ok(LuaValue::Table(table))
    }

    /// A member's name, and the first token of its value.
    fn key(&mut self, token: Token) -> LuaResult<(LuaValue, Token)> {
        let Token::Value(key @ LuaValue::String(_)) = token else { return self.expected("object key string", &token) };
        match self.token()? {
            Token::Mark(b':') => Ok((key, self.token()?)),
            other => self.expected("colon", &other),
        }
    }

    fn token(&mut self) -> LuaResult<Token> {
        self.budget.check()?;
        self.at += self.text[self.at..].iter().take_while(|byte| b" \t\n\r".contains(byte)).count();
        self.token_at = self.at;
        let starts_with = |word: &[u8]| self.text[self.at..].get(..3).is_some_and(|it| it.eq_ignore_ascii_case(word));
        let (token, length) = match &self.text[self.at..] {
            [] | [0, ..] => (Token::End, 0),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Mark(*mark), 1),
            [b'"', ..] => return self.string(),
            [b'-' | b'0'..=b'9', ..] => return self.number(),
            rest if rest.starts_with(b"true") => (Token::Value(LuaValue::Boolean(true)), 4),
            rest if rest.starts_with(b"false") => (Token::Value(LuaValue::Boolean(false)), 5),
            rest if rest.starts_with(b"null") => (Token::Value(LuaValue::NULL), 4),
            rest if self.takes_invalid && (rest[0] == b'+' || starts_with(b"inf") || starts_with(b"nan")) => {
                return self.number();
            }
            _ => (Token::Fault("invalid token"), 0),
        };
        self.at += length;
        Ok(token)
    }

    fn number(&mut self) -> LuaResult<Token> {
        let rest = &self.text[self.at..];
        let word = &rest[..rest.iter().take_while(|it| it.is_ascii_alphanumeric() || b"+-.".contains(it)).count()];
        let is_invalid = matches!(
            word.strip_prefix(b"-").unwrap_or(word),
            [b'0', b'x' | b'X' | b'0'..=b'9', ..] | [b'i' | b'I' | b'n' | b'N', ..]
        );
        let number = match str::from_utf8(word).ok().and_then(|word| word.parse().ok()) {
            _ if is_invalid && !self.takes_invalid => None,
            None if is_invalid => self.lua.coerce_number(LuaValue::String(self.lua.create_string(word)?))?,
            number => number,
        };
        self.at += word.len();
        Ok(number.map_or(Token::Fault("invalid number"), |number| Token::Value(LuaValue::Number(number))))
    }

    /// The character of one or two `\u` escapes, and their length.
    fn unicode(&self) -> Option<(char, usize)> {
        let unit = |at: usize| {
            let digits = self.text.get(at..at + 6)?.strip_prefix(b"\\u")?;
            digits.iter().try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))
        };
        let character = char::decode_utf16([unit(self.at)?].into_iter().chain(unit(self.at + 6))).next()?.ok()?;
        Some((character, 6 * character.len_utf16()))
    }

    fn string(&mut self) -> LuaResult<Token> {
        let mut out = Vec::new();
        self.at += 1;
        let fault = loop {
            let rest = &self.text[self.at..];
            let plain = memchr::memchr3(b'"', b'\\', 0, rest).unwrap_or(rest.len());
            out.extend_from_slice(&rest[..plain]);
            self.at += plain;
            match rest[plain..] {
                [b'"', ..] => {
                    self.at += 1;
                    return self.lua.create_string(out).map(|text| Token::Value(LuaValue::String(text)));
                }
                [b'\\', b'u', ..] => {
                    let Some((character, length)) = self.unicode() else { break "invalid unicode escape code" };
                    out.extend(character.encode_utf8(&mut [0; 4]).bytes());
                    self.at += length;
                }
                [b'\\', code, ..] if let Some(at) = b"\"\\/bfnrt".iter().position(|&known| known == code) => {
                    out.push(b"\"\\/\x08\x0c\n\r\t"[at]);
                    self.at += 2;
                }
                [b'\\', ..] => break "invalid escape code",
                _ => break "unexpected end of string",
            }
        };
        self.token_at = self.at;
        Ok(Token::Fault(fault))
    }
}
