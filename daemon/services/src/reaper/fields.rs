//! Removing the expired fields of large hashes that nobody writes to.

use nmdb_backend::Kind;
use nmdb_backend::collection::Fields;
use nmdb_core::{Halt, Ticket};
use nmdb_transport::Scope;
use nmdb_view::{Engine, Holding, Origin, View, halt};

const SLICE_FIELDS: u64 = 128;

/// It holds what one slice of a pass has found, since the pass waits until it is empty.
#[derive(Default)]
pub struct Purges {
    keys: Vec<(Origin, Vec<u8>)>,
    ticket: Option<Ticket>,
}

/// Returns whether there may be more.
fn purge(view: &mut View<'_>, key: &[u8]) -> Result<bool, Halt> {
    let Holding::Collection(mut hash) = view.open(key)? else { return Ok(false) };
    let (now_ms, is_hash) = (view.now_ms(), hash.kind() == Kind::LargeHash);
    let purged = if is_hash { Fields::of(&mut hash, view, now_ms).purge(SLICE_FIELDS).map_err(halt)? } else { 0 };
    if purged > 0 {
        view.tidy(key, |view| view.save(key, &mut hash).map(drop))?;
    }
    Ok(purged == SLICE_FIELDS)
}

impl Purges {
    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    pub fn add(&mut self, bucket: usize, number: u8, key: &[u8]) {
        self.keys.push((Origin::local(bucket, number, Scope::Async), key.into()));
    }

    /// Returns whether it has more to do at once.
    pub fn advance(&mut self, engine: &mut Engine) -> bool {
        let Some((origin, key)) = self.keys.last() else { return false };
        let mut view = engine.view(&mut self.ticket, *origin);
        let outcome = purge(&mut view, key).inspect(|_| _ = view.commit());
        if outcome == Err(Halt::Park) {
            return false;
        }
        engine.core.release(&mut self.ticket);
        // What cannot be written now is found again by the next pass.
        self.keys.pop_if(|_| outcome != Ok(true));
        true
    }
}
