//! What the buckets have on the disk, and whether they may have more.

use nmdb_backend::Amount;
use nmdb_disk::Purpose;
use nmdb_transport::RefusalKind;

use super::Core;
use crate::bucket::BucketRoom;
use crate::halt::Halt;
use crate::key::Key;
use crate::recent::RecentKeys;

impl Core {
    /// As of the store's last round.
    pub fn stored_in(&self, bucket: usize) -> Amount {
        let stored = |keyspace| self.disk()?.progress().figures.keyspaces.get(&keyspace).copied();
        self.buckets[bucket].all_keyspaces().filter_map(stored).fold(Amount::default(), |sum, amount| sum + amount)
    }

    /// Has the journal's entries so far taken to the store, without waiting for more.
    pub fn hurry_store(&mut self) {
        self.log.disk.iter_mut().for_each(|disk| disk.hurry());
    }

    pub fn set_bucket_room(&mut self, bucket: usize, room: BucketRoom) {
        self.buckets[bucket].room = room;
    }

    /// Whether the journal, the bucket's share of the disk and its marks can take an entry now.
    #[inline]
    pub fn admit_to_disk(&self, bucket: usize, purpose: Purpose) -> Result<(), Halt> {
        self.log.admit(purpose)?;
        match (&self.buckets[bucket].room, purpose) {
            (BucketRoom::Later, Purpose::Write) => Err(Halt::Stall),
            (BucketRoom::Never(cause), Purpose::Write) => Err(Halt::refuse(RefusalKind::Store, cause.to_string())),
            _ if self.is_marking && self.buckets[bucket].marks.is_full() => Err(Halt::Stall),
            _ => Ok(()),
        }
    }

    /// Spends a 64th of the memory on `was_loaded_lately`.
    pub fn remember_loads(&mut self) {
        self.loaded_lately = Some(RecentKeys::new(self.budget.total / 64));
    }

    /// It takes a few other keys for such ones.
    pub fn was_loaded_lately(&self, key: Key<'_>) -> bool {
        self.loaded_lately.as_ref().is_some_and(|keys| keys.contains(key.hash))
    }
}
