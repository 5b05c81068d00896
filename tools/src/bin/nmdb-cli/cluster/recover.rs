//! `cluster recover`: new records from what the nodes hold.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail, ensure};
use nmdb_cluster::Etcd;
use nmdb_mirror::cluster::{self, Doubt, Holding, Slots, State};

use super::settings::Changes;
use crate::session::Session;

/// How long the managers get to register with an etcd that has just started, unless `--timeout` is shorter.
const PATIENCE: Duration = Duration::from_secs(15);
const RETRY: Duration = Duration::from_millis(200);

/// Returns whether the records were replaced. Those that no node doubts are left as they are.
pub fn run(etcd: &mut Etcd, session: &Session, changes: &Changes, force: bool) -> Result<bool> {
    let (options, deadline) = (session.options()?, Instant::now() + PATIENCE.min(session.settings.timeout));
    loop {
        etcd.catch_up_fully()?;
        let (state, is_last_try) = (etcd.state().clone(), Instant::now() >= deadline);
        let (mut holdings, mut silent) = (BTreeMap::new(), Vec::new());
        for (address, answer) in nmdb_cluster::holdings(&state, &options, etcd.peer_ca()) {
            match answer {
                Ok(holding) if holding.id == state.nodes[&address].node.id => drop(holdings.insert(address, holding)),
                Ok(_) => silent.push(format!("{address} has restarted, and its manager has not registered it again")),
                Err(error) => silent.push(format!("{address} does not say what it holds: {error:#}")),
            }
        }
        // A node that is ahead only of this reading of the records does not doubt them.
        etcd.catch_up_fully()?;
        let outcome = if etcd.state().layout_revision() != state.layout_revision() {
            Err(anyhow!("the records keep changing; try again when the cluster is at rest"))
        } else if is_undoubted(&state, &holdings) {
            let unheard = state.addresses().into_iter().filter(|address| !holdings.contains_key(*address));
            let unheard = unheard.collect::<Vec<_>>().join(", ");
            if unheard.is_empty() {
                return Ok(false);
            }
            Err(anyhow!("no node that answers doubts the records, but there is no word from {unheard}"))
        } else {
            rebuild(etcd, &holdings, silent, changes, force && is_last_try)
        };
        match outcome {
            Ok(true) => return Ok(true),
            Err(error) if is_last_try => return Err(error),
            _ => std::thread::sleep(RETRY),
        }
    }
}

fn is_undoubted(state: &State, holdings: &BTreeMap<String, Holding>) -> bool {
    let doubts = |holding: &Holding| state.doubt(&holding.memory) == Some(Doubt::OlderRecords);
    // A cluster that was created by mistake in place of a lost one has none of the data.
    let is_recorded = |rebuilt: cluster::Rebuilt| state.created().is_ok_and(|it| it.id == rebuilt.settings.id);
    state.created().is_ok()
        && !holdings.values().any(doubts)
        && cluster::rebuild(state, holdings).ok().is_none_or(is_recorded)
}

/// Returns false if somebody else has changed the records first.
fn rebuild(
    etcd: &mut Etcd,
    holdings: &BTreeMap<String, Holding>,
    silent: Vec<String>,
    changes: &Changes,
    force: bool,
) -> Result<bool> {
    let lines = |lines: &[String]| lines.iter().map(|line| format!("\n  {line}")).collect::<String>();
    let mut rebuilt = cluster::rebuild(etcd.state(), holdings).map_err(|cause| anyhow!("{cause}{}", lines(&silent)))?;
    rebuilt.risks.extend(silent);
    if !rebuilt.risks.is_empty() && !force {
        bail!(
            "nothing was changed, since acknowledged writes could be lost:{}\nstart all nodes and their managers, or \
             accept that with --force",
            lines(&rebuilt.risks)
        );
    }
    changes.apply(&mut rebuilt.settings)?;
    let is_done = etcd.commit(&rebuilt.proposal(etcd.state()))?;
    if is_done && !rebuilt.risks.is_empty() {
        eprintln!("nmdb-cli: recovered by force, although{}", lines(&rebuilt.risks));
    }
    Ok(is_done)
}

/// A node with a part of a cluster's slots must not start a new cluster as if it had them all.
pub fn refuse_remains(etcd: &Etcd, session: &Session) -> Result<()> {
    let state = etcd.state();
    if state.settings.is_some() || !state.nodes.values().any(|node| node.has_data && node.cluster.is_some()) {
        return Ok(());
    }
    for (address, holding) in nmdb_cluster::holdings(state, &session.options()?, etcd.peer_ca()) {
        let tenure = holding.ok().filter(|holding| holding.memory.has_data).and_then(|holding| holding.tenure);
        ensure!(
            tenure.is_none_or(|tenure| tenure.slots() == Slots::share(0, 1)),
            "{address} holds a part of a cluster's data; `nmdb-cli cluster recover` rebuilds that cluster's records"
        );
    }
    Ok(())
}
