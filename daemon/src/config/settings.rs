//! The config file's keys as they were written, so that a reload can tell which have changed.

use std::collections::{BTreeMap, BTreeSet};

use clap::ArgMatches;
use clap::parser::ValueSource;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Setting {
    /// `None` at the top level.
    pub bucket: Option<String>,
    pub key: String,
}

impl std::fmt::Display for Setting {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.bucket {
            Some(bucket) if self.key == "name" => write!(out, "the bucket {bucket}"),
            Some(bucket) => write!(out, "{} of the bucket {bucket}", self.key),
            None => out.write_str(&self.key),
        }
    }
}

#[derive(Clone, Default)]
pub struct Settings(BTreeMap<Setting, toml::Value>);

impl Settings {
    /// Leaves out the keys that flags override.
    pub fn new(mut file: toml::Table, flags: &ArgMatches) -> Self {
        let given = flags.ids().filter(|id| flags.value_source(id.as_str()) == Some(ValueSource::CommandLine));
        given.for_each(|id| drop(file.remove(&id.as_str().replace('_', "-"))));
        let buckets = file.remove("bucket").and_then(|list| list.try_into::<Vec<toml::Table>>().ok());
        let name = |table: &toml::Table| table.get("name")?.as_str().map(str::to_owned);
        let tables = buckets.into_iter().flatten().map(|table| (name(&table), table)).chain([(None, file)]);
        let settings = tables.flat_map(|(bucket, table)| {
            table.into_iter().map(move |(key, value)| (Setting { bucket: bucket.clone(), key }, value))
        });
        Self(settings.collect())
    }

    /// Those that were added, removed or changed.
    pub fn differing<'a>(&'a self, other: &'a Self) -> BTreeSet<&'a Setting> {
        self.0.keys().chain(other.0.keys()).filter(|setting| self.0.get(setting) != other.0.get(setting)).collect()
    }
}
