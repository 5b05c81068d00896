//! A site's settings. A server keeps them in its log, and a cluster in etcd too.

use nmdb_backend::stamp::SiteId;
use serde::{Deserialize, Serialize};

/// The most sites that one knows, and the most addresses that it is told to follow.
pub const SITES_MAX: usize = 16;
pub const ADDRESSES_MAX: usize = 64;
/// The most sites that it remembers as forgotten or replaced. Beyond that the oldest go.
const FORMER_SITES_MAX: usize = 1024;
const NAME_BYTES_MAX: usize = 64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Mode {
    #[default]
    Standby,
    Active,
}

impl std::str::FromStr for Mode {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "standby" => Ok(Self::Standby),
            "active" => Ok(Self::Active),
            _ => Err("a site's mode is standby or active"),
        }
    }
}

/// What an operator sets.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct SiteOptions {
    pub name: String,
    pub mode: Mode,
    pub follows: Vec<String>,
    pub min_sites: usize,
    /// None means all that can be shared.
    pub buckets: Vec<String>,
}

impl SiteOptions {
    pub fn is_standby(&self) -> bool {
        self.mode == Mode::Standby && !self.follows.is_empty()
    }

    pub fn check(&self) -> Result<(), String> {
        let is_plain = self.name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
        if !is_plain || !(1..=NAME_BYTES_MAX).contains(&self.name.len()) {
            Err(format!("--site takes a name of 1 to {NAME_BYTES_MAX} letters, digits, dots, dashes and underscores"))
        } else if self.min_sites > SITES_MAX {
            Err(format!("--min-sites must be at most {SITES_MAX}"))
        } else if self.follows.len() > ADDRESSES_MAX {
            Err(format!("--follow-site takes at most {ADDRESSES_MAX} addresses"))
        } else if let Some(address) = self.follows.iter().find(|address| !is_tcp_or_tls(address)) {
            Err(format!("--follow-site takes HOST:PORT or tls://HOST:PORT, and not {address:?}"))
        } else {
            Ok(())
        }
    }
}

fn is_tcp_or_tls(address: &str) -> bool {
    let rest = address.strip_prefix("tls://").map_or(address, |rest| rest.split('?').next().unwrap_or(rest));
    rest.rsplit_once(':')
        .is_some_and(|(host, port)| !host.is_empty() && !host.contains('/') && port.parse::<u16>().is_ok())
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct SiteSettings {
    #[serde(flatten)]
    pub options: SiteOptions,
    pub id: SiteId,
    /// In a cluster it rises with each change, so that restored records cannot undo one.
    pub revision: u64,
    /// Sites that are gone for good. Nothing is kept for them, and they are not let in again.
    pub forgotten: Vec<SiteId>,
    /// Those of them whose collections this site has taken over.
    pub inherited: Vec<SiteId>,
}

fn remember(list: &mut Vec<SiteId>, sites: impl IntoIterator<Item = SiteId>) {
    for site in sites {
        if !list.contains(&site) {
            list.push(site);
        }
    }
    list.drain(..list.len().saturating_sub(FORMER_SITES_MAX));
}

impl SiteSettings {
    /// Those of a new site, which gets `id`, or of one whose options change.
    pub fn with_options(old: Option<&Self>, options: SiteOptions, id: SiteId) -> Result<Self, String> {
        options.check()?;
        match old.filter(|old| !old.has_left()) {
            None => Ok(Self { options, id, ..Self::default() }),
            Some(old) if old.options.is_standby() && options.follows.is_empty() => {
                Err("this site is a standby, and stops following only with `nmdb-cli site promote`".into())
            }
            Some(old) if old.options.name == options.name => Ok(Self { options, ..old.clone() }),
            Some(old) => Err(format!(
                "this is the site {}, and cannot be renamed to {}; `nmdb-cli site leave` ends it",
                old.options.name, options.name
            )),
        }
    }

    /// A cluster keeps such settings once it has stopped being a site.
    pub fn has_left(&self) -> bool {
        self.id == 0
    }

    pub fn forget(&mut self, sites: impl IntoIterator<Item = SiteId>) {
        remember(&mut self.forgotten, sites.into_iter().filter(|&site| site != self.id));
    }

    /// Takes over from all forgotten sites. A standby first stops following, and forgets the `origins` of its data.
    pub fn promote(&mut self, origins: impl IntoIterator<Item = SiteId>) -> Result<(), String> {
        if self.options.is_standby() {
            self.options.follows.clear();
            self.forget(origins);
        } else if self.forgotten.iter().all(|site| self.inherited.contains(site)) {
            return Err("this site is no standby, and has no forgotten site to take over from".into());
        }
        remember(&mut self.inherited, self.forgotten.clone());
        Ok(())
    }
}
