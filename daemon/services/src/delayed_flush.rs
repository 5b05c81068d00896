//! Carrying out memcached's delayed `flush_all` when its time has come. That time is a note in the log, so the flush
//! outlasts a restart and a failover.

use nmdb_commands::FLUSH_NOTE_PREFIX;
use nmdb_core::Core;
use nmdb_transport::Scope;
use nmdb_transport::reactor::Event;
use nmdb_view::Origin;

use crate::service::{Context, Service};

pub struct DelayedFlush;

fn due_buckets(core: &Core) -> Vec<usize> {
    let is_due = |at_ms: &[u8]| at_ms.try_into().is_ok_and(|at_ms| u64::from_le_bytes(at_ms) <= core.now().unix_ms);
    let due = core.catalog().notes(FLUSH_NOTE_PREFIX).filter(|(_, at_ms)| is_due(at_ms));
    due.filter_map(|(name, _)| core.bucket_named(&name[FLUSH_NOTE_PREFIX.len()..])).collect()
}

impl Service for DelayedFlush {
    /// It comes before any command. While this server cannot write, as on a mirror, it is tried again.
    fn begin_turn(&mut self, cx: &mut Context<'_>, _: &[Event]) {
        for bucket in due_buckets(cx.core()) {
            let mut ticket = None;
            let mut view = cx.executor.engine.view(&mut ticket, Origin::local(bucket, 0, Scope::Bucket));
            if view.set_note(FLUSH_NOTE_PREFIX, None).and_then(|()| view.flush(0)).is_ok() {
                view.commit();
            }
        }
    }
}
