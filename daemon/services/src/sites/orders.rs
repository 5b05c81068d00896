//! What an operator tells a site: to take over, to forget another, or to stop being one.

use nmdb_core::Core;
use serde::Deserialize;

use super::local::{self, Local};
use super::notes::{self, Saved};
use super::report;

#[derive(Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum Order {
    #[serde(rename = "site_promote")]
    Promote {
        #[serde(default)]
        force: bool,
    },
    #[serde(rename = "site_forget")]
    Forget { name: String },
    #[serde(rename = "site_leave")]
    Leave,
}

impl Order {
    pub const COMMANDS: [&str; 3] = ["site_promote", "site_forget", "site_leave"];

    /// Logs the new settings, on a primary that takes writes.
    pub fn carry_out(self, core: &mut Core, local: &Local) -> Result<(), String> {
        let mut saved: Saved = notes::read(core.catalog(), notes::SETTINGS).ok_or("the site's settings are damaged")?;
        match self {
            Self::Promote { force: false } if local.is_standby() && !report::is_whole(core, local) => {
                return Err(
                    "this standby lacks keys, since its copy has not ended; --force promotes it as it is".into()
                );
            }
            Self::Promote { .. } => saved.settings.promote(local.origins())?,
            Self::Forget { name } => {
                let peer = local.peers().find(|peer| peer.name == name);
                saved.settings.forget([peer
                    .ok_or_else(|| format!("this site knows no site named {name:?}; see `site` in the status"))?
                    .id]);
            }
            Self::Leave => {
                local::leave(core);
                return Ok(());
            }
        }
        local::adopt(core, &saved)
    }
}
