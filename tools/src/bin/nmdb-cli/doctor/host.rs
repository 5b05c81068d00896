//! Whether this host has the files, memory and disk space that the configuration needs.

use std::path::Path;

use indicatif::BinaryBytes;
use nix::sys::resource::{Resource, getrlimit};
use nmdb_transport::reactor::FileLimit;

use super::{Config, Finding, Level};

pub fn check(config: &Config) -> impl Iterator<Item = Finding> {
    let disk = config.directory.as_deref().map(|directory| disk(directory, config.journal_bytes));
    [Some(files(config.connections_max)), memory(config.memory_bytes), disk].into_iter().flatten()
}

/// The daemon raises its soft limit to the hard one.
fn files(connections: u64) -> Finding {
    let limit = getrlimit(Resource::RLIMIT_NOFILE).map_or(0, |(_, hard)| hard);
    let needed = FileLimit::for_connections(connections).0;
    let allowed = FileLimit(limit).connections_max().min(connections);
    let remedy = format!("use the systemd unit, run `ulimit -n {needed}`, or lower `max-connections`");
    let text = format!("{limit} files may be open, for up to {allowed} of {connections} connections");
    Finding::ok("files", text).unless(limit >= needed, Level::Note, remedy)
}

fn memory(wanted: u64) -> Option<Finding> {
    let total = nix::sys::sysinfo::sysinfo().ok()?.ram_total();
    let text = format!("the daemon may use {} of the host's {}", BinaryBytes(wanted), BinaryBytes(total));
    Some(Finding::ok("memory", text).unless(wanted < total, Level::Problem, "lower `memory`"))
}

fn disk(directory: &Path, journal_bytes: u64) -> Finding {
    let shown = directory.display();
    if directory.is_file() {
        let remedy = "choose a directory; `nmdb-cli import` loads the original nmdb's files";
        return Finding::bad("disk", Level::Problem, format!("{shown} is a file"), remedy);
    }
    // The directory is made at the first start, so its nearest parent counts until then.
    let places = std::path::absolute(directory).unwrap_or_else(|_| directory.into());
    let Some(disk) = places.ancestors().find_map(|place| nix::sys::statvfs::statvfs(place).ok()) else {
        return Finding::bad("disk", Level::Problem, format!("{shown} can't be measured"), "choose another `database`");
    };
    let free = disk.blocks_available().saturating_mul(disk.fragment_size());
    let text =
        format!("{shown} has {} free; the journal takes up to {}", BinaryBytes(free), BinaryBytes(journal_bytes));
    let remedy = "make room for the journal and as much again for the store, or lower `journal-size`";
    Finding::ok("disk", text).unless(free / 2 >= journal_bytes, Level::Problem, remedy)
}
