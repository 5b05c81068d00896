//! `nmdb-manager`: acts for one `--managed` daemon on its cluster's records in etcd.
//!
//! It keeps nothing that matters, so it may be killed at any moment. Each round hands the daemon the
//! layout, registers what the daemon reports, and commits what the reconciler proposes. While the daemon
//! knows more than the records, it gets no layout and nothing is decided for it.

mod daemon;
mod planner;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, bail, ensure};
use clap::Parser;
use daemon::Daemon;
use nmdb_client::{Endpoint, Options};
use nmdb_cluster::{Etcd, Location};
use nmdb_mirror::cluster::{Doubt, Memory, Reconciler};
use planner::Planner;

const ROUND: Duration = Duration::from_millis(50);
/// The same while slots are moving, since their clients wait from the freeze to the hand-over.
const ROUND_IN_A_MOVE: Duration = Duration::from_millis(5);
const RECONNECT: Duration = Duration::from_millis(250);

/// Registers an nmdb daemon with its cluster, and runs failover and rebalancing for it.
#[derive(Parser)]
#[command(name = "nmdb-manager", version)]
struct Arguments {
    #[command(flatten)]
    location: Location,
    /// The daemon's TCP listener, as other nodes and clients reach it
    #[arg(long, env = "NMDB_NODE", value_name = "ADDR:PORT", value_parser = parse_node)]
    node: SocketAddr,
    /// Nodes that fail together have the same host [default: the node's IP address]
    #[arg(long, env = "NMDB_HOST", value_name = "NAME")]
    host: Option<String>,
    /// Log in to the daemons with the password in this file
    #[arg(long, env = "NMDB_PASSWORD_FILE", value_name = "FILE")]
    password_file: Option<PathBuf>,
}

fn parse_node(text: &str) -> Result<SocketAddr> {
    let Endpoint::Tcp(address) = text.parse()? else { bail!("it must be a TCP address") };
    ensure!(!address.ip().is_unspecified(), "it must be an address that other hosts can connect to");
    Ok(address)
}

fn log(text: impl std::fmt::Display) {
    let line = format!("{} {text}\n", humantime::format_rfc3339_millis(SystemTime::now()));
    let _ = std::io::Write::write_all(&mut std::io::stdout(), line.as_bytes());
}

/// Logs a failure once, however often it repeats.
#[derive(Default)]
struct Trouble(Option<String>);

impl Trouble {
    fn note<T>(&mut self, result: Result<T>) -> Option<T> {
        let cause = result.as_ref().err().map(|error| format!("{error:#}"));
        cause.iter().filter(|_| cause != self.0).for_each(log);
        self.0 = cause;
        result.ok()
    }
}

struct Manager {
    daemon: Daemon,
    daemon_trouble: Trouble,
    planner: Planner,
}

impl Manager {
    /// Runs until the connection to etcd fails.
    fn run(&mut self, mut etcd: Etcd) -> Result<()> {
        let (start, mut reconciler) = (Instant::now(), Reconciler::default());
        let (mut registered_at, mut doubted) = (None::<Instant>, None::<(Memory, Doubt)>);
        loop {
            etcd.renew()?;
            let address = self.daemon.address();
            let doubt = doubted.and_then(|(memory, _)| etcd.state().doubt(&memory));
            let Some((mut report, memory)) = self.daemon_trouble.note(self.daemon.exchange(etcd.state(), doubt)) else {
                if etcd.state().nodes.contains_key(&address) {
                    etcd.deregister(&address)?;
                }
                reconciler = Reconciler::default();
                etcd.wait(ROUND)?;
                continue;
            };
            let doubt = judge(&mut etcd, &memory, &mut doubted)?;
            if doubt == Some(Doubt::LeftOut) {
                // Like data from any other cluster, it is then never used or overwritten.
                report.registration.cluster = None;
            }
            let recorded = registered_at.zip(etcd.state().nodes.get(&address));
            if recorded
                .is_none_or(|(at, old)| old.is_outdated(&report.registration, at.elapsed(), etcd.state().nodes.len()))
            {
                if recorded.is_none() {
                    log(format_args!("registering {address}"));
                }
                etcd.register(&report.registration)?;
                registered_at = Some(Instant::now());
            }
            let proposal = match doubt {
                Some(Doubt::OlderRecords) => etcd.state().report_rollback(&address, &memory),
                _ => reconciler
                    .decide(start.elapsed(), etcd.state(), &report)
                    .or_else(|| self.planner.poll(etcd.state(), reconciler.due())),
            };
            match proposal {
                Some(proposal) if etcd.commit(&proposal)? => proposal.event.iter().for_each(log),
                Some(_) => {}
                None => etcd.wait(if report.outgoing.is_some() { ROUND_IN_A_MOVE } else { ROUND })?,
            }
        }
    }
}

/// Why the daemon gets no layout. `doubted` keeps the verdict, and the memory that it is about.
fn judge(etcd: &mut Etcd, memory: &Memory, doubted: &mut Option<(Memory, Doubt)>) -> Result<Option<Doubt>> {
    let verdict = |etcd: &Etcd| etcd.state().doubt(memory).map(|doubt| (*memory, doubt));
    if verdict(etcd).is_some() && verdict(etcd) != *doubted {
        // A mirror may hear of a layout from its primary before this watch does.
        etcd.catch_up_fully()?;
        verdict(etcd).iter().for_each(|(_, doubt)| log(doubt));
    }
    *doubted = verdict(etcd);
    Ok(doubted.map(|(_, doubt)| doubt))
}

fn main() -> ExitCode {
    nmdb_manual::write_if_asked::<Arguments>();
    let Arguments { mut location, node, host, password_file } = nmdb_manual::usage::parse();
    let password = password_file.as_deref().map(nmdb_client::read_password).transpose();
    let password = match location.access.check(&location.etcd).and_then(|()| Ok(password?)) {
        Ok(password) => password,
        Err(error) => {
            eprintln!("nmdb-manager: {error:#}");
            return ExitCode::from(2);
        }
    };
    let options = Options { password, ..Options::default() };
    let daemon = Daemon::new(node, host, options.clone());
    let mut manager = Manager {
        daemon,
        daemon_trouble: Trouble::default(),
        planner: Planner::new(options, location.peer_ca.clone()),
    };
    let mut etcd_trouble = Trouble::default();
    loop {
        etcd_trouble.note(Etcd::connect(&location).and_then(|etcd| manager.run(etcd)));
        location.etcd.rotate_left(1);
        std::thread::sleep(RECONNECT);
    }
}
