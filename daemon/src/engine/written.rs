//! The keys written while a page is on its way from the store. Their rows in it may be stale.

use foldhash::HashSet;
use nmdb_backend::KeyHash;

/// Bounded by the writes that the journal's queue admits while one question is answered.
#[derive(Default)]
pub struct WrittenSince(Option<HashSet<KeyHash>>);

impl WrittenSince {
    pub fn begin(&mut self) {
        self.0 = Some(HashSet::default());
    }

    pub fn has_begun(&self) -> bool {
        self.0.is_some()
    }

    #[inline]
    pub fn note(&mut self, hash: KeyHash) {
        if let Some(written) = &mut self.0 {
            written.insert(hash);
        }
    }

    pub fn end(&mut self) -> Option<HashSet<KeyHash>> {
        self.0.take()
    }
}
