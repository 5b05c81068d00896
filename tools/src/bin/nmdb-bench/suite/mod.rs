//! The benchmark suite: servers pinned to one core, the generator to another, and runs interleaved.
//!
//! A group of cases is a module in `cases/` and a line in its `GROUPS`. It starts its servers with
//! [`Suite::nmdb`] and the like, and adds rows with [`Suite::throughput`], [`Suite::compare`] or [`Suite::record`].

mod bystander;
mod cases;
mod chart;
mod client;
mod cluster;
mod postgres;
mod row;
mod server;
mod table;

use std::fs;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use clap::builder::{PossibleValue, PossibleValuesParser};

use crate::process;
use crate::workload::Workload;
use row::{Entry, Goal, Row, Sample, Side, Unit};
use server::Entrant;

#[derive(clap::Args)]
pub struct Options {
    /// Run only these groups of cases
    #[arg(long, value_delimiter = ',', value_name = "NAME,...", value_parser = group_names())]
    only: Vec<String>,
    /// Short runs on a tenth of the data: shows that everything works, but the figures are rough
    #[arg(long)]
    quick: bool,
    /// How often each measurement is repeated [default: 5, or 3 for slow ones, or 1 with --quick]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: Option<u32>,
    /// Where results.md, results.json and results.svg go, the servers' logs, and their files while they run
    #[arg(long, default_value = "target/bench", value_name = "DIR")]
    output: PathBuf,
}

fn group_names() -> PossibleValuesParser {
    PossibleValuesParser::new(cases::GROUPS.iter().map(|group| PossibleValue::new(group.name).help(group.about)))
}

pub struct Suite {
    options: Options,
    server_core: usize,
    generator_core: usize,
    rows: Vec<Row>,
}

pub fn run(options: Options) -> Result<()> {
    let [.., server_core, generator_core] = process::allowed_cores()?[..] else { bail!("the suite needs two cores") };
    process::pin(generator_core)?;
    fs::create_dir_all(&options.output).with_context(|| format!("cannot make {}", options.output.display()))?;
    let mut suite = Suite { options, server_core, generator_core, rows: Vec::new() };
    // Only the suite's own files go, since the folder is the user's choice.
    let old_logs = fs::read_dir(suite.logs()).into_iter().flatten().flatten().map(|file| file.path());
    old_logs.filter(|path| path.extension().is_some_and(|kind| kind == "log")).try_for_each(fs::remove_file)?;
    fs::create_dir_all(suite.logs())?;
    let mut failed = Vec::new();
    for group in cases::GROUPS {
        if suite.options.only.is_empty() || suite.options.only.iter().any(|name| name == group.name) {
            let start = Instant::now();
            eprintln!("{}: {}", group.name, group.about);
            if let Err(error) = (group.run)(&mut suite) {
                eprintln!("{} failed: {error:#}", group.name);
                failed.push(group.name);
            }
            eprintln!("{} took {:.0} s", group.name, start.elapsed().as_secs_f64());
        }
    }
    suite.write_results(&failed)?;
    ensure!(failed.is_empty(), "these groups failed: {}; see {}", failed.join(", "), suite.logs().display());
    Ok(())
}

impl Suite {
    fn logs(&self) -> PathBuf {
        self.options.output.join("server-logs")
    }

    /// A full run's count, or a tenth of it with `--quick`.
    pub fn scaled(&self, count: u64) -> u64 {
        if self.options.quick { count / 10 } else { count }
    }

    /// A full run's length, or less with `--quick`.
    pub fn seconds(&self, full: f64) -> f64 {
        if self.options.quick { (full / 20.0).max(0.3) } else { full }
    }

    pub fn rounds(&self) -> u32 {
        self.options.rounds.unwrap_or(if self.options.quick { 1 } else { 5 })
    }

    /// For measurements that take seconds each.
    pub fn few_rounds(&self) -> u32 {
        self.options.rounds.unwrap_or(self.rounds().min(3))
    }

    /// The standard workload: GET at depth 1.
    pub fn workload(&self) -> Workload {
        let standard = Workload::standard();
        Workload { keys: self.scaled(standard.keys), seconds: self.seconds(0.6), ..standard }
    }

    /// Adds a row of requests per second.
    pub fn throughput(
        &mut self,
        case: &str,
        workload: &Workload,
        entrants: &[Entrant<'_>],
        goals: &[Goal],
    ) -> Result<()> {
        let names: Vec<_> = entrants.iter().map(|entrant| (entrant.name.as_str(), entrant.side)).collect();
        let measure = |_: &Self, index: usize| Ok(Sample::throughput(entrants[index].run(workload)?));
        self.compare(Row::new(case, Unit::PerSecond, goals), &names, self.rounds(), measure)
    }

    /// Fills `row` and adds it. In each round, `measure` is called once with the index of each name.
    pub fn compare(
        &mut self,
        mut row: Row,
        names: &[(&str, Side)],
        rounds: u32,
        mut measure: impl FnMut(&Self, usize) -> Result<Sample>,
    ) -> Result<()> {
        row.entries =
            names.iter().map(|&(name, side)| Entry { name: name.into(), side, samples: Vec::new() }).collect();
        for _ in 0..rounds {
            for (index, entry) in row.entries.iter_mut().enumerate() {
                entry.samples.push(measure(self, index).with_context(|| format!("{}, {}", row.case, entry.name))?);
            }
        }
        let medians = row.entries.iter().map(|entry| format!("{} {}", entry.name, row.unit.show(entry.median())));
        eprintln!("  {}: {}", row.case, medians.collect::<Vec<_>>().join("; "));
        self.rows.push(row);
        Ok(())
    }

    /// Adds samples to the row with this case, or else to `row` as a new one. For runs that yield several figures.
    pub fn record(&mut self, row: Row, (name, side): (&str, Side), values: &[f64]) {
        let at = self.rows.iter().position(|known| known.case == row.case).unwrap_or_else(|| {
            self.rows.push(row);
            self.rows.len() - 1
        });
        let Row { case, unit, entries, .. } = &mut self.rows[at];
        let entry = Entry { name: name.into(), side, samples: values.iter().copied().map(Sample::of).collect() };
        eprintln!("  {case}: {name} {}", unit.show(entry.median()));
        match entries.iter_mut().find(|known| known.name == name) {
            Some(known) => known.samples.extend(entry.samples),
            None => entries.push(entry),
        }
    }

    fn write_results(&self, failed: &[&str]) -> Result<()> {
        let mut setting = server::versions();
        let cpu = fs::read_to_string("/proc/cpuinfo")?;
        setting.extend(cpu.lines().find_map(|line| Some(line.strip_prefix("model name")?.split_once(": ")?.1.into())));
        setting.push(format!("Linux {}", fs::read_to_string("/proc/sys/kernel/osrelease")?.trim()));
        setting.extend(self.options.quick.then(|| "a quick run on a tenth of the data".into()));
        setting.extend(failed.iter().map(|group| format!("the group `{group}` failed")));
        let markdown = format!("{}\n{}.\n", table::markdown(&self.rows), setting.join("; "));
        let rows: Vec<_> = self.rows.iter().map(Row::to_json).collect();
        let json = serde_json::json!({ "format": 1, "setting": setting, "rows": rows });
        println!("{markdown}");
        for (kind, content) in [("md", markdown), ("json", format!("{json:#}\n")), ("svg", chart::svg(&self.rows))] {
            let path = self.options.output.join("results").with_extension(kind);
            fs::write(&path, content).with_context(|| format!("cannot write {}", path.display()))?;
            eprintln!("wrote {}", path.display());
        }
        Ok(())
    }
}
