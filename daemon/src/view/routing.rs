//! Keeping a command on a managed server to its partition's keys. Elsewhere each check is one branch.

use std::cell::Cell;

use super::View;
use crate::engine::Halt;

#[derive(Default)]
pub struct Routing {
    has_keys_here: bool,
    /// A mirror may answer, unless the command turns out to be a write.
    may_be_stale: Cell<bool>,
    /// The client takes the cluster for one server.
    is_unaware: bool,
}

impl View<'_> {
    #[inline]
    pub fn route_for(&mut self, may_be_stale: bool, is_unaware: bool) {
        self.routing = Routing { has_keys_here: false, may_be_stale: may_be_stale.into(), is_unaware };
    }

    #[inline]
    pub(super) fn admit_key(&mut self, key: &[u8]) -> Result<(), Halt> {
        let Some(gate) = &mut self.engine.cluster else { return Ok(()) };
        gate.admit(key, std::mem::replace(&mut self.routing.has_keys_here, true), self.routing.may_be_stale.get())
    }

    /// Whether the role allows a write. In a cluster that is asked only with the key, which may be another's.
    #[inline]
    pub(super) fn admit_role(&self) -> Result<(), Halt> {
        if self.engine.cluster.is_none() {
            return self.engine.replication.admit_write();
        }
        self.routing.may_be_stale.set(false);
        Ok(())
    }

    #[inline]
    pub(super) fn admit_written_key(&mut self, key: &[u8]) -> Result<(), Halt> {
        if self.engine.cluster.is_none() {
            return Ok(());
        }
        self.admit_key(key).and_then(|()| self.engine.replication.admit_write())
    }

    pub(super) fn admit_flush(&self) -> Result<(), Halt> {
        let Some(gate) = &self.engine.cluster else { return Ok(()) };
        gate.admit_flush(self.routing.is_unaware).and_then(|()| self.engine.replication.admit_write())
    }
}
