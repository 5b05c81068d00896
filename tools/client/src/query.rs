//! Queries, in the language of Redis's `FT` commands.

use serde_json::{Value, json};

use crate::{Client, Error, Result};

/// What `FT.SEARCH` or `FT.AGGREGATE` has found.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Matches {
    /// All matches, or all groups, however few of them are shown.
    pub total: u64,
    pub rows: Vec<Match>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Match {
    /// It is empty in the rows of a `GROUPBY`.
    pub key: Vec<u8>,
    /// Names and values.
    pub fields: Vec<(Vec<u8>, Vec<u8>)>,
}

/// In JSON, each byte is one character.
fn bytes_in(text: &Value) -> Option<Vec<u8>> {
    text.as_str()?.chars().map(|character| character.try_into().ok()).collect()
}

fn matches_in(reply: &Value) -> Option<Matches> {
    let field = |pair: &Value| bytes_in(&pair[0]).zip(bytes_in(&pair[1]));
    let row = |row: &Value| {
        let fields = row["fields"].as_array()?.iter().map(field).collect::<Option<_>>()?;
        Some(Match { key: bytes_in(&row["key"])?, fields })
    };
    Some(Matches {
        total: reply["total"].as_u64()?,
        rows: reply["rows"].as_array()?.iter().map(row).collect::<Option<_>>()?,
    })
}

impl Client {
    /// Sends any `FT` command, such as `["FT.CREATE", "shop", "SCHEMA", "price", "NUMERIC"]`.
    pub fn index_command(&mut self, words: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<Value> {
        let text = |word: &[u8]| word.iter().copied().map(char::from).collect::<String>();
        let words: Vec<_> = words.into_iter().map(|word| text(word.as_ref())).collect();
        self.admin(&json!({ "command": "search", "words": words }))
    }

    /// `FT.SEARCH`, with options such as `["SORTBY", "price", "LIMIT", "0", "5"]`. In a cluster it covers all partitions.
    pub fn query(&mut self, index: &str, query: &str, options: &[&str]) -> Result<Matches> {
        self.find(["FT.SEARCH", index, query], options)
    }

    /// `FT.AGGREGATE`, with steps such as `["GROUPBY", "1", "@colour", "REDUCE", "COUNT", "0"]`.
    pub fn aggregate(&mut self, index: &str, query: &str, steps: &[&str]) -> Result<Matches> {
        self.find(["FT.AGGREGATE", index, query], steps)
    }

    fn find(&mut self, first: [&str; 3], rest: &[&str]) -> Result<Matches> {
        matches_in(&self.index_command(first.iter().chain(rest))?).ok_or(Error::UnexpectedReply)
    }
}
