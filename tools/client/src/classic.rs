//! The original's operations, under their own names. They work on original servers too.
//!
//! A `cache_` name leaves the store out, a `_sync` write returns once it is on the disk, and the others
//! once it would survive a killed server.

use crate::{Answer, Client, Command, Error, Level, Outcome, Result};

impl Client {
    pub fn get(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        self.get_at(Level::Async, key.as_ref())
    }

    pub fn cache_get(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        self.get_at(Level::Cache, key.as_ref())
    }

    pub fn get_at(&mut self, level: Level, key: &[u8]) -> Result<Option<Vec<u8>>> {
        if level > Level::Cache
            && let Some(read) = self.read_near(key)
        {
            return Ok(read);
        }
        if self.options().stale_reads {
            // Only FETCH carries that flag.
            return Ok(self.fetch_at(level, key)?.map(|fetched| fetched.value));
        }
        bytes(self.execute(Command::Get { key }, level)?)
    }

    /// The same as [`Client::set_async`].
    pub fn set(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.set_async(key, value)
    }

    pub fn set_async(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.set_at(Level::Async, key.as_ref(), value.as_ref())
    }

    pub fn set_sync(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.set_at(Level::Sync, key.as_ref(), value.as_ref())
    }

    pub fn cache_set(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<()> {
        self.set_at(Level::Cache, key.as_ref(), value.as_ref())
    }

    pub fn set_at(&mut self, level: Level, key: &[u8], value: &[u8]) -> Result<()> {
        match self.execute(Command::Set { key, value }, level)? {
            Answer::Done => Ok(()),
            _ => Err(Error::UnexpectedReply),
        }
    }

    /// The same as [`Client::del_async`].
    pub fn del(&mut self, key: impl AsRef<[u8]>) -> Result<()> {
        self.del_async(key)
    }

    /// The server does not say whether the key existed.
    pub fn del_async(&mut self, key: impl AsRef<[u8]>) -> Result<()> {
        self.del_at(Level::Async, key.as_ref()).map(drop)
    }

    /// False if the key was not stored.
    pub fn del_sync(&mut self, key: impl AsRef<[u8]>) -> Result<bool> {
        self.del_at(Level::Sync, key.as_ref())
    }

    /// False if the key was not cached.
    pub fn cache_del(&mut self, key: impl AsRef<[u8]>) -> Result<bool> {
        self.del_at(Level::Cache, key.as_ref())
    }

    pub fn del_at(&mut self, level: Level, key: &[u8]) -> Result<bool> {
        found(self.execute(Command::Del { key }, level)?)
    }

    /// Replaces the value if it equals `old`.
    pub fn cas(&mut self, key: impl AsRef<[u8]>, old: impl AsRef<[u8]>, new: impl AsRef<[u8]>) -> Result<Outcome> {
        self.cas_at(Level::Async, key.as_ref(), old.as_ref(), new.as_ref())
    }

    pub fn cache_cas(
        &mut self,
        key: impl AsRef<[u8]>,
        old: impl AsRef<[u8]>,
        new: impl AsRef<[u8]>,
    ) -> Result<Outcome> {
        self.cas_at(Level::Cache, key.as_ref(), old.as_ref(), new.as_ref())
    }

    pub fn cas_at(&mut self, level: Level, key: &[u8], old: &[u8], new: &[u8]) -> Result<Outcome> {
        match self.execute(Command::Cas { key, old, new }, level)? {
            Answer::Done => Ok(Outcome::Done(())),
            other => unmet(other),
        }
    }

    /// Adds to a value that is a decimal number followed by a NUL byte, and returns the sum.
    pub fn incr(&mut self, key: impl AsRef<[u8]>, delta: i64) -> Result<Outcome<i64>> {
        self.incr_at(Level::Async, key.as_ref(), delta)
    }

    pub fn cache_incr(&mut self, key: impl AsRef<[u8]>, delta: i64) -> Result<Outcome<i64>> {
        self.incr_at(Level::Cache, key.as_ref(), delta)
    }

    pub fn incr_at(&mut self, level: Level, key: &[u8], delta: i64) -> Result<Outcome<i64>> {
        match self.execute(Command::Incr { key, delta }, level)? {
            Answer::Integer(sum) => Ok(Outcome::Done(sum)),
            other => unmet(other),
        }
    }

    /// The first stored key, in the server's own order.
    pub fn firstkey(&mut self) -> Result<Option<Vec<u8>>> {
        bytes(self.execute(Command::FirstKey, Level::Async)?)
    }

    pub fn nextkey(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Vec<u8>>> {
        bytes(self.execute(Command::NextKey { key: key.as_ref() }, Level::Async)?)
    }

    /// The classic counters of each shard.
    pub fn stats(&mut self) -> Result<Vec<Vec<u64>>> {
        let counters = |answer| match answer {
            Answer::Counters(counters) => Ok(counters),
            _ => Err(Error::UnexpectedReply),
        };
        self.broadcast(Command::Stats)?.into_iter().map(counters).collect()
    }
}

pub fn bytes(answer: Answer) -> Result<Option<Vec<u8>>> {
    match answer {
        Answer::Bytes(bytes) => Ok(Some(bytes)),
        Answer::NotFound => Ok(None),
        _ => Err(Error::UnexpectedReply),
    }
}

pub fn found(answer: Answer) -> Result<bool> {
    match answer {
        Answer::Done => Ok(true),
        Answer::NotFound => Ok(false),
        _ => Err(Error::UnexpectedReply),
    }
}

/// The outcome of a conditional write that did not go ahead.
pub fn unmet<T>(answer: Answer) -> Result<Outcome<T>> {
    match answer {
        Answer::Conflict => Ok(Outcome::NoMatch),
        Answer::NotFound => Ok(Outcome::NotFound),
        _ => Err(Error::UnexpectedReply),
    }
}
