//! Reads lists, sets, sorted sets and streams. Each is read with one command, so that it is of one moment, and is made
//! into pages here.

use std::collections::HashMap;

use anyhow::{Context, Result, anyhow, bail};
use nmdb_backend::Kind;
use nmdb_backend::collection::{Collection, Element, Groups, StreamFields, StreamId};
use nmdb_backend::page::{MemoryPages, Stop};

use crate::transfer::redis_client::{Redis, Reply};

pub fn inconsistent(_: Stop) -> anyhow::Error {
    anyhow!("Redis gave a collection that does not agree with itself")
}

/// `None` if the key has gone, or is of another kind by now.
pub fn read(
    redis: &mut Redis,
    key: &[u8],
    mut collection: Collection,
    pages: &mut MemoryPages,
) -> Result<Option<Collection>> {
    let reply = match collection.kind() {
        Kind::List => redis.call(&[b"LRANGE", key, b"0", b"-1"]),
        Kind::Set => redis.call(&[b"SMEMBERS", key]),
        Kind::SortedSet => redis.call(&[b"ZRANGE", key, b"0", b"-1", b"WITHSCORES"]),
        _ => redis.call(&[b"XINFO", b"STREAM", key, b"FULL", b"COUNT", b"0"]),
    }?;
    if reply.is_wrong_type() || matches!(&reply, Reply::Error(error) if error == "ERR no such key") {
        return Ok(None);
    } else if collection.kind() == Kind::Stream {
        return read_stream(Map::of(reply)?, &mut collection, pages).map(|()| Some(collection));
    }
    let mut words = reply.into_list()?.into_iter().map(Reply::into_bytes);
    while let Some(name) = words.next().transpose()? {
        let score = if collection.kind() == Kind::SortedSet {
            parse(&words.next().context("a member has no score")??)?
        } else {
            0.0
        };
        collection.add(pages, Element::new(&name, score)).map_err(inconsistent)?;
    }
    Ok(Some(collection).filter(Collection::exists))
}

fn parse<T: std::str::FromStr>(text: &[u8]) -> Result<T> {
    str::from_utf8(text).ok().and_then(|text| text.parse().ok()).context("Redis gave a number that is none")
}

fn id(reply: Reply) -> Result<StreamId> {
    let text = reply.into_bytes()?;
    let [ms, sequence] = text.splitn(2, |&byte| byte == b'-').collect::<Vec<_>>()[..] else {
        bail!("Redis gave an id that is none")
    };
    Ok(StreamId::new(parse(ms)?, parse(sequence)?))
}

fn number(reply: &Reply) -> Option<u64> {
    if let Reply::Integer(number) = reply { (*number).try_into().ok() } else { None }
}

fn row<const N: usize>(reply: Reply) -> Result<[Reply; N]> {
    reply.into_list()?.try_into().ok().context("Redis gave an unexpected reply")
}

/// Older versions lack some of the names, which then read as nil.
struct Map(HashMap<Vec<u8>, Reply>);

impl Map {
    fn of(reply: Reply) -> Result<Self> {
        let mut words = reply.into_list()?.into_iter();
        std::iter::from_fn(|| Some((words.next()?, words.next()?)))
            .map(|(name, value)| Ok((name.into_bytes()?, value)))
            .collect::<Result<_>>()
            .map(Self)
    }

    fn take(&mut self, name: &str) -> Reply {
        self.0.remove(name.as_bytes()).unwrap_or(Reply::Nil)
    }
}

fn read_stream(mut info: Map, stream: &mut Collection, pages: &mut MemoryPages) -> Result<()> {
    for entry in info.take("entries").into_list()? {
        let [entry, fields] = row(entry)?;
        let fields = fields.into_list()?.into_iter().map(Reply::into_bytes).collect::<Result<Vec<_>>>()?;
        stream
            .add(pages, Element { value: &StreamFields::pack(&fields), ..Element::new(&id(entry)?.key(), 0.0) })
            .map_err(inconsistent)?;
    }
    stream.stream.last = id(info.take("last-generated-id"))?;
    stream.stream.deleted = id(info.take("max-deleted-entry-id")).unwrap_or_default();
    stream.stream.added = number(&info.take("entries-added")).unwrap_or(stream.count());
    let mut groups = Groups::of(stream, pages);
    for mut info in info.take("groups").into_list()?.into_iter().map(Map::of).collect::<Result<Vec<_>>>()? {
        let (name, last) = (info.take("name").into_bytes()?, id(info.take("last-delivered-id"))?);
        let group = groups.new_group(&name, last, number(&info.take("entries-read")));
        groups.save_group(&group).map_err(inconsistent)?;
        for mut info in info.take("consumers").into_list()?.into_iter().map(Map::of).collect::<Result<Vec<_>>>()? {
            let (name, seen_ms) = (info.take("name").into_bytes()?, number(&info.take("seen-time")).unwrap_or(0));
            let mut consumer = groups.meet_consumer(&group, &name, seen_ms).map_err(inconsistent)?;
            consumer.active_ms = number(&info.take("active-time"));
            groups.save_consumer(&group, &consumer).map_err(inconsistent)?;
            for pending in info.take("pending").into_list()? {
                let [entry, at_ms, deliveries] = row(pending)?;
                let [at_ms, deliveries] = [at_ms, deliveries].map(|it| number(&it).unwrap_or(0));
                groups.deliver(&group, &consumer, id(entry)?, at_ms, deliveries).map_err(inconsistent)?;
            }
        }
    }
    Ok(())
}
