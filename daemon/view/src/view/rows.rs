//! The rows of a table, as hashes of their columns that are not NULL.

use nmdb_backend::hash::{Field, FieldMap, Hash};
use nmdb_backend::{Kind, Record};
use nmdb_core::Halt;

use super::View;

impl View<'_> {
    /// The packed fields of a hash that others than this server can change, which are none if it is missing. `None` for
    /// any other key. Such a hash is written only with [`put_fields`](Self::put_fields).
    #[inline]
    pub fn outside_hash(&mut self, key: &[u8]) -> Result<Option<Vec<u8>>, Halt> {
        self.is_row(key).then(|| self.row_as_hash(key)).transpose()
    }

    #[cold]
    fn row_as_hash(&mut self, key: &[u8]) -> Result<Vec<u8>, Halt> {
        let Some(found) = self.get(key)? else { return Ok(Vec::new()) };
        let columns = nmdb_search::columns(found.record.value);
        let mut map = FieldMap::new(Hash::default());
        columns
            .iter()
            .for_each(|(name, value)| _ = map.insert(Field { name: &name.0, value: &value.0, expires_ms: 0 }));
        Ok(map.pack().map(|packed| packed.value).unwrap_or_default())
    }

    /// Sets or removes only the fields that are named, so that it undoes no change to the others.
    #[cold]
    pub fn put_fields(&mut self, key: &[u8], mut hash: FieldMap<'_>, names: &[Vec<u8>]) -> Result<(), Halt> {
        let (mut set, mut nulls) = (FieldMap::new(Hash::default()), serde_json::Map::new());
        for name in names {
            match hash.get(name) {
                Some(field) => _ = set.insert(field),
                None => _ = nulls.insert(String::from_utf8_lossy(name).into(), serde_json::Value::Null),
            }
        }
        if !nulls.is_empty() {
            self.put(key, Record::new(serde_json::Value::from(nulls).to_string().as_bytes()))?;
        }
        set.pack()
            .map(|set| self.put(key, Record { kind: Kind::Hash, ..Record::new(&set.value) }))
            .transpose()
            .map(drop)
    }
}
