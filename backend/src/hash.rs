//! The stored form of a small hash: one record's value, holding the fields in the order they were added.
//!
//! ```text
//! hash  = 0x00 field*  |  0x01 key_expiry:u64 field*
//! field = varint(name length * 2 + expires) name [expiry:u64] varint(value length) value
//! ```
//!
//! A hash whose fields all expire is gone with the last of them, so its record expires then at the
//! latest, and whatever reclaims records needs no knowledge of hashes. Such a hash starts with 0x01
//! and keeps the expiry that was set on the key itself.

use hashbrown::HashMap;

use crate::Record;
use crate::bytes::{Reader, put_blob, put_varint};

/// Every write of a small hash writes all of it, so beyond this it becomes a tree.
pub const SMALL_BYTES_MAX: usize = 4 << 10;
const PLAIN: u8 = 0;
const ALL_FIELDS_EXPIRE: u8 = 1;
/// After this many searches through its fields, a [`FieldMap`] builds an index.
const LINEAR_SEARCHES_MAX: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Field<'a> {
    pub name: &'a [u8],
    pub value: &'a [u8],
    /// Unix time in milliseconds from which the field is gone, or 0 for never.
    pub expires_ms: u64,
}

impl<'a> Field<'a> {
    #[inline]
    pub fn is_live(&self, now_ms: u64) -> bool {
        self.expires_ms == 0 || self.expires_ms > now_ms
    }

    #[inline]
    fn decode(reader: &mut Reader<'a>) -> Option<Self> {
        let head = reader.varint()?;
        let name = reader.take(head as usize / 2)?;
        let expires_ms = if head % 2 == 1 { reader.u64()? } else { 0 };
        Some(Self { name, value: reader.blob()?, expires_ms })
    }

    fn encode(&self, out: &mut Vec<u8>) {
        put_varint(out, self.name.len() as u32 * 2 + u32::from(self.expires_ms != 0));
        out.extend_from_slice(self.name);
        if self.expires_ms != 0 {
            out.extend_from_slice(&self.expires_ms.to_le_bytes());
        }
        put_blob(out, self.value);
    }
}

/// A stored hash as it is at one moment. Reading it allocates nothing. The default is empty.
#[derive(Clone, Copy, Debug, Default)]
pub struct Hash<'a> {
    fields: &'a [u8],
    now_ms: u64,
    /// The expiry that was set on the key, or 0.
    pub expires_ms: u64,
}

impl<'a> Hash<'a> {
    pub fn new(record: &Record<'a>, now_ms: u64) -> Self {
        let mut reader = Reader(record.value);
        let own_expiry = if reader.u8() == Some(ALL_FIELDS_EXPIRE) { reader.u64() } else { None };
        Self { fields: reader.0, now_ms, expires_ms: own_expiry.unwrap_or(record.expires_ms) }
    }

    /// The fields that have not expired.
    pub fn fields(&self) -> impl Iterator<Item = Field<'a>> + use<'a> {
        let now_ms = self.now_ms;
        self.stored_fields().filter(move |field| field.is_live(now_ms))
    }

    fn stored_fields(&self) -> impl Iterator<Item = Field<'a>> + use<'a> {
        let mut reader = Reader(self.fields);
        std::iter::from_fn(move || Field::decode(&mut reader))
    }

    pub fn get(&self, name: &[u8]) -> Option<Field<'a>> {
        self.fields().find(|field| field.name == name)
    }
}

/// A hash unpacked, for changing it or for looking up many fields.
pub struct FieldMap<'a> {
    /// A removed field leaves a gap, so that positions in `index` stay true.
    fields: Vec<Option<Field<'a>>>,
    index: Option<HashMap<&'a [u8], usize, foldhash::fast::RandomState>>,
    searches: usize,
    /// How many of the stored fields had expired, and were left out.
    pub expired: u64,
    /// The expiry that was set on the key, or 0.
    pub expires_ms: u64,
}

/// The value and expiry of the record that holds a hash.
pub struct Packed {
    pub value: Vec<u8>,
    pub expires_ms: u64,
}

impl Packed {
    /// It has expired, so storing it deletes the key.
    pub const GONE: Self = Self { value: Vec::new(), expires_ms: 1 };
}

impl<'a> FieldMap<'a> {
    pub fn new(hash: Hash<'a>) -> Self {
        let mut stored = 0;
        let live = hash.stored_fields().inspect(|_| stored += 1).filter(|field| field.is_live(hash.now_ms));
        let fields: Vec<_> = live.map(Some).collect();
        Self { expired: stored - fields.len() as u64, fields, index: None, searches: 0, expires_ms: hash.expires_ms }
    }

