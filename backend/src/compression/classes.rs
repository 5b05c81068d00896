//! Classes: which dictionary serves which keys of which bucket. They are one note in the log.

use crate::bytes::{Reader, put_blob, put_varint};
use crate::{Catalog, glob};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Class {
    pub bucket: String,
    /// A glob. A key belongs to the first class of its bucket that it matches.
    pub pattern: String,
    /// 0 for a class whose values are left as they are.
    pub codec: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Classes {
    /// The highest dictionary number that was ever given out.
    pub last_codec: u32,
    pub classes: Vec<Class>,
}

impl Classes {
    pub const NOTE: &str = "classes";

    pub fn of(catalog: &Catalog) -> Self {
        catalog.note(Self::NOTE).and_then(Self::decode).unwrap_or_default()
    }

    /// The index of a key's class.
    #[inline]
    pub fn find(&self, bucket: &str, key: &[u8]) -> Option<usize> {
        self.classes.iter().position(|class| class.bucket == bucket && glob::matches(class.pattern.as_bytes(), key))
    }

    #[inline]
    pub fn codec_for(&self, bucket: &str, key: &[u8]) -> u32 {
        self.find(bucket, key).map_or(0, |index| self.classes[index].codec)
    }

    pub fn uses(&self, codec: u32) -> bool {
        self.classes.iter().any(|class| class.codec == codec)
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        put_varint(&mut out, self.last_codec);
        for class in &self.classes {
            put_blob(&mut out, class.bucket.as_bytes());
            put_blob(&mut out, class.pattern.as_bytes());
            put_varint(&mut out, class.codec);
        }
        out
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader(bytes);
        let mut classes = Self { last_codec: reader.varint()?, classes: Vec::new() };
        while !reader.0.is_empty() {
            let mut text = || String::from_utf8(reader.blob()?.to_vec()).ok();
            classes.classes.push(Class { bucket: text()?, pattern: text()?, codec: reader.varint()? });
        }
        Some(classes)
    }
}

/// The patterns that could name a key's class, from the narrowest to `*`. For `user:17:cart` they
/// are `user:*:cart`, `user:*` and `*`.
pub(super) fn candidates(key: &[u8]) -> [String; 3] {
    const SEPARATORS: &[u8] = b":/._-|#=@ ";
    const WORD_BYTES_MAX: usize = 24;
    const PARTS_MAX: usize = 8;
    let mut shape = String::new();
    for (index, part) in key.split_inclusive(|byte| SEPARATORS.contains(byte)).enumerate() {
        let letters = part.iter().take_while(|byte| byte.is_ascii_alphabetic()).count();
        let (word, rest) = part.split_at(letters);
        let separator = rest.last().filter(|byte| SEPARATORS.contains(byte));
        if index == PARTS_MAX {
            shape.push('*');
            break;
        }
        let is_word = rest.len() == usize::from(separator.is_some());
        // The letters of `item17` name the class only at the key's start; elsewhere it is an id.
        if letters <= WORD_BYTES_MAX && (is_word || index == 0 && letters > 2) {
            shape.extend(word.iter().copied().map(char::from));
        }
        if !is_word || letters > WORD_BYTES_MAX {
            shape.push('*');
        }
        shape.extend(separator.copied().map(char::from));
    }
    let first = shape.find(|c: char| !c.is_ascii_alphabetic()).map_or("", |end| &shape[..=end]);
    let prefix = format!("{}*", first.trim_end_matches('*'));
    [shape, prefix, "*".into()]
}
