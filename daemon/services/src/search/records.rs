//! Reading the stored records that indexes are about. No role is asked, and a cache-only value is looked behind.

use nmdb_backend::collection::{Collection, Element, Fields};
use nmdb_backend::hash::{Field, Hash};
use nmdb_backend::page::{PAGES_NUMBER, Stop};
use nmdb_backend::{KeyspaceId, Kind, Slot};
use nmdb_core::{Core, Halt, Location, Ticket};
use nmdb_search::{Content, Indexed, On, Schema, Source};
use nmdb_transport::RefusalKind;
use nmdb_view::halt;

use super::loading::Pages;

/// A slice of work ends with the record that takes it past this.
const SLICE_BYTES: usize = 256 << 10;

pub struct Records<'a> {
    core: &'a mut Core,
    ticket: &'a mut Option<Ticket>,
    bucket: usize,
    keyspace: KeyspaceId,
    bytes_read: usize,
}

/// A field's name, value and expiry.
type OwnedField = (Vec<u8>, Vec<u8>, u64);

impl<'a> Records<'a> {
    /// Loads these keys together.
    pub fn load<'k>(
        (core, ticket): (&'a mut Core, &'a mut Option<Ticket>),
        (bucket, keyspace): (usize, KeyspaceId),
        keys: impl Iterator<Item = &'k [u8]>,
    ) -> Result<Self, Halt> {
        let (is_cold, mut has_all) = (core.bucket(bucket).may_store_more(keyspace), true);
        for key in keys.take_while(|_| is_cold) {
            let key = core.key(keyspace, key);
            has_all &= core.bucket(bucket).cached(key).is_some() || core.preload(ticket, key)?;
        }
        if has_all { Ok(Self { core, ticket, bucket, keyspace, bytes_read: 0 }) } else { Err(Halt::Park) }
    }

    pub fn has_read_enough(&self) -> bool {
        self.bytes_read >= SLICE_BYTES
    }

    pub fn indexed(&mut self, schema: &Schema, key: &[u8]) -> Result<Indexed, Halt> {
        let of = |source: Source<'_>, expires_ms| Indexed::of(schema, source, expires_ms);
        self.read(schema, &Content::Nothing, key, of).map(Option::unwrap_or_default)
    }

    /// Shows the key's value and expiry to `look`, if it is of the schema's kind. Of a large hash that is only what the
    /// schema and the content need.
    pub fn read<T>(
        &mut self,
        schema: &Schema,
        content: &Content,
        key: &[u8],
        look: impl FnOnce(Source<'_>, u64) -> T,
    ) -> Result<Option<T>, Halt> {
        let (now_ms, location) = (self.core.now().unix_ms, self.locate(key)?);
        let Some(record) = self.core.record_at(self.bucket, location, key)? else { return Ok(None) };
        let expires_ms = record.expires_ms;
        self.bytes_read += record.value.len();
        Ok(match (schema.on, record.kind) {
            (On::Json, Kind::String) => Some(look(Source::Json(record.value), expires_ms)),
            (On::Hash, Kind::Hash) => {
                Some(look(Source::Hash(&Hash::new(&record, now_ms).fields().collect::<Vec<_>>()), expires_ms))
            }
            (On::Hash, Kind::LargeHash) => {
                let head = Collection::decode(&record).ok_or_else(|| halt(Stop::Damaged))?;
                // While its slot arrives, its pages may be older than its head.
                if !self.core.admission().is_served(Slot::of(key)) {
                    return Err(nmdb_core::unavailable().into());
                }
                let fields = self.large_hash(head, schema, content)?;
                self.bytes_read += fields.iter().map(|(name, value, _)| name.len() + value.len()).sum::<usize>();
                let fields = fields.iter().map(|(name, value, at_ms)| Field { name, value, expires_ms: *at_ms });
                Some(look(Source::Hash(&fields.collect::<Vec<_>>()), expires_ms))
            }
            _ => None,
        })
    }

    fn locate(&mut self, key: &[u8]) -> Result<Location, Halt> {
        let (key, bucket) = (self.core.key(self.keyspace, key), self.bucket);
        let cached = self.core.find_cached(bucket, key, true).map(Location::Cache);
        if let Some(copy) = cached.filter(|&location| !self.core.is_cache_only(bucket, location)) {
            return Ok(copy);
        }
        let location = self.core.find_stored(self.ticket, bucket, key)?;
        if cached.is_none() && matches!(location, Location::Loaded(..)) {
            self.core.cache_loaded(bucket, key);
        }
        Ok(location)
    }

    fn large_hash(
        &mut self,
        mut head: Collection,
        schema: &Schema,
        content: &Content,
    ) -> Result<Vec<OwnedField>, Halt> {
        let (now_ms, bytes_max, mut found) =
            (self.core.now().unix_ms, self.core.budget().elements_bytes_max, Vec::new());
        // A hash that lies whole in its head reads no page.
        let keyspace = self.core.bucket(self.bucket).keyspace(PAGES_NUMBER).unwrap_or(self.keyspace);
        let pages = &mut Pages { core: self.core, ticket: self.ticket, bucket: self.bucket, keyspace };
        let mut keep = |it: Field<'_>| found.push((it.name.to_vec(), it.value.to_vec(), it.expires_ms));
        let returned = match content {
            Content::All if head.bytes() > bytes_max as u64 => {
                return Err(Halt::refuse(RefusalKind::TooLarge, "a hash is too large to be shown whole; use RETURN"));
            }
            Content::All => {
                let mut visit = |it: Element<'_>| _ = it.as_field().is_live(now_ms).then(|| keep(it.as_field()));
                return head.visit(pages, 0..head.count(), false, &mut visit).map(|()| found).map_err(halt);
            }
            Content::Only(returned) => &returned[..],
            Content::Nothing => &[],
        };
        let indexed = schema.fields.iter().map(|field| field.identifier.as_bytes());
        for name in indexed.chain(returned.iter().map(|it| &it.identifier[..])) {
            Fields::of(&mut head, pages, now_ms).get(name).map_err(halt)?.map(&mut keep);
        }
        Ok(found)
    }
}
