//! The usual source: the command's own writes, then the cache, then the store. Writes go to the log.

use nmdb_backend::hash::Packed;
use nmdb_backend::{KeyspaceId, Record};
use nmdb_core::{Freshness, Halt, Key, Location, Purpose};
use nmdb_transport::{Level, RefusalKind, Scope};

use crate::run::{Located, Run};
use crate::source::{Amendment, Confirmation, Source};
use crate::stamps;

pub struct Stored;

impl Source for Stored {
    #[inline(always)]
    fn locate(&mut self, run: &mut Run<'_>, key: &[u8], is_use: bool) -> Result<Located, Halt> {
        let Some(keyspace) = run.keyspace() else { return Ok(Located::NOWHERE) };
        let key = run.enter_key(keyspace, key)?;
        locate(run, key, is_use).map(Located::At)
    }

    #[inline]
    fn preload(&mut self, run: &mut Run<'_>, keys: &mut dyn Iterator<Item = &[u8]>) -> Result<(), Halt> {
        let Some(keyspace) = cold_keyspace(run) else { return Ok(()) };
        let mut are_all_there = true;
        for key in keys {
            let key = run.core.key(keyspace, key);
            if run.own_bucket().cached(key).is_none() {
                are_all_there &= run.core.preload(run.ticket, key)?;
            }
        }
        if are_all_there { Ok(()) } else { Err(Halt::Park) }
    }

    fn load_ahead(&mut self, run: &mut Run<'_>, key: &[u8], _: bool) {
        let (Some(keyspace), Some(ticket)) = (cold_keyspace(run), *run.ticket) else { return };
        let key = run.core.key(keyspace, key);
        if run.own_bucket().cached(key).is_none() {
            run.core.load_ahead(ticket, key);
        }
    }

    #[inline]
    fn write(&mut self, run: &mut Run<'_>, key: &[u8], record: Option<Record<'_>>) -> Result<u64, Halt> {
        write_at_level(run, key, record, run.level() > Level::Cache)
    }

    /// Where a cache-only value shadows a stored one, both change.
    fn amend(&mut self, run: &mut Run<'_>, key: &[u8], amendment: Amendment) -> Result<(), Halt> {
        let Some(keyspace) = run.keyspace() else { return Ok(()) };
        let key = run.enter_key(keyspace, key)?;
        let location = locate(run, key, false)?;
        let Some(front) = amended(run, key, location, amendment)? else { return Ok(()) };
        let is_cache_only = run.core.is_cache_only(run.bucket, location);
        if !is_cache_only && run.scope == Scope::CacheOnly && front.about.kind.is_collection() {
            // A head is at the level of its pages, so no copy can shadow it.
            return Err(Halt::refuse(
                RefusalKind::WrongKind,
                "a stored collection cannot be changed in the cache alone",
            ));
        } else if is_cache_only && run.scope != Scope::CacheOnly {
            let behind = run.core.find_behind(run.ticket, run.bucket, key, location)?;
            amended(run, key, behind, amendment)?.map(|stored| stored.stage(run, key, true)).transpose()?;
        }
        front.stage(run, key, !is_cache_only && run.scope != Scope::CacheOnly)
    }

    /// It takes one entry. The keys are reclaimed later.
    fn flush(&mut self, run: &mut Run<'_>, number: u8) -> Result<(), Halt> {
        run.has_looked = true;
        run.core.staged_keyspace(run.bucket, number).map_or(Ok(()), |_| run.assign(number).map(drop))
    }

    fn admit_listing(&self) -> Result<(), Halt> {
        Ok(())
    }

    fn freshness(&self) -> Option<Freshness> {
        Some(Freshness { version_min: 0, stale_states: 0 })
    }

    fn end_run(&mut self, _: &mut Run<'_>, _: usize) -> Result<Option<Confirmation>, Halt> {
        Ok(None)
    }
}

#[inline]
pub fn write_at_level(run: &mut Run<'_>, key: &[u8], record: Option<Record<'_>>, is_stored: bool) -> Result<u64, Halt> {
    let version = new_version(run);
    let record = record.filter(|record| !record.is_expired(run.now_ms())).map(|record| Record { version, ..record });
    if record.is_some_and(|record| !record.kind.is_in_format_1()) {
        run.core.require_newest_format(run.ticket)?;
    }
    let keyspace = match run.keyspace() {
        Some(keyspace) => keyspace,
        None if record.is_none() => return Ok(version),
        None => run.assign(run.database)?,
    };
    let key = run.enter_key(keyspace, key)?;
    if !is_stored && run.own_bucket().displaces_stored(run.scope, key) {
        stage(run, key, None, true)?;
    }
    stage(run, key, record, is_stored).map(|()| version)
}

/// The keyspace, if it may store keys that are not cached.
#[inline]
fn cold_keyspace(run: &mut Run<'_>) -> Option<KeyspaceId> {
    run.keyspace().filter(|&keyspace| run.own_bucket().may_store_more(keyspace))
}

