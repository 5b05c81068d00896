//! What becomes of a key that two sites have different states of. The order in which states meet does not matter, nor
//! how often they do.

use std::borrow::Cow;

use super::Stamp;
use crate::{Kind, Record};

/// The width of a counter of the classic protocol, without its NUL.
const CLASSIC_COLUMNS: usize = 23;

/// A key at one site. It has no record if it is deleted, has expired or was flushed.
#[derive(Clone, Copy, Debug)]
pub struct State<'a> {
    pub stamp: &'a Stamp,
    pub record: Option<Record<'a>>,
}

#[derive(Debug)]
pub struct Merged<'a> {
    pub stamp: Stamp,
    content: Option<(Record<'static>, Cow<'a, [u8]>)>,
}

impl Merged<'_> {
    pub fn record(&self) -> Option<Record<'_>> {
        self.content.as_ref().map(|(about, value)| about.with_value(value))
    }
}

/// The value of a string that can be a counter.
pub fn number(record: &Record<'_>) -> Option<i128> {
    let digits = record.value.strip_suffix(&[0]).unwrap_or(record.value);
    let is_short_string = record.kind == Kind::String && digits.len() <= 64;
    str::from_utf8(Some(digits.trim_ascii()).filter(|_| is_short_string)?).ok()?.parse().ok()
}

fn total(stamp: &Stamp) -> i128 {
    stamp.tallies.iter().fold(0, |sum, tally| sum.wrapping_add(tally.total))
}

impl Stamp {
    /// The later write, with the newest tally of each site that began after it.
    #[must_use]
    pub fn joined(&self, other: &Self) -> Self {
        let later = if (other.written, other.is_deleted) > (self.written, self.is_deleted) { other } else { self };
        let all = self.tallies.iter().chain(&other.tallies);
        let mut tallies: Vec<_> = all.filter(|tally| tally.begun > later.written.time).copied().collect();
        tallies.sort_by_key(|tally| (tally.site, std::cmp::Reverse((tally.begun, tally.updated))));
        tallies.dedup_by_key(|tally| tally.site);
        Self { tallies, ..*later }
    }
}

/// If tallies count on a value that has expired or was flushed at both sites, that value is deleted. A site whose
/// deletions reach nobody does not `decide` that, and has no record until it is told.
pub fn merge<'a>(local: State<'a>, remote: State<'a>, decides: bool) -> Merged<'a> {
    let mut stamp = local.stamp.joined(remote.stamp);
    let has_the_write = |it: &State<'_>| (it.stamp.written, it.stamp.is_deleted) == (stamp.written, stamp.is_deleted);
    let base = [remote, local].into_iter().filter(has_the_write).find_map(|it| Some((it.record?, total(it.stamp))));
    let (record, counted) = match base {
        _ if stamp.is_tombstone() => return Merged { stamp, content: None },
        _ if stamp == *remote.stamp && (remote.record.is_some() || !stamp.is_deleted) => {
            return verbatim(stamp, remote.record);
        }
        _ if stamp.is_deleted => (Record::new(b"0"), 0),
        Some(base) => base,
        None if !decides => return verbatim(stamp, None),
        None => {
            stamp = stamp.joined(&if has_the_write(&remote) { remote } else { local }.stamp.buried());
            (Record::new(b"0"), 0)
        }
    };
    let Some(value) = number(&record).filter(|_| !stamp.tallies.is_empty()) else {
        let record = Some(record).filter(|_| !stamp.is_deleted);
        return verbatim(stamp, record);
    };
    let sum = value.wrapping_sub(counted).wrapping_add(total(&stamp));
    let text = if record.value.ends_with(&[0]) { format!("{sum:>CLASSIC_COLUMNS$}\0") } else { sum.to_string() };
    let about = Record { expires_ms: stamp.current_expires_ms(), ..record.with_value(&[]) };
    Merged { stamp, content: Some((about, text.into_bytes().into())) }
}

fn verbatim(stamp: Stamp, record: Option<Record<'_>>) -> Merged<'_> {
    Merged { stamp, content: record.map(|record| (record.with_value(&[]), record.value.into())) }
}
