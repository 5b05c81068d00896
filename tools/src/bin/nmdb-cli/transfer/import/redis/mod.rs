//! Reads all keys, with their expiry, from a running Redis or Valkey, or from all of its cluster.

mod cluster;
mod collections;

use anyhow::{Context, Result, bail, ensure};
use nmdb_backend::collection::{Collection, Fields};
use nmdb_backend::hash::{Field, FieldMap, Hash, SMALL_BYTES_MAX};
use nmdb_backend::page::PAGES_NUMBER;
use nmdb_backend::{Kind, Record, Slot};

use self::collections::inconsistent;
use super::Sink;
use crate::transfer::now_ms;
use crate::transfer::redis_client::{Redis, Reply};
use crate::transfer::source::Source;

const CHANGED: &str = "it was given another type while it was read";

/// Copies one database, or all.
pub fn import(source: &Source, database: Option<u32>, sink: &mut Sink<'_>) -> Result<()> {
    let mut redis = Redis::connect(source, &source.host, source.port)?;
    if redis.says("cluster_enabled", "1") {
        cluster::for_each_primary(source, &mut redis, |primary| import_server(primary, database, sink))
    } else {
        import_server(&mut redis, database, sink)
    }
}

fn import_server(redis: &mut Redis, chosen: Option<u32>, sink: &mut Sink<'_>) -> Result<()> {
    // Each of these would pass for a server with few keys or none.
    ensure!(!redis.is_sentinel(), "this is a Sentinel, which holds no keys; give the address of its primary");
    ensure!(!redis.says("loading", "1"), "Redis is still loading its data; try again when it serves");
    let is_unfilled = redis.says("master_sync_in_progress", "1") || redis.says("master_link_down_since_seconds", "-1");
    ensure!(!is_unfilled, "this replica has not got its primary's data yet");

    let numbers: Vec<u32> = redis.info().filter_map(|(name, _)| name.strip_prefix("db")?.parse().ok()).collect();
    for number in numbers {
        if chosen.is_some_and(|chosen| chosen != number) {
            sink.tell(&format!("database {number} has keys too; a URL without a number copies all databases"));
            continue;
        }
        if number != 0 {
            redis.call(&[b"SELECT", number.to_string().as_bytes()])?.into_bytes()?;
        }
        let target = u8::try_from(number).ok().filter(|target| *target < PAGES_NUMBER);
        import_database(redis, target.with_context(|| format!("nmdb has no database {number}"))?, sink)?;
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
        others.into_iter().try_for_each(|(key, expires_ms)| import_other(redis, number, key, expires_ms, sink))?;
        cursor = next.into_bytes()?;
        if cursor == b"0" {
            return Ok(());
        }
    }
}

fn empty(kind: Kind, key: &[u8], expires_ms: u64) -> Collection {
    let mut collection = Collection::new(kind);
    (collection.home_mut().slot, collection.expires_ms) = (Slot::of(key), expires_ms);
    collection
}

fn store(mut collection: Collection, number: u8, key: &[u8], sink: &mut Sink<'_>) -> Result<()> {
    collection.settle(&mut sink.pages).map_err(inconsistent)?;
    sink.store_collection(number, key, &collection)
}

fn import_other(redis: &mut Redis, number: u8, key: &[u8], expires_ms: u64, sink: &mut Sink<'_>) -> Result<()> {
    let name = String::from_utf8_lossy(&redis.call(&[b"TYPE", key])?.into_bytes()?).into_owned();
    match Kind::ALL.into_iter().find(|kind| kind.name() == name) {
        Some(Kind::Hash) => return import_hash(redis, number, key, expires_ms, sink),
        Some(kind) if kind.is_collection() => {
            match collections::read(redis, key, empty(kind, key, expires_ms), &mut sink.pages)? {
                Some(collection) => return store(collection, number, key, sink),
                None if matches!(redis.call(&[b"EXISTS", key])?, Reply::Integer(0)) => {}
                None => sink.skip(key, CHANGED),
            }
        }
        Some(_) => sink.skip(key, CHANGED),
        None if name == "none" => {}
        None => sink.skip(key, &format!("nmdb has no type {name:?}")),
    }
    Ok(())
}

fn import_hash(redis: &mut Redis, number: u8, key: &[u8], expires_ms: u64, sink: &mut Sink<'_>) -> Result<()> {
    let reply = redis.call(&[b"HGETALL", key])?;
    if reply.is_wrong_type() {
        sink.skip(key, CHANGED);
        return Ok(());
    }
    let words = reply.into_list()?.into_iter().map(Reply::into_bytes).collect::<Result<Vec<_>>>()?;
    let (pairs, rest) = words.as_chunks::<2>();
    ensure!(rest.is_empty(), "Redis gave an unexpected reply");
    if pairs.is_empty() {
        return Ok(());
    }
    let count = pairs.len().to_string();
    let mut question = vec![&b"HPEXPIRETIME"[..], key, b"FIELDS", count.as_bytes()];
    question.extend(pairs.iter().map(|[name, _]| &name[..]));
    let expiries = match redis.call(&question)? {
        Reply::List(expiries) if expiries.len() == pairs.len() => expiries,
        Reply::Error(error) if error.starts_with("ERR unknown command") && !has_field_expiry(redis) => {
            pairs.iter().map(|_| Reply::Integer(-1)).collect()
        }
        other => {
            sink.skip(key, &format!("cannot learn when its fields expire: {}", other.unexpected()));
            return Ok(());
        }
    };
    let mut table = FieldMap::new(Hash::default());
    table.expires_ms = expires_ms;
    for ([name, value], expiry) in pairs.iter().zip(expiries) {
        match expiry {
            // It has gone since it was read.
            Reply::Integer(-2) => {}
            Reply::Integer(at) => _ = table.insert(Field { name, value, expires_ms: at.try_into().unwrap_or(0) }),
            other => return Err(other.unexpected()),
        }
    }
    let Some(packed) = table.pack() else { return Ok(()) };
    if packed.value.len() > SMALL_BYTES_MAX {
        let mut hash = empty(Kind::LargeHash, key, expires_ms);
        Fields::of(&mut hash, &mut sink.pages, 0).fill(table.fields()).map_err(inconsistent)?;
        return store(hash, number, key, sink);
    }
    sink.store(number, key, Record { kind: Kind::Hash, expires_ms: packed.expires_ms, ..Record::new(&packed.value) })
}

/// Redis 7.4 and Valkey 9 count the hashes with expiring fields, also where the commands are renamed.
fn has_field_expiry(redis: &Redis) -> bool {
    let figures = redis.info().filter(|(name, _)| name.starts_with("db")).flat_map(|(_, figures)| figures.split(','));
    let mut figures = figures.filter_map(|figure| figure.split_once('='));
    figures.any(|(name, count)| matches!(name, "subexpiry" | "keys_with_volatile_items") && count != "0")
}
