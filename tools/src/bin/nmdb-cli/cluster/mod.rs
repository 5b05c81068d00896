//! `nmdb-cli cluster`: commands that read and change a cluster's records. The managers do the rest.

mod recover;
mod settings;
mod show;

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use nmdb_cluster::{Etcd, Location};
use nmdb_mirror::cluster::{self, Package, Partition, Proposal, Reason, Settings, State};

use crate::session::Session;
use crate::{Exit, sites};

/// A command gives up waiting when the records have not changed for this long. The cluster carries on.
const STANDSTILL: Duration = Duration::from_secs(600);

#[derive(clap::Subcommand)]
pub enum Command {
    /// Form partitions of all registered nodes, and wait until they serve
    #[command(mut_arg("mirrors", |mirrors| mirrors.required(true)))]
    Create {
        #[command(flatten)]
        location: Location,
        /// Partition 0 serves this TIPC instance, partition 1 the next, and so on [default: 10]
        #[arg(long, value_name = "N")]
        tipc_instance: Option<u32>,
        #[command(flatten)]
        changes: settings::Changes,
    },
    /// Show the nodes and partitions; the exit status is 1 if anything is down or in doubt
    Status(Location),
    /// Make partitions of spare nodes, even the load, and wait until that is done
    Rebalance {
        #[command(flatten)]
        location: Location,
        /// Only print the plan
        #[arg(long)]
        dry_run: bool,
    },
    /// Take a node out of service, and wait until it holds nothing that the cluster needs
    Drain {
        #[command(flatten)]
        location: Location,
        node: String,
        /// Let the node be used again
        #[arg(long)]
        undo: bool,
    },
    /// Make the mirror NODE the primary, or hand the primary NODE's role to a mirror, losing nothing
    Switchover {
        #[command(flatten)]
        location: Location,
        node: String,
        /// Promote NODE with whatever it holds, when the partition's members are gone for good
        #[arg(long)]
        force: bool,
    },
    /// Rebuild the records from what the nodes hold, after etcd was restored or lost, and wait until they serve
    Recover {
        #[command(flatten)]
        location: Location,
        /// Go ahead although nodes stay away or disagree; acknowledged writes may be lost
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        changes: settings::Changes,
    },
    /// Write one consistent backup of all partitions to FILE, which `restore` takes into a server or any cluster
    Backup {
        #[command(flatten)]
        location: Location,
        file: std::path::PathBuf,
    },
    /// Show the latest failovers, moves and other changes
    Events {
        #[command(flatten)]
        location: Location,
        /// How many
        #[arg(short = 'n', long, default_value_t = 50, value_parser = clap::value_parser!(u32).range(1..))]
        count: u32,
    },
    /// Change the cluster's settings or one node's, and show them
    Set {
        #[command(flatten)]
        location: Location,
        #[command(flatten)]
        node: settings::Node,
        #[command(flatten)]
        changes: settings::Changes,
        #[command(flatten)]
        site: sites::cluster::SiteChanges,
    },
    /// Promote the cluster as a site, have it forget another, or end it
    Site {
        #[command(flatten)]
        location: Location,
        #[command(flatten)]
        order: sites::Order,
    },
}

