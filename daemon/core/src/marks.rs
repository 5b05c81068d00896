//! The keys of a bucket that have changed, and that a service has yet to look at.

use std::collections::VecDeque;
use std::rc::Rc;

use foldhash::HashSet;
use nmdb_backend::KeyspaceId;

/// At this size, with what each key costs beside its bytes, the bucket's writers wait.
const BYTES_MAX: usize = 512 << 10;
const KEY_OVERHEAD_BYTES: usize = 64;

/// Each has a stored record in the bucket's keyspace of marks. Only a primary keeps this list of them.
#[derive(Default)]
pub struct Marks {
    /// Which keys are marked when they change.
    pub(crate) keyspace: Option<KeyspaceId>,
    pub(crate) prefixes: Vec<Vec<u8>>,
    order: VecDeque<Rc<[u8]>>,
    members: HashSet<Rc<[u8]>>,
    bytes: usize,
}

impl Marks {
    /// Oldest first.
    pub fn keys(&self) -> impl Iterator<Item = &Rc<[u8]>> {
        self.order.iter()
    }

    pub fn len(&self) -> usize {
        self.order.len()
    }

    pub fn is_empty(&self) -> bool {
        self.order.is_empty()
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.bytes >= BYTES_MAX
    }

    /// Returns whether the key is new.
    pub fn add(&mut self, key: &[u8]) -> bool {
        let is_new = !self.members.contains(key);
        if is_new {
            self.bytes += KEY_OVERHEAD_BYTES + key.len();
            self.members.insert(Rc::clone(self.order.push_back_mut(key.into())));
        }
        is_new
    }

    /// For the service, once it has deleted their records.
    pub fn remove_first(&mut self, count: usize) {
        for key in self.order.drain(..count.min(self.order.len())) {
            self.bytes -= KEY_OVERHEAD_BYTES + key.len();
            self.members.remove(&key);
        }
    }

    pub fn clear(&mut self) {
        self.remove_first(usize::MAX);
    }
}
