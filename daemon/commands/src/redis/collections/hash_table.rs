//! A hash in any of its forms. A small one is a single record, as in format 1, and becomes a tree when it outgrows that.

use std::any::Any;

use nmdb_backend::collection::{Element, Fields, Members};
use nmdb_backend::hash::{Field, FieldMap, Hash, Packed, SMALL_BYTES_MAX};
use nmdb_backend::{Kind, Record};
use nmdb_transport::RefusalKind;
use nmdb_view::{Effect, Halt, Holding, Opened, View};

use super::open::{admit_ranks, each};
use crate::redis::Connection;
use crate::redis::context::{Outcome, WRONG_KIND, Words};

/// Expired fields that a write to a large hash removes on the side.
const PURGED_PER_WRITE: u64 = 8;

pub enum AnyHash<'a> {
    Small(FieldMap<'a>),
    Large(Opened),
    /// One that [others can change](View::outside_hash) too, and the names of the fields that the command has set or removed.
    Outside(FieldMap<'a>, Vec<Vec<u8>>),
}

struct ExpiredFields(u64);

impl Effect for ExpiredFields {
    fn apply(self: Box<Self>, client: &mut dyn Any) {
        Connection::of_effect(client).hub.statistics.borrow_mut().expired_fields += self.0;
    }
}

/// Counts fields that this run removes because their time has passed.
pub fn count_expired(view: &mut View, fields: u64) {
    if fields > 0 {
        view.effect_mut(|| ExpiredFields(0)).0 += fields;
    }
}

/// Shows one field to `look`, without unpacking a small hash.
#[inline]
pub fn with_field<T>(view: &mut View, key: &[u8], name: &[u8], look: impl FnOnce(Option<Field>) -> T) -> Outcome<T> {
    let now_ms = view.now_ms();
    if let Some(fields) = view.outside_hash(key)? {
        return Ok(look(Hash::new(&Record::new(&fields), now_ms).get(name)));
    }
    match view.open(key)? {
        Holding::Nothing => Ok(look(None)),
        Holding::Other(record) if record.kind == Kind::Hash => Ok(look(Hash::new(&record, now_ms).get(name))),
        Holding::Collection(mut hash) if hash.kind() == Kind::LargeHash => {
            Ok(look(Fields::of(&mut hash, view, now_ms).get(name)?))
        }
        _ => Err(WRONG_KIND),
    }
}

fn fields<'a>(hash: &'a mut Opened, view: &'a mut View) -> Fields<'a> {
    let now_ms = view.now_ms();
    Fields::of(hash, view, now_ms)
}

impl<'a> AnyHash<'a> {
    /// A missing key reads as an empty hash. A small one is copied to `copy`.
    pub fn open(view: &mut View, key: &[u8], copy: &'a mut Vec<u8>) -> Outcome<Self> {
        let now_ms = view.now_ms();
        if let Some(fields) = view.outside_hash(key)? {
            *copy = fields;
            return Ok(Self::Outside(FieldMap::new(Hash::new(&Record::new(copy), now_ms)), Vec::new()));
        }
        match view.open(key)? {
            Holding::Nothing => Ok(Self::Small(FieldMap::new(Hash::default()))),
            Holding::Other(record) if record.kind == Kind::Hash => {
                record.value.clone_into(copy);
                Ok(Self::Small(FieldMap::new(Hash::new(&record.with_value(copy), now_ms))))
            }
            Holding::Collection(hash) if hash.kind() == Kind::LargeHash => Ok(Self::Large(hash)),
            _ => Err(WRONG_KIND),
        }
    }

    pub fn is_empty(&self) -> bool {
        match self {
            Self::Small(map) | Self::Outside(map, _) => map.fields().next().is_none(),
            Self::Large(hash) => !hash.exists(),
        }
    }

    pub fn count(&mut self, view: &mut View) -> Outcome<u64> {
        Ok(match self {
            Self::Small(map) | Self::Outside(map, _) => map.fields().count() as u64,
            Self::Large(hash) => hash.count() - fields(hash, view).expired()?,
        })
    }

    /// Loads in one go what every `step`th of these names will need.
    pub fn preload(&mut self, view: &mut View, names: Words, step: usize) -> Outcome {
        match self {
            Self::Large(hash) if names.len() > step && view.may_have_to_load(hash) => {
                each(names.iter().step_by(step), |name| Ok(Members::of(hash, view).score(name).map(drop)?))
            }
            _ => Ok(()),
        }
    }

    pub fn get<'s>(&'s mut self, view: &'s mut View, name: &'s [u8]) -> Outcome<Option<Field<'s>>> {
        Ok(match self {
            Self::Small(map) | Self::Outside(map, _) => map.get(name),
            Self::Large(hash) => fields(hash, view).get(name)?,
        })
    }

    /// Returns whether the field is new. One that has expired already is removed.
    pub fn set(&mut self, view: &mut View, field: Field<'a>) -> Outcome<bool> {
        Ok(match self {
            _ if !field.is_live(view.now_ms()) => !self.remove(view, field.name)?,
            Self::Small(map) => map.insert(field).is_none(),
            Self::Outside(map, names) => {
                names.push(field.name.into());
                map.insert(field).is_none()
            }
            Self::Large(hash) => fields(hash, view).set(field)?,
        })
    }

    /// Does nothing to a missing field.
    pub fn set_expiry(&mut self, view: &mut View, name: &[u8], expires_ms: u64) -> Outcome {
        match self {
            Self::Outside(..) => Err(Halt::refuse(RefusalKind::Malformed, "the columns of a row cannot expire"))?,
            _ if (1..=view.now_ms()).contains(&expires_ms) => _ = self.remove(view, name)?,
            Self::Small(map) => _ = map.get(name).map(|field| map.insert(Field { expires_ms, ..field })),
            Self::Large(hash) => {
                if let Some(value) = fields(hash, view).get(name)?.map(|field| field.value.to_vec()) {
                    fields(hash, view).set(Field { name, value: &value, expires_ms })?;
                }
            }
        }
        Ok(())
    }

    /// Returns whether the field was there.
    pub fn remove(&mut self, view: &mut View, name: &[u8]) -> Outcome<bool> {
        Ok(match self {
            Self::Small(map) => map.remove(name).is_some(),
            Self::Outside(map, names) => map.remove(name).map(|_| names.push(name.into())).is_some(),
            Self::Large(hash) => fields(hash, view).remove(name)?,
        })
    }

    /// Visits all fields, if they fit one reply.
    pub fn visit(&mut self, view: &mut View, visit: &mut dyn FnMut(Element)) -> Outcome {
        match self {
            Self::Small(map) | Self::Outside(map, _) => {
                map.fields().for_each(|Field { name, value, expires_ms }| {
                    visit(Element { name, value, score: 0.0, expires_ms })
                });
            }
            Self::Large(hash) => {
                let (all, now_ms) = (0..hash.count(), view.now_ms());
                admit_ranks(view, hash, &all, "page through it with HSCAN")?;
                hash.visit(view, all, false, &mut |field| {
                    if field.as_field().is_live(now_ms) {
                        visit(field);
                    }
                })?;
            }
        }
        Ok(())
    }

    pub fn save(self, view: &mut View, key: &[u8]) -> Outcome {
        let mut hash = match self {
            Self::Large(hash) => hash,
            Self::Outside(map, names) => return Ok(view.put_fields(key, map, &names)?),
            Self::Small(map) => {
                count_expired(view, map.expired);
                let Packed { value, expires_ms } = map.pack().unwrap_or(Packed::GONE);
                if value.len() <= SMALL_BYTES_MAX.min(view.budget().value_bytes_max) || !view.may_use_collections() {
                    view.put(key, Record { kind: Kind::Hash, expires_ms, ..Record::new(&value) })?;
                    return Ok(());
                }
                let mut hash = Opened::new(Kind::LargeHash, key);
                hash.expires_ms = map.expires_ms;
                fields(&mut hash, view).fill(map.fields()).map(|()| hash)?
            }
        };
        if (1..=view.now_ms()).contains(&hash.first_field_expiry_ms()) {
            let purged = fields(&mut hash, view).purge(PURGED_PER_WRITE)?;
            count_expired(view, purged);
        }
        Ok(view.save(key, &mut hash)?)
    }
}
