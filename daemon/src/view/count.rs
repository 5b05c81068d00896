//! Counting keys. The cache answers for a keyspace that it holds whole, else the database thread does.

use nmdb_backend::KeyspaceId;
use nmdb_transport::RefusalKind;

use super::View;
use super::group::written;
use super::read::resolve;
use crate::database::Job;
use crate::engine::Halt;

/// A key that nmdb's cache-only flag shadows counts twice, and an expired one until it is reclaimed.
#[derive(Clone, Copy, Debug, Default)]
pub struct KeyCount {
    pub keys: u64,
    pub is_exact: bool,
}

impl View<'_> {
    /// The keys under the `SELECT` number, with the command's own writes.
    pub fn count(&mut self) -> Result<u64, Halt> {
        let Some(keyspace) = self.keyspace() else { return Ok(0) };
        self.need = self.need.max(self.engine.unconfirmed.need_of_all());
        let mut keys = self.count_committed(self.bucket, keyspace, false)?.keys;
        for offset in self.engine.group.newest(&self.engine.log.buffer) {
            let (space, key, record) = written(&self.engine.log.buffer, offset);
            let (key, exists) = (key.to_vec(), record.is_some_and(|record| !record.is_expired(self.now_ms())));
            if space == keyspace {
                let source = self.locate_committed(self.engine.hasher.hash(keyspace, &key), keyspace, &key, false)?;
                let existed = resolve(self.engine, self.bucket, source, &key)?.is_some();
                keys = (keys + u64::from(exists)).saturating_sub(existed.into());
            }
        }
        Ok(keys)
    }

    /// The keys of any bucket's `SELECT` number, for reports: it takes a second at most, and then estimates.
    pub fn count_roughly(&mut self, bucket: usize, number: u8) -> Result<KeyCount, Halt> {
        match self.engine.buckets[bucket].keyspaces[usize::from(number)] {
            Some(keyspace) => self.count_committed(bucket, keyspace, true),
            None => Ok(KeyCount { keys: 0, is_exact: true }),
        }
    }

    /// The same without waiting, from the store's census as it was last heard.
    pub fn estimate(&self, bucket: usize, number: u8) -> KeyCount {
        let bucket = &self.engine.buckets[bucket];
        let counted = bucket.keyspaces[usize::from(number)].and_then(|id| Some((id, bucket.cache.tally(id)?)));
        let Some((keyspace, tally)) = counted else { return KeyCount { keys: 0, is_exact: true } };
        let is_exact = tally.complete || self.engine.log.disk.is_none();
        let census = self.engine.monitor.stored_keys.get(&keyspace).filter(|_| !is_exact);
        KeyCount { keys: census.map_or(0, |keys| *keys).max(tally.stored) + tally.cache_only, is_exact }
    }

    fn count_committed(&mut self, bucket: usize, keyspace: KeyspaceId, may_estimate: bool) -> Result<KeyCount, Halt> {
        let tally = self.engine.buckets[bucket].cache.tally(keyspace).copied();
        let has_store = self.engine.log.disk.is_some() && self.engine.buckets[bucket].table.is_none();
        let Some(tally) = tally.filter(|tally| !tally.complete && has_store) else {
            return Ok(KeyCount { keys: tally.map_or(0, |tally| tally.stored + tally.cache_only), is_exact: true });
        };
        let (ticket, parked) = self.engine.parking.entry(self.ticket);
        match &parked.count {
            Some(Ok(counted)) => {
                let stored = counted.keys.get(&keyspace).copied().unwrap_or(0);
                let stored = if counted.is_exact { stored } else { stored.max(tally.stored) };
                Ok(KeyCount { keys: stored + tally.cache_only, is_exact: counted.is_exact })
            }
            Some(Err(_)) if may_estimate => Ok(KeyCount { keys: tally.stored + tally.cache_only, is_exact: false }),
            Some(Err(cause)) => Err(Halt::refuse(RefusalKind::Store, cause.clone())),
            None => {
                let then: crate::database::AfterCount = Box::new(move |engine, counted| {
                    if let Some(parked) = engine.parking.get(ticket) {
                        parked.count = Some(counted.map_err(|error| error.to_string()));
                        engine.parking.wake(ticket);
                    }
                });
                self.engine.post(Job::Count { may_estimate, then });
                Err(Halt::Park)
            }
        }
    }
}
