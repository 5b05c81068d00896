//! Raising the format. Until the first write that needs format 2, release 1.0.0 can read the directory and the log.

use nmdb_backend::directory::FORMAT_VERSION;
use nmdb_backend::{Catalog, Change};
use nmdb_disk::Purpose;
use nmdb_transport::{Level, RefusalKind};

use super::Core;
use crate::halt::Halt;
use crate::waker::Ticket;

impl Core {
    /// Whether a write that needs the newest format would not be refused for that.
    pub fn may_use_newest_format(&self) -> bool {
        self.catalog.format() == FORMAT_VERSION || self.admission.older_mirror().is_none()
    }

    /// Call it before such a write. The first time, it throws away the running command's writes and has it run again.
    #[inline]
    pub fn require_newest_format(&mut self, ticket: &mut Option<Ticket>) -> Result<(), Halt> {
        if self.has_newest_format { Ok(()) } else { self.raise_format(ticket) }
    }

    #[cold]
    fn raise_format(&mut self, ticket: &mut Option<Ticket>) -> Result<(), Halt> {
        if self.catalog.format() == FORMAT_VERSION {
            // An older release would take a new entry for a torn tail, so the directory must turn it away first.
            self.has_newest_format = self.disk().is_none_or(|disk| disk.progress().format == FORMAT_VERSION);
            return if self.has_newest_format { Ok(()) } else { self.log.admit(Purpose::Write).and(Err(Halt::Stall)) };
        } else if let Some(mirror) = self.admission.older_mirror() {
            let message =
                format!("the mirror {mirror} runs an older release, which cannot hold this write; upgrade it first");
            return Err(Halt::refuse(RefusalKind::Store, message));
        }
        self.log.admit(Purpose::Write)?;
        self.discard_staged();
        self.write(&[Change::Note { name: Catalog::FORMAT_NOTE, value: Some(&[FORMAT_VERSION as u8]) }], Level::Sync);
        self.waker(ticket).wake();
        Err(Halt::Park)
    }
}
