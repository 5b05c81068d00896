//! What a request costs nmdb with far more keys or connections than in the standard workload.

use anyhow::Result;

use crate::suite::Suite;
use crate::suite::row::{Goal, Row, Sample, Side, Unit};
use crate::suite::server::Server;
use crate::workload::{Durability, Workload};

pub fn run(suite: &mut Suite) -> Result<()> {
    let start = |suite: &Suite, workload| suite.nmdb(Durability::Cache, &["--memory", "4G"])?.preloaded(workload);
    let standard = suite.workload();
    let usual = start(suite, &standard)?;

    let crowd = Workload { connections: suite.scaled(10_000) as usize, ..standard };
    compare(suite, &format!("{} connections", crowd.connections), [(&usual, &crowd), (&usual, &standard)])?;

    let pipelined = Workload { depth: 32, ..standard };
    let many = Workload { keys: suite.scaled(10_000_000), ..pipelined };
    let large = start(suite, &many)?;
    compare(suite, &format!("{} million keys", many.keys / 1_000_000), [(&large, &many), (&usual, &pipelined)])
}

/// `runs` are the hard case and the standard one.
fn compare(suite: &mut Suite, hardship: &str, runs: [(&Server, &Workload); 2]) -> Result<()> {
    for (protocol, entrant) in runs[0].0.entrants().iter().enumerate().filter(|(_, entrant)| entrant.side == Side::Ours)
    {
        let case = format!("CPU per GET, depth {}, {hardship}", runs[0].1.depth);
        let row = Row::new(&case, Unit::Microseconds, &[Goal::Times(1.5, Side::Baseline)]);
        let names = [(entrant.name.as_str(), Side::Ours), ("standard workload", Side::Baseline)];
        suite.compare(row, &names, suite.rounds(), |_, index| {
            let (server, workload) = runs[index];
            let run = server.entrants()[protocol].run(workload)?;
            Ok(Sample::from_run(run, |run| run.server_cpu_us_per_request.unwrap_or(f64::NAN)))
        })?;
    }
    Ok(())
}
