//! memcached's operations on one item.

use nmdb_backend::Record;
use nmdb_transport::wire::memcached::{Count, Fetch, Mode, Outcome, Part, Remove, Status, Store};
use nmdb_transport::{Item, Reply};

use crate::basic::{expires_ms, string, tally_delete, tally_swap, tally_touch};
use crate::sink::Sink;
use nmdb_view::{CommandCounts, Halt, View};

/// Bits of `Record::state`. They are stored, so their values are fixed.
mod state {
    /// The item was invalidated, and is served only until someone refills it.
    pub const STALE: u8 = 1;
    /// A client has been told to refill the item.
    pub const WON: u8 = 1 << 1;
}

/// Reads a string as part of a write.
fn find<'a>(view: &'a mut View, key: &[u8]) -> Result<Option<Record<'a>>, Halt> {
    view.peek(key)?.map(string).transpose()
}

fn ttl_ms(expires_ms: u64, now_ms: u64) -> Option<u64> {
    (expires_ms != 0).then(|| expires_ms.saturating_sub(now_ms))
}

/// The outcome of an operation that left `record` behind.
fn success(record: Record<'_>, now_ms: u64) -> Outcome<'_> {
    let Record { value, flags, version, expires_ms, .. } = record;
    let item = Item { value, flags, version, ttl_ms: ttl_ms(expires_ms, now_ms), cached: true };
    Outcome { item, old_ttl_ms: item.ttl_ms, ..Outcome::default() }
}

fn send(out: &mut dyn Sink, outcome: Outcome<'_>) -> Result<(), Halt> {
    out.send(Reply::Memcached(Part::Outcome(&outcome)));
    Ok(())
}

/// Writes `record` under a new version, and returns it with that version.
fn put<'a>(view: &mut View, key: &[u8], record: Record<'a>) -> Result<Record<'a>, Halt> {
    Ok(Record { version: view.put(key, record)?, ..record })
}