pub fn run(command: Command, session: &mut Session) -> Result<Exit> {
    let (Command::Create { location, .. }
    | Command::Status(location)
    | Command::Rebalance { location, .. }
    | Command::Drain { location, .. }
    | Command::Switchover { location, .. }
    | Command::Recover { location, .. }
    | Command::Backup { location, .. }
    | Command::Events { location, .. }
    | Command::Site { location, .. }
    | Command::Set { location, .. }) = &command;
    let etcd = &mut Etcd::connect(location)?;
    ensure!(
        !etcd.state().is_absent() || matches!(command, Command::Create { .. } | Command::Recover { .. }),
        "etcd has no cluster named {:?}, and no node is registered for it; check the name",
        location.cluster
    );
    let is_status = matches!(command, Command::Status(_));
    match command {
        Command::Create { tipc_instance, changes, .. } => {
            let mut settings = Settings::new(fastrand::u64(..1 << 53), 0);
            settings.tipc_instance = tipc_instance.unwrap_or(settings.tipc_instance);
            changes.apply(&mut settings)?;
            recover::refuse_remains(etcd, session)?;
            etcd.change(|state| Ok(cluster::create(state, &settings)?))?;
            wait_until(etcd, is_whole)?;
            sites::cluster::restore(etcd, session)?;
            let state = etcd.state();
            let has_empty = state.partitions.values().any(|partition| partition.slots.is_empty());
            if has_empty || state.spares().len() > settings.mirrors + settings.spares {
                rebalance(etcd, session)?;
            }
        }
        Command::Status(_) => {}
        Command::Rebalance { dry_run: true, .. } => {
            let survey = nmdb_cluster::survey(etcd.state(), &session.options()?, etcd.peer_ca())?;
            let (formed, plan, _) = cluster::rebalance(etcd.state(), &survey, Reason::Manual)?;
            return show::plan(session, &formed, &plan);
        }
        Command::Rebalance { dry_run: false, .. } => rebalance(etcd, session)?,
        Command::Drain { node, undo, .. } => {
            etcd.change(|state| Ok(cluster::drain(state, &node, !undo)?))?;
            wait_until(etcd, |state| undo || state.partition_of(&node).is_none())?;
        }
        Command::Switchover { node, force, .. } => switch_over(etcd, &node, force)?,
        Command::Recover { force, changes, .. } => {
            if !recover::run(etcd, session, &changes, force)? {
                eprintln!("nmdb-cli: no node doubts the records, so they and the settings stay as they are");
            }
            wait_until(etcd, is_whole)?;
            sites::cluster::restore(etcd, session)?;
        }
        Command::Backup { file, .. } => {
            let primaries = || {
                etcd.wait(Duration::ZERO)?;
                let partitions = etcd.state().partitions.values().filter(|partition| !partition.slots.is_empty());
                partitions.map(|partition| Ok(partition.primary.route(etcd.peer_ca()).parse()?)).collect()
            };
            return crate::transfer::back_up_cluster(session, &file, primaries);
        }
        Command::Events { count, .. } => return show::events(session, &etcd.events(count)?),
        Command::Site { order, .. } => {
            sites::cluster::run(&order, etcd, session)?;
            session.print(&serde_json::json!({ "site": etcd.state().created()?.site }))?;
            return Ok(Exit::Done);
        }
        Command::Set { node, changes, site, .. } => {
            etcd.change(|state| {
                let mut settings = state.created()?.clone();
                node.apply(&changes, &mut settings)?;
                let minimum = settings.minimum;
                let stale = state.partitions.values().filter(|partition| partition.minimum != minimum);
                let updated = stale.map(|partition| Partition { minimum, ..partition.clone() });
                Ok(updated.fold(Proposal::default().settings(&settings), |all, partition| all.partition(&partition)))
            })?;
            site.apply(etcd, session)?;
            session.print(&serde_json::to_value(etcd.state().created()?)?)?;
            return Ok(Exit::Done);
        }
    }
    let is_well = show::status(session, &nmdb_cluster::health(etcd.state()), etcd.alarms()?)?;
    // Any other command has done its job, whatever else is wrong.
    Ok(if is_well || !is_status { Exit::Done } else { Exit::No })
}

/// Whether every partition serves, with all its registered mirrors in sync.
fn is_whole(state: &State) -> bool {
    state.partitions.values().all(|partition| {
        let registered = partition.mirrors.iter().filter_map(|mirror| state.nodes.get(&mirror.node.address));
        let registered = registered.filter(|node| !state.is_foreign(node));
        state.is_serving(partition) && partition.in_sync().count() >= registered.count()
    })
}

fn rebalance(etcd: &mut Etcd, session: &Session) -> Result<()> {
    etcd.state().created()?;
    loop {
        wait_until(etcd, |state| !state.is_rebalancing())?;
        let survey = nmdb_cluster::survey(etcd.state(), &session.options()?, etcd.peer_ca())?;
        etcd.wait(Duration::ZERO)?;
        // A manager may have started one in the meantime.
        if !etcd.state().is_rebalancing()
            && etcd.commit(&cluster::rebalance(etcd.state(), &survey, Reason::Manual)?.2)?
        {
            return wait_until(etcd, |state| !state.is_rebalancing() && is_whole(state));
        }
    }
}

fn switch_over(etcd: &mut Etcd, node: &str, force: bool) -> Result<()> {
    let propose = |state: &State| match force {
        true => cluster::force_primary(&nmdb_cluster::health(state).state, node),
        false => cluster::request_switchover(state, node),
    };
    let epoch = |state: &State| state.partition_of(node).map(|partition| partition.epoch);
    let before = epoch(etcd.state());
    etcd.change(|state| Ok(propose(state)?))?;
    let is_over =
        |state: &State| state.partition_of(node).is_none_or(|it| it.successor.is_none() && state.is_serving(it));
    wait_until(etcd, is_over)?;
    if epoch(etcd.state()) == before {
        bail!("the switchover was called off; `nmdb-cli cluster events` says why");
    }
    Ok(())
}

/// Shows the progress of any rebalancing meanwhile.
fn wait_until(etcd: &mut Etcd, is_done: impl Fn(&State) -> bool) -> Result<()> {
    let style = ProgressStyle::with_template("moving slots {wide_bar} {pos}/{len}, {eta} left")?;
    let (mut bar, mut changed) = (None, (0, Instant::now()));
    while !is_done(etcd.state()) {
        let state = etcd.state();
        state.created()?;
        if let Some(plan) = state.plan.as_ref().filter(|_| state.is_rebalancing()) {
            let slots = |package: &Package| package.slots.len() as u64;
            let all = plan.packages.iter().map(slots).sum();
            let bar = bar.get_or_insert_with(|| ProgressBar::new(all).with_style(style.clone()));
            bar.set_position(all - state.pending().map(slots).sum::<u64>());
        }
        if changed.0 != state.layout_revision() {
            changed = (state.layout_revision(), Instant::now());
        } else if changed.1.elapsed() > STANDSTILL {
            bail!("nothing has changed for {STANDSTILL:?}; the cluster keeps trying, see `nmdb-cli cluster status`");
        }
        etcd.wait(Duration::from_secs(1))?;
    }
    Ok(())
}
