//! Carrying out memcached's delayed `flush_all` when its time has come.

use nmdb_core::Halt;
use nmdb_transport::Scope;
use nmdb_transport::reactor::Event;
use nmdb_view::Origin;

use crate::service::{Context, Service};

pub struct DelayedFlush;

impl Service for DelayedFlush {
    /// One that must stall is tried again.
    fn begin_turn(&mut self, cx: &mut Context<'_>, _: &[Event]) {
        let now_ms = cx.core().now().unix_ms;
        for bucket in 0..cx.executor.tenants().len() {
            if cx.executor.tenants()[bucket].flush_at_ms.get().is_none_or(|at_ms| at_ms > now_ms) {
                continue;
            }
            let mut ticket = None;
            let mut view = cx.executor.engine.view(&mut ticket, Origin::local(bucket, 0, Scope::Bucket));
            match view.flush(0).map(|()| view.commit()) {
                Ok(_) => {}
                Err(Halt::Refuse(refusal)) => log::warn!("dropping a delayed flush_all: {refusal}"),
                Err(_) => continue,
            }
            cx.executor.tenants()[bucket].flush_at_ms.set(None);
        }
    }
}
