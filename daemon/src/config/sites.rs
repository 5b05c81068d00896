//! The settings of a site.

use anyhow::{Result, anyhow, ensure};
use nmdb_commands::Password;
use nmdb_mirror::sites::SiteOptions;
use nmdb_services::SitesSettings;

use super::options::Options;
use super::values::{Many, Text};

pub fn settings(options: &Options) -> Result<SitesSettings> {
    let list = |list: &Option<Many<String>>| list.clone().unwrap_or_default().0;
    let site = SiteOptions {
        name: options.site.clone().unwrap_or_default(),
        mode: options.site_mode.map(|Text(mode)| mode).unwrap_or_default(),
        follows: list(&options.follow_site),
        min_sites: options.min_sites.unwrap_or(0),
        buckets: list(&options.site_buckets),
    };
    let is_site = options.site.is_some();
    ensure!(
        is_site || site == SiteOptions::default(),
        "--follow-site, --site-mode, --min-sites and --site-buckets need --site NAME"
    );
    ensure!(
        !is_site || options.managed != Some(true),
        "a cluster is made a site with `nmdb-cli cluster set --site NAME`"
    );
    ensure!(
        !is_site || options.passive != Some(true),
        "-p is the classic way to keep a copy, and does not go with --site"
    );
    is_site.then(|| site.check()).transpose().map_err(|cause| anyhow!(cause))?;
    let file = options.site_password_file.as_deref().or(options.password_file.as_deref());
    let password = file.map(Password::read_text).transpose()?.unwrap_or_default();
    Ok(SitesSettings { options: is_site.then_some(site), password })
}
