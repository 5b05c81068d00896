//! What is changing, for the commands that tell others of it.

use std::cell::RefCell;
use std::rc::Rc;

use nmdb_backend::Change;
use nmdb_core::{Halt, Observer};

use super::View;

pub enum Written {
    Value,
    /// The value stays.
    Expiry,
    Deletion,
}

impl View<'_> {
    /// Tells `observer` of every changed key of the server, until it is dropped.
    pub fn observe(&mut self, observer: &Rc<RefCell<impl Observer + 'static>>) {
        self.run.core.observe(observer);
    }

    /// Whether all its keys are rows of a table.
    #[inline]
    pub fn is_table(&self) -> bool {
        self.run.own_bucket().settings().has_source
    }

    #[inline]
    pub fn is_row(&self, key: &[u8]) -> bool {
        self.source.is_some_and(|source| source.borrow().has_row(self.run.database, key))
    }

    /// Refuses a `feature` that must hear of every change, if some keys can change without this server's log.
    pub fn require_all_changes(&self, feature: &str) -> Result<(), Halt> {
        if self.source.is_none() || self.span.is_some() {
            return Ok(());
        }
        let message = format!("{feature} is not available in a bucket with a table, whose rows others can change");
        Err(Halt::refuse(nmdb_transport::RefusalKind::Malformed, message))
    }

    pub fn has_written(&self) -> bool {
        self.run.core.staged_bytes() > 0 || self.run.means_to_write
    }

    /// The keys of the current `SELECT` number that the run has changed.
    pub fn written_keys(&self) -> Vec<(Vec<u8>, Written)> {
        let (core, bucket) = (&*self.run.core, self.run.bucket);
        let describe = |change| {
            let (Change::Stored { keyspace, key, record } | Change::Cached { keyspace, key, record }) = change else {
                return None;
            };
            let key = Some(core.key(keyspace, key))
                .filter(|_| core.staged_keyspace(bucket, self.run.database) == Some(keyspace))?;
            let written = match (record, core.bucket(bucket).cached(key)) {
                (None, _) if core.is_known_absent(bucket, key) => return None,
                (None, _) => Written::Deletion,
                (Some(new), Some(old)) if new.version == old.record.version => Written::Expiry,
                _ => Written::Value,
            };
            Some((key.bytes.to_vec(), written))
        };
        core.staged_changes().filter_map(describe).collect()
    }

    /// Keeps a command in a cluster to the partition of a name that is no key. That partition's mirrors will do.
    pub fn admit_channel(&mut self, name: &[u8]) -> Result<(), Halt> {
        let has_keys_here = std::mem::replace(&mut self.run.has_keys_here, true);
        if self.span.is_some() {
            Ok(())
        } else {
            self.run.core.admission_mut().admit_key(name, has_keys_here, true).map(drop)
        }
    }
}
