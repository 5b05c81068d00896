//! A span as the store of its command's pages. It reads them from their partitions, and has them written back whole.

use std::ops::Range;

use nmdb_backend::page::{self, Home, PageKey, PageStore, Stop};
use nmdb_core::Halt;
use serde_bytes::ByteBuf;

use super::{Span, Wish};

fn stop(halt: Halt) -> Stop {
    Stop::Halted(Box::new(halt))
}

impl Span {
    /// `None` if it is still to be fetched.
    fn page(&self, page: &PageKey) -> Option<Option<&[u8]>> {
        let written = self.draft.pages.get(page).map(|(bytes, _)| bytes.as_deref());
        written.or_else(|| self.known.pages.get(page).map(|bytes| bytes.as_ref().map(|bytes| &bytes[..])))
    }

    fn require(&mut self, home: &Home, number: u64) -> page::Result {
        if self.page(&home.page(number)).is_some() {
            return Ok(());
        }
        let name = self.known.homes.get(&home.owner()).ok_or(Stop::Damaged)?.clone();
        self.lack(Wish::Page(name, home.page(number).encode())).map_err(stop)
    }

    pub(crate) fn write_owner(&mut self, home: &Home, key: Option<&[u8]>) {
        self.draft.owners.extend(home.is_stored.then(|| (home.owner(), key.map(ByteBuf::from))));
    }
}

impl PageStore for Span {
    /// The caller has said whether it is stored.
    fn make_home(&mut self, home: &mut Home) -> page::Result {
        let used = self.draft.ids_used.entry(home.slot).or_default();
        let Some(&id) = self.known.ids.get(&home.slot).and_then(|ids| ids.get(*used)) else {
            return self.lack(Wish::Ids { slot: home.slot.0 }).map_err(stop);
        };
        (home.id, *used) = (id, *used + 1);
        self.write_owner(home, Some(&[]));
        Ok(())
    }

    fn read(&mut self, home: &Home, number: u64) -> page::Result<&[u8]> {
        self.require(home, number)?;
        self.page(&home.page(number)).flatten().ok_or(Stop::Damaged)
    }

    fn preload(&mut self, home: &Home, numbers: &mut dyn Iterator<Item = u64>) -> page::Result {
        numbers.filter_map(|number| self.require(home, number).err()).last().map_or(Ok(()), Err)
    }

    fn splice(&mut self, home: &Home, number: u64, at: Range<usize>, with: &[&[u8]]) -> page::Result {
        let mut bytes = self.read(home, number)?.to_vec();
        bytes.get(at.clone()).ok_or(Stop::Damaged)?;
        page::splice(&mut bytes, at, with);
        self.write(home, number, Some(&bytes))
    }

    fn write(&mut self, home: &Home, number: u64, bytes: Option<&[u8]>) -> page::Result {
        let old = self.draft.pages.insert(home.page(number), (bytes.map(Vec::from), home.is_stored));
        let old = old.map(|(bytes, _)| bytes.map_or(0, |bytes| bytes.len()));
        self.count_write(old, bytes.map_or(0, <[u8]>::len)).map_err(stop)
    }
}
