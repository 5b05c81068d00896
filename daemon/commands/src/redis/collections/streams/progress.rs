//! How many entries a group has read, and its lag. Deletions in its way can make both unknown, just where they do in Valkey.

use nmdb_backend::collection::{Group, Stream, StreamId, StreamState};
use nmdb_view::{Opened, View};

use crate::redis::context::Outcome;

pub struct Progress {
    state: StreamState,
    length: u64,
    pub first: StreamId,
}

impl Progress {
    pub fn of(view: &mut View, stream: &mut Opened) -> Outcome<Self> {
        Ok(Self { first: Stream::of(stream, view).first_id()?, state: stream.stream, length: stream.count() })
    }

    fn has_deletions_from(&self, id: StreamId) -> bool {
        self.length > 0 && self.state.deleted != StreamId::ZERO && id <= self.state.deleted
    }

    /// How many entries were ever added up to this id, if that can be told.
    fn added_through(&self, id: StreamId) -> Option<u64> {
        let StreamState { last, deleted, added, .. } = self.state;
        if added == 0 || self.length == 0 && id <= last || id == last && id >= deleted {
            return Some(added);
        }
        let is_before_deletion = id != StreamId::ZERO && id < deleted;
        let has_no_gaps = deleted == StreamId::ZERO || deleted < self.first;
        let trimmed = added.saturating_sub(self.length);
        (!is_before_deletion && has_no_gaps && id <= self.first && id < last)
            .then(|| trimmed + u64::from(id == self.first))
    }

    pub fn lag(&self, group: &Group) -> Option<i64> {
        let counted = group.entries_read.filter(|_| self.state.added > 0 && !self.has_deletions_from(group.last));
        counted.or_else(|| self.added_through(group.last)).map(|read| self.state.added.wrapping_sub(read).cast_signed())
    }

    /// Moves a group on to the next entry, which has this id.
    pub fn deliver(&self, group: &mut Group, id: StreamId) {
        let counted = group.entries_read.filter(|_| group.last >= self.first && !self.has_deletions_from(group.last));
        group.entries_read = counted.map(|read| read.saturating_add(1)).or_else(|| self.added_through(id));
        group.last = id;
    }
}
