//! Applies the source's writes to the server, and notices those that met a key which had expired there too soon.

use anyhow::{Result, bail};

use super::repairs::{Repair, Repairs};
use crate::output::printable;
use crate::transfer::redis_client::{Redis, Reply};

pub type Words = Vec<Vec<u8>>;

/// What a write tells of keys that have expired too soon. The source passes on only writes that had an effect.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Sign {
    None,
    /// It changes a key's expiry, and the key has none. So that is gone, or an earlier write has made it anew.
    KeyHasNoExpiry,
    /// It changes the expiry of fields, and one is missing.
    FieldIsMissing,
    /// It takes from its first key for its second, and has no effect.
    NothingMoved,
}

fn sign(name: &[u8]) -> Sign {
    match name {
        b"PEXPIREAT" | b"EXPIREAT" | b"PEXPIRE" | b"EXPIRE" | b"PERSIST" => Sign::KeyHasNoExpiry,
        b"HPEXPIREAT" | b"HPERSIST" => Sign::FieldIsMissing,
        b"RENAME" | b"RENAMENX" | b"COPY" | b"LMOVE" | b"RPOPLPUSH" | b"SMOVE" => Sign::NothingMoved,
        _ => Sign::None,
    }
}

/// The keys that a write may give an expiry, and perhaps some other words.
fn expiring(words: &Words) -> &[Vec<u8>] {
    let count = match &words[0][..] {
        b"SET" if words.len() > 3 => 1,
        b"SETEX" | b"PSETEX" | b"RESTORE" | b"RESTORE-ASKING" => 1,
        b"RENAME" | b"RENAMENX" | b"COPY" => 2,
        b"MSETEX" => words.len(),
        name => usize::from(sign(name) == Sign::KeyHasNoExpiry),
    };
    &words[1..words.len().min(1 + count)]
}

pub struct Target {
    server: Redis,
    database: Vec<u8>,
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

    /// The names of the writes are in upper case. It returns when the server has acknowledged all.
    pub fn apply(&mut self, writes: &[Words], repairs: &mut Repairs) -> Result<()> {
        let probed = |words: &Words| words.get(1).filter(|_| sign(&words[0]) == Sign::KeyHasNoExpiry).cloned();
        for words in writes {
            probed(words).into_iter().for_each(|key| self.server.queue(&[b"PTTL", &key]));
            self.queue(words);
        }
        for words in writes {
            let ttl = probed(words).map(|_| self.server.reply()).transpose()?;
            let (reply, keys) = (self.server.reply()?, &words[1..words.len().min(3)]);
            let may_have_expired = keys.iter().any(|key| repairs.may_have_expired(key));
            let doubted = match (sign(&words[0]), reply) {
                (_, Reply::Error(error)) => {
                    let is_missing = ["no such key", "NOGROUP", "out of range", "requires the key to exist"];
                    let is_missing = may_have_expired && is_missing.iter().any(|part| error.contains(part));
                    if is_missing { keys.len() } else { return Self::failure(words, &error) }
                }
                (Sign::KeyHasNoExpiry, Reply::Integer(0)) => 1,
                (Sign::KeyHasNoExpiry, _) => {
                    usize::from(matches!(ttl, Some(Reply::Integer(-1))) && repairs.may_have_expired(&keys[0]))
                }
                (Sign::FieldIsMissing, Reply::List(fields)) => {
                    usize::from(fields.iter().any(|field| matches!(field, Reply::Integer(-2))))
                }
                (Sign::NothingMoved, Reply::Nil | Reply::Integer(0)) => keys.len(),
                _ => 0,
            };
            keys.iter().take(doubted).try_for_each(|key| repairs.doubt(&self.database, key))?;
            expiring(words).iter().for_each(|key| repairs.note_expiry(key));
            if let ([database], b"SELECT") = (keys, &words[0][..]) {
                self.database.clone_from(database);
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
                    vec![
                        b"RESTORE".into(),
                        key,
                        expires_ms.to_string().into(),
                        payload,
                        b"REPLACE".into(),
                        b"ABSTTL".into(),
                    ]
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
