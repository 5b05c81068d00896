//! Applies the source's writes to the server, and notices the keys that may not have come out as on the source.

use std::time::Instant;

use anyhow::{Result, bail};

use super::keys::{Words, keys};
use super::repairs::{Repair, Repairs};
use crate::output::printable;
use crate::transfer::redis_client::{Redis, Reply};

pub struct Target {
    server: Redis,
    database: Vec<u8>,
}

/// The source passes on only writes that had an effect, so such a reply means that a field has expired too soon.
fn misses_field(name: &[u8], reply: &Reply) -> bool {
    match (name, reply) {
        (b"HPEXPIREAT" | b"HPERSIST", Reply::List(fields)) => fields.iter().any(|it| matches!(it, Reply::Integer(-2))),
        (name, reply) => name == b"HSETEX" && matches!(reply, Reply::Integer(0)),
    }
}

impl Target {
    pub fn new(server: Redis) -> Self {
        Self { server, database: b"0".into() }
    }

    fn queue(&mut self, words: &Words) {
        self.server.queue(&words.iter().map(Vec::as_slice).collect::<Vec<_>>());
    }

    fn failure<T>(words: &[impl AsRef<[u8]>], error: &str) -> Result<T> {
        let shown = words.iter().take(2).map(|word| format!("{:.200}", printable(word.as_ref())));
        bail!("cannot apply {}: {error:.300}", shown.collect::<Vec<_>>().join(" "))
    }

    pub fn call(&mut self, words: &[&[u8]]) -> Result<Reply> {
        match self.server.call(words)? {
            Reply::Error(error) => Self::failure(words, &error),
            reply => Ok(reply),
        }
    }

    pub fn select(&mut self, database: &[u8]) -> Result<()> {
        self.call(&[b"SELECT", database]).map(|_| self.database = database.into())
    }

    /// The writes follow this offset, and their names are in upper case. It returns when the server has acknowledged all.
    pub fn apply(&mut self, writes: &[Words], offset: u64, repairs: &mut Repairs) -> Result<()> {
        let (started, mut sent) = (Instant::now(), Vec::new());
        for words in writes {
            let keys = keys(words);
            let probed: Vec<_> = keys.read.iter().filter(|key| repairs.may_have_expired(key)).collect();
            probed.iter().for_each(|key| self.server.queue(&[b"PTTL", key]));
            self.queue(words);
            // A key that is renamed or copied takes its expiry along.
            if keys.sets_expiry || !probed.is_empty() && matches!(&words[0][..], b"RENAME" | b"RENAMENX" | b"COPY") {
                keys.written.iter().for_each(|key| repairs.note_expiry(key));
            }
            sent.push((words, keys, probed.len()));
        }
        for (words, keys, probes) in sent {
            let databases = || [Some(&self.database[..]), keys.other_database].into_iter().flatten();
            let mut named = keys.read.iter().map(Vec::as_slice).chain(keys.written.iter().copied());
            let mut is_doubted = named.any(|key| databases().any(|database| repairs.is_doubted(database, key)));
            let ttls = (0..probes).map(|_| self.server.reply()).collect::<Result<Vec<_>>>()?;
            let reply = self.server.reply()?;
            // A key may also have expired between the question and the write.
            let margin_ms = started.elapsed().as_millis() as i64 + 2;
            is_doubted |= ttls.iter().any(|ttl| !matches!(*ttl, Reply::Integer(ms) if ms == -1 || ms > margin_ms));
            match &reply {
                Reply::Error(error) if error.starts_with("CROSSSLOT") && !keys.written.is_empty() => is_doubted = true,
                Reply::Error(error) if !is_doubted => return Self::failure(words, error),
                reply => is_doubted |= misses_field(&words[0], reply),
            }
            for database in databases() {
                keys.written.iter().filter(|_| is_doubted).try_for_each(|key| repairs.doubt(database, key, offset))?;
            }
            match (&words[0][..], &words[1..]) {
                (b"SELECT", [database]) => self.database.clone_from(database),
                (b"SWAPDB", [one, other]) => repairs.doubt_in_both([one, other], offset)?,
                _ => {}
            }
        }
        Ok(())
    }

    pub fn repair(&mut self, repair: Repair) -> Result<()> {
        let mut requests = Vec::new();
        for ((database, key), value) in repair.keys {
            requests.push(vec![b"SELECT".into(), database]);
            requests.push(match value {
                Some((payload, expires_ms)) => {
                    let expiry = expires_ms.to_string().into();
                    vec![b"RESTORE".into(), key, expiry, payload, b"REPLACE".into(), b"ABSTTL".into()]
                }
                None => vec![b"DEL".into(), key],
            });
        }
        requests.push(vec![b"SELECT".into(), self.database.clone()]);
        requests.iter().for_each(|words| self.queue(words));
        requests.iter().try_for_each(|words| match self.server.reply()? {
            Reply::Error(error) => Self::failure(words, &error),
            _ => Ok(()),
        })
    }
}
