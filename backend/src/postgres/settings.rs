//! A `[bucket.postgres]` table, as the daemon and the tools read it.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;

use super::shape::quoted;

/// PostgreSQL's own limit for an index.
const KEY_COLUMNS_MAX: usize = 32;
const PREFIX_BYTES_MAX: usize = 256;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Read {
    #[default]
    Cached,
    Fresh,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Strategy {
    Lazy,
    #[default]
    Overwrite,
    Optimistic,
    Locked,
    Checked,
    /// `Optimistic` or `Locked`, as the conflicts so far suggest.
    Auto,
}

/// What becomes of a lazy write whose row has changed in the table.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Rule {
    #[default]
    CacheWins,
    DatabaseWins,
    NewestWins,
    Merge,
    Add,
    Park,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
pub struct Settings {
    url: String,
    password_file: Option<PathBuf>,
    pub(super) ca_file: Option<PathBuf>,
    #[serde(default = "default_timeout", deserialize_with = "duration")]
    pub timeout: Duration,
    schema: Option<String>,
    pub table: String,
    #[serde(deserialize_with = "one_or_more")]
    pub key: Vec<String>,
    /// Every key starts with it.
    #[serde(default)]
    pub prefix: String,
    /// The bucket whose listeners also serve these rows, under the prefix.
    pub within: Option<String>,
    /// Those that clients see, beside the key's.
    pub(super) columns: Option<Vec<String>>,
    #[serde(default)]
    pub read_only: bool,
    #[serde(default)]
    pub read: Read,
    #[serde(default)]
    pub write: Strategy,
    conflict: Option<Rule>,
    pub(super) newest_column: Option<String>,
    #[serde(default)]
    pub(super) field_groups: Vec<Vec<String>>,
    pub(super) add_columns: Option<Vec<String>>,
}

fn default_timeout() -> Duration {
    DEFAULT_TIMEOUT
}

fn duration<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    humantime::parse_duration(&String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
}

fn one_or_more<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "key must be a column's name, or a list of them")]
    enum Names {
        One(String),
        More(Vec<String>),
    }
    Names::deserialize(deserializer).map(|names| match names {
        Names::One(name) => vec![name],
        Names::More(names) => names,
    })
}

impl Settings {
    /// Finds the faults that need no connection to be seen.
    pub fn check(&self) -> Result<(), String> {
        let rule = self.rule();
        let is_bad_name = |name: &String| name.is_empty() || name.contains('\0');
        let faults = [
            (self.key.iter().chain([&self.table]).chain(&self.schema).any(is_bad_name), "a name is empty or has a NUL"),
            (!(1..=KEY_COLUMNS_MAX).contains(&self.key.len()), "key needs from 1 to 32 columns"),
            (self.key.iter().collect::<BTreeSet<_>>().len() < self.key.len(), "key names a column twice"),
            (self.prefix.len() > PREFIX_BYTES_MAX || self.prefix.contains('\0'), "prefix has a NUL or over 256 bytes"),
            (self.within.is_some() && self.prefix.is_empty(), "within needs a prefix"),
            (self.read_only && self.write != Strategy::default(), "read-only and write exclude each other"),
            (self.timeout.as_millis() == 0 || self.timeout.as_secs() > 3600, "timeout must be from 1ms to 1h"),
            (self.conflict.is_some() && self.write != Strategy::Lazy, "conflict is only for write = \"lazy\""),
            (
                self.newest_column.is_some() != (rule == Rule::NewestWins),
                "conflict = \"newest-wins\" and newest-column need each other",
            ),
            (
                !self.field_groups.is_empty() && !matches!(rule, Rule::Merge | Rule::Add),
                "field-groups is only for conflict = \"merge\" or \"add\"",
            ),
            (self.add_columns.is_some() && rule != Rule::Add, "add-columns is only for conflict = \"add\""),
        ];
        if let Some((_, fault)) = faults.into_iter().find(|(is_so, _)| *is_so) {
            return Err(fault.into());
        }
        self.connection_config()?;
        super::tls::connector(self.ca_file.as_deref()).map(drop)
    }

    pub fn rule(&self) -> Rule {
        self.conflict.unwrap_or_default()
    }

    /// Whether both can use the same connections.
    pub fn shares_database_with(&self, other: &Self) -> bool {
        (&self.url, &self.password_file, &self.ca_file, self.timeout)
            == (&other.url, &other.password_file, &other.ca_file, other.timeout)
    }

    /// The password file is read each time, so that a new password needs no restart.
    pub(super) fn connection_config(&self) -> Result<tokio_postgres::Config, String> {
        let mut config: tokio_postgres::Config = self.url.parse().map_err(|error| {
            let cause = super::connection::describe(&error);
            format!("url is not like postgresql://USER@HOST/DATABASE ({cause}); to verify the server, set ca-file")
        })?;
        if config.get_hosts().is_empty() && config.get_hostaddrs().is_empty() {
            return Err("url names no host".into());
        }
        let counts = [config.get_hosts().len(), config.get_hostaddrs().len(), config.get_ports().len()];
        let [names, addresses, ports] = counts;
        if names > 0 && addresses > 0 && names != addresses || ports > 1 && ports != names.max(addresses) {
            return Err(format!(
                "url has {names} hosts, {addresses} hostaddrs and {ports} ports, which do not pair up"
            ));
        }
        if let Some(path) = &self.password_file {
            let text = std::fs::read_to_string(path).map_err(|error| format!("{}: {error}", path.display()))?;
            config.password(text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']));
        }
        if self.ca_file.is_some() {
            config.ssl_mode(tokio_postgres::config::SslMode::Require);
        }
        if config.get_application_name().is_none() {
            config.application_name("nmdb");
        }
        Ok(config)
    }

    /// Without `schema`, a dot in `table` ends the schema's name.
    pub(super) fn schema_and_table(&self) -> Option<(&str, &str)> {
        self.schema.as_deref().map(|schema| (schema, self.table.as_str())).or_else(|| self.table.split_once('.'))
    }

    /// The table's name for SQL.
    pub(super) fn relation(&self) -> String {
        match self.schema_and_table() {
            Some((schema, table)) => format!("{}.{}", quoted(schema), quoted(table)),
            None => quoted(&self.table),
        }
    }

    /// Names the table's trigger, and the channel on which that tells of changes.
    pub(super) fn channel(&self) -> String {
        let key: Vec<_> = self.key.iter().map(|name| quoted(name)).collect();
        let digest = blake3::hash(format!("{}.{}", self.relation(), key.join(",")).as_bytes());
        format!("nmdb_{}", &digest.to_hex()[..16])
    }

    /// The columns that the settings name beside the key.
    pub(super) fn named_columns(&self) -> impl Iterator<Item = &String> {
        let lists = self.field_groups.iter().chain(&self.add_columns).chain(&self.columns);
        self.newest_column.iter().chain(lists.flatten())
    }
}