/// Reads an item and gives it to `reply`, if it exists. A fetch never changes an item's version.
pub fn fetch(view: &mut View, key: &[u8], how: Fetch, reply: impl FnOnce(&Outcome<'_>)) -> Result<bool, Halt> {
    let exists = read(view, key, how, reply)?;
    if how.touch.is_some() {
        tally_touch(view, exists);
    }
    Ok(exists)
}

fn read(view: &mut View, key: &[u8], how: Fetch, reply: impl FnOnce(&Outcome<'_>)) -> Result<bool, Halt> {
    let now_ms = view.now_ms();
    let usage = if how.may_win || how.unnoticed { view.usage(key)? } else { None };
    let (fetched, idle_s) = usage.unwrap_or_default();
    let found = if how.unnoticed { view.peek(key)? } else { view.get(key)?.map(|found| found.record) };
    let Some(old) = found.map(string).transpose()? else {
        let Some(expiry) = how.create else { return Ok(false) };
        let expires_ms = expires_ms(how.touch.unwrap_or(expiry), now_ms);
        let empty = put(view, key, Record { expires_ms, state: state::WON, ..Record::default() })?;
        reply(&Outcome { won: true, ..success(empty, now_ms) });
        return Ok(true);
    };
    let mut new = Record { expires_ms: how.touch.map_or(old.expires_ms, |expiry| expires_ms(expiry, now_ms)), ..old };
    let (stale, lost) = (old.state & state::STALE != 0, old.state & state::WON != 0);
    let ends_soon = how.recache.is_some_and(|limit| (1..expires_ms(limit, now_ms)).contains(&new.expires_ms));
    let won = how.may_win && !lost && (stale || ends_soon);
    if won {
        new.state |= state::WON;
    }
    let old_ttl_ms = ttl_ms(old.expires_ms, now_ms);
    reply(&Outcome { old_ttl_ms, fetched, idle_s: idle_s.into(), stale, won, lost, ..success(new, now_ms) });
    let (expires_ms, state, is_touched) = (new.expires_ms, new.state, new.expires_ms != old.expires_ms);
    if won {
        view.set_state(key, state)?;
    }
    if is_touched {
        view.set_expiry(key, expires_ms)?;
    }
    Ok(true)
}

pub fn store(view: &mut View, key: &[u8], how: Store<'_>, out: &mut dyn Sink) -> Result<(), Halt> {
    let unmet = store_if_allowed(view, key, how, out)?;
    view.tally(|counts| counts.sets += 1);
    if how.version.is_some() && matches!(how.mode, Mode::Set | Mode::Replace) {
        tally_swap(view, unmet != Some(Status::NotFound), unmet.is_none());
    }
    unmet.map_or(Ok(()), |status| {
        view.tally(|counts| counts.sets_unmet += 1);
        send(out, status.into())
    })
}

/// Refuses a value that is over the limit. As in memcached, nobody is then served the one that it was to replace.
pub fn refuse_oversized(view: &mut View, key: &[u8], outdates: bool, out: &mut dyn Sink) -> Result<(), Halt> {
    if outdates {
        view.discard(key)?;
    }
    view.tally(|counts| counts.sets_too_large += 1);
    send(out, Status::TooLarge.into())
}

/// Stores and replies, or returns why not.
fn store_if_allowed(view: &mut View, key: &[u8], how: Store<'_>, out: &mut dyn Sink) -> Result<Option<Status>, Halt> {
    let now_ms = view.now_ms();
    let mut new = Record { flags: how.flags, expires_ms: expires_ms(how.expiry, now_ms), ..Record::new(how.value) };
    let joined;
    let old = match (how.mode, how.version) {
        (Mode::Set, None) => None,
        (Mode::Append | Mode::Prepend, _) => find(view, key)?,
        _ => view.peek(key)?,
    };
    match (how.mode, old, how.version) {
        (Mode::Set, _, None) | (Mode::Add, None, _) => {}
        (Mode::Add, Some(_), _) | (Mode::Replace, None, None) => return Ok(Some(Status::NotStored)),
        (Mode::Set | Mode::Replace, None, Some(_)) => return Ok(Some(Status::NotFound)),
        (Mode::Set | Mode::Replace, Some(old), Some(version))
            if how.invalidate && (1..old.version).contains(&version) =>
        {
            (new.expires_ms, new.state) = (old.expires_ms, old.state | state::STALE);
        }
        // An append or prepend takes the token 0 as none.
        (Mode::Set | Mode::Replace, Some(old), Some(version)) | (_, Some(old), Some(version @ 1..))
            if version != old.version =>
        {
            return Ok(Some(Status::Changed));
        }
        (Mode::Set | Mode::Replace, Some(_), _) => {}
        (Mode::Append | Mode::Prepend, Some(old), _) => {
            joined = if how.mode == Mode::Append { [old.value, how.value] } else { [how.value, old.value] }.concat();
            new = Record { flags: old.flags, expires_ms: old.expires_ms, ..Record::new(&joined) };
        }
        (Mode::Append | Mode::Prepend, None, _) => match how.create {
            Some(expiry) => new.expires_ms = expires_ms(expiry, now_ms),
            None => return Ok(Some(Status::NotStored)),
        },
    }
    send(out, success(put(view, key, new)?, now_ms)).map(|()| None)
}

pub fn remove(view: &mut View, key: &[u8], how: Remove, out: &mut dyn Sink) -> Result<(), Halt> {
    let now_ms = view.now_ms();
    let keeps_item = how.invalidate || how.only_value;
    let found = if keeps_item { find(view, key)? } else { view.peek(key)? };
    let Some(old) = found else {
        view.delete(key)?;
        tally_delete(view, false);
        return send(out, Status::NotFound.into());
    };
    if how.version.is_some_and(|version| version != old.version) {
        return send(out, Status::Changed.into());
    }
    if keeps_item {
        let value = if how.only_value { Vec::new() } else { old.value.to_vec() };
        let expires_ms = how.touch.map_or(old.expires_ms, |expiry| expires_ms(expiry, now_ms));
        let (flags, state) = (old.flags, if how.invalidate { state::STALE } else { 0 });
        view.put(key, Record { flags, expires_ms, state, ..Record::new(&value) })?;
    } else {
        view.delete(key)?;
    }
    tally_delete(view, true);
    send(out, Status::Done.into())
}

/// A counter is a decimal number, which white space may surround.
fn counter(value: &[u8]) -> Option<u64> {
    str::from_utf8(value.trim_ascii_start().split(|byte| byte.is_ascii_whitespace() || *byte == 0).next()?)
        .ok()?
        .parse()
        .ok()
}

pub fn count(view: &mut View, key: &[u8], how: Count, out: &mut dyn Sink) -> Result<(), Halt> {
    let now_ms = view.now_ms();
    let old = find(view, key)?;
    let tally: fn(&mut CommandCounts) = match (how.down, old.is_some()) {
        (false, true) => |counts| counts.increments.hits += 1,
        (false, false) => |counts| counts.increments.misses += 1,
        (true, true) => |counts| counts.decrements.hits += 1,
        (true, false) => |counts| counts.decrements.misses += 1,
    };
    let is_new = old.is_none();
    let (number, flags, old_ms) = match (old, how.create) {
        (None, None) => {
            view.tally(tally);
            return send(out, Status::NotFound.into());
        }
        (None, Some((initial, expiry))) => (initial, 0, expires_ms(expiry, now_ms)),
        (Some(old), _) if how.version.is_some_and(|version| version != old.version) => {
            return send(out, Status::Changed.into());
        }
        (Some(old), _) => match counter(old.value) {
            None => return send(out, Status::NotNumeric.into()),
            Some(number) if how.down => (number.saturating_sub(how.delta), old.flags, old.expires_ms),
            Some(number) => (number.wrapping_add(how.delta), old.flags, old.expires_ms),
        },
    };
    view.tally(tally);
    let mut digits = itoa::Buffer::new();
    let expires_ms = how.touch.map_or(old_ms, |expiry| expires_ms(expiry, now_ms));
    let new = Record { flags, expires_ms, ..Record::new(digits.format(number).as_bytes()) };
    // Only a counter that starts from 0 can be added to what other sites have counted.
    let new = if is_new && ![0, how.delta].contains(&number) {
        put(view, key, new)?
    } else {
        Record { version: view.put_sum(key, new)?, ..new }
    };
    send(out, Outcome { old_ttl_ms: ttl_ms(old_ms, now_ms), ..success(new, now_ms) })
}
