//! This primary's part in one consistent cut of the cluster, for a backup.
//!
//! The tool takes each step on all primaries before the next:
//!
//! 1. `fence`: nothing more is prepared or frozen here. It is answered once no intent and no hand-over is left.
//! 2. `mark`: requests wait, and the log gets a mark with the slots that are served. It is answered once that is acknowledged.
//! 3. `release`: requests go on. The answer says that they have waited all the time since the mark.
//!
//! So there was a moment at which every log ended at its mark, with each transaction in all of them or in none.

use std::time::{Duration, Instant};

use nmdb_backend::{Change, Watermarks};
use nmdb_core::Core;
use nmdb_mirror::cluster::{CutMark, CutRequest, CutStep};
use nmdb_transport::{Level, Refusal, RefusalKind};
use serde_json::json;

use super::state::ClusterState;
use super::transactions::Transactions;
use crate::service::{AdminRequest, AdminResponder};

/// A cut whose next step has not come within this time is given up.
const PATIENCE: Duration = Duration::from_secs(1);

struct Running {
    token: u64,
    until: Instant,
    /// That of the mark, once it is logged.
    need: Option<Watermarks>,
    responder: AdminResponder,
}

#[derive(Default)]
pub struct Cut(Option<Running>);

fn refusal(cause: &str) -> Refusal {
    Refusal::new(RefusalKind::Unavailable, cause.to_owned())
}

impl Cut {
    pub fn take(
        &mut self,
        core: &mut Core,
        state: &mut ClusterState,
        request: &AdminRequest<'_>,
    ) -> Result<(), Refusal> {
        let (CutRequest { step, token }, responder) = (request.parse()?, request.responder.clone());
        request.asker.require_operator()?;
        let until = core.now().instant + PATIENCE;
        match (step, &mut self.0) {
            (CutStep::Fence, None) => self.0 = Some(Running { token, until, need: None, responder }),
            (_, None) => return Err(refusal("another primary took too long")),
            (_, Some(running)) if running.token != token => return Err(refusal("another backup is making its cut")),
            (CutStep::Mark, Some(running @ Running { need: None, .. })) => {
                let led = state.led().filter(|_| core.admission().role_admits_writes() && !state.has_waiters());
                let slots = led.ok_or_else(|| refusal("it does not serve all its slots"))?.slots.clone();
                let (name, mark) = (CutMark::NOTE, json!(CutMark { token, slots }).to_string());
                state.set_paused(true);
                state.publish(core);
                let note = [Some(mark.as_bytes()), None].map(|value| Change::Note { name, value });
                let need = core.write(&note, Level::Async);
                *running = Running { token, until, need: Some(need), responder };
            }
            _ => {
                responder.answer(Ok(json!({})));
                self.0 = None;
            }
        }
        Ok(())
    }

    /// Call it in every turn, before the state is published.
    pub fn serve(&mut self, core: &Core, state: &mut ClusterState, transactions: &mut Transactions) {
        if let Some(late) = self.0.take_if(|running| core.now().instant > running.until || state.led().is_none()) {
            late.responder.answer(Err(refusal("a transaction is in doubt, slots are frozen, or it does not serve")));
        }
        let has_no_intents = transactions.fence(self.0.is_some());
        state.set_paused(self.0.as_ref().is_some_and(|running| running.need.is_some()));
        let Some(Running { need, responder, .. }) = &self.0 else { return };
        state.is_vacated = false;
        if need.map_or(has_no_intents && !state.has_waiters(), |need| core.acknowledged().covers(&need)) {
            responder.answer(Ok(json!({})));
        }
    }

    pub fn is_running(&self) -> bool {
        self.0.is_some()
    }
}
