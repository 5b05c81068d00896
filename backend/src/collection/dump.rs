//! A collection as one run of bytes, for `DUMP` and `RESTORE`: the head of an empty one, and then each tree's number of
//! entries, and the entries. Nothing in it is trusted.

use super::Collection;
use crate::bytes::{Reader, put_blob, put_varint64};
use crate::page::{PageStore, Result, Stop};
use crate::{Kind, Record};

impl Collection {
    pub fn dump(&mut self, store: &mut dyn PageStore, out: &mut Vec<u8>) -> Result {
        out.push(self.kind as u8);
        let empty = Self { is_hashed: self.is_hashed, stream: self.stream, ..Self::new(self.kind) };
        put_blob(out, empty.encode(&mut Vec::new()).value);
        (0..2).try_for_each(|index| {
            let mut tree = self.tree(index, store);
            put_varint64(out, tree.count());
            tree.walk(0..tree.count(), false, &mut |entry| {
                [entry.key, entry.value].into_iter().for_each(|it| put_blob(out, it))
            })
        })
    }

    /// Fills an empty collection, which takes the kind of the dumped one.
    pub fn undump(&mut self, store: &mut dyn PageStore, dumped: &[u8]) -> Result {
        let mut reader = Reader(dumped);
        let kind = *reader.u8().and_then(|kind| Kind::ALL.get(usize::from(kind))).ok_or(Stop::Damaged)?;
        let head = reader
            .blob()
            .and_then(|value| Self::decode(&Record { kind, ..Record::new(value) }))
            .ok_or(Stop::Damaged)?;
        (self.kind, self.is_hashed, self.stream) = (kind, head.is_hashed, head.stream);
        for index in 0..2 {
            let mut tree = self.tree(index, store);
            for _ in 0..reader.varint64().ok_or(Stop::Damaged)? {
                let (key, value) = reader.blob().zip(reader.blob()).ok_or(Stop::Damaged)?;
                tree.append(key, value)?;
            }
        }
        let may_be_flat =
            !matches!(kind, Kind::LargeHash) && (matches!(kind, Kind::List | Kind::Stream) || !self.has_pages());
        if reader.0.is_empty() && (self.is_hashed || may_be_flat) {
            self.check(store).map(drop)
        } else {
            Err(Stop::Damaged)
        }
    }
}
