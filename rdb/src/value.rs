//! Reading one value of any type, in steps. Between two steps all that is kept is a few numbers.

use std::io::Read;

use nmdb_backend::Kind;
use nmdb_backend::collection::Element;

use crate::error::{Error, Result, ensure};
use crate::format::{REDIS_7_4, VALKEY_9, types};
use crate::input::Input;
use crate::packed::{Cell, Cells, Packing};
use crate::stream::{StreamItem, StreamReader};

#[derive(Clone, Copy)]
pub enum Item<'a> {
    /// A string is one element, and is its name.
    Element(Element<'a>),
    Stream(StreamItem<'a>),
}

type Visit<'a> = &'a mut dyn FnMut(Item<'_>) -> Result;

/// What a step reads.
#[derive(Clone)]
enum Unit {
    Element,
    TextScore,
    /// A field, and then its expiry.
    TimeAfter,
    /// An expiry that counts from this, and then its field.
    TimeBefore(u64),
    Packed(Packing),
    /// A listpack that has an expiry behind each field.
    TimedListpack,
    /// A listpack, or one large element.
    ListNode,
    Stream(StreamReader),
}

#[derive(Clone)]
pub struct Value {
    kind: Kind,
    unit: Unit,
    left: u64,
}

fn parse_score(text: &[u8]) -> Result<f64> {
    str::from_utf8(text).ok().and_then(|text| text.parse().ok()).ok_or(Error::Damaged("a score is no number"))
}

impl Value {
    /// Reads the start of a value of this type, in a file or payload of this version.
    pub(crate) fn open(form: u8, version: u16, input: &mut Input<impl Read>) -> Result<Self> {
        use Packing::{Intset, Listpack, Ziplist, Zipmap};
        let is_redis = (REDIS_7_4..VALKEY_9).contains(&version);
        let unknown = || Error::Unsupported(format!("type {form} of format {version}, unless that is damage"));
        let (kind, unit, is_counted) = match form {
            types::STRING => (Kind::String, Unit::Element, false),
            types::LIST => (Kind::List, Unit::Element, true),
            types::LIST_ZIPLIST => (Kind::List, Unit::Packed(Ziplist), false),
            types::QUICKLIST => (Kind::List, Unit::Packed(Ziplist), true),
            types::QUICKLIST_2 => (Kind::List, Unit::ListNode, true),
            types::SET => (Kind::Set, Unit::Element, true),
            types::SET_INTSET => (Kind::Set, Unit::Packed(Intset), false),
            types::SET_LISTPACK => (Kind::Set, Unit::Packed(Listpack), false),
            types::SORTED_TEXT => (Kind::SortedSet, Unit::TextScore, true),
            types::SORTED => (Kind::SortedSet, Unit::Element, true),
            types::SORTED_ZIPLIST => (Kind::SortedSet, Unit::Packed(Ziplist), false),
            types::SORTED_LISTPACK => (Kind::SortedSet, Unit::Packed(Listpack), false),
            types::HASH => (Kind::Hash, Unit::Element, true),
            types::HASH_ZIPMAP => (Kind::Hash, Unit::Packed(Zipmap), false),
            types::HASH_ZIPLIST => (Kind::Hash, Unit::Packed(Ziplist), false),
            types::HASH_LISTPACK => (Kind::Hash, Unit::Packed(Listpack), false),
            types::VALKEY_TIMED_HASH if version >= VALKEY_9 => (Kind::Hash, Unit::TimeAfter, true),
            types::EARLY_MODULE | types::MODULE => {
                return Err(Error::Unsupported(format!("module type {:?}", input.module_name()?)));
            }
            types::VALKEY_TIMED_HASH.. if !is_redis => return Err(unknown()),
            types::EARLY_TIMED_HASH => (Kind::Hash, Unit::TimeBefore(1), true),
            types::TIMED_HASH => (Kind::Hash, Unit::TimeBefore(input.time()?.cast_unsigned()), true),
            types::EARLY_TIMED_LISTPACK => (Kind::Hash, Unit::TimedListpack, false),
            types::TIMED_LISTPACK => input.time().map(|_| (Kind::Hash, Unit::TimedListpack, false))?,
            types::STREAM_1 | types::STREAM_2 | types::STREAM_3 | types::STREAM_4 | types::STREAM_5 => {
                (Kind::Stream, Unit::Stream(StreamReader::new(form, input.number()?)), false)
            }
            types::ARRAY => return Err(Error::Unsupported("type \"array\"".into())),
            _ => return Err(unknown()),
        };
        Ok(Self { kind, unit, left: if is_counted { input.number()? } else { 1 } })
    }

    /// A hash of any size is `Kind::Hash`.
    pub fn kind(&self) -> Kind {
        self.kind
    }

    /// Whether it is a hash in a form that gives its fields expiries.
    pub fn has_expiring_fields(&self) -> bool {
        matches!(self.unit, Unit::TimeAfter | Unit::TimeBefore(_) | Unit::TimedListpack)
    }

    pub fn is_done(&self) -> bool {
        self.left == 0
    }

    /// Reads the rest of it, for nothing but its end.
    pub fn skip(&mut self, input: &mut Input<impl Read>) -> Result {
        while !self.is_done() {
            self.step(input, &mut |_| Ok(()))?;
        }
        Ok(())
    }

    /// Reads one element, or one string of them. If only `visit` fails, the next step can still be taken.
    pub(crate) fn step(&mut self, input: &mut Input<impl Read>, visit: Visit<'_>) -> Result {
        let mut visited = Ok(());
        self.read(input, &mut |item| {
            if visited.is_ok() {
                visited = visit(item);
            }
            Ok(())
        })?;
        visited
    }

    fn read(&mut self, input: &mut Input<impl Read>, visit: Visit<'_>) -> Result {
        match self.unit {
            Unit::Stream(ref mut stream) => {
                self.left = (!stream.step(input, &mut |item| visit(Item::Stream(item)))?).into();
                return Ok(());
            }
            Unit::Packed(packing) => self.read_packed(packing, input, visit),
            Unit::TimedListpack => self.read_packed(Packing::Listpack, input, visit),
            Unit::ListNode => match input.number()? {
                1 => self.read_element(input, visit),
                2 => self.read_packed(Packing::Listpack, input, visit),
                _ => Err(Error::Damaged("a node of a list is of an unknown kind")),
            },
            _ => self.read_element(input, visit),
        }?;
        self.left -= 1;
        Ok(())
    }

    fn read_element(&self, input: &mut Input<impl Read>, visit: Visit<'_>) -> Result {
        let mut expires_ms = match self.unit {
            Unit::TimeBefore(base) => input.number()?.checked_sub(1).map_or(0, |after| base.saturating_add(after)),
            _ => 0,
        };
        let name = input.string()?;
        let value = if self.kind == Kind::Hash { input.string()? } else { Vec::new() };
        let score = match self.unit {
            Unit::TextScore => match input.byte()? {
                253 => f64::NAN,
                254 => f64::INFINITY,
                255 => f64::NEG_INFINITY,
                length => parse_score(&input.bytes(length.into())?)?,
            },
            _ if self.kind == Kind::SortedSet => f64::from_le_bytes(input.array()?),
            _ => 0.0,
        };
        if matches!(self.unit, Unit::TimeAfter) {
            let time = input.time()?;
            ensure(time >= -1, "a field's expiry is negative")?;
            expires_ms = u64::try_from(time).map_or(0, |time| time.max(1));
        }
        visit(Item::Element(Element { name: &name, value: &value, score, expires_ms }))
    }

    fn read_packed(&self, packing: Packing, input: &mut Input<impl Read>, visit: Visit<'_>) -> Result {
        let (bytes, [mut name, mut value]) = (input.string()?, [itoa::Buffer::new(); 2]);
        let mut cells = Cells::new(packing, &bytes)?;
        while !cells.is_empty() {
            let mut element = Element::new(cells.cell()?.bytes(&mut name), 0.0);
            if self.kind == Kind::Hash {
                element.value = cells.cell()?.bytes(&mut value);
            } else if self.kind == Kind::SortedSet {
                element.score = match cells.cell()? {
                    Cell::Integer(score) => score as f64,
                    Cell::Bytes(text) => parse_score(text)?,
                };
            }
            if matches!(self.unit, Unit::TimedListpack) {
                element.expires_ms = cells.count()?.cast_unsigned();
            }
            visit(Item::Element(element))?;
        }
        Ok(())
    }
}
