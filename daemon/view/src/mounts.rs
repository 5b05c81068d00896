//! A bucket that also serves other buckets' sources, each under a prefix of its keys. All its other keys are stored.
//!
//! A command may read any of them. Its writes must all go to one, since no commit could cover two.

use std::cell::RefCell;
use std::rc::Rc;

use nmdb_backend::Record;
use nmdb_core::{Freshness, Halt};
use nmdb_transport::RefusalKind;

use crate::run::{Located, Run};
use crate::source::{Amendment, Confirmation, Source};
use crate::stored::Stored;

pub struct Mount {
    pub prefix: Vec<u8>,
    pub bucket: usize,
    pub source: Rc<RefCell<dyn Source>>,
    /// The run's `has_used_source`, as this source has left it.
    pub is_used: bool,
}

impl Mount {
    /// Lends the run to the source, as one of that source's own bucket.
    fn enter<T>(&mut self, run: &mut Run<'_>, work: impl FnOnce(&mut dyn Source, &mut Run<'_>) -> T) -> T {
        let host = std::mem::replace(&mut run.bucket, self.bucket);
        run.has_used_source = self.is_used;
        let outcome = work(&mut *self.source.borrow_mut(), run);
        (run.bucket, self.is_used, run.has_used_source) = (host, run.has_used_source, true);
        outcome
    }
}

/// No prefix starts another.
#[derive(Default)]
pub struct Mounts(pub Vec<Mount>);

impl Mounts {
    /// The sources are under `SELECT` number 0.
    fn place_of(&self, database: u8, key: &[u8]) -> Option<usize> {
        self.0.iter().position(|mount| database == 0 && key.starts_with(&mount.prefix))
    }

    fn enter<T>(
        &mut self,
        run: &mut Run<'_>,
        place: Option<usize>,
        work: impl FnOnce(&mut dyn Source, &mut Run<'_>) -> T,
    ) -> T {
        let Some(place) = place else { return work(&mut Stored, run) };
        if !run.has_used_source {
            self.0.iter_mut().for_each(|mount| mount.is_used = false);
        }
        self.0[place].enter(run, work)
    }
}

impl Source for Mounts {
    fn locate(&mut self, run: &mut Run<'_>, key: &[u8], is_use: bool) -> Result<Located, Halt> {
        let place = self.place_of(run.database, key);
        self.enter(run, place, |source, run| match source.locate(run, key, is_use)? {
            // The view would look for it in the cache of its own bucket.
            Located::At(location) if place.is_some() => {
                let record = run.core.record_at(run.bucket, location, key)?;
                let copy = record.map(|record| (record.with_value(&[]), record.value.to_vec()));
                Ok(run.supply(copy.as_ref().map(|(about, value)| about.with_value(value)), false))
            }
            located => Ok(located),
        })
    }

    fn preload(&mut self, run: &mut Run<'_>, keys: &mut dyn Iterator<Item = &[u8]>) -> Result<(), Halt> {
        let keys: Vec<_> = keys.map(|key| (self.place_of(run.database, key), key)).collect();
        let mut outcome = Ok(());
        for place in (0..self.0.len()).map(Some).chain([None]) {
            let mut own = keys.iter().filter(|(other, _)| *other == place).map(|(_, key)| *key);
            outcome = outcome.and(self.enter(run, place, |source, run| source.preload(run, &mut own)));
        }
        outcome
    }

    fn load_ahead(&mut self, run: &mut Run<'_>, key: &[u8], is_of_parked: bool) {
        self.enter(run, self.place_of(run.database, key), |source, run| source.load_ahead(run, key, is_of_parked));
    }

    fn write(&mut self, run: &mut Run<'_>, key: &[u8], record: Option<Record<'_>>) -> Result<u64, Halt> {
        self.enter(run, self.place_of(run.database, key), |source, run| source.write(run, key, record))
    }

    fn amend(&mut self, run: &mut Run<'_>, key: &[u8], amendment: Amendment) -> Result<(), Halt> {
        self.enter(run, self.place_of(run.database, key), |source, run| source.amend(run, key, amendment))
    }

    fn flush(&mut self, run: &mut Run<'_>, number: u8) -> Result<(), Halt> {
        let mut places = (0..self.0.len()).filter(|_| number == 0).map(Some).chain([None]);
        places.try_for_each(|place| self.enter(run, place, |source, run| source.flush(run, number)))
    }

    /// A listing is of the stored keys.
    fn admit_listing(&self) -> Result<(), Halt> {
        Ok(())
    }

    fn freshness(&self) -> Option<Freshness> {
        None
    }

    fn has_row(&self, database: u8, key: &[u8]) -> bool {
        self.place_of(database, key).is_some()
    }

    fn has_writes(&self) -> bool {
        self.0.iter().any(|mount| mount.is_used && mount.source.borrow().has_writes())
    }

    /// Only the source that ends first can halt the run, as the others have nothing to write or to lock.
    fn end_run(&mut self, run: &mut Run<'_>, reply_bytes: usize) -> Result<Option<Confirmation>, Halt> {
        let (written, read): (Vec<_>, Vec<_>) =
            self.0.iter_mut().filter(|mount| mount.is_used).partition(|mount| mount.source.borrow().has_writes());
        let has_stored = run.core.staged_bytes() > 0;
        if written.len() + usize::from(has_stored) > 1 {
            let message = "one command or transaction writes the rows of one table, or plain keys; split it";
            return Err(Halt::refuse(RefusalKind::Malformed, message));
        }
        let (means_to_write, mut confirmation) = (run.means_to_write, None);
        for (index, mount) in written.into_iter().chain(read).enumerate() {
            run.means_to_write = means_to_write && index == 0 && !has_stored;
            let ended = mount.enter(run, |source, run| source.end_run(run, reply_bytes));
            run.means_to_write = means_to_write;
            confirmation = confirmation.or(ended?);
        }
        Ok(confirmation)
    }
}
