//! Whether nmdb gives back the space of collections that have gone, and how other clients fare meanwhile.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::{await_stored, status_figure, wait_until};
use crate::suite::row::{Goal, Row, Side, Unit};
use crate::suite::server::Server;
use crate::suite::{Suite, bystander};

const RECLAIMED: &str = "/counters/pages_reclaimed";
const STORED: &str = "/store/bytes";
/// Longer than the pause between two of the daemon's passes.
const QUIET: Duration = Duration::from_secs(3);

/// `remove` must leave the server without any collection.
pub fn measure(
    suite: &mut Suite,
    nmdb: &Server,
    cause: &str,
    remove: impl FnOnce(&mut Suite) -> Result<()>,
) -> Result<()> {
    await_stored(nmdb)?;
    let (stored, earlier) = (status_figure(nmdb, STORED)?, status_figure(nmdb, RECLAIMED)?);
    let start = Instant::now();
    let (mut reclaimed, mut end) = (earlier, start);
    let p99 = bystander::p99_during(nmdb, || {
        remove(suite)?;
        wait_until("the pages are reclaimed", || {
            let count = status_figure(nmdb, RECLAIMED)?;
            if count > reclaimed {
                (reclaimed, end) = (count, Instant::now());
            }
            Ok(reclaimed > earlier && end.elapsed() > QUIET)
        })?;
        Ok(end)
    })?;
    await_stored(nmdb)?;
    // The store counts itself again and compacts only after a rest.
    let is_back = || Ok(status_figure(nmdb, STORED)?.max(nmdb.disk_bytes("store-0")) <= stored / 100);
    wait_until("the space is back", is_back)?;
    let back = start.elapsed();

    let ours = ("nmdb", Side::Ours);
    suite.record(bystander::row(&format!("reclaiming after {cause}")), ours, &[p99]);
    let pages = Row::new(&format!("pages reclaimed after {cause}"), Unit::Count, &[Goal::Absolute(1.0)]);
    suite.record(pages, ours, &[(reclaimed - earlier) as f64]);
    let time = Row::new(&format!("time to reclaim after {cause}"), Unit::Microseconds, &[]);
    suite.record(time, ours, &[(end - start).as_secs_f64() * 1e6]);
    let time = Row::new(&format!("time until the space is back after {cause}"), Unit::Microseconds, &[]);
    suite.record(time, ours, &[back.as_secs_f64() * 1e6]);
    let left = || Row::new(&format!("stored after {cause}"), Unit::Bytes, &[Goal::Times(0.01, Side::Baseline)]);
    suite.record(left(), ours, &[status_figure(nmdb, STORED)? as f64]);
    suite.record(left(), ("nmdb, before", Side::Baseline), &[stored as f64]);
    suite.record(left(), ("nmdb, the store's files", Side::Reported), &[nmdb.disk_bytes("store-0") as f64]);
    Ok(())
}
