//! Prints a server's classic counters. The arguments and the output are the original's.

use std::io::Write;
use std::process::ExitCode;

use anyhow::bail;
use nmdb_client::{Client, Options};

const USAGE: &str = "\
Usage: nmdb-stats tcp|udp|sctp|rdma HOST PORT
       nmdb-stats tipc INSTANCE
       nmdb-stats unix PATH

Prints an nmdb server's counters. NMDB_PASSWORD holds the password, if the server has one.";

/// In the order of printing: each counter's place in the reply, and its label.
const COUNTERS: [(usize, &str); 28] = [
    (0, "cache get"),
    (1, "cache set"),
    (2, "cache del"),
    (3, "cache cas"),
    (4, "cache incr"),
    (5, "db get"),
    (6, "db set"),
    (7, "db del"),
    (8, "db cas"),
    (9, "db incr"),
    (21, "db firstkey"),
    (22, "db nextkey"),
    (10, "cache hits"),
    (11, "cache misses"),
    (12, "db hits"),
    (13, "db misses"),
    (14, "msg tipc"),
    (15, "msg tcp"),
    (16, "msg udp"),
    (17, "msg sctp"),
    (18, "version mismatch"),
    (19, "broken requests"),
    (20, "unknown requests"),
    // Only a server that has log mirrors, or is one, sends these.
    (23, "is a mirror"),
    (24, "epoch"),
    (25, "sequence"),
    (26, "mirrors in sync"),
    (27, "mirror lag"),
];

fn main() -> ExitCode {
    let Err(error) = run() else { return ExitCode::SUCCESS };
    eprintln!("{error}");
    ExitCode::FAILURE
}

fn run() -> anyhow::Result<()> {
    let arguments: Vec<_> = std::env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned()).collect();
    let server = match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [carrier @ ("tipc" | "unix"), place] => format!("{carrier}://{place}"),
        [carrier @ ("tcp" | "udp" | "sctp" | "rdma"), host, port] => format!("{carrier}://{host}:{port}"),
        _ => bail!(USAGE),
    };
    let password = std::env::var("NMDB_PASSWORD").ok().map(String::into_bytes);
    // Without a HELLO, the query adds one message to the counters, as the original's does.
    let options = Options { classic: password.is_none(), password, ..Options::default() };
    let stats = Client::connect_with(&server, options).and_then(|mut client| client.stats());
    let mut out = std::io::stdout().lock();
    for (number, counters) in stats.map_err(|error| anyhow::anyhow!("Error: {error}"))?.iter().enumerate() {
        writeln!(out, "stats for server {number}:")?;
        let known = COUNTERS.iter().filter_map(|&(place, label)| Some((counters.get(place)?, label)));
        let unknown = counters.iter().skip(COUNTERS.len()).map(|counter| (counter, "unknown field"));
        for (counter, label) in known.chain(unknown) {
            writeln!(out, "\t{counter}\t{label}")?;
        }
        writeln!(out)?;
    }
    Ok(())
}
