//! Optimistic transactions: reads note their keys' versions, and the writes are made only if none has changed.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use nmdb_transport::wire::nmdb::{Batch, Step};

use crate::extended::millis;
use crate::{Answer, Client, Command, Error, Fetched, Level, Refusal, RefusalKind, Result};

const PAUSE_MAX: Duration = Duration::from_millis(20);

/// One attempt of [`Client::transact`]. Its writes stay in the client until it ends.
pub struct Transaction<'a> {
    client: &'a mut Client,
    read: BTreeMap<Vec<u8>, Option<Fetched>>,
    /// Each with its time to live.
    written: BTreeMap<Vec<u8>, Option<(Vec<u8>, u64)>>,
}

impl Transaction<'_> {
    /// The value as this transaction has left it.
    pub fn get(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        let key = key.as_ref();
        if let Some(written) = self.written.get(key) {
            return Ok(written.as_ref().map(|(value, _)| value.clone()));
        } else if !self.read.contains_key(key) {
            self.read.insert(key.into(), self.client.fetch(key)?);
        }
        Ok(self.read[key].as_ref().map(|fetched| fetched.value.clone()))
    }

    pub fn set(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        self.set_for(key, value, None);
    }

    pub fn set_for(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>, ttl: Option<Duration>) {
        self.written.insert(key.as_ref().into(), Some((value.as_ref().into(), millis(ttl))));
    }

    pub fn delete(&mut self, key: impl AsRef<[u8]>) {
        self.written.insert(key.as_ref().into(), None);
    }

    /// Returns false if a key that it has read has changed.
    fn commit(self, level: Level) -> Result<bool> {
        let mut bytes = Vec::new();
        for (key, fetched) in &self.read {
            Step::Check { key, version: fetched.as_ref().map_or(0, |it| it.version) }.encode(&mut bytes);
        }
        for (key, written) in &self.written {
            match written {
                Some((value, ttl_ms)) => Step::Put { key, value, flags: 0, ttl_ms: *ttl_ms },
                None => Step::Delete { key },
            }
            .encode(&mut bytes);
        }
        let batch = Batch::new(&bytes).ok_or_else(|| Error::Usage("the transaction is too large".into()))?;
        match self.client.execute(Command::Commit(batch), level)? {
            Answer::Done => Ok(true),
            Answer::Conflict => Ok(false),
            _ => Err(Error::UnexpectedReply),
        }
    }
}

impl Client {
    /// Runs `work` as one atomic and isolated step, on any keys of a server or a cluster.
    ///
    /// It runs again whenever another client has changed a key that it has read, for up to the client's timeout, and the
    /// refusal is then [`RefusalKind::Conflict`]. So it may see values that were never there together, but its result
    /// counts only if they were. If it returns an error, nothing is written.
    ///
    /// ```no_run
    /// # let mut client = nmdb_client::Client::connect("127.0.0.1:26010")?;
    /// client.transact(nmdb_client::Level::Sync, |transaction| {
    ///     let draft = transaction.get("draft")?.unwrap_or_default();
    ///     transaction.set("published", draft);
    ///     transaction.delete("draft");
    ///     Ok(())
    /// })?;
    /// # Ok::<(), nmdb_client::Error>(())
    /// ```
    pub fn transact<T>(&mut self, level: Level, mut work: impl FnMut(&mut Transaction<'_>) -> Result<T>) -> Result<T> {
        if self.endpoints().count() > 1 {
            return Err(Error::Usage("a transaction needs one server or a cluster, not shards".into()));
        }
        let (start, mut pause) = (Instant::now(), Duration::ZERO);
        while start.elapsed() < self.options().timeout {
            let mut transaction = Transaction { client: self, read: BTreeMap::new(), written: BTreeMap::new() };
            let result = work(&mut transaction)?;
            if transaction.commit(level)? {
                return Ok(result);
            }
            // Rivals that have met once should not meet again in step.
            std::thread::sleep(pause.mul_f64(f64::from(start.elapsed().subsec_nanos() % 997) / 997.0));
            pause = (2 * pause).clamp(Duration::from_micros(200), PAUSE_MAX);
        }
        Err(Refusal::new(RefusalKind::Conflict, "other clients kept changing the keys of the transaction").into())
    }
}
