//! Taking in a batch's items. They go through a view, as clients' writes do, and each group stays atomic.

use nmdb_backend::Kind;
use nmdb_backend::bytes::Reader;
use nmdb_backend::page::PAGES_NUMBER;
use nmdb_backend::stamp::{SiteId, Stamp, State, is_stamped};
use nmdb_core::{Halt, Ticket};
use nmdb_transport::{RefusalKind, Scope};
use nmdb_view::{Arrival, Engine, Origin};

use super::libraries;
use super::local::SKEW_MAX;
use super::message::{GARBLED, Item, LIBRARY_NUMBER};

/// A step ends with the group that takes it past these many items, or bytes.
const STEP_ITEMS: usize = 64;
const STEP_BYTES: usize = 256 << 10;

fn refuse(message: impl Into<String>) -> Halt {
    Halt::refuse(RefusalKind::Malformed, message.into())
}

fn is_sound(item: &Item<'_>) -> bool {
    let is_hidden = is_stamped(item.number) && item.number >= PAGES_NUMBER;
    let fits = |kind| kind != Kind::Patch && (kind == Kind::Page) == is_hidden;
    (is_stamped(item.number) || item.number == LIBRARY_NUMBER) && item.record.is_none_or(|record| fits(record.kind))
}

/// The first items, which are all of one bucket, and their length. A group is cut only if it could not be written whole.
fn next_step(bytes: &[u8], group_bytes_max: usize) -> Option<(Vec<(Item<'_>, Stamp)>, usize)> {
    let (mut reader, mut step, mut length) = (Reader(bytes), Vec::<(Item<'_>, Stamp)>::with_capacity(STEP_ITEMS), 0);
    while !reader.0.is_empty() {
        let item = Item::decode(&mut reader).filter(is_sound)?;
        let is_full = item.begins_group && (step.len() >= STEP_ITEMS || length >= STEP_BYTES);
        // An item's two entries take less than twice its bytes, and so much more.
        let is_too_large = 2 * (bytes.len() - reader.0.len()) + 64 * step.len() > group_bytes_max;
        let is_apart =
            |first: &Item<'_>| first.bucket != item.bucket || [first.number, item.number].contains(&LIBRARY_NUMBER);
        if step.first().is_some_and(|(first, _)| is_full || is_too_large || is_apart(first)) {
            break;
        }
        step.push((item, Stamp::decode(item.stamp)?));
        length = bytes.len() - reader.0.len();
    }
    Some((step, length))
}

/// Applies the first of the items in `bytes`. Returns their length, and how many of them have lost to a later write.
pub fn step(
    engine: &mut Engine,
    ticket: &mut Option<Ticket>,
    (site, buckets): (SiteId, &[usize]),
    bytes: &[u8],
) -> Result<(usize, u64), Halt> {
    let (step, length) = next_step(bytes, engine.core.budget().message_bytes_max).ok_or_else(|| refuse(GARBLED))?;
    let Some((first, first_stamp)) = step.first() else { return Ok((length, 0)) };
    let bucket = *buckets.get(usize::from(first.bucket)).ok_or_else(|| refuse(GARBLED))?;
    let latest_ms = step.iter().map(|(_, stamp)| stamp.latest().time.ms()).max().unwrap_or(0);
    let ahead_s = latest_ms.saturating_sub(engine.core.now().unix_ms) / 1000;
    if ahead_s > 2 * SKEW_MAX.as_secs() {
        return Err(refuse(format!(
            "it has a write that is {ahead_s} s in the future, since some clock was wrong; wait for that time, or empty \
             that site and forget it"
        )));
    } else if first.number == LIBRARY_NUMBER {
        engine.core.admission().admit_role_write()?;
        let name = str::from_utf8(first.key).map_err(|_| refuse(GARBLED))?;
        libraries::take(&mut engine.core, bucket, name, first_stamp.written, first.record.map(|record| record.value));
        return Ok((length, 0));
    }
    let (mut view, mut conflicts) = (engine.view(ticket, Origin::local(bucket, 0, Scope::Async)), 0);
    view.preload_stamps(step.iter().map(|(item, stamp)| (item.number, item.key, !stamp.tallies.is_empty())))?;
    for (item, stamp) in &step {
        let arrival = view.merge(site, item.number, item.key, State { stamp, record: item.record })?;
        conflicts += u64::from(arrival == Arrival::Outdated);
    }
    view.prepare(0)?;
    view.commit();
    Ok((length, conflicts))
}
