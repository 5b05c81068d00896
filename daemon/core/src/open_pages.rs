//! The pages that have been changed since they were last logged.
//!
//! A page is copied here when it is first changed, and is then changed in place, by any number of commands. When the
//! log's group is closed it is logged once, whole or as a patch. The running command's changes can be undone.

use std::ops::Range;

use foldhash::HashMap;
use nmdb_backend::page::{PageKey, splice};
use nmdb_backend::{KeyspaceId, Kind, Record, patch};

/// After this many patches a page is logged whole, so that reading it back from the log stays quick.
const PATCHES_MAX: u8 = 100;
/// What an open page costs beside its bytes.
const OVERHEAD_BYTES: usize = 160;
/// Most pages fit a new buffer.
const BUFFER_BYTES: usize = 1536;
/// So many buffers are kept for the next pages, if they are no larger than this.
const BUFFERS_KEPT: usize = 1024;
const BUFFER_BYTES_KEPT: usize = 4 * BUFFER_BYTES;

#[derive(Clone, Copy)]
pub struct PageAddress {
    pub bucket: usize,
    pub keyspace: KeyspaceId,
    pub key: PageKey,
    pub is_stored: bool,
}

pub struct OpenPage {
    pub address: PageAddress,
    /// `None` once it is deleted.
    pub bytes: Option<Vec<u8>>,
    /// All its changes, unless it is to be logged whole. Then this is empty.
    patch: Vec<u8>,
    /// Since it was last logged whole.
    patches: u8,
}

impl OpenPage {
    /// The page, and what is logged for it. A page's `state` counts its patches.
    pub fn records(&self, version: u64) -> Option<(Record<'_>, Record<'_>)> {
        let whole = Record { kind: Kind::Page, version, ..Record::new(self.bytes.as_ref()?) };
        if self.patch.is_empty() {
            return Some((whole, whole));
        }
        let whole = Record { state: self.patches + 1, ..whole };
        Some((whole, Record { kind: Kind::Patch, value: &self.patch, ..whole }))
    }
}

enum Undo {
    /// What it removed is at the end of `removed`.
    Splice {
        index: usize,
        inserted: Range<usize>,
        removed_bytes: usize,
        patch_bytes: usize,
    },
    Replace {
        index: usize,
        bytes: Option<Vec<u8>>,
    },
}

#[derive(Default)]
pub struct OpenPages {
    pages: Vec<OpenPage>,
    indices: HashMap<PageKey, usize>,
    /// The pages from this one on were opened by the running command, and are simply dropped with it.
    committed: usize,
    undo: Vec<Undo>,
    removed: Vec<u8>,
    /// What committed commands have added, and the running one.
    committed_bytes: usize,
    staged_bytes: usize,
    buffers: Vec<Vec<u8>>,
}

