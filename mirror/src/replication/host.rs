//! What a [`Node`](super::Node) needs from the server around it. No method may block.

use nmdb_backend::{Epoch, Sequence, Watermarks};

use super::{Message, Saved, Term};

/// An ordered, reliable stream to a peer. Ids are never used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub u64);

#[derive(Clone, Copy, Debug)]
pub struct LogState<'a> {
    pub epochs: &'a [Epoch],
    pub term: Term,
    /// How far the log has got here. `cached` is its end.
    pub marks: Watermarks,
    /// The last sequence that has an entry in the journal, or that of a full copy. What follows is cache-only.
    pub journaled: Sequence,
    /// Entries up to here may be in the store, and so cannot be cut.
    pub touched: Sequence,
    /// Whether there is any key to lose.
    pub has_data: bool,
    /// Whether damage has been found in the store.
    pub is_damaged: bool,
    /// What a reader of the log must know.
    pub format: u32,
}

/// The answer to [`Host::read_journal`] or [`Host::scan_store`].
#[derive(Debug)]
pub enum Read {
    /// Every journaled entry after the sequence asked for, up to and including `through`.
    Journal {
        run: Vec<u8>,
        through: Sequence,
    },
    /// The journal does not reach back that far.
    Gone,
    /// Stored records as entries, no older than the log was at the request, and where to go on.
    Records {
        run: Vec<u8>,
        next: Option<Vec<u8>>,
    },
    Failed(String),
}

pub trait Host {
    /// Messages may be sent at once. A failure is reported like any other end of a link.
    fn connect(&mut self, address: &str) -> LinkId;
    fn send(&mut self, link: LinkId, message: &Message<'_>);
    /// Sends one datagram to all mirrors. It may be lost, repeated or overtaken.
    fn multicast(&mut self, message: &Message<'_>);
    fn close(&mut self, link: LinkId);

    fn log(&self) -> LogState<'_>;
    /// Whether every `save`, `cut` and `install_copy` so far is on disk.
    fn is_settled(&self) -> bool;
    /// Whether the queues to the disk can take more.
    fn has_room(&self) -> bool;
    /// The same for a full copy, which does not wait for the journal or the store that it replaces.
    fn has_room_for_copy(&self) -> bool {
        self.has_room()
    }
    fn save(&mut self, saved: &Saved);
    /// Logs the group that opens an epoch and a term, to be published like any other.
    fn open_epoch(&mut self, number: u64, term: Term);
    /// Has the journal synced up to its end without delay.
    fn sync(&mut self);

    /// Adds replicated entries to the log, whose end moves to `through`.
    fn apply(&mut self, run: &[u8], through: Sequence);
    /// Removes the log's entries after `keep`, empties the cache and fails every reply that waits.
    fn cut(&mut self, keep: Sequence);
    fn drop_cache(&mut self);
    /// Puts cache-only entries in the cache, and not in the log.
    fn fill_cache(&mut self, run: &[u8]);

    /// Starts a second store beside the one in use.
    fn begin_copy(&mut self, catalog: &[u8]);
    /// Applies entries to the second store.
    fn stage(&mut self, run: &[u8]);
    /// Switches to the second store, as the log up to `at`. Like a cut, it empties the cache and fails replies.
    fn install_copy(&mut self, at: Sequence);
    fn abandon_copy(&mut self);

    /// What `begin_copy` takes: the epochs, keyspaces and notes at the log's end.
    fn catalog(&self) -> Vec<u8>;
    /// Answered through [`Node::handle_read`](super::Node::handle_read).
    fn read_journal(&mut self, link: LinkId, after: Sequence);
    /// Answered through [`Node::handle_read`](super::Node::handle_read). An empty cursor starts a scan.
    fn scan_store(&mut self, link: LinkId, cursor: &[u8]);
    /// Appends a slice of the cache-only entries, and returns the next cursor. Cursor 0 starts a walk.
    fn walk_cache(&mut self, cursor: u128, run: &mut Vec<u8>) -> Option<u128>;
}
