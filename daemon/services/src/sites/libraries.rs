//! Libraries of functions. Each partition has them all, so they travel on every link. The later change of one wins.

use foldhash::HashMap;
use nmdb_backend::bytes::Reader;
use nmdb_backend::stamp::{Moment, Stamp, Time, checksum};
use nmdb_backend::{Catalog, Definition, Record, Sequence};
use nmdb_core::Core;

use super::message::{Item, LIBRARY_NUMBER};
use super::notes;

/// So many deleted libraries are remembered, and beyond that the newest.
const DELETED_MAX: usize = 1024;

/// A library's last change, and the checksum of its source unless that deleted it.
fn decode(value: &[u8]) -> Option<(Moment, Option<u32>)> {
    let mut reader = Reader(value);
    Some((Moment { time: Time(reader.u64()?), site: reader.u32()? }, reader.u32()))
}

fn stamp_note(note: &str, moment: Moment, source: Option<&[u8]>) -> (String, Option<Vec<u8>>) {
    let sum = source.map(|source| checksum(&[source]).to_le_bytes());
    let fields =
        moment.time.0.to_le_bytes().into_iter().chain(moment.site.to_le_bytes()).chain(sum.into_iter().flatten());
    (format!("{}{note}", notes::LIBRARY), Some(fields.collect()))
}

/// Each library's note, with its stamp.
fn stamps(catalog: &Catalog) -> impl Iterator<Item = (&str, Moment, Option<u32>)> {
    let all = catalog.notes(notes::LIBRARY);
    all.filter_map(|(name, value)| decode(value).map(|(moment, sum)| (&name[notes::LIBRARY.len()..], moment, sum)))
}

/// Stamps the libraries that clients have changed.
pub fn stamp_changes(core: &mut Core) {
    let catalog = core.catalog();
    let stamped: HashMap<_, _> = stamps(catalog).map(|(note, _, sum)| (note, sum)).collect();
    let is_shared = |note| {
        let bucket = Definition::of_note(note).and_then(|(_, bucket, _)| core.bucket_named(bucket));
        bucket.is_some_and(|bucket| core.bucket(bucket).is_shared())
    };
    let all = catalog.notes(Definition::Library.prefix()).map(|(note, _)| note).chain(stamped.keys().copied());
    let has_changed =
        |note: &&str| stamped.get(note).copied().flatten() != catalog.note(note).map(|it| checksum(&[it]));
    let changed: Vec<_> = all.filter(|note| is_shared(note)).filter(has_changed).map(String::from).collect();
    let mut deleted: Vec<_> = stamps(catalog).filter(|(note, _, sum)| sum.is_none() && !has_changed(note)).collect();
    deleted.sort_by_key(|(_, moment, _)| std::cmp::Reverse(*moment));
    let mut changes: Vec<_> =
        deleted.iter().skip(DELETED_MAX).map(|(note, ..)| (format!("{}{note}", notes::LIBRARY), None)).collect();
    // The clock is read only for a change, since a wrong one is remembered from then on.
    for note in changed {
        let moment = core.next_moment();
        changes.push(stamp_note(&note, moment, core.catalog().note(&note)));
    }
    notes::write(core, &changes);
}

/// Takes in another site's change.
pub fn take(core: &mut Core, bucket: usize, name: &str, moment: Moment, source: Option<&[u8]>) {
    let note = Definition::Library.note(core.bucket(bucket).name(), name);
    let stamp = stamp_note(&note, moment, source);
    if core.catalog().note(&stamp.0).and_then(decode).is_none_or(|(known, _)| known < moment) {
        core.raise_site_clock(moment.time);
        notes::write(core, &[stamp, (note, source.map(<[u8]>::to_vec))]);
    }
}

/// What one link has carried.
#[derive(Default)]
pub struct SentLibraries {
    /// The libraries' revision as last seen, with how far the log must last before their changes are sent.
    revision: Option<u64>,
    due: Option<Sequence>,
    sent: HashMap<String, Moment>,
}

impl SentLibraries {
    /// Adds the changed libraries to `items`. Returns false while they must wait, and the log behind them too.
    pub fn gather(&mut self, core: &Core, buckets: &[String], items: &mut Vec<u8>) -> bool {
        let revision = Some(core.revision(Definition::Library));
        if std::mem::replace(&mut self.revision, revision) != revision {
            self.due = Some(core.journaled());
        }
        if self.due.take_if(|due| *due <= core.lasting()).is_some() {
            let sent = std::mem::take(&mut self.sent);
            for (note, moment, _) in stamps(core.catalog()) {
                let Some((_, bucket, name)) = Definition::of_note(note) else { continue };
                let Some(bucket) = buckets.iter().position(|other| other == bucket) else { continue };
                self.sent.insert(note.into(), moment);
                if sent.get(note) != Some(&moment) {
                    let (record, mut stamp) = (core.catalog().note(note).map(Record::new), Vec::new());
                    Stamp::of_write(moment, record.map(|_| 0)).encode(&mut stamp);
                    let (bucket, number, key) = (bucket as u8, LIBRARY_NUMBER, name.as_bytes());
                    Item { begins_group: true, bucket, number, key, stamp: &stamp, record }.encode(items);
                }
            }
        }
        self.due.is_none()
    }
}
