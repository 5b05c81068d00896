//! `FT.DROPINDEX … DD`: deleting the keys that an index has here, a slice at a time, before it is dropped.

use std::collections::VecDeque;

use nmdb_backend::Slot;
use nmdb_backend::page::INDEXES_NUMBER;
use nmdb_core::{Core, Halt};
use nmdb_search::{Index, Indexed};
use nmdb_transport::Scope;
use nmdb_view::{Engine, Origin, halt};

use super::loading::{Loading, Pages};
use super::records::Records;
use super::trees::IndexTree;

const STEP_KEYS: usize = 128;

pub struct Deleting {
    bucket: usize,
    /// At first those that the tree is behind on, and then the tree's own.
    keys: VecDeque<Vec<u8>>,
    /// Where in the tree it goes on.
    next: Vec<u8>,
}

impl Deleting {
    pub fn begin(core: &Core, bucket: usize) -> Self {
        Self { bucket, keys: core.marks(bucket).keys().map(|key| key.to_vec()).collect(), next: Vec::new() }
    }

    /// Returns whether it has ended. A key is deleted only if its value, as it is now, belongs in the index.
    pub fn step(&mut self, engine: &mut Engine, loading: &mut Loading, tree: &IndexTree) -> Result<bool, Halt> {
        let (most, ticket, core) = (loading.keys(STEP_KEYS), &mut loading.ticket, &mut engine.core);
        self.keys.retain(|key| tree.schema.covers(key) && core.admission().is_served(Slot::of(key)));
        if self.keys.is_empty() {
            let keys = Pages::open(core, ticket, self.bucket, INDEXES_NUMBER).and_then(|mut pages| {
                Index::open(&tree.schema, tree.home, &mut pages)?.keys_from(&self.next, most as u64)
            });
            self.keys = keys.map_err(halt)?.into();
            self.next = self.keys.back().map_or_else(Vec::new, |last| [last, &[0][..]].concat());
            return Ok(self.keys.is_empty());
        }
        let keys = || self.keys.iter().take(most).map(Vec::as_slice);
        let (mut records, mut judged) =
            (Records::load((core, ticket), (self.bucket, tree.keyspace), keys())?, Vec::new());
        while let Some(key) = keys().nth(judged.len()).filter(|_| !records.has_read_enough()) {
            judged.push(matches!(records.indexed(&tree.schema, key)?, Indexed::Document(_)).then_some(key));
        }
        let mut view = engine.view(ticket, Origin::local(self.bucket, 0, Scope::Bucket));
        judged.iter().flatten().try_for_each(|key| view.delete(key))?;
        view.commit();
        self.keys.drain(..judged.len());
        Ok(false)
    }
}
