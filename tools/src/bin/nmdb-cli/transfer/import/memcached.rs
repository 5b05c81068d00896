//! Reads a running memcached 1.6: its crawler lists the keys, and meta gets fetch them without using them.

use std::io::{BufReader, Write};
use std::net::TcpStream;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use base64::prelude::{BASE64_STANDARD, Engine};
use nmdb_backend::Record;

use super::{Sink, read_block, read_line};
use crate::transfer::now_ms;

const KEYS_PER_BATCH: usize = 128;
/// The crawler has one client at a time, and memcached's own housekeeping is one.
const BUSY_TRIES: usize = 100;

type Stream = BufReader<TcpStream>;

pub fn import(connect: impl Fn() -> Result<Stream>, sink: &mut Sink<'_>) -> Result<()> {
    let (mut listing, mut values) = (connect()?, connect()?);
    let mut line = String::new();
    for _ in 0..BUSY_TRIES {
        listing.get_mut().write_all(b"lru_crawler metadump hash\r\n")?;
        line = read_line(&mut listing)?;
        if !line.starts_with("BUSY") {
            break;
        }
        std::thread::sleep(Duration::from_millis(100));
    }
    let mut keys = Vec::new();
    while line != "END" {
        let key = line.strip_prefix("key=").and_then(|rest| unescape(rest.split(' ').next()?));
        keys.push(key.with_context(|| format!("memcached does not list its keys: {line}"))?);
        if keys.len() == KEYS_PER_BATCH {
            fetch_either_way(&mut values, std::mem::take(&mut keys), sink)?;
        }
        line = read_line(&mut listing)?;
    }
    fetch_either_way(&mut values, keys, sink)
}

/// The listing shows a key that was set in base64 in that form, and does not say so.
fn fetch_either_way(stream: &mut Stream, keys: Vec<Vec<u8>>, sink: &mut Sink<'_>) -> Result<()> {
    let decoded = fetch(stream, keys, sink)?.into_iter().filter_map(|key| BASE64_STANDARD.decode(key).ok());
    fetch(stream, decoded.collect(), sink).map(drop)
}

/// Returns the keys that were not there.
fn fetch(stream: &mut Stream, keys: Vec<Vec<u8>>, sink: &mut Sink<'_>) -> Result<Vec<Vec<u8>>> {
    let request = |key: &Vec<u8>| match str::from_utf8(key) {
        // In base64 a key of full length would be too long.
        Ok(text) if key.iter().all(u8::is_ascii_graphic) => format!("mg {text} v f t u\r\n"),
        _ => format!("mg {} b v f t u\r\n", BASE64_STANDARD.encode(key)),
    };
    stream.get_mut().write_all(keys.iter().map(request).collect::<String>().as_bytes())?;
    let mut missing = Vec::new();
    for key in keys {
        let line = read_line(stream)?;
        let words: Vec<_> = line.split(' ').collect();
        let field = |name| words.iter().skip(2).find_map(|word| word.strip_prefix(name)?.parse::<u32>().ok());
        match words[..] {
            ["EN", ..] => missing.push(key),
            ["VA", length, ..] => {
                let value = read_block(stream, length.parse()?)?;
                let expires_ms = field('t').map_or(0, |seconds| now_ms() + u64::from(seconds) * 1000);
                sink.store(0, &key, Record { flags: field('f').unwrap_or(0), expires_ms, ..Record::new(&value) })?;
            }
            ["CLIENT_ERROR", ..] => sink.skip(&key, &line),
            _ => bail!("memcached said: {line}"),
        }
    }
    Ok(missing)
}

fn unescape(text: &str) -> Option<Vec<u8>> {
    let mut pieces = text.split('%');
    let mut bytes = pieces.next()?.as_bytes().to_vec();
    for piece in pieces {
        let (digits, rest) = piece.split_at_checked(2)?;
        bytes.push(u8::from_str_radix(digits, 16).ok()?);
        bytes.extend(rest.bytes());
    }
    Some(bytes)
}
