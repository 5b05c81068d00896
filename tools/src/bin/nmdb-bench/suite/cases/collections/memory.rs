//! What an element costs in memory: the growth of the whole process's RSS over the number of elements.

use anyhow::Result;

use super::commands::{HSET, LPUSH, SADD, Shape, XADD, ZADD};
use super::{await_rewritten, await_stored};
use crate::process;
use crate::suite::Suite;
use crate::suite::client::pipeline;
use crate::suite::row::{Goal, Row, Sample, Side, Unit};
use crate::workload::Durability;

pub fn run(suite: &mut Suite) -> Result<()> {
    let small = Shape { collections: suite.scaled(100_000), elements: 10 };
    let large = Shape { collections: 1, elements: suite.scaled(1_000_000) };
    let cases = [
        ("lists", LPUSH, small, 1.0),
        ("sets", SADD, small, 1.0),
        ("hashes", HSET, small, 1.0),
        ("sorted sets", ZADD, small, 1.0),
        ("streams", XADD, small, 1.0),
        ("set", SADD, large, 0.6),
        ("sorted set", ZADD, large, 0.6),
    ];
    let names = [("nmdb -b null", Side::Ours), ("nmdb, async", Side::Reported), ("Valkey, AOF everysec", Side::Peer)];
    for (kind, command, shape, factor) in cases {
        let case = format!("RSS per element, {} {kind} of {}", shape.collections, shape.elements);
        suite.compare(
            Row::new(&case, Unit::Bytes, &[Goal::Times(factor, Side::Peer)]),
            &names,
            1,
            |suite, index| {
                let server = match index {
                    // A write fails rather than evict what is being counted.
                    0 => suite.nmdb(Durability::Cache, &["-b", "null", "--memory", "2G", "--eviction", "none"]),
                    1 => suite.nmdb(Durability::Async, &["--memory", "2G"]),
                    _ => suite.valkey(Durability::Async, &[]),
                }?;
                let empty = process::resident_bytes(server.pid())?;
                pipeline(&server, 8, 32, command.requests(shape))?;
                match index {
                    0 => {}
                    1 => await_stored(&server)?,
                    _ => await_rewritten(&server)?,
                }
                Ok(Sample::of(
                    process::resident_bytes(server.pid())?.saturating_sub(empty) as f64 / shape.total() as f64,
                ))
            },
        )?;
    }
    Ok(())
}
