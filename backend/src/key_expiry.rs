//! The expiry that was set on a key. A hash's record may end sooner than that, with its last field.

use crate::collection::Collection;
use crate::hash::{FieldMap, Hash, Packed};
use crate::{Kind, Record};

impl Record<'_> {
    /// With 0 for none.
    pub fn key_expires_ms(&self) -> u64 {
        match self.kind {
            Kind::Hash => Hash::new(self, 0).expires_ms,
            Kind::LargeHash => Collection::decode(self).map_or(self.expires_ms, |hash| hash.expires_ms),
            _ => self.expires_ms,
        }
    }

    /// When the first of a hash's fields expires, with 0 for never. In a large hash that may be past.
    pub fn first_field_expiry_ms(&self, now_ms: u64) -> u64 {
        match self.kind {
            Kind::Hash => {
                Hash::new(self, now_ms).fields().map(|it| it.expires_ms).filter(|&ms| ms != 0).min().unwrap_or(0)
            }
            Kind::LargeHash => Collection::decode(self).map_or(0, |hash| hash.first_field_expiry_ms()),
            _ => 0,
        }
    }

    /// A copy of the value, and the record's expiry, once the key's expiry is `expires_ms`.
    pub fn with_key_expiry(&self, expires_ms: u64, now_ms: u64) -> Packed {
        if self.kind == Kind::Hash {
            let mut fields = FieldMap::new(Hash::new(self, now_ms));
            fields.expires_ms = expires_ms;
            fields.pack().unwrap_or(Packed::GONE)
        } else if let Some(mut hash) = Some(self).filter(|it| it.kind == Kind::LargeHash).and_then(Collection::decode) {
            let mut value = Vec::new();
            hash.expires_ms = expires_ms;
            Packed { expires_ms: hash.encode(&mut value).expires_ms, value }
        } else {
            Packed { value: self.value.into(), expires_ms }
        }
    }
}
