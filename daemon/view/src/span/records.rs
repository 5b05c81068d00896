//! A span as the source of its command's records.

use nmdb_backend::Record;
use nmdb_core::{Freshness, Halt};
use nmdb_transport::{Level, RefusalKind};
use serde_bytes::ByteBuf;

use super::{Name, Span, Wish, Write};
use crate::run::{Located, Run};
use crate::source::{Amendment, Confirmation, Source};
use crate::stored::{Amended, new_version};

pub struct Written {
    record: Option<ByteBuf>,
    keeps_version: bool,
    is_stored: Option<bool>,
    is_sum: bool,
}

impl Written {
    pub fn into_write(self, name: Name) -> Write {
        match self.record {
            Some(record) if self.is_sum => Write::Sum { name, record },
            record => Write::Record { name, record, keeps_version: self.keeps_version, is_stored: self.is_stored },
        }
    }
}

pub fn refuse_in_span(what: &str) -> Halt {
    Halt::refuse(RefusalKind::CrossSlot, format!("a transaction across partitions cannot {what}; do that outside it"))
}

impl Span {
    /// `None` if it is still to be fetched. A record is as its partition has found it, however long ago that was.
    fn record(&self, name: &Name) -> Option<Option<Record<'_>>> {
        let written = self.draft.keys.get(name).map(|written| &written.record);
        let bytes = written.or_else(|| self.known.keys.get(name)?.record.as_ref())?;
        Some(bytes.as_ref().and_then(|bytes| Record::decode(bytes)))
    }

    pub(crate) fn is_cache_only(&self, run: &Run<'_>, key: &[u8]) -> bool {
        let name = Name::new(run.database, key);
        match self.draft.keys.get(&name) {
            Some(written) => !written.is_stored.unwrap_or(run.level() > Level::Cache),
            None => self.known.keys.get(&name).is_some_and(|held| held.is_cache_only),
        }
    }

    /// Without `is_stored` it is written at the usual level.
    pub(crate) fn write_record(
        &mut self,
        run: &mut Run<'_>,
        key: &[u8],
        record: Option<Record<'_>>,
        is_stored: Option<bool>,
    ) -> Result<u64, Halt> {
        // This version only tells the command's later reads that there has been a write.
        let version = new_version(run);
        self.keep(run, key, record.map(|record| Record { version, ..record }), (false, is_stored)).map(|()| version)
    }

    /// For a counter that other sites may add to.
    pub(crate) fn write_sum(&mut self, run: &mut Run<'_>, key: &[u8], record: Record<'_>) -> Result<u64, Halt> {
        let name = Name::new(run.database, key);
        let is_sum = self.draft.keys.get(&name).is_none_or(|written| written.is_sum || written.keeps_version);
        self.write_record(run, key, Some(record), None).inspect(|_| self.mark_sum(&name, is_sum))
    }

    fn mark_sum(&mut self, name: &Name, is_sum: bool) {
        self.draft.keys.get_mut(name).into_iter().for_each(|written| written.is_sum = is_sum);
    }

    fn keep(
        &mut self,
        run: &Run<'_>,
        key: &[u8],
        record: Option<Record<'_>>,
        (keeps_version, is_stored): (bool, Option<bool>),
    ) -> Result<(), Halt> {
        let record = record.filter(|record| !record.is_expired(run.now_ms())).map(|record| record.to_vec().into());
        let size = |written: &Written| key.len() + written.record.as_ref().map_or(0, |bytes| bytes.len());
        let written = Written { record, keeps_version, is_stored, is_sum: false };
        let (new, old) = (size(&written), self.draft.keys.insert(Name::new(run.database, key), written));
        self.count_write(old.as_ref().map(size), new)
    }
}

impl Source for Span {
    fn locate(&mut self, run: &mut Run<'_>, key: &[u8], _: bool) -> Result<Located, Halt> {
        let name = Name::new(run.database, key);
        match self.record(&name) {
            Some(record) => Ok(run.supply(record.filter(|record| !record.is_expired(run.now_ms())), false)),
            None => self.lack(Wish::Record(name)),
        }
    }

    fn preload(&mut self, run: &mut Run<'_>, keys: &mut dyn Iterator<Item = &[u8]>) -> Result<(), Halt> {
        let names = keys.map(|key| Name::new(run.database, key));
        let missing: Vec<_> = names.filter(|name| self.record(name).is_none()).collect();
        missing.into_iter().map(|name| self.lack(Wish::Record(name))).last().unwrap_or(Ok(()))
    }

    fn load_ahead(&mut self, _: &mut Run<'_>, _: &[u8], _: bool) {}

    fn write(&mut self, run: &mut Run<'_>, key: &[u8], record: Option<Record<'_>>) -> Result<u64, Halt> {
        self.write_record(run, key, record, None)
    }

    fn amend(&mut self, run: &mut Run<'_>, key: &[u8], amendment: Amendment) -> Result<(), Halt> {
        let name = Name::new(run.database, key);
        let Some(old) = self.record(&name) else { return self.lack(Wish::Record(name)) };
        let Some(old) = old.filter(|old| !old.is_expired(run.now_ms())) else { return Ok(()) };
        let (mut amended, is_same) = Amended::of(old, amendment, run.now_ms());
        if !is_same {
            amended.about.version = new_version(run);
        }
        let (keeps_version, is_stored, is_sum) = match self.draft.keys.get(&name) {
            Some(written) => (written.keeps_version, written.is_stored, written.is_sum),
            None => (true, Some(!self.is_cache_only(run, key)), false),
        };
        self.keep(run, key, Some(amended.about.with_value(&amended.value)), (keeps_version && is_same, is_stored))
            .map(|()| self.mark_sum(&name, is_sum))
    }

    fn flush(&mut self, _: &mut Run<'_>, _: u8) -> Result<(), Halt> {
        Err(refuse_in_span("flush"))
    }

    fn admit_listing(&self) -> Result<(), Halt> {
        Err(refuse_in_span("list keys"))
    }

    fn freshness(&self) -> Option<Freshness> {
        None
    }

    fn end_run(&mut self, _: &mut Run<'_>, _: usize) -> Result<Option<Confirmation>, Halt> {
        Ok(None)
    }
}
