//! The commands that only the original's protocol has.

use nmdb_backend::Record;
use nmdb_transport::{Call, Reply, Request, Scope};

use crate::basic::string;
use crate::client::Client;
use crate::listing;
use crate::queries::{DescribeReplication, LinkState, ReplicationReport};
use crate::sink::Sink;
use nmdb_base::{CLASSIC_COUNT, Counters};
use nmdb_view::Halt;
use nmdb_view::View;

/// INCR stores its result right-aligned in this many columns, and then a NUL.
const COLUMNS: usize = 23;

/// Counts a request that has run, as the original's STATS does.
#[inline(always)]
pub fn count_request(counters: &mut Counters, call: &Call<'_>) {
    let (cache_only, stored) = match call.request {
        _ if call.scope == Scope::Bucket => return,
        Request::Get { .. } => (&mut counters.cache_get, &mut counters.db_get),
        Request::Set { .. } => (&mut counters.cache_set, &mut counters.db_set),
        Request::Delete { .. } => (&mut counters.cache_del, &mut counters.db_del),
        Request::Swap { .. } => (&mut counters.cache_cas, &mut counters.db_cas),
        Request::AddPadded { .. } => (&mut counters.cache_incr, &mut counters.db_incr),
        Request::NextKey { after: None } => return counters.db_firstkey += 1,
        Request::NextKey { after: Some(_) } => return counters.db_nextkey += 1,
        _ => return,
    };
    *if call.scope == Scope::CacheOnly { cache_only } else { stored } += 1;
}

/// A server that has mirrors or is one adds five values. `docs/protocol-nmdb.md` lists them.
pub fn counters(view: &mut View<'_>, out: &mut impl Sink) -> Result<(), Halt> {
    let ReplicationReport { epoch, sequence, upstream, mirrors, has_peers } = view.wait_for(DescribeReplication)?;
    let mut values: Vec<_> = view.counters().all().take(CLASSIC_COUNT).map(|(.., value)| value).collect();
    if has_peers || upstream.is_some() {
        let links = mirrors.iter().chain(&upstream);
        let in_sync = links.clone().filter(|link| link.state == LinkState::InSync).count() as u64;
        values.extend([
            upstream.is_some().into(),
            epoch,
            sequence,
            in_sync,
            links.map(|link| link.lag).fold(0, u64::max),
        ]);
    }
    out.send(Reply::Counters(&values));
    Ok(())
}

pub fn next_key(view: &mut View<'_>, client: &Client, after: Option<&[u8]>, out: &mut impl Sink) -> Result<(), Halt> {
    let key =
        if view.is_in_cluster() { listing::next_stored_key(view, client, after) } else { view.next_stored_key(after) };
    out.send(key?.as_deref().map_or(Reply::NotFound, Reply::Bytes));
    Ok(())
}

pub fn swap(view: &mut View<'_>, key: &[u8], old: &[u8], new: &[u8], out: &mut impl Sink) -> Result<(), Halt> {
    out.send(update(view, key, |value| (value == old).then(|| (new.to_vec(), Reply::Done)))?);
    Ok(())
}

pub fn add(view: &mut View<'_>, key: &[u8], delta: i64, out: &mut impl Sink) -> Result<(), Halt> {
    let add = |value: &[u8]| {
        let sum = leading_number(value.strip_suffix(&[0])?).wrapping_add(delta);
        let padded = [format!("{sum:>COLUMNS$}\0").as_bytes(), value.get(COLUMNS + 1..).unwrap_or_default()].concat();
        Some((padded, Reply::Integer(sum)))
    };
    out.send(update(view, key, add)?);
    Ok(())
}

/// Changes a value and keeps its flags and expiry. Where a cache-only value shadows the stored one,
/// `change` must accept both, both change, and the reply is the stored one's.
fn update(
    view: &mut View<'_>,
    key: &[u8],
    change: impl Fn(&[u8]) -> Option<(Vec<u8>, Reply<'static>)>,
) -> Result<Reply<'static>, Halt> {
    view.admit_write()?;
    let changed = |record: Option<Record<'_>>| match record.map(string).transpose()? {
        None => Ok(Err(Reply::NotFound)),
        Some(record) => {
            Ok::<_, Halt>(change(record.value).map(|new| (record.with_value(&[]), new)).ok_or(Reply::Conflict))
        }
    };
    let shadow = match view.is_shadowed(key)?.then(|| changed(view.peek(key)?)).transpose()?.transpose() {
        Ok(shadow) => shadow,
        Err(reply) => return Ok(reply),
    };
    let (record, (value, reply)) = match changed(view.peek_stored(key)?)? {
        Ok(stored) => stored,
        Err(reply) => return Ok(reply),
    };
    let new = record.with_value(&value);
    if matches!(reply, Reply::Integer(_)) { view.put_sum(key, new) } else { view.put(key, new) }?;
    if let Some((record, (value, _))) = shadow {
        view.put_shadow(key, record.with_value(&value))?;
    }
    Ok(reply)
}

/// Reads text as C's `strtoll` does in base 10: no digits mean 0, and it saturates.
fn leading_number(text: &[u8]) -> i64 {
    let blanks = text.iter().take_while(|byte| matches!(byte, b' ' | b'\t'..=b'\r')).count();
    let (sign, digits) = match &text[blanks..] {
        [b'-', digits @ ..] => (-1, digits),
        [b'+', digits @ ..] | digits => (1, digits),
    };
    let digits = digits.iter().take_while(|byte| byte.is_ascii_digit()).map(|digit| i64::from(digit - b'0'));
    digits.fold(0, |number: i64, digit| number.saturating_mul(10).saturating_add(sign * digit))
}

#[cfg(test)]
mod tests {
    use super::leading_number;

    #[test]
    fn numbers_are_read_as_strtoll_reads_them() {
        let cases = [("", 0), ("abc", 0), (" \t\x0b+012xyz", 12), ("-5", -5), ("- 5", 0), ("+-5", 0), ("1\x002", 1)];
        let extremes = [
            ("99999999999999999999", i64::MAX),
            ("-9223372036854775808", i64::MIN),
            ("-99999999999999999999", i64::MIN),
        ];
        for (text, number) in cases.into_iter().chain(extremes) {
            assert_eq!(leading_number(text.as_bytes()), number, "{text:?}");
        }
    }
}
