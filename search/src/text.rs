//! Words, stems and tags.

use std::borrow::Cow;

use rust_stemmers::{Algorithm, Stemmer};

/// A longer word is its own stem.
pub const STEMMED_BYTES_MAX: usize = 48;

/// All ASCII punctuation but `_` separates words, and nothing beyond ASCII does.
pub fn is_in_word(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || !byte.is_ascii()
}

/// In lower case.
pub fn fold(text: &[u8]) -> Cow<'_, [u8]> {
    if text.iter().all(|byte| byte.is_ascii() && !byte.is_ascii_uppercase()) {
        return text.into();
    }
    match str::from_utf8(text) {
        Ok(text) if !text.is_ascii() => {
            text.chars().flat_map(char::to_lowercase).collect::<String>().into_bytes().into()
        }
        _ => text.to_ascii_lowercase().into(),
    }
}

pub fn words(text: &[u8]) -> impl Iterator<Item = &[u8]> + Clone {
    text.split(|&byte| !is_in_word(byte)).filter(|word| !word.is_empty())
}

/// The words that have `part` in them, each with the text behind it. `part` is a word, and so not empty.
pub fn words_with<'a>(mut text: &'a [u8], part: &[u8]) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
    let finder = memchr::memmem::Finder::new(part);
    std::iter::from_fn(move || {
        let at = finder.find(text).filter(|_| !part.is_empty())?;
        let start = text[..at].iter().rposition(|&byte| !is_in_word(byte)).map_or(0, |gap| gap + 1);
        let end = text[at..].iter().position(|&byte| !is_in_word(byte)).map_or(text.len(), |gap| at + gap.max(1));
        let word = &text[start..end];
        text = &text[end..];
        Some((word, text))
    })
}

/// The English stem of a word in lower case. It starts with the word's first byte.
pub fn stem(word: &[u8]) -> Cow<'_, [u8]> {
    let text = str::from_utf8(word).ok().filter(|_| word.len() <= STEMMED_BYTES_MAX);
    match text.map(|text| Stemmer::create(Algorithm::English).stem(text)) {
        Some(Cow::Owned(stem)) => stem.into_bytes().into(),
        _ => word.into(),
    }
}

/// Without a separator the whole value is one tag. With one, the spaces around each are dropped.
pub fn tags(value: &[u8], separator: Option<u8>) -> impl Iterator<Item = &[u8]> {
    let parts = value.split(move |&byte| Some(byte) == separator);
    parts.map(move |tag| if separator.is_some() { tag.trim_ascii() } else { tag })
}

/// A tag or a word to look for. An open end stands for any bytes.
#[derive(Clone, Debug, PartialEq)]
pub struct Pattern {
    pub text: Vec<u8>,
    pub has_open_start: bool,
    pub has_open_end: bool,
}

impl Pattern {
    pub fn matches(&self, text: &[u8]) -> bool {
        match (self.has_open_start, self.has_open_end) {
            (false, false) => text == self.text,
            (false, true) => text.starts_with(&self.text),
            (true, false) => text.ends_with(&self.text),
            (true, true) => memchr::memmem::find(text, &self.text).is_some(),
        }
    }
}

impl std::fmt::Display for Pattern {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let star = |is_open| if is_open { "*" } else { "" };
        write!(out, "{}{}{}", star(self.has_open_start), String::from_utf8_lossy(&self.text), star(self.has_open_end))
    }
}
