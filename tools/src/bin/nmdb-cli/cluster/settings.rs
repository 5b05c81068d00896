//! The flags that change a cluster's settings.

use anyhow::{Result, ensure};
use nmdb_mirror::cluster::{NodeSettings, Settings, Triggers};
use nmdb_mirror::replication::Roster;

use crate::session::parse_duration;

#[derive(clap::Args)]
pub struct Changes {
    /// Mirrors for each partition
    #[arg(long, value_name = "N")]
    mirrors: Option<usize>,
    /// Refuse writes while a partition has fewer mirrors in sync [default: 0]
    #[arg(long, value_name = "N")]
    min_mirrors: Option<usize>,
    /// Spare nodes to keep for replacing mirrors [default: 0]
    #[arg(long, value_name = "N")]
    spares: Option<usize>,
    /// Replace a mirror that is away for this long [default: 10s]
    #[arg(long, value_name = "TIME", value_parser = |text: &str| parse_duration(text).map(|time| time.as_secs_f64().ceil() as u64))]
    replace_after: Option<u64>,
    /// Rebalance when a node holds more bytes [default: off]
    #[arg(long, value_name = "SIZE", value_parser = amount, help_heading = TRIGGERS)]
    at_bytes: Option<u64>,
    /// Rebalance when a node holds more keys [default: off]
    #[arg(long, value_name = "N", value_parser = amount, help_heading = TRIGGERS)]
    at_keys: Option<u64>,
    /// Rebalance this often [default: off]
    #[arg(long, value_name = "TIME", value_parser = seconds, help_heading = TRIGGERS)]
    every: Option<u64>,
    /// Rebalance when a node, at its recent growth, is full within this long [default: 1h]
    #[arg(long, value_name = "TIME", value_parser = seconds, help_heading = TRIGGERS)]
    forecast: Option<u64>,
    /// Rebalance when there have been enough spare nodes for a partition for this long [default: 30s]
    #[arg(long, value_name = "TIME", value_parser = seconds, help_heading = TRIGGERS)]
    after_adding: Option<u64>,
}

const TRIGGERS: &str = "Triggers (each takes `off`)";

impl Changes {
    fn triggers(&self) -> Triggers {
        let Self {
            at_bytes: bytes, at_keys: keys, every: every_s, forecast: forecast_s, after_adding: added_s, ..
        } = *self;
        Triggers { bytes, keys, every_s, forecast_s, added_s }
    }

    pub fn apply(&self, settings: &mut Settings) -> Result<()> {
        settings.mirrors = self.mirrors.unwrap_or(settings.mirrors);
        settings.minimum = self.min_mirrors.unwrap_or(settings.minimum);
        settings.spares = self.spares.unwrap_or(settings.spares);
        settings.replace_after_s = self.replace_after.unwrap_or(settings.replace_after_s);
        settings.triggers = self.triggers().or(settings.triggers);
        ensure!(settings.mirrors < Roster::NODES_MAX / 2, "--mirrors must be below {}", Roster::NODES_MAX / 2);
        ensure!(settings.minimum <= settings.mirrors, "--min-mirrors is above --mirrors, so no write could succeed");
        ensure!(settings.spares <= usize::from(u16::MAX), "--spares must be at most {}", u16::MAX);
        Ok(())
    }
}

#[derive(clap::Args)]
pub struct Node {
    /// Set the triggers for this node only
    #[arg(long, value_name = "ADDR:PORT", conflicts_with_all = ["mirrors", "min_mirrors", "spares", "replace_after"])]
    node: Option<std::net::SocketAddr>,
    /// What the node can hold [default: its disk, or its memory with the null store]
    #[arg(long, value_name = "SIZE", value_parser = amount, requires = "node")]
    capacity: Option<u64>,
    /// First forget the node's own triggers and capacity
    #[arg(long, requires = "node")]
    reset: bool,
}

impl Node {
    pub fn apply(&self, changes: &Changes, settings: &mut Settings) -> Result<()> {
        let Some(address) = self.node else { return changes.apply(settings) };
        let node = settings.nodes.entry(address.to_string()).or_default();
        if self.reset {
            *node = NodeSettings { drained: node.drained, ..NodeSettings::default() };
        }
        node.triggers = changes.triggers().or(node.triggers);
        node.capacity_bytes = self.capacity.or(node.capacity_bytes).filter(|bytes| *bytes > 0);
        Ok(())
    }
}

fn seconds(text: &str) -> Result<u64> {
    if text == "off" { Ok(0) } else { Ok(parse_duration(text)?.as_secs().max(1)) }
}

fn amount(text: &str) -> Result<u64, String> {
    if text == "off" { Ok(0) } else { nmdb_config_file::parse_size(text) }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct Flags {
        #[command(flatten)]
        changes: Changes,
    }

    #[test]
    fn sizes_are_read_as_the_daemon_reads_them_and_a_short_time_is_not_none() {
        let Flags { changes } =
            Flags::parse_from("set --at-bytes 1.5gb --at-keys off --replace-after 500ms".split(' '));
        assert_eq!((changes.at_bytes, changes.at_keys, changes.replace_after), (Some(3 << 29), Some(0), Some(1)));
    }
}
