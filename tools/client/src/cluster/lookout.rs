//! Noticing a failover while a primary that has gone silent is still being waited for.

use super::map::Map;
use crate::connection::Lookout;
use crate::server::Server;
use crate::{Endpoint, Options};

pub const WITNESSES_MAX: usize = 4;

pub struct FailoverLookout {
    pub partition: u64,
    pub epoch: u64,
    /// Asked in turn.
    pub witnesses: Vec<Endpoint>,
    pub options: Options,
}

impl Lookout for FailoverLookout {
    fn sees_successor(&mut self) -> bool {
        let Some(witness) = self.witnesses.first().cloned() else { return false };
        self.witnesses.rotate_left(1);
        let map = Map::fetch(&mut Server::new(vec![witness.clone()]), &witness, &self.options).unwrap_or_default();
        map.partitions.iter().any(|partition| partition.id == self.partition && partition.epoch > self.epoch)
    }
}
