//! Jobs on a database that no server is using.

use std::path::Path;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nmdb_backend::Amount;
use nmdb_backend::database;
use nmdb_backend::store::StoreKind;
use nmdb_base::Now;

const PROGRESS_PERIOD: Duration = Duration::from_secs(1);

pub fn check_data(directory: &Path) -> Result<ExitCode> {
    let checked = database::check(directory, Now::read().unix_ms)?;
    println!("{checked}");
    Ok(if checked.fault_count == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

pub fn salvage(directory: &Path) -> Result<ExitCode> {
    println!("{}", database::salvage(directory, Now::read().unix_ms)?);
    Ok(ExitCode::SUCCESS)
}

pub fn convert(directory: &Path, kind: &'static StoreKind) -> Result<ExitCode> {
    let mut due = Instant::now();
    let mut progress = |copied: Amount, total: Option<Amount>| {
        if Instant::now() >= due {
            due = Instant::now() + PROGRESS_PERIOD;
            let part = total.map(|total| format!(", {}%", 100 * copied.bytes / total.bytes.max(1))).unwrap_or_default();
            eprintln!("copied {} records, {} MB{part}", copied.keys, copied.bytes / 1_000_000);
        }
    };
    let (shown, name) = (directory.display(), kind.name);
    let converted = database::convert(directory, kind, Now::read().unix_ms, &mut progress);
    match converted.with_context(|| format!("cannot convert {shown} to {name}"))? {
        Some(copied) => println!("moved {} records to {name}; start nmdb with `-b {name}` from now on", copied.keys),
        None => println!("{shown} holds a {name} store already"),
    }
    Ok(ExitCode::SUCCESS)
}
