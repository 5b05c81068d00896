//! `nmdb-cli site`: promoting a site, forgetting another, and ceasing to be one.

pub mod cluster;
pub mod verify;

use anyhow::{Result, ensure};
use serde_json::json;

use crate::Exit;
use crate::session::Session;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Action {
    /// Let this standby take writes, or take over the collections of the sites that this one has forgotten
    Promote,
    /// Stop keeping tombstones for the site NAME, which is gone for good
    Forget,
    /// Stop being a site, and keep the keys
    Leave,
}

#[derive(clap::Args)]
pub struct Order {
    action: Action,
    /// The site to forget
    #[arg(required_if_eq("action", "forget"))]
    name: Option<String>,
    /// Promote a standby although its copy has not ended
    #[arg(long)]
    force: bool,
}

impl Order {
    fn check(&self) -> Result<()> {
        ensure!(self.name.is_none() || self.action == Action::Forget, "only `forget` takes a site's name");
        Ok(())
    }
}

pub fn run(order: &Order, session: &mut Session) -> Result<Exit> {
    order.check()?;
    let request = match order.action {
        Action::Promote => json!({ "command": "site_promote", "force": order.force }),
        Action::Forget => json!({ "command": "site_forget", "name": order.name }),
        Action::Leave => json!({ "command": "site_leave" }),
    };
    let site = session.client()?.admin(&request)?;
    session.print(&json!({ "site": site }))?;
    Ok(Exit::Done)
}
