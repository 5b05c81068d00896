//! What the clients of a bucket define beside its keys. Each definition is a note of the catalog.

use crate::Catalog;

/// Ends the bucket's name within a note's.
const SEPARATOR: char = '\0';

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Definition {
    /// Its value is Lua source.
    Library,
    /// Its value is the user's rules. Release 1.0.0 would not enforce them, so they need format 2.
    User,
    /// Its value is the schema, as JSON. Release 1.0.0 would not keep it up to date, so it needs format 2.
    Index,
}

impl Definition {
    pub const ALL: [Self; 3] = [Self::Library, Self::User, Self::Index];

    pub fn is_in_format_1(self) -> bool {
        self == Self::Library
    }

    pub fn plural(self) -> &'static str {
        ["libraries", "users", "indexes"][self as usize]
    }

    /// How the names of its notes start, in all buckets.
    pub fn prefix(self) -> &'static str {
        match self {
            Self::Library => "library/",
            Self::User => "user/",
            Self::Index => "index/",
        }
    }

    pub fn note(self, bucket: &str, name: &str) -> String {
        format!("{}{bucket}{SEPARATOR}{name}", self.prefix())
    }

    /// The kind, the bucket and the name of what a note defines.
    pub fn of_note(note: &str) -> Option<(Self, &str, &str)> {
        Self::ALL.into_iter().find_map(|kind| {
            let (bucket, name) = note.strip_prefix(kind.prefix())?.rsplit_once(SEPARATOR)?;
            Some((kind, bucket, name))
        })
    }

    /// The notes of all definitions.
    pub fn all_in(catalog: &Catalog) -> impl Iterator<Item = (&str, &[u8])> {
        Self::ALL.into_iter().flat_map(|kind| catalog.notes(kind.prefix()))
    }

    /// The length of the names and values of a bucket's notes of this kind.
    pub fn bytes_in(self, catalog: &Catalog, bucket: &str) -> usize {
        catalog.notes(&self.note(bucket, "")).map(|(note, value)| note.len() + value.len()).sum()
    }
}
