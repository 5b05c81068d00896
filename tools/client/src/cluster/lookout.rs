//! Noticing a failover while a primary that has gone silent is still being waited for.

use std::time::Duration;

use nmdb_transport::Carrier;

use super::map::Map;
use crate::server::Server;
use crate::{Endpoint, Options};

pub struct Lookout {
    pub partition: u64,
    pub epoch: u64,
    /// Asked in turn.
    pub witnesses: Vec<Endpoint>,
    pub options: Options,
}

impl Lookout {
    /// How long a reply may take before another node is asked, and then again.
    pub const PERIOD: Duration = Duration::from_millis(500);
    pub const WITNESSES_MAX: usize = 4;

    pub fn sees_successor(&mut self) -> bool {
        let Some(witness) = self.witnesses.first().cloned() else { return false };
        self.witnesses.rotate_left(1);
        let map = Map::fetch(&mut Server::new(vec![witness]), Carrier::Tcp, &self.options).unwrap_or_default();
        map.partitions.iter().any(|partition| partition.id == self.partition && partition.epoch > self.epoch)
    }
}
