//! Waiting for a key to change.

use std::any::Any;
use std::rc::{Rc, Weak};
use std::time::Duration;

use nmdb_core::Halt;

use super::View;
use crate::blocked::{Awaited, Place, Unblocked, Waiter};

/// What a command that has found nothing waits for.
pub struct Block<'a> {
    pub keys: &'a [&'a [u8]],
    pub awaited: Awaited,
    /// It counts from the run that first blocks. `None` is for ever.
    pub patience: Option<Duration>,
    /// The Unix time at which the command is to look again, such as when a key expires.
    pub look_again_ms: Option<u64>,
}

impl View<'_> {
    /// Parks the command until a key changes, and hands its waiter to `on_waiting`. It returns `Ok` only once the
    /// command is to give up. A command whose client leaves is cancelled at once.
    pub fn block(&mut self, block: &Block<'_>, on_waiting: impl FnOnce(Weak<Waiter>)) -> Result<Unblocked, Halt> {
        let (now, run) = (self.run.core.now(), &mut self.run);
        // A span's keys are watched by their partitions.
        let keys = if self.span.is_some() { &[] } else { block.keys };
        let mut place = run.core.lasting_memory::<Option<Place>>(run.ticket).take();
        let waiter = Rc::clone(
            &place
                .get_or_insert_with(|| {
                    let deadline = block.patience.and_then(|patience| now.instant.checked_add(patience));
                    let terms = (run.core.waker(run.ticket), block.awaited, deadline);
                    run.workspace.blocked.join(run.core, ((run.bucket, run.database), keys), terms)
                })
                .waiter,
        );
        place.iter().for_each(Place::wait_on);
        *run.core.lasting_memory(run.ticket) = place;
        if self.span.is_none() {
            run.core.admission().admit_read(run.stale_ok)?;
        }
        let is_overdue = waiter.deadline.is_some_and(|deadline| now.instant >= deadline);
        if let Some(ending) = waiter.ending.get().or(is_overdue.then_some(Unblocked::TimedOut)) {
            return Ok(ending);
        }
        let look_again = block
            .look_again_ms
            .and_then(|ms| now.instant.checked_add(Duration::from_millis(ms.saturating_sub(now.unix_ms) + 1)));
        run.core.idle_until(run.ticket, waiter.deadline.into_iter().chain(look_again).min());
        self.span.iter().for_each(|span| span.borrow_mut().block());
        on_waiting(Rc::downgrade(&waiter));
        Err(Halt::Park)
    }

    /// See [`Blocked::keys`](crate::blocked::Blocked::keys).
    pub fn awaited_keys(&self) -> [usize; 2] {
        self.run.workspace.blocked.keys(self.run.bucket)
    }

    /// Whether an earlier run of this command has blocked.
    pub fn has_blocked(&mut self) -> bool {
        self.run.ticket.is_some() && self.kept::<Option<Place>>().is_some()
    }

    /// What a command keeps from its first run until it ends, such as where a stream ended when it came.
    pub fn kept<T: Any + Default>(&mut self) -> &mut T {
        self.run.core.lasting_memory(self.run.ticket)
    }
}