    fn position(&mut self, name: &[u8]) -> Option<usize> {
        self.searches += 1;
        if self.searches <= LINEAR_SEARCHES_MAX {
            return self.fields.iter().position(|field| field.is_some_and(|field| field.name == name));
        }
        let positions = self.fields.iter().enumerate().filter_map(|(at, field)| Some((field.as_ref()?.name, at)));
        let index = self.index.get_or_insert_with(|| positions.collect());
        index.get(name).copied().filter(|&at| self.fields[at].is_some())
    }

    pub fn get(&mut self, name: &[u8]) -> Option<Field<'a>> {
        self.position(name).and_then(|at| self.fields[at])
    }

    /// Returns the field that this one replaces.
    pub fn insert(&mut self, field: Field<'a>) -> Option<Field<'a>> {
        if let Some(at) = self.position(field.name) {
            return self.fields[at].replace(field);
        }
        if let Some(index) = &mut self.index {
            index.insert(field.name, self.fields.len());
        }
        self.fields.push(Some(field));
        None
    }

    pub fn remove(&mut self, name: &[u8]) -> Option<Field<'a>> {
        self.position(name).and_then(|at| self.fields[at].take())
    }

    pub fn fields(&self) -> impl Iterator<Item = Field<'a>> {
        self.fields.iter().flatten().copied()
    }

    /// `None` if no field is left, since an empty hash is no key at all.
    pub fn pack(&self) -> Option<Packed> {
        let fields = || self.fields();
        let or_never = |expires_ms| if expires_ms == 0 { u64::MAX } else { expires_ms };
        let last_ms = fields().map(|field| or_never(field.expires_ms)).max()?;
        let mut value = Vec::with_capacity(fields().map(|field| field.name.len() + field.value.len() + 4).sum());
        let expires_ms = if last_ms == u64::MAX {
            value.push(PLAIN);
            self.expires_ms
        } else {
            value.push(ALL_FIELDS_EXPIRE);
            value.extend_from_slice(&self.expires_ms.to_le_bytes());
            last_ms.min(or_never(self.expires_ms))
        };
        fields().for_each(|field| field.encode(&mut value));
        Some(Packed { value, expires_ms })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(packed: &Packed) -> Record<'_> {
        Record { expires_ms: packed.expires_ms, ..Record::new(&packed.value) }
    }

    #[test]
    fn the_stored_form_stays_as_it_is() {
        let mut table = FieldMap::new(Hash::default());
        table.insert(Field { name: b"a", value: b"one", expires_ms: 0 });
        table.insert(Field { name: b"b", value: b"", expires_ms: 9 });
        assert_eq!(table.pack().unwrap().value, b"\0\x02a\x03one\x03b\x09\0\0\0\0\0\0\0\0");
    }

    #[test]
    fn a_record_expires_with_its_last_field_and_remembers_the_expiry_of_its_key() {
        let mut table = FieldMap::new(Hash { expires_ms: 900, ..Hash::default() });
        table.insert(Field { name: b"a", value: b"1", expires_ms: 100 });
        table.insert(Field { name: b"b", value: b"2", expires_ms: 200 });
        let packed = table.pack().unwrap();
        let hash = Hash::new(&record(&packed), 100);
        assert_eq!((packed.expires_ms, hash.expires_ms), (200, 900));
        assert_eq!(hash.fields().map(|field| field.name).collect::<Vec<_>>(), [b"b"]);
    }

    #[test]
    fn random_edits_match_a_list() {
        let names: Vec<Vec<u8>> = (0..20).map(|length| vec![b'n'; length * 9]).collect();
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut table, mut model) = (FieldMap::new(Hash::default()), Vec::<Field>::new());
            for _ in 0..random.usize(..60) {
                let [name, value] = [(); 2].map(|()| &names[random.usize(..names.len())][..]);
                let field = Field { name, value, expires_ms: random.u64(..3) };
                match (random.bool(), model.iter().position(|field| field.name == name)) {
                    (true, Some(at)) => assert_eq!(table.insert(field), Some(std::mem::replace(&mut model[at], field))),
                    (true, None) => {
                        assert_eq!(table.insert(field), None, "seed {seed}");
                        model.push(field);
                    }
                    (false, at) => assert_eq!(table.remove(name), at.map(|at| model.remove(at)), "seed {seed}"),
                }
            }
            let packed = table.pack();
            let hash = packed.as_ref().map(|packed| Hash::new(&record(packed), 0)).unwrap_or_default();
            assert_eq!(hash.fields().collect::<Vec<_>>(), model, "seed {seed}");
        }
    }
}
