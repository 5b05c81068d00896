//! Retiring the dictionaries of no class: a pass over the store rewrites the records that still use
//! one, through the log, and when it has left none the dictionaries are removed.

use std::time::{Duration, Instant};

use nmdb_backend::cache::Residence;
use nmdb_backend::compression::{Codecs, dictionary_note};
use nmdb_backend::database::{Database, Scan};
use nmdb_backend::{Change, KeyspaceId, Record, StoredKey};
use nmdb_transport::Level;

use crate::clock::Now;
use crate::engine::{Engine, WrittenSince};

const PAGE_ROWS: usize = 128;
const PAGE_BYTES: usize = 32 << 10;
/// Before a pass, so that mirrors have recoded their caches by its end, and before it is tried again.
const PAUSE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Retire {
    begin_at: Option<Instant>,
    /// Where the pass goes on in each keyspace that it has not finished.
    places: Option<Vec<StoredKey>>,
    pub written: WrittenSince,
    /// Tells a page of an earlier pass.
    pass: u64,
}

impl Retire {
    pub fn start_again(&mut self) {
        *self = Self { pass: self.pass + 1, ..Self::default() };
    }
}

/// The encoded records of a page that use one of `codecs`, and where the next page starts.
type Found = (Vec<(StoredKey, Vec<u8>)>, Option<StoredKey>);

fn find(database: &mut Database, from: StoredKey, codecs: &[u32]) -> nmdb_backend::Result<Found> {
    let until = StoredKey::end_of(from.keyspace());
    let scan = Scan { from, until, rows_max: PAGE_ROWS, bytes_max: PAGE_BYTES, with_values: true };
    let page = database.scan(&scan, Now::read().unix_ms)?;
    let users = page.rows.into_iter().filter(|row| codecs.contains(&row.record().codec));
    Ok((users.map(nmdb_backend::database::Row::into_parts).collect(), page.next))
}

impl Engine {
    /// A page that comes back asks for the next.
    pub(super) fn request_retire_page(&mut self) {
        let classes = &self.compression.classes;
        let unused: Vec<_> =
            Codecs::listed(&self.catalog).map(|(codec, _)| codec).filter(|&codec| !classes.uses(codec)).collect();
        let (now, may_log, retire) = (self.now.instant, self.may_log(), &mut self.compression.retire);
        if unused.is_empty()
            || !may_log
            || retire.written.has_begun()
            || now < *retire.begin_at.get_or_insert(now + PAUSE)
        {
            return;
        }
        let keyspaces = self.catalog.keyspaces().filter(|_| self.log.disk.is_some());
        let places = retire
            .places
            .get_or_insert_with(|| keyspaces.map(|(.., keyspace)| StoredKey::start_of(keyspace)).collect());
        let Some(from) = places.pop() else {
            log::info!("retiring {} dictionaries that nothing uses", unused.len());
            let names: Vec<_> = unused.into_iter().map(dictionary_note).collect();
            self.write(&names.iter().map(|name| Change::Note { name, value: None }).collect::<Vec<_>>(), Level::Async);
            return;
        };
        retire.written.begin();
        let pass = retire.pass;
        self.ask(
            move |database| find(database, from, &unused),
            move |engine, found| {
                if engine.compression.retire.pass == pass {
                    match found.ok().and_then(|found| engine.rewrite_page(found)) {
                        Some(()) => engine.request_retire_page(),
                        None => engine.compression.retire.start_again(),
                    }
                }
            },
        );
    }

    /// `None` if a record could not be rewritten, so that the pass must be repeated.
    fn rewrite_page(&mut self, (rows, next): Found) -> Option<()> {
        let written = self.compression.retire.written.end().filter(|_| self.replication.is_primary())?;
        let mut buffer = Vec::new();
        for (key, bytes) in rows {
            if !self.may_log() {
                self.compression.retire.places.as_mut()?.push(key);
                return Some(());
            }
            if !written.contains(&self.hasher.hash(key.keyspace(), key.key())) {
                self.rewrite_record(key.keyspace(), key.key(), Record::decode(&bytes)?, &mut buffer)?;
            }
        }
        self.compression.retire.places.as_mut()?.extend(next);
        Some(())
    }

    fn rewrite_record(
        &mut self,
        keyspace: KeyspaceId,
        key: &[u8],
        record: Record<'_>,
        buffer: &mut Vec<u8>,
    ) -> Option<()> {
        let Some((name, ..)) = self.catalog.keyspaces().find(|(.., id)| *id == keyspace) else { return Some(()) };
        let (hash, bucket) =
            (self.hasher.hash(keyspace, key), self.buckets.iter().position(|bucket| bucket.config.name == name));
        let cache = bucket.map(|bucket| &self.buckets[bucket].cache);
        let residence = cache.and_then(|cache| Some(cache.item(cache.peek(hash, keyspace, key)?).residence));
        // The entry would replace a cache-only value that shadows the record.
        if residence == Some(Residence::CacheOnly) {
            return None;
        }
        let record =
            self.compression.codecs.recode(record, self.compression.classes.codec_for(name, key), buffer).ok()?;
        self.write(&[Change::Stored { keyspace, key, record: Some(record) }], Level::Async);
        // Nobody has asked for it, so it must not push others out of the cache.
        if let (Some(bucket), None) = (bucket, residence) {
            self.buckets[bucket].cache.remove(hash, keyspace, key, true);
        }
        Some(())
    }
}
