//! A password. Only its digest is kept, so that it can't be logged and compares in constant time.

use std::path::Path;

use anyhow::{Context, Result, ensure};

#[derive(Clone, PartialEq, Eq)]
pub struct Password(blake3::Hash);

impl Password {
    /// The file's text, without a byte order mark or the line ending.
    pub fn read_text(path: &Path) -> Result<Vec<u8>> {
        let bytes = std::fs::read(path).with_context(|| format!("cannot read the password file {}", path.display()))?;
        let mut text = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
        while let [rest @ .., b'\r' | b'\n'] = text {
            text = rest;
        }
        ensure!(!text.is_empty(), "the password file {} is empty", path.display());
        Ok(text.to_vec())
    }

    pub fn read(path: &Path) -> Result<Self> {
        Self::read_text(path).map(|text| Self(blake3::hash(&text)))
    }

    /// `blake3::Hash` compares in constant time.
    pub fn is(&self, offered: &[u8]) -> bool {
        self.0 == blake3::hash(offered)
    }
}
