//! Commands on the expiry of keys.

use super::context::{Context, Outcome, Words, record};
use super::words::{Clock, ExpiryGuard};
use nmdb_view::View;

/// The expiry that was set on an existing key, with 0 for none.
pub fn of_key(view: &mut View, key: &[u8]) -> Outcome<Option<u64>> {
    Ok(record(view, key)?.map(|record| record.key_expires_ms()))
}

/// Does nothing to a missing key, and writes nothing if the expiry is the same.
pub fn change(view: &mut View, key: &[u8], expires_ms: u64) -> Outcome {
    if of_key(view, key)?.is_some_and(|old_ms| old_ms != expires_ms) {
        view.set_expiry(key, expires_ms)?;
    }
    Ok(())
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
    let expires_ms = cx.view.inspect(words[1])?.map(|record| record.key_expires_ms());
    cx.out.integer(expires_ms.map_or(-2, |expires_ms| clock.show(expires_ms, cx.view.now_ms())))
}

pub fn persist(cx: &mut Context, words: Words) -> Outcome {
    let expires = of_key(cx.view, words[1])?.is_some_and(|expires_ms| expires_ms != 0);
    change(cx.view, words[1], 0)?;
    cx.out.integer(expires)
}
