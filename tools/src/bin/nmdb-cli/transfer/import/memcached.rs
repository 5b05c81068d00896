//! Reads a running memcached 1.6: its crawler lists the keys, and meta gets fetch them without using them.
//!
//! The crawler holds an item's lock while it waits for its reader, and every client that needs that lock waits too. So
//! the listing goes to a temporary file as fast as it comes, and nothing is fetched before its end.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Seek, Write};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use nmdb_backend::Record;
use percent_encoding::percent_decode_str;

use super::Sink;
use crate::transfer::now_ms;
use crate::transfer::source::{Connection, Source};

const KEYS_PER_BATCH: usize = 128;
/// The crawler has one client at a time, and memcached's own housekeeping is one.
const BUSY_TRIES: usize = 100;
const NO_ROOM: &str = "cannot keep the list of keys in a temporary file; set TMPDIR to a folder with room";

pub fn import(source: &Source, sink: &mut Sink<'_>) -> Result<()> {
    let mut connection = source.connect(&source.host, source.port)?;
    log_in(&mut connection, source)?;
    let mut keys = Vec::new();
    for line in list_keys(&mut connection)?.lines() {
        keys.push(percent_decode_str(&line?).collect());
        if keys.len() == KEYS_PER_BATCH {
            fetch_either_way(&mut connection, std::mem::take(&mut keys), sink)?;
        }
    }
    fetch_either_way(&mut connection, keys, sink)
}

/// A login is a `set`, which a server without passwords would store. So it is sent only when it is asked for.
fn log_in(connection: &mut Connection, source: &Source) -> Result<()> {
    connection.send(b"mn\r\n")?;
    let reply = connection.read_line().context("a memcached that requires SASL or TLS cannot be imported")?;
    if !reply.starts_with("CLIENT_ERROR") {
        return Ok(());
    }
    let (Some(user), Some(password)) = (&source.user, &source.password) else {
        bail!("memcached wants a login; write memcached://USER@HOST:PORT and give --source-password-file");
    };
    let login = [user, &b" "[..], password].concat();
    connection.send(&[format!("set login 0 0 {}\r\n", login.len()).as_bytes(), &login, b"\r\n"].concat())?;
    let reply = connection.read_line()?;
    ensure!(reply == "STORED", "memcached refused the login: {reply}");
    Ok(())
}

/// One key a line, with percent signs for escapes.
fn list_keys(connection: &mut Connection) -> Result<BufReader<File>> {
    let mut list = BufWriter::new(tempfile::tempfile().context(NO_ROOM)?);
    let mut line = String::new();
    for _ in 0..BUSY_TRIES {
        connection.send(b"lru_crawler metadump hash\r\n")?;
        line = connection.read_line()?;
        // The second is what later releases say while their hash table grows.
        if !line.starts_with("BUSY") && !line.starts_with("ERROR locked") {
            break;
        }
        std::thread::sleep(Duration::from_millis(100));
    }
    while line != "END" {
        let key = line.strip_prefix("key=").and_then(|rest| rest.split(' ').next());
        writeln!(list, "{}", key.with_context(|| format!("memcached does not list its keys: {line}"))?)
            .context(NO_ROOM)?;
        line = connection.read_line()?;
    }
    let mut list = list.into_inner().context(NO_ROOM)?;
    list.rewind()?;
    Ok(BufReader::new(list))
}

/// The listing shows a key that was set in base64 in that form, and does not say so.
fn fetch_either_way(connection: &mut Connection, keys: Vec<Vec<u8>>, sink: &mut Sink<'_>) -> Result<()> {
    let decoded = fetch(connection, keys, sink)?.into_iter().filter_map(|key| BASE64_STANDARD.decode(key).ok());
    fetch(connection, decoded.collect(), sink).map(drop)
}

/// A key of over 186 bytes is too long in base64, so only those that would break the line are sent that way.
fn request(key: &[u8]) -> Vec<u8> {
    if key.iter().any(|byte| b" \r\n\0".contains(byte)) {
        format!("mg {} b v f t u\r\n", BASE64_STANDARD.encode(key)).into()
    } else {
        [b"mg ", key, b" v f t u\r\n"].concat()
    }
}

/// Returns the keys that were not there.
fn fetch(connection: &mut Connection, keys: Vec<Vec<u8>>, sink: &mut Sink<'_>) -> Result<Vec<Vec<u8>>> {
    connection.send(&keys.iter().flat_map(|key| request(key)).collect::<Vec<_>>())?;
    let mut missing = Vec::new();
    for key in keys {
        let line = connection.read_line()?;
        let words: Vec<_> = line.split(' ').collect();
        let field = |name| words.iter().skip(2).find_map(|word| word.strip_prefix(name)?.parse::<u32>().ok());
        match words[..] {
            ["EN", ..] => missing.push(key),
            ["VA", length, ..] => {
                let value = connection.read_block(length.parse()?)?;
                let expires_ms = field('t').map_or(0, |seconds| now_ms() + u64::from(seconds) * 1000);
                match field('f') {
                    Some(flags) => sink.store(0, &key, Record { flags, expires_ms, ..Record::new(&value) })?,
                    None => sink.skip(&key, "its flags have more than 32 bits"),
                }
            }
            ["CLIENT_ERROR", ..] => sink.skip(&key, &format!("memcached said: {line}")),
            _ => bail!("memcached said: {line}"),
        }
    }
    Ok(missing)
}
