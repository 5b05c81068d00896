//! What the `FT` commands ask of the service that keeps the indexes, and what it answers.

use std::rc::Rc;
use std::time::Duration;

use nmdb_search::{Bytes, Census, Field, FieldKind, On, Plan, Results, Schema};
use nmdb_transport::Refusal;
use nmdb_view::Query;
use serde_json::{Value, json};

#[derive(Clone, PartialEq)]
pub struct SearchCommand {
    pub bucket: usize,
    /// With the command's name.
    pub words: Rc<[Bytes]>,
}

impl Query for SearchCommand {
    type Answer = Result<Rc<SearchReply>, Refusal>;

    const PATIENCE_AFTER_LEAVING: Option<Duration> = Some(Duration::from_secs(5));
}

pub enum SearchReply {
    Done,
    Names(Vec<String>),
    Text(String),
    Info(IndexInfo),
    Results(Results, Rc<Plan>),
}

pub struct IndexInfo {
    pub name: String,
    pub schema: Rc<Schema>,
    pub census: Census,
    /// From 0 to 1.
    pub built: f64,
}

/// A field's names and values, and then its flags.
pub(crate) fn attribute(field: &Field) -> (Vec<(&'static str, String)>, Vec<&'static str>) {
    let mut pairs = vec![("identifier", field.identifier.clone()), ("attribute", field.name.clone())];
    pairs.push(("type", field.kind.name().into()));
    match field.kind {
        FieldKind::Tag => pairs.push(("SEPARATOR", field.separator.map(char::from).into_iter().collect())),
        FieldKind::Text => pairs.push(("WEIGHT", "1".into())),
        FieldKind::Numeric | FieldKind::Geo => {}
    }
    let is_plain_text = field.kind == FieldKind::Text && !field.has_stems;
    let flags =
        [(field.is_case_sensitive, "CASESENSITIVE"), (field.is_sortable, "SORTABLE"), (is_plain_text, "NOSTEM")];
    (pairs, flags.into_iter().filter_map(|(is_set, flag)| is_set.then_some(flag)).collect())
}

impl IndexInfo {
    pub(crate) fn key_type(&self) -> &'static str {
        if self.schema.on == On::Hash { "HASH" } else { "JSON" }
    }

    /// An index on a table stores nothing, and so has nothing to count.
    pub(crate) fn figures(&self) -> Vec<(&'static str, f64)> {
        let Census { documents, failures, postings, bytes } = self.census;
        let counts = [("num_docs", documents), ("num_records", postings), ("hash_indexing_failures", failures)];
        let stored = counts.map(|(name, count)| (name, count as f64)).into_iter();
        let stored = stored.chain([("inverted_sz_mb", bytes as f64 / f64::from(1 << 20))]);
        let progress = [("indexing", f64::from(self.built < 1.0)), ("percent_indexed", self.built)];
        stored.filter(|_| self.schema.table.is_none()).chain(progress).collect()
    }
}

pub fn results_json(Results { total, rows }: &Results) -> Value {
    let rows: Vec<_> = rows.iter().map(|row| json!({ "key": row.key, "fields": row.content })).collect();
    json!({ "total": total, "rows": rows })
}

impl SearchReply {
    /// For the admin command `search`. Keys, names and values have one character for each byte.
    pub fn to_json(&self) -> Value {
        match self {
            Self::Done => json!({}),
            Self::Names(names) => json!({ "indexes": names }),
            Self::Text(text) => json!({ "plan": text }),
            Self::Info(info) => {
                let mut all = json!({ "index_name": info.name, "schema": *info.schema });
                info.figures().into_iter().for_each(|(name, figure)| all[name] = figure.into());
                all
            }
            Self::Results(results, _) => results_json(results),
        }
    }
}
