//! A cluster as a site. Its settings are in etcd, and what it knows of other sites is with its primaries.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use nmdb_cluster::Etcd;
use nmdb_mirror::cluster::{Partition, Proposal, Settings};
use nmdb_mirror::sites::{Mode, SiteOptions, SiteSettings};
use serde_json::Value;

use super::{Action, Order};
use crate::session::Session;

#[derive(clap::Args)]
#[command(next_help_heading = "Sites")]
pub struct SiteChanges {
    /// Make the cluster a site of this name
    #[arg(long, value_name = "NAME", conflicts_with = "node")]
    site: Option<String>,
    /// Whether it takes writes while it follows another: standby or active [default: standby]
    #[arg(long, value_name = "MODE", conflicts_with = "node")]
    site_mode: Option<Mode>,
    /// Pull the writes of the sites at these addresses, or `none`
    #[arg(long, value_name = "ADDR:PORT", value_delimiter = ',', conflicts_with = "node")]
    follow_site: Vec<String>,
    /// Acknowledge a write only when this many other sites have it [default: 0]
    #[arg(long, value_name = "N", conflicts_with = "node")]
    min_sites: Option<usize>,
    /// Share only these buckets [default: all that can be]
    #[arg(long, value_name = "NAMES", value_delimiter = ',', conflicts_with = "node")]
    site_buckets: Vec<String>,
}

impl SiteChanges {
    /// Returns once the primaries have the new settings.
    pub fn apply(&self, etcd: &mut Etcd, session: &Session) -> Result<()> {
        let Self { site, site_mode, follow_site, min_sites, site_buckets } = self;
        if site.is_none() && site_mode.is_none() && min_sites.is_none() && follow_site.len() + site_buckets.len() == 0 {
            return Ok(());
        }
        change(etcd, session, |old, statuses| {
            let mut options = old.map(|old| old.options.clone()).unwrap_or_default();
            ensure!(site.is_some() || old.is_some(), "the cluster is no site yet; give --site NAME");
            let replace = |list: &mut Vec<String>, given: &[String]| match given {
                [] => {}
                [none] if none == "none" => list.clear(),
                _ => *list = given.into(),
            };
            replace(&mut options.follows, follow_site);
            replace(&mut options.buckets, site_buckets);
            (options.mode, options.min_sites) =
                (site_mode.unwrap_or(options.mode), min_sites.unwrap_or(options.min_sites));
            let options = SiteOptions { name: site.clone().unwrap_or(options.name), ..options };
            let is_chosen =
                |bucket: &&Value| options.buckets.is_empty() || options.buckets.iter().any(|it| bucket["name"] == *it);
            let mut buckets = statuses.iter().flat_map(|status| list(&status["buckets"])).filter(is_chosen);
            ensure!(
                !options.is_standby()
                    || old.is_some_and(|old| old.options.is_standby())
                    || buckets.all(|it| it["keys"] == 0),
                "a standby starts empty, and this cluster has keys; keep them with --site-mode active"
            );
            SiteSettings::with_options(old, options, fastrand::u32(1..)).map_err(|cause| anyhow!(cause))
        })
    }
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

pub fn run(order: &Order, etcd: &mut Etcd, session: &Session) -> Result<()> {
    order.check()?;
    change(etcd, session, |old, statuses| {
        let mut settings =
            old.context("the cluster is no site; `nmdb-cli cluster set --site NAME` makes it one")?.clone();
        let all = |field| statuses.iter().flat_map(move |status| list(&status["site"][field]));
        let id = |id: &Value| u32::try_from(id.as_u64()?).ok();
        match order.action {
            Action::Promote => {
                let is_whole = statuses.iter().all(|status| status["site"]["whole"] == true);
                ensure!(
                    is_whole || order.force,
                    "this standby lacks keys, since its copy has not ended; --force promotes it as it is"
                );
                settings.promote(all("origins").filter_map(id)).map_err(|cause| anyhow!(cause))?;
            }
            Action::Forget => {
                let name = order.name.as_deref().unwrap_or_default();
                let ids: Vec<_> =
                    all("peers").filter(|peer| peer["name"] == name).filter_map(|peer| id(&peer["id"])).collect();
                ensure!(!ids.is_empty(), "this site knows no site named {name:?}; see `site` in the status");
                settings.forget(ids);
            }
            Action::Leave => settings = SiteSettings::default(),
        }
        Ok(settings)
    })
}

/// Records the site that the primaries' logs name, if etcd has lost it or has an older state of it.
pub fn restore(etcd: &mut Etcd, session: &Session) -> Result<()> {
    // One that does not answer is for the command's own report to name.
    let held = each_status(etcd, session).flatten();
    let held =
        held.filter_map(|mut status| serde_json::from_value::<SiteSettings>(status["site"]["settings"].take()).ok());
    let recorded = etcd.state().created()?.site.as_ref().map(|site| site.revision);
    match held.max_by_key(|site| site.revision).filter(|site| Some(site.revision) > recorded) {
        Some(site) => record(etcd, &site),
        None => Ok(()),
    }
}

fn record(etcd: &mut Etcd, site: &SiteSettings) -> Result<()> {
    etcd.change(|state| {
        Ok(Proposal::default().settings(&Settings { site: Some(site.clone()), ..state.created()?.clone() }))
    })
}

/// Those of the primaries.
fn each_status(etcd: &Etcd, session: &Session) -> impl Iterator<Item = Result<Value>> {
    etcd.state().partitions.values().map(|Partition { primary, .. }| {
        let status = session.connect(&primary.route(etcd.peer_ca())).and_then(|mut client| Ok(client.status()?));
        status.with_context(|| format!("the primary {} does not answer", primary.address))
    })
}

fn statuses(etcd: &Etcd, session: &Session) -> Result<Vec<Value>> {
    each_status(etcd, session).collect()
}

/// Records what `make` has made of the settings and the primaries' statuses, and waits until those have taken it.
fn change(
    etcd: &mut Etcd,
    session: &Session,
    make: impl FnOnce(Option<&SiteSettings>, &[Value]) -> Result<SiteSettings>,
) -> Result<()> {
    let old = etcd.state().created()?.site.clone();
    let new = make(old.as_ref().filter(|old| !old.has_left()), &statuses(etcd, session)?)?;
    let (new, start) = (SiteSettings { revision: old.map_or(0, |old| old.revision) + 1, ..new }, Instant::now());
    record(etcd, &new)?;
    loop {
        etcd.wait(Duration::from_millis(50))?;
        let statuses = statuses(etcd, session).unwrap_or_else(|_| vec![Value::Null]);
        let has_it = |status: &&Value| match new.has_left() {
            true => status.get("site") == Some(&Value::Null),
            false => status["site"]["settings"]["revision"].as_u64() >= Some(new.revision),
        };
        let Some(behind) = statuses.iter().find(|status| !has_it(status)) else { return Ok(()) };
        let is_told = behind["cluster"]["revision"].as_u64() >= Some(etcd.state().layout_revision());
        match behind["site"]["problem"].as_str() {
            Some(problem) if is_told && start.elapsed() > Duration::from_secs(2) => {
                bail!("the settings are recorded, but a primary cannot take them: {problem}")
            }
            _ => ensure!(
                start.elapsed() < session.settings.timeout,
                "the settings are recorded, but a primary has not taken them"
            ),
        }
    }
}
