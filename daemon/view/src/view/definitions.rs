//! A bucket's libraries, users and indexes, which the catalog keeps.

use std::any::Any;

use foldhash::HashMap;
use nmdb_backend::Definition;
use nmdb_core::{Halt, Purpose};
use nmdb_transport::RefusalKind;

use super::View;
use crate::effects::Effect;
use crate::stamps;

/// For each kind: the most in one bucket, and what all buckets share equally. Every checkpoint holds them.
const BUCKET_BYTES_MAX: usize = 4 << 20;
const SERVER_BYTES_MAX: usize = 16 << 20;

/// How large the run has left the notes that it has changed, and all of each kind.
#[derive(Default)]
struct Sizes {
    changed: HashMap<String, usize>,
    totals: [Option<usize>; Definition::ALL.len()],
}

impl Effect for Sizes {
    fn apply(self: Box<Self>, _: &mut dyn Any) {}
}

impl View<'_> {
    /// See [`Core::revision`](nmdb_core::Core::revision).
    #[inline]
    pub fn revision(&self, kind: Definition) -> u64 {
        self.run.core.revision(kind)
    }

    /// The names and values, without the changes of this run.
    pub fn definitions(&self, kind: Definition) -> Vec<(String, Vec<u8>)> {
        let prefix = kind.note(self.bucket_name(), "");
        let notes = self.run.core.catalog().notes(&prefix);
        notes.map(|(note, value)| (note[prefix.len()..].into(), value.into())).collect()
    }

    /// Holds the reply until the definitions that it may tell of are acknowledged.
    pub fn rely_on_definitions(&mut self) {
        self.run.need = self.run.need.max(self.run.own_bucket().flush_need());
    }

    /// A command asks this before it looks at the definitions that it will change. In a cluster it then reaches the
    /// partitions that a flush does.
    pub fn admit_definitions(&mut self) -> Result<(), Halt> {
        self.rely_on_definitions();
        self.admit_write_of_bucket()
    }

    /// Sets or removes one. That raises the revision by one when the run commits.
    pub fn define(&mut self, kind: Definition, name: &str, value: Option<&[u8]>) -> Result<(), Halt> {
        self.admit_definitions()?;
        if !kind.is_in_format_1() {
            self.run.core.require_newest_format(self.run.ticket)?;
        } else if kind == Definition::Library {
            stamps::admit_write(&self.run)?;
        }
        self.run.admit_to_journal(if value.is_some() { Purpose::Write } else { Purpose::Flush })?;
        let (bytes_max, bucket) = (BUCKET_BYTES_MAX.min(SERVER_BYTES_MAX / self.bucket_count()), self.run.bucket);
        let (catalog, bucket) = (self.run.core.catalog(), self.run.core.bucket(bucket).name());
        let (note, sizes) = (kind.note(bucket, name), self.run.workspace.effects.get_or_insert_with(Sizes::default));
        let size = |value: Option<&[u8]>| value.map_or(0, |value| note.len() + value.len());
        let old = sizes.changed.insert(note.clone(), size(value)).unwrap_or_else(|| size(catalog.note(&note)));
        let total = sizes.totals[kind as usize].get_or_insert_with(|| kind.bytes_in(catalog, bucket));
        *total = *total - old + size(value);
        if *total > bytes_max && size(value) > old {
            let message = format!("the {} of this bucket would exceed {bytes_max} bytes; delete some", kind.plural());
            return Err(Halt::refuse(RefusalKind::TooLarge, message));
        }
        self.run.check_group_size(note.len() + size(value))?;
        self.run.core.stage_definition(&note, value);
        Ok(())
    }
}
