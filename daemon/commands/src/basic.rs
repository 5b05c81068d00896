//! Commands on one string, as several protocols have them.

use nmdb_backend::{Kind, Record};
use nmdb_transport::wire::nmdb::{Batch, Step};
use nmdb_transport::{Condition, Expiry, Item, RefusalKind, Reply, Scope};

use crate::sink::Sink;
use nmdb_view::Halt;
use nmdb_view::{Filter, View};

/// When a record with this expiry is gone, or 0 for never.
#[inline]
pub fn expires_ms(expiry: Expiry, now_ms: u64) -> u64 {
    match expiry {
        Expiry::Never => 0,
        Expiry::InMillis(ttl_ms) => now_ms.saturating_add(ttl_ms),
        Expiry::AtUnixMillis(at_ms) => at_ms.max(1),
    }
}

#[inline]
pub fn string(record: Record<'_>) -> Result<Record<'_>, Halt> {
    if record.kind == Kind::String {
        return Ok(record);
    }
    let message = format!("the key holds a {}, which only the Redis protocol can read", record.kind.name());
    Err(Halt::refuse(RefusalKind::WrongKind, message))
}

/// A live string as a reply has it.
#[inline(always)]
pub fn item(record: Record<'_>, cached: bool, now_ms: u64) -> Item<'_> {
    let Record { value, flags, version, expires_ms, .. } = record;
    Item { value, flags, version, ttl_ms: (expires_ms != 0).then(|| expires_ms - now_ms), cached }
}

#[inline(always)]
pub fn get(view: &mut View<'_>, key: &[u8], out: &mut impl Sink) -> Result<(), Halt> {
    let now_ms = view.now_ms();
    let Some(found) = view.get(key)? else {
        out.send(Reply::NotFound);
        return Ok(());
    };
    out.send(Reply::Item(item(string(found.record)?, found.cached, now_ms)));
    Ok(())
}

#[inline]
pub fn set(
    view: &mut View<'_>,
    key: &[u8],
    value: &[u8],
    flags: u32,
    expiry: Expiry,
    condition: Condition,
    out: &mut impl Sink,
) -> Result<(), Halt> {
    view.tally(|counts| counts.sets += 1);
    if condition != Condition::Always {
        view.admit_write()?;
        let unmet = match (condition, view.peek(key)?) {
            (Condition::Present | Condition::Version(_), None) => Some(Reply::NotFound),
            (Condition::Absent, Some(_)) => Some(Reply::Conflict),
            (Condition::Version(version), Some(record)) if version != record.version => Some(Reply::Conflict),
            _ => None,
        };
        if matches!(condition, Condition::Version(_)) {
            tally_swap(view, !matches!(unmet, Some(Reply::NotFound)), unmet.is_none());
        }
        if let Some(reply) = unmet {
            view.tally(|counts| counts.sets_unmet += 1);
            out.send(reply);
            return Ok(());
        }
    }
    let version =
        view.put(key, Record { flags, expires_ms: expires_ms(expiry, view.now_ms()), ..Record::new(value) })?;
    out.send(Reply::Stored { version });
    Ok(())
}

/// Makes all the writes at once, if no checked key has changed.
pub fn commit(view: &mut View<'_>, batch: Batch<'_>, out: &mut dyn Sink) -> Result<(), Halt> {
    if view.scope() == Scope::CacheOnly {
        return Err(Halt::refuse(RefusalKind::Malformed, "a transaction cannot be for the cache alone"));
    } else if batch.steps().any(|step| !matches!(step, Step::Check { .. })) {
        view.admit_write()?;
    }
    let checks = || {
        batch
            .steps()
            .filter_map(|step| if let Step::Check { key, version } = step { Some((key, version)) } else { None })
    };
    view.preload(checks().map(|(key, _)| key))?;
    for (key, version) in checks() {
        if view.peek(key)?.map_or(0, |record| record.version) != version {
            out.send(Reply::Conflict);
            return Ok(());
        }
    }
    for step in batch.steps() {
        match step {
            Step::Check { .. } => {}
            Step::Delete { key } => view.delete(key)?,
            Step::Put { key, value, flags, ttl_ms } => {
                let expires_ms = if ttl_ms == 0 { 0 } else { view.now_ms().saturating_add(ttl_ms) };
                view.put(key, Record { flags, expires_ms, ..Record::new(value) })?;
            }
        }
    }
    out.send(Reply::Done);
    Ok(())
}

/// Counts a write that names the version which it expects.
pub fn tally_swap(view: &mut View<'_>, exists: bool, is_current: bool) {
    view.tally(match (exists, is_current) {
        (false, _) => |counts| counts.swaps.misses += 1,
        (true, false) => |counts| counts.swaps_outdated += 1,
        (true, true) => |counts| counts.swaps.hits += 1,
    });
}

pub fn tally_delete(view: &mut View<'_>, exists: bool) {
    view.tally(if exists { |counts| counts.deletes.hits += 1 } else { |counts| counts.deletes.misses += 1 });
}

pub fn tally_touch(view: &mut View<'_>, exists: bool) {
    view.tally(if exists { |counts| counts.touches.hits += 1 } else { |counts| counts.touches.misses += 1 });
}

pub fn delete(view: &mut View<'_>, key: &[u8], out: &mut impl Sink) -> Result<(), Halt> {
    view.admit_write()?;
    let was_there = match view.scope() {
        // As in the original, nmdb's default delete doesn't wait to find out.
        Scope::Async => true,
        Scope::Sync => view.peek_stored(key)?.is_some(),
        Scope::Bucket | Scope::CacheOnly => view.peek(key)?.is_some(),
    };
    view.delete(key)?;
    tally_delete(view, was_there);
    out.send(if was_there { Reply::Done } else { Reply::NotFound });
    Ok(())
}

pub fn touch(view: &mut View<'_>, key: &[u8], expiry: Expiry, out: &mut impl Sink) -> Result<(), Halt> {
    view.admit_write()?;
    let exists = view.peek(key)?.is_some();
    view.set_expiry(key, expires_ms(expiry, view.now_ms()))?;
    tally_touch(view, exists);
    out.send(if exists { Reply::Done } else { Reply::NotFound });
    Ok(())
}

pub fn scan(view: &mut View<'_>, cursor: u64, count: u32, pattern: &[u8], out: &mut impl Sink) -> Result<(), Halt> {
    let filter = Filter { pattern: Some(pattern).filter(|pattern| !pattern.is_empty()), kind: None };
    let (cursor, keys) = view.scan(cursor, count as usize, &filter)?;
    out.send(Reply::Keys { cursor, keys: &keys });
    Ok(())
}
