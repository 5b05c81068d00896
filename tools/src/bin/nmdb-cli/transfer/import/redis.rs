//! Reads strings and hashes, with their expiry, from every database of a running Redis or Valkey.

use std::io::{BufReader, Write};
use std::net::TcpStream;

use anyhow::{Context, Result, bail, ensure};
use nmdb_backend::hash::{Field, FieldMap, Hash};
use nmdb_backend::{Kind, Record};

use super::{Sink, read_block, read_line};
use crate::transfer::now_ms;

enum Reply {
    Nil,
    Error(String),
    Integer(i64),
    Bytes(Vec<u8>),
    List(Vec<Reply>),
}

impl Reply {
    fn into_bytes(self) -> Result<Vec<u8>> {
        if let Self::Bytes(bytes) = self { Ok(bytes) } else { Err(self.unexpected()) }
    }

    fn into_list(self) -> Result<Vec<Self>> {
        if let Self::List(items) = self { Ok(items) } else { Err(self.unexpected()) }
    }

    fn is_wrong_type(&self) -> bool {
        matches!(self, Self::Error(error) if error.starts_with("WRONGTYPE"))
    }

    fn unexpected(self) -> anyhow::Error {
        match self {
            Self::Error(error) => anyhow::anyhow!("Redis said: {error}"),
            _ => anyhow::anyhow!("Redis gave an unexpected reply"),
        }
    }
}

struct Redis {
    stream: BufReader<TcpStream>,
    unsent: Vec<u8>,
}

impl Redis {
    fn queue(&mut self, words: &[&[u8]]) {
        self.unsent.extend(format!("*{}\r\n", words.len()).bytes());
        for word in words {
            self.unsent.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
        }
    }

    fn call(&mut self, words: &[&[u8]]) -> Result<Reply> {
        self.queue(words);
        self.reply()
    }

    fn reply(&mut self) -> Result<Reply> {
        self.stream.get_mut().write_all(&std::mem::take(&mut self.unsent))?;
        self.read(0)
    }

    fn read(&mut self, depth: usize) -> Result<Reply> {
        let line = read_line(&mut self.stream)?;
        let (kind, rest) = line.split_at_checked(1).unwrap_or_default();
        Ok(match (kind, rest.parse::<i64>()) {
            ("+", _) => Reply::Bytes(rest.into()),
            ("-", _) => Reply::Error(rest.into()),
            (":", Ok(number)) => Reply::Integer(number),
            ("$" | "*", Ok(..0)) => Reply::Nil,
            ("$", Ok(length)) => Reply::Bytes(read_block(&mut self.stream, length.cast_unsigned())?),
            ("*", Ok(count)) if depth < 2 => {
                Reply::List((0..count).map(|_| self.read(depth + 1)).collect::<Result<_>>()?)
            }
            _ => bail!("the server does not speak Redis's protocol"),
        })
    }
}

pub fn import(
    stream: BufReader<TcpStream>,
    user: Option<&str>,
    password: Option<&[u8]>,
    sink: &mut Sink<'_>,
) -> Result<()> {
    let mut redis = Redis { stream, unsent: Vec::new() };
    if let Some(password) = password {
        let words: Vec<_> =
            [Some(&b"AUTH"[..]), user.map(str::as_bytes), Some(password)].into_iter().flatten().collect();
        redis.call(&words)?.into_bytes()?;
    }
    let info = String::from_utf8(redis.call(&[b"INFO", b"keyspace"])?.into_bytes()?)?;
    for number in info.lines().filter_map(|line| Some(line.strip_prefix("db")?.split_once(':')?.0)) {
        if number != "0" {
            redis.call(&[b"SELECT", number.as_bytes()])?.into_bytes()?;
        }
        // The server refuses numbers that it lacks, but takes the last for a backup's lazy writes and drops those.
        let parsed = number.parse().ok().filter(|parsed| *parsed != u8::MAX);
        import_database(&mut redis, parsed.with_context(|| format!("nmdb has no database {number}"))?, sink)?;
    }
    Ok(())
}

fn import_database(redis: &mut Redis, number: u8, sink: &mut Sink<'_>) -> Result<()> {
    let mut cursor = b"0".to_vec();
    loop {
        let mut page = redis.call(&[b"SCAN", &cursor, b"COUNT", b"256"])?.into_list()?;
        let (Some(keys), Some(next)) = (page.pop(), page.pop()) else { bail!("Redis gave an unexpected reply") };
        let keys = keys.into_list()?.into_iter().map(Reply::into_bytes).collect::<Result<Vec<_>>>()?;
        for key in &keys {
            redis.queue(&[b"GET", key]);
            redis.queue(&[b"PTTL", key]);
        }
        let mut others = Vec::new();
        for key in &keys {
            let (value, expires_ms) = match (redis.reply()?, redis.reply()?) {
                (Reply::Nil, _) | (_, Reply::Integer(-2)) => continue,
                (value, Reply::Integer(ttl_ms)) => (value, u64::try_from(ttl_ms).map_or(0, |ttl| now_ms() + ttl)),
                (_, other) => return Err(other.unexpected()),
            };
            if value.is_wrong_type() {
                others.push((key, expires_ms));
            } else {
                sink.store(number, key, Record { expires_ms, ..Record::new(&value.into_bytes()?) })?;
            }
        }
        others.into_iter().try_for_each(|(key, expires_ms)| import_hash(redis, number, key, expires_ms, sink))?;
        cursor = next.into_bytes()?;
        if cursor == b"0" {
            return Ok(());
        }
    }
}

fn import_hash(redis: &mut Redis, number: u8, key: &[u8], expires_ms: u64, sink: &mut Sink<'_>) -> Result<()> {
    let reply = redis.call(&[b"HGETALL", key])?;
    if reply.is_wrong_type() {
        sink.skip(key, "it is neither a string nor a hash");
        return Ok(());
    }
    let words = reply.into_list()?.into_iter().map(Reply::into_bytes).collect::<Result<Vec<_>>>()?;
    let (pairs, rest) = words.as_chunks::<2>();
    ensure!(rest.is_empty(), "Redis gave an unexpected reply");
    let count = pairs.len().to_string();
    let mut question = vec![&b"HPEXPIRETIME"[..], key, b"FIELDS", count.as_bytes()];
    question.extend(pairs.iter().map(|[name, _]| &name[..]));
    // A server that does not know the command has no expiring fields.
    let mut expiries = redis.call(&question)?.into_list().unwrap_or_default().into_iter();
    let mut table = FieldMap::new(Hash::default());
    table.expires_ms = expires_ms;
    for [name, value] in pairs {
        let expires_ms = if let Some(Reply::Integer(at)) = expiries.next() { at.try_into().unwrap_or(0) } else { 0 };
        table.insert(Field { name, value, expires_ms });
    }
    let Some(packed) = table.pack() else { return Ok(()) };
    sink.store(number, key, Record { kind: Kind::Hash, expires_ms: packed.expires_ms, ..Record::new(&packed.value) })
}
