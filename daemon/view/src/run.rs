//! One run of a command, as its bucket's source sees it: whose it is, what it may do, and what its reply will need.

use nmdb_backend::{KeyspaceId, Record, Watermarks};
use nmdb_core::{Bucket, Core, Halt, Key, Location, Purpose, Ticket, Waker};
use nmdb_transport::{Level, RefusalKind, Scope};

use crate::locks::lock_name;
use crate::workspace::Workspace;

/// Where a source has found a key's record.
#[derive(Clone, Copy)]
pub enum Located {
    At(Location),
    /// See [`Run::supply`].
    Supplied {
        was_loaded: bool,
    },
}

impl Located {
    pub const NOWHERE: Self = Self::At(Location::Nowhere);
}

pub struct Run<'a> {
    pub core: &'a mut Core,
    /// `None` until the command first parks.
    pub ticket: &'a mut Option<Ticket>,
    pub bucket: usize,
    pub database: u8,
    pub scope: Scope,
    /// The writes that the command has looked at need this to be acknowledged.
    pub need: Watermarks,
    /// Whether the command has looked at any data, and whether it has asked if it may write.
    pub has_looked: bool,
    pub means_to_write: bool,
    /// Set by a source that has something to do when the run ends.
    pub has_used_source: bool,
    pub(crate) workspace: &'a mut Workspace,
    pub(crate) last_version: u64,
    pub(crate) stale_ok: bool,
    /// The client takes the cluster for one server.
    pub(crate) is_unaware: bool,
    pub(crate) has_keys_here: bool,
    /// It runs against a span, so this server's slots and role do not concern it.
    pub(crate) has_keys_anywhere: bool,
    pub(crate) passes_locks: bool,
    /// What it is writing makes a collection smaller, which a full disk allows.
    pub(crate) is_shrinking: bool,
    /// How many of the command's jobs the run has come to, and the one that it is doing a slice of.
    pub(crate) jobs_met: usize,
    pub(crate) job: Option<usize>,
}

impl Run<'_> {
    #[inline]
    pub fn now_ms(&self) -> u64 {
        self.core.now().unix_ms
    }

    #[inline]
    pub fn own_bucket(&self) -> &Bucket {
        self.core.bucket(self.bucket)
    }

    #[inline]
    pub fn level(&self) -> Level {
        self.own_bucket().level(self.scope)
    }

    /// `None` if nothing was ever written under the `SELECT` number.
    #[inline]
    pub fn keyspace(&mut self) -> Option<KeyspaceId> {
        self.has_looked = true;
        self.core.staged_keyspace(self.bucket, self.database)
    }

    pub fn waker(&mut self) -> Waker {
        self.core.waker(self.ticket)
    }

    /// Every use of a key passes this: it queues behind a command that is parked on the same key.
    #[inline(always)]
    pub fn enter_key<'k>(&mut self, keyspace: KeyspaceId, key: &'k [u8]) -> Result<Key<'k>, Halt> {
        self.core.enter_key(self.ticket, keyspace, key)
    }

    /// Hands the view a record that is not in the cache.
    pub fn supply(&mut self, record: Option<Record<'_>>, was_loaded: bool) -> Located {
        let Some(record) = record else { return Located::NOWHERE };
        let (about, value) = &mut self.workspace.supplied;
        *about = record.with_value(&[]);
        record.value.clone_into(value);
        Located::Supplied { was_loaded }
    }

    /// Keeps a command in a cluster to its partition's keys, and has it wait for those that a transaction holds. A mirror
    /// may answer until it turns out to be a write.
    #[inline]
    pub(crate) fn admit_key(&mut self, key: &[u8]) -> Result<(), Halt> {
        if self.core.admission().has_slots() { self.admit_key_in_cluster(key, false) } else { Ok(()) }
    }

    fn admit_key_in_cluster(&mut self, key: &[u8], is_write: bool) -> Result<(), Halt> {
        if self.has_keys_anywhere {
            return Ok(());
        }
        let (has_keys_here, may_be_stale) =
            (std::mem::replace(&mut self.has_keys_here, true), self.stale_ok && !self.means_to_write);
        if self.core.admission_mut().admit_key(key, has_keys_here, may_be_stale)? {
            let name = lock_name(self.own_bucket().name(), self.database, key);
            if !self.passes_locks && self.workspace.locks.bar(&name, is_write, || self.core.waker(self.ticket)) {
                return Err(Halt::Park);
            } else if is_write {
                self.await_loan(&name)?;
            }
        }
        if is_write { self.core.admission().admit_role_write() } else { Ok(()) }
    }

    /// A key is written only once no other node answers for it from a copy.
    pub(crate) fn await_copies(&mut self, key: &[u8]) -> Result<(), Halt> {
        if self.workspace.loans.is_empty() {
            return Ok(());
        }
        self.await_loan(&lock_name(self.own_bucket().name(), self.database, key))
    }

    fn await_loan(&mut self, name: &[u8]) -> Result<(), Halt> {
        let has_waited = self.ticket.is_some();
        if self.workspace.loans.bar(name, has_waited, || self.core.waker(self.ticket)) {
            Err(Halt::Park)
        } else {
            Ok(())
        }
    }

    #[inline]
    pub(crate) fn admit_write(&mut self) -> Result<(), Halt> {
        self.means_to_write = true;
        self.core.admission().admit_write()
    }

    /// Every write of a key passes this.
    #[inline]
    pub(crate) fn admit_written_key(&mut self, key: &[u8], value_bytes: usize) -> Result<(), Halt> {
        self.admit_write()?;
        if self.core.admission().has_slots() {
            self.admit_key_in_cluster(key, true)?;
        }
        self.check_sizes(key, value_bytes)
    }

    #[inline]
    pub fn check_sizes(&self, key: &[u8], value_bytes: usize) -> Result<(), Halt> {
        let budget = self.core.budget();
        if value_bytes > budget.value_bytes_max {
            Err(too_large("a value", value_bytes, budget.value_bytes_max, "store less or raise --max-value"))
        } else if key.len() > budget.key_bytes_max {
            Err(too_large("a key", key.len(), budget.key_bytes_max, "use a shorter one"))
        } else {
            self.check_group_size(key.len() + value_bytes)
        }
    }

    /// Whether the command's writes may grow by this much.
    #[inline]
    pub(crate) fn check_group_size(&self, more_bytes: usize) -> Result<(), Halt> {
        let (bytes, limit) = (self.core.staged_bytes() + more_bytes, self.core.budget().message_bytes_max);
        if bytes > limit {
            Err(too_large("an atomic write", bytes, limit, "split it or raise --memory"))
        } else {
            Ok(())
        }
    }

    #[inline]
    pub fn admit_to_journal(&mut self, purpose: Purpose) -> Result<(), Halt> {
        self.core.admit_to_disk(self.bucket, purpose).inspect_err(|halt| match halt {
            Halt::Stall => self.core.counters_mut().write_stalls += 1,
            _ => self.core.counters_mut().writes_refused += 1,
        })
    }

    /// Gives a `SELECT` number a new, empty keyspace.
    pub fn assign(&mut self, number: u8) -> Result<KeyspaceId, Halt> {
        self.admit_to_journal(Purpose::Flush).map(|()| self.core.stage_keyspace(self.bucket, number))
    }
}

#[cold]
fn too_large(what: &str, bytes: usize, limit: usize, remedy: &str) -> Halt {
    Halt::refuse(RefusalKind::TooLarge, format!("{what} of {bytes} bytes exceeds the limit of {limit}; {remedy}"))
}
