//! Retiring the dictionaries of no class: a pass over the store rewrites the records that still use
//! one, through the log, and when it has left none the dictionaries are removed.

use std::time::{Duration, Instant};

use nmdb_backend::Change;
use nmdb_backend::cache::Residence;
use nmdb_backend::compression::{Codecs, dictionary_note};
use nmdb_backend::database::Row;
use nmdb_core::{Core, Pace, Part, Values, Walk};
use nmdb_transport::Level;

use super::may_log;

const PACE: Pace = Pace { records: 128, bytes: 32 << 10 };
/// Before a pass, so that mirrors have recoded their caches by its end, and before it is tried again.
const PAUSE: Duration = Duration::from_secs(5);

/// It is replaced whenever the classes change.
#[derive(Default)]
pub struct Retire {
    begin_at: Option<Instant>,
    /// The pass, and the dictionaries that it is for.
    pass: Option<(Walk, Vec<u32>)>,
}

impl Retire {
    #[inline]
    pub fn is_running(&self) -> bool {
        self.pass.is_some()
    }

    pub fn begin_if_due(&mut self, core: &Core) {
        let listed = Codecs::listed(core.catalog()).map(|(codec, _)| codec);
        let (unused, now): (Vec<_>, _) =
            (listed.filter(|&codec| !core.classes().uses(codec)).collect(), core.now().instant);
        if !self.is_running() && !unused.is_empty() && may_log(core) && now >= *self.begin_at.get_or_insert(now + PAUSE)
        {
            let parts = core.catalog().keyspaces().map(|(.., keyspace)| Part::stored(keyspace));
            self.pass = Some((Walk::new(parts, PACE, Values::AsHeld).only_current(), unused));
        }
    }

    /// Rewrites the page that has come, and asks for the next.
    pub fn advance(&mut self, core: &mut Core) {
        if !core.admission().is_primary() || self.try_advance(core).is_none() {
            *self = Self::default();
        }
    }

    /// `None` if the pass is over, or must be repeated.
    fn try_advance(&mut self, core: &mut Core) -> Option<()> {
        let (walk, unused) = self.pass.as_mut()?;
        while may_log(core) {
            if walk.is_done() {
                log::info!("retiring {} dictionaries that nothing uses", unused.len());
                let names: Vec<_> = unused.iter().copied().map(dictionary_note).collect();
                core.write(
                    &names.iter().map(|name| Change::Note { name, value: None }).collect::<Vec<_>>(),
                    Level::Async,
                );
                return None;
            }
            let Some(rows) = walk.next_rows(core).ok()? else { break };
            rows.iter().filter(|row| unused.contains(&row.record().codec)).try_for_each(|row| rewrite(core, row))?;
        }
        Some(())
    }
}

fn rewrite(core: &mut Core, row: &Row) -> Option<()> {
    let key = core.key(row.key.keyspace(), row.key.key());
    if core.catalog().is_flushed(key.keyspace) {
        return Some(());
    }
    let residence = core.bucket_of(key.keyspace).and_then(|bucket| Some(core.bucket(bucket).cached(key)?.residence));
    // The entry would replace a cache-only value that shadows the record.
    if residence == Some(Residence::CacheOnly) {
        return None;
    }
    let change = Change::Stored { keyspace: key.keyspace, key: key.bytes, record: Some(row.record()) };
    core.write_recoded(&[change], Level::Async).ok()?;
    // Nobody has asked for it, so it must not push others out of the cache.
    if residence.is_none() {
        core.evict(key);
    }
    Some(())
}
