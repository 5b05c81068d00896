//! Reading a keyspace in the store's order, a page at a time, with the pending entries laid over it.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use super::Database;
use super::pending::Write;
use crate::error::Result;
use crate::{Record, Sequence, StoredKey};

/// What `Row::record` has of a record when no values are asked for: all its other fields.
const FIELDS_BYTES: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Scan {
    pub from: StoredKey,
    /// In the same keyspace as `from`, and itself left out.
    pub until: StoredKey,
    pub rows_max: usize,
    /// A page ends with the row that takes it past this.
    pub bytes_max: usize,
    pub with_values: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Row {
    pub key: StoredKey,
    /// Of the whole encoded record.
    pub length: usize,
    record: Vec<u8>,
}

impl Row {
    /// The key and the encoded record.
    pub fn into_parts(self) -> (StoredKey, Vec<u8>) {
        (self.key, self.record)
    }

    /// Its value is cut short unless the scan asked for values.
    pub fn record(&self) -> Record<'_> {
        Record::decode(&self.record).expect("a scan returns only records that decode")
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Page {
    /// No expired ones, so there may be none even though the scan goes on.
    pub rows: Vec<Row>,
    pub next: Option<StoredKey>,
    /// The page shows the log up to here.
    pub as_of: Sequence,
}

/// The newest thing known of a key.
enum Source {
    Store { start: Vec<u8>, length: usize },
    Pending { is_recent: bool, offset: usize },
}

impl Database {
    pub fn scan(&mut self, scan: &Scan, now_ms: u64) -> Result<Page> {
        let store = self.store()?;
        let rows_max = scan.rows_max.max(1);
        // Each layer gives its first rows, and the page ends where the first of them was cut off.
        let mut until = scan.until.clone();
        let (mut sources, mut bytes) = (BTreeMap::new(), 0);
        store.scan(&scan.from, &mut |head| {
            if head.key >= until || sources.len() == rows_max || bytes > scan.bytes_max {
                until = until.clone().min(head.key);
                return ControlFlow::Break(());
            }
            let start = if scan.with_values { head.start } else { &head.start[..head.start.len().min(FIELDS_BYTES)] };
            bytes += head.key.as_bytes().len() + if scan.with_values { head.length } else { start.len() };
            sources.insert(head.key, Source::Store { start: start.to_vec(), length: head.length });
            ControlFlow::Continue(())
        })?;
        let frozen = self.round.as_mut().map(|round| (false, &mut round.frozen));
        for (is_recent, layer) in frozen.into_iter().chain([(true, &mut self.recent)]) {
            let mut writes = layer.range(&scan.from, &until, rows_max + 1);
            if writes.len() > rows_max {
                until = writes.pop().map_or(until, |(key, _)| key);
            }
            sources.extend(writes.into_iter().map(|(key, offset)| (key, Source::Pending { is_recent, offset })));
        }

        let (mut rows, mut bytes) = (Vec::new(), 0);
        for (key, source) in sources {
            if key >= until || rows.len() == rows_max || bytes > scan.bytes_max {
                until = until.min(key);
                break;
            }
            let record = match source {
                Source::Store { start, length } if scan.with_values && start.len() < length => {
                    store.get(&key)?.map(|record| (record, length))
                }
                Source::Store { start, length } => Some((start, length)),
                Source::Pending { is_recent, offset } => {
                    let write = self.layers().nth(usize::from(!is_recent)).map(|layer| layer.at(offset));
                    let patched = write.filter(Write::is_patch).map(|_| self.load(key.keyspace(), key.key()));
                    let patched = patched.transpose()?.flatten();
                    let record = patched.as_deref().or(write.and_then(|write| write.record));
                    let wanted = if scan.with_values { usize::MAX } else { FIELDS_BYTES };
                    record.map(|record| (record[..record.len().min(wanted)].to_vec(), record.len()))
                }
            };
            if let Some((record, length)) =
                record.filter(|(bytes, _)| Record::decode(bytes).is_some_and(|r| !r.is_expired(now_ms)))
            {
                bytes += key.as_bytes().len() + record.len();
                rows.push(Row { key, length, record });
            }
        }
        Ok(Page { rows, next: (until < scan.until).then_some(until), as_of: self.last() })
    }
}