impl OpenPages {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.pages.is_empty()
    }

    #[inline]
    pub fn committed_bytes(&self) -> usize {
        self.committed_bytes
    }

    /// It is not 0 if the running command has changed anything.
    #[inline]
    pub fn staged_bytes(&self) -> usize {
        self.staged_bytes
    }

    pub fn pages(&self) -> &[OpenPage] {
        &self.pages
    }

    #[inline]
    pub fn find(&self, key: &PageKey) -> Option<usize> {
        if self.pages.is_empty() { None } else { self.indices.get(key).copied() }
    }

    fn buffer(&mut self) -> Vec<u8> {
        self.buffers.pop().unwrap_or_else(|| Vec::with_capacity(BUFFER_BYTES))
    }

    fn recycle(&mut self, mut buffer: Vec<u8>) {
        if self.buffers.len() < BUFFERS_KEPT && (1..=BUFFER_BYTES_KEPT).contains(&buffer.capacity()) {
            buffer.clear();
            self.buffers.push(buffer);
        }
    }

    /// Opens a page as it is now, and returns its index. A page that is about to be replaced needs no `current`.
    pub fn open(&mut self, address: PageAddress, current: Option<Record<'_>>, may_patch: bool) -> usize {
        let mut page = OpenPage { address, bytes: None, patch: Vec::new(), patches: 0 };
        if let Some(Record { value, version, state, .. }) = current {
            page.bytes.insert(self.buffer()).extend_from_slice(value);
            if may_patch && state < PATCHES_MAX {
                (page.patch, page.patches) = (self.buffer(), state);
                patch::begin(&mut page.patch, version);
            }
            self.staged_bytes += value.len();
        }
        self.staged_bytes += OVERHEAD_BYTES;
        self.indices.insert(address.key, self.pages.len());
        self.pages.push(page);
        self.pages.len() - 1
    }

    /// Returns false, and does nothing, if the page does not have that stretch.
    #[inline]
    pub fn splice(&mut self, index: usize, at: Range<usize>, with: &[&[u8]]) -> bool {
        let OpenPage { bytes: Some(bytes), patch, .. } = &mut self.pages[index] else { return false };
        let Some(old) = bytes.get(at.clone()) else { return false };
        let length: usize = with.iter().map(|part| part.len()).sum();
        if index < self.committed {
            self.removed.extend_from_slice(old);
            let inserted = at.start..at.start + length;
            self.undo.push(Undo::Splice { index, inserted, removed_bytes: old.len(), patch_bytes: patch.len() });
        }
        if patch.len() + length > bytes.len() {
            patch.clear();
        } else if !patch.is_empty() {
            patch::push(patch, at.clone(), with);
        }
        self.staged_bytes += 1 + length.saturating_sub(at.len());
        splice(bytes, at, with);
        true
    }

    pub fn replace(&mut self, index: usize, new: Option<&[u8]>) {
        let bytes = new.map(|new| {
            let mut bytes = self.buffer();
            bytes.extend_from_slice(new);
            bytes
        });
        let bytes = std::mem::replace(&mut self.pages[index].bytes, bytes);
        self.pages[index].patch.clear();
        self.staged_bytes += 1 + new.map_or(0, <[u8]>::len).saturating_sub(bytes.as_ref().map_or(0, Vec::len));
        if index < self.committed {
            self.undo.push(Undo::Replace { index, bytes });
        } else {
            self.recycle(bytes.unwrap_or_default());
        }
    }

    #[inline]
    pub fn commit(&mut self) {
        self.committed = self.pages.len();
        self.committed_bytes += std::mem::take(&mut self.staged_bytes);
        self.undo.clear();
        self.removed.clear();
    }

    pub fn discard(&mut self) {
        while let Some(undo) = self.undo.pop() {
            match undo {
                Undo::Replace { index, bytes } => self.pages[index].bytes = bytes,
                Undo::Splice { index, inserted, removed_bytes, patch_bytes } => {
                    let (page, start) = (&mut self.pages[index], self.removed.len() - removed_bytes);
                    splice(page.bytes.get_or_insert_default(), inserted, &[&self.removed[start..]]);
                    page.patch.truncate(patch_bytes);
                    self.removed.truncate(start);
                }
            }
        }
        self.pages[self.committed..].iter().for_each(|page| _ = self.indices.remove(&page.address.key));
        self.drop_from(self.committed);
        self.staged_bytes = 0;
    }

    /// Call it once all pages are logged.
    pub fn clear(&mut self) {
        self.indices.clear();
        self.drop_from(0);
        (self.committed, self.committed_bytes) = (0, 0);
    }

    fn drop_from(&mut self, index: usize) {
        while let Some(page) = (self.pages.len() > index).then(|| self.pages.pop()).flatten() {
            self.recycle(page.patch);
            self.recycle(page.bytes.unwrap_or_default());
        }
        self.pages.shrink_to(4 * BUFFERS_KEPT);
        self.indices.shrink_to(4 * BUFFERS_KEPT);
        self.undo.shrink_to(4 * BUFFERS_KEPT);
        self.removed.shrink_to(4 * BUFFER_BYTES_KEPT);
    }
}
