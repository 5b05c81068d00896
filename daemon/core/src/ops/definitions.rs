//! Telling those who keep the buckets' definitions in another form that they have changed.

use nmdb_backend::Definition;

use super::Core;

impl Core {
    /// It rises by one for each note of this kind, in any bucket, and is 0 as long as there has been none.
    #[inline]
    pub fn revision(&self, kind: Definition) -> u64 {
        self.revisions[kind as usize]
    }

    /// As `stage_note`. Readers of the bucket wait for it to be acknowledged, as they do for a flush.
    pub fn stage_definition(&mut self, note: &str, value: Option<&[u8]>) {
        self.group.has_flushed = true;
        self.stage_note(note, value);
    }

    #[cold]
    pub(super) fn follow_note(&mut self, note: &str) {
        Definition::of_note(note).inspect(|(kind, ..)| self.revisions[*kind as usize] += 1);
        if note.starts_with(super::marking::NOTE_PREFIX) {
            self.follow_marking();
        }
    }

    /// For a catalog that is new as a whole.
    pub(super) fn follow_definitions(&mut self) {
        for (kind, revision) in Definition::ALL.into_iter().zip(&mut self.revisions) {
            *revision += u64::from(*revision > 0 || self.catalog.notes(kind.prefix()).next().is_some());
        }
    }
}