#[inline]
pub fn new_version(run: &mut Run<'_>) -> u64 {
    run.last_version += 1;
    run.last_version
}

#[inline(always)]
fn locate(run: &mut Run<'_>, key: Key<'_>, is_use: bool) -> Result<Location, Halt> {
    match run.core.find_staged(key) {
        Some(staged) => Ok(staged),
        None => locate_committed(run, key, is_use),
    }
}

#[inline(always)]
pub fn locate_committed(run: &mut Run<'_>, key: Key<'_>, is_use: bool) -> Result<Location, Halt> {
    if let Some(need) = run.core.need_of(key.hash) {
        run.need = run.need.max(need);
    }
    if let Some(cell) = run.core.find_cached(run.bucket, key, is_use) {
        return Ok(Location::Cache(cell));
    }
    run.need = run.need.max(run.own_bucket().flush_need());
    if run.scope == Scope::CacheOnly {
        return Ok(Location::Nowhere);
    }
    let location = run.core.find_stored(run.ticket, run.bucket, key)?;
    if matches!(location, Location::Loaded(..)) {
        run.core.cache_loaded(run.bucket, key);
    }
    Ok(location)
}

#[inline]
pub fn stage(run: &mut Run<'_>, key: Key<'_>, record: Option<Record<'_>>, is_stored: bool) -> Result<(), Halt> {
    match record {
        Some(record) if run.core.is_compressible(run.bucket, key.bytes, &record) => {
            stage_compressed(run, key, record, is_stored)
        }
        _ => stage_as_is(run, key, record, is_stored),
    }
}

/// As `stage`, for a record whose value stays. A counter then goes on counting what other sites add.
pub fn stage_amended(run: &mut Run<'_>, key: Key<'_>, record: Option<Record<'_>>, is_stored: bool) -> Result<(), Halt> {
    if let Some(record) = record.filter(|_| is_stored && run.own_bucket().is_shared()) {
        run.workspace.given = stamps::counted(run, key.bytes, &record, false)?;
    }
    let staged = stage(run, key, record, is_stored);
    run.workspace.given = None;
    staged
}

#[inline(never)]
fn stage_compressed(run: &mut Run<'_>, key: Key<'_>, record: Record<'_>, is_stored: bool) -> Result<(), Halt> {
    let mut buffer = std::mem::take(&mut run.workspace.buffer);
    let compressed = run.core.compress(run.bucket, key.bytes, record, &mut buffer);
    let staged = stage_as_is(run, key, Some(compressed), is_stored);
    run.workspace.buffer = buffer;
    staged
}

#[inline]
fn stage_as_is(run: &mut Run<'_>, key: Key<'_>, record: Option<Record<'_>>, is_stored: bool) -> Result<(), Halt> {
    if !run.workspace.pauses.is_empty()
        && run.workspace.pauses.hold_up((*run.ticket, run.passes_locks), key, run.core.now().instant)
    {
        return Err(Halt::Stall);
    } else if is_stored {
        run.admit_to_journal(if record.is_some() && !run.is_shrinking { Purpose::Write } else { Purpose::Deletion })?;
    } else if let Some(record) = record {
        run.core.admit_to_cache(run.bucket, key, record.value.len())?;
    }
    if run.own_bucket().is_shared() {
        stamps::stage(run, key, record, is_stored)?;
    }
    run.core.stage(key, record, is_stored);
    Ok(())
}

/// A record that no longer borrows the core.
pub struct Amended {
    pub about: Record<'static>,
    pub value: Vec<u8>,
}

impl Amended {
    /// Also returns whether the value is the same.
    pub fn of(old: Record<'_>, amendment: Amendment, now_ms: u64) -> (Self, bool) {
        let (Packed { value, expires_ms }, state) = match amendment {
            Amendment::ExpiresMs(expires_ms) => (old.with_key_expiry(expires_ms, now_ms), old.state),
            Amendment::State(state) => (Packed { value: old.value.into(), expires_ms: old.expires_ms }, state),
        };
        let is_same = value == old.value;
        (Self { about: Record { expires_ms, state, ..old.with_value(&[]) }, value }, is_same)
    }

    fn stage(&self, run: &mut Run<'_>, key: Key<'_>, is_stored: bool) -> Result<(), Halt> {
        run.check_sizes(key.bytes, self.value.len())?;
        let record = Some(self.about.with_value(&self.value)).filter(|record| !record.is_expired(run.now_ms()));
        stage_amended(run, key, record, is_stored)
    }
}

/// A version stands for one value, so it changes only for a hash that keeps its key's expiry among its fields.
fn amended(run: &mut Run<'_>, key: Key<'_>, at: Location, amendment: Amendment) -> Result<Option<Amended>, Halt> {
    let now_ms = run.now_ms();
    let Some(old) = run.core.record_at(run.bucket, at, key.bytes)? else { return Ok(None) };
    let (mut amended, is_same) = Amended::of(old, amendment, now_ms);
    if !is_same {
        amended.about.version = new_version(run);
    }
    Ok(Some(amended))
}
