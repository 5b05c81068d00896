//! Commands on the expiry of keys.

use nmdb_backend::hash::{FieldMap, Hash};
use nmdb_backend::{Kind, Record};

use super::context::{Context, Draft, Outcome, Words, record};
use super::words::{Clock, ExpiryGuard};
use crate::view::View;

/// The expiry that was set on a key, with 0 for none. A hash's record may end sooner, with its fields.
pub fn of_record(record: &Record<'_>) -> u64 {
    match record.kind {
        Kind::String => record.expires_ms,
        Kind::Hash => Hash::new(record, 0).expires_ms,
    }
}

pub fn of_key(view: &mut View, key: &[u8]) -> Outcome<Option<u64>> {
    Ok(record(view, key)?.as_ref().map(of_record))
}

/// A copy of `old` with another expiry.
pub fn with_expiry(old: Record<'_>, expires_ms: u64, now_ms: u64) -> Draft {
    if old.kind == Kind::String {
        return Draft { expires_ms, ..Draft::of(old) };
    }
    let mut table = FieldMap::new(Hash::new(&old, now_ms));
    table.expires_ms = expires_ms;
    super::hashes::pack(table)
}

/// Does nothing to a missing key.
pub fn change(view: &mut View, key: &[u8], expires_ms: u64) -> Outcome {
    let (now_ms, has_table) = (view.now_ms(), view.has_table());
    match record(view, key)? {
        Some(_) if has_table => Ok(view.put_keeping_version(key, Record { expires_ms, ..Record::default() })?),
        Some(old) if of_record(&old) != expires_ms => with_expiry(old, expires_ms, now_ms).store(view, key),
        _ => Ok(()),
    }
}

pub fn expire(cx: &mut Context, words: Words, clock: Clock) -> Outcome {
    let guard = ExpiryGuard::parse(&words[3..])?;
    let new_ms = clock.read(words[2], i64::MIN, cx.view.now_ms(), words[0])?;
    let allowed = of_key(cx.view, words[1])?.is_some_and(|old_ms| guard.allows(old_ms, new_ms));
    if allowed {
        change(cx.view, words[1], new_ms)?;
    }
    cx.out.integer(allowed)
}

pub fn ttl(cx: &mut Context, words: Words, clock: Clock) -> Outcome {
    let expires_ms = of_key(cx.view, words[1])?;
    cx.out.integer(expires_ms.map_or(-2, |expires_ms| clock.show(expires_ms, cx.view.now_ms())))
}

pub fn persist(cx: &mut Context, words: Words) -> Outcome {
    let expires = of_key(cx.view, words[1])?.is_some_and(|expires_ms| expires_ms != 0);
    change(cx.view, words[1], 0)?;
    cx.out.integer(expires)
}
