//! Commands that change which server is the primary, and check that mirrors match it.

mod verify;

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nmdb_client::{Client, Endpoint};
use serde_json::{Value, json};

use crate::Exit;
use crate::session::Session;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make this mirror the primary, with the longest log that its peers have
    Promote {
        /// Go ahead even if too few peers answer to rule out losing acknowledged writes
        #[arg(long)]
        force: bool,
    },
    /// Make this server a mirror of PRIMARY
    Follow {
        /// HOST:PORT, tls://HOST:PORT or rdma://HOST:PORT
        primary: Endpoint,
        /// Replace this server's data if it is damaged, or even if PRIMARY lacks writes or has another history
        #[arg(long)]
        force: bool,
    },
    /// Swap a live primary and a mirror, losing nothing; the server given with -s may be either
    Switchover {
        /// The mirror to promote [default: this server, or else its most advanced mirror]
        mirror: Option<String>,
    },
    /// Tell this primary that a server is gone for good, so that promotions no longer count on it
    Forget { address: String },
    /// Compare the stored records of this server and OTHER, and name the keys that differ
    Verify { other: String },
}

pub fn run(command: Command, session: &mut Session) -> Result<Exit> {
    let reply = match command {
        Command::Promote { force } => session.client()?.admin(&json!({ "command": "promote", "force": force }))?,
        Command::Follow { primary, force } => follow(session.client()?, &primary, force)?,
        Command::Switchover { mirror } => switchover(session, mirror)?,
        Command::Forget { address } => session.client()?.admin(&json!({ "command": "forget", "address": address }))?,
        Command::Verify { other } => return verify::run(session, &other),
    };
    session.print(&reply)?;
    Ok(Exit::Done)
}

/// Returns once the primary has accepted the mirror, which may then still have to catch up.
fn follow(client: &mut Client, primary: &Endpoint, force: bool) -> Result<Value> {
    const PATIENCE: Duration = Duration::from_secs(5);
    client.admin(&json!({ "command": "follow", "primary": primary.to_string(), "force": force }))?;
    let start = Instant::now();
    loop {
        let status = client.status()?;
        if status["mirror_state"] != "disconnected" {
            return Ok(
                json!({ "role": "mirror", "primary": status["primary"], "mirror_state": status["mirror_state"] }),
            );
        }
        let problem = status["mirror_problem"].as_str();
        if problem.is_some() || start.elapsed() > PATIENCE {
            bail!("this server will keep trying to follow {primary}, but {}", problem.unwrap_or("it does not answer"));
        }
        std::thread::sleep(Duration::from_millis(20));
    }
}

fn switchover(session: &mut Session, mirror: Option<String>) -> Result<Value> {
    const NO_MIRROR: &str = "this server has no mirror in sync; start one with --mirror-of, or let it catch up";
    let status = session.client()?.status()?;
    let mirror = match mirror {
        Some(mirror) => mirror,
        None if status["role"] == "mirror" => session.settings.server.clone(),
        None => {
            let mirrors = status["mirrors"].as_array().into_iter().flatten();
            let best =
                mirrors.filter(|mirror| mirror["state"] == "in_sync").min_by_key(|mirror| mirror["lag"].as_u64());
            best.and_then(|mirror| mirror["address"].as_str()).context(NO_MIRROR)?.to_owned()
        }
    };
    let mut client = session.connect(&mirror)?;
    let state = client.status()?["mirror_state"].take();
    ensure!(
        state == "in_sync",
        "{mirror} is not a mirror that is in sync with a live primary; let it catch up, or use `promote` if the primary is dead"
    );
    Ok(client.admin(&json!({ "command": "promote", "switchover": true }))?)
}
