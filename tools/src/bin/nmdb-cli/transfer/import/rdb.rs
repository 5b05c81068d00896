//! Reads a file in Redis's format. Each collection is made into pages here, in temporary files if it is large.

use std::fs::File;
use std::io::{BufReader, Read, Seek};

use anyhow::{Context, Result, ensure};
use nmdb_backend::hash::SMALL_BYTES_MAX;
use nmdb_backend::page::PAGES_NUMBER;
use nmdb_backend::{Kind, Record};
use nmdb_rdb::{Builder, Built, Error, FileReader, Input, Key, Limits, Part, ScratchPages, Value};

use super::Sink;
use crate::output::printable;
use crate::transfer::redis_client::{Redis, Reply};
use crate::transfer::{SCRATCH_BYTES, now_ms, rdb_failure};

/// A replica's copy may end with a mark of this length, which `redis-cli --rdb -` leaves in place.
pub const MARK_BYTES: usize = 40;

/// Sees each part but for keys' values.
pub type Observer<'a> = &'a mut dyn FnMut(&Part);

/// A regular file is read twice, so that nothing is written if it is damaged.
pub fn import_file(mut file: BufReader<File>, sink: &mut Sink<'_>) -> Result<()> {
    if file.get_ref().metadata()?.is_file() {
        read_parts(&mut file, |part, input| match part {
            Part::Key(_, mut value) => value.skip(input).map_err(rdb_failure),
            _ => Ok(()),
        })?;
        require_end(&mut file)?;
        file.rewind()?;
    }
    import_stream(file, sink)
}

pub fn import_stream(mut source: impl Read, sink: &mut Sink<'_>) -> Result<()> {
    import(&mut source, sink, &mut |_| {}).and_then(|()| require_end(source))
}

fn require_end(source: impl Read) -> Result<()> {
    let mut rest = Vec::new();
    source.take(MARK_BYTES as u64 + 1).read_to_end(&mut rest)?;
    let is_mark = rest.len() == MARK_BYTES && rest.iter().all(u8::is_ascii_hexdigit);
    ensure!(rest.is_empty() || is_mark, "more follows the dump, as in an append-only file; import what SAVE writes");
    Ok(())
}

/// An error says where it was met.
fn read_parts<R: Read>(source: R, mut visit: impl FnMut(Part, &mut Input<R>) -> Result<()>) -> Result<()> {
    let mut reader = FileReader::new(source);
    loop {
        let part = reader.next_part().map_err(rdb_failure);
        let Some(part) = part.with_context(|| format!("reading the dump at byte {}", reader.input.offset()))? else {
            return Ok(());
        };
        let key = if let Part::Key(key, _) = &part { Some(key.name.clone()) } else { None };
        visit(part, &mut reader.input).with_context(|| {
            let place = key.map_or_else(String::new, |key| format!(", in the key {}", printable(&key)));
            format!("reading the dump at byte {}{place}", reader.input.offset())
        })?;
    }
}

/// Reads up to the end of the checksum.
pub fn import(source: impl Read, sink: &mut Sink<'_>, observe: Observer<'_>) -> Result<()> {
    let mut collections = 0;
    read_parts(source, |part, input| {
        observe(&part);
        match part {
            Part::Key(key, value) => import_key(&key, value, input, &mut collections, sink)?,
            Part::ModuleKey(key, name) => sink.skip(&key.name, &format!("nmdb has no module type {name:?}")),
            Part::ModuleData(name) => sink.tell(&format!("left out what the module {name:?} keeps beside its keys")),
            Part::Library(code) => {
                let mut server = Redis::of_nmdb(sink.session.connect(&sink.session.settings.server)?, sink.bucket)?;
                if let Reply::Error(error) = server.call(&[b"FUNCTION", b"LOAD", b"REPLACE", &code])? {
                    let name = code.split(|&byte| byte == b'\n').next().unwrap_or_default();
                    sink.skip(
                        &name[..name.len().min(200)],
                        &format!("this library of functions does not load: {error:.200}"),
                    );
                }
            }
            Part::Aux { .. } => {}
        }
        Ok(())
    })
}

fn import_key(
    key: &Key,
    mut value: Value,
    input: &mut Input<impl Read>,
    collections: &mut u64,
    sink: &mut Sink<'_>,
) -> Result<()> {
    let now_ms = now_ms();
    if (1..=now_ms).contains(&key.expires_ms) {
        return value.skip(input).map_err(rdb_failure);
    }
    let Some(number) = u8::try_from(key.database).ok().filter(|number| *number < PAGES_NUMBER) else {
        sink.skip(&key.name, &format!("nmdb has no database {}", key.database));
        return value.skip(input).map_err(rdb_failure);
    };
    let value_bytes = sink.loader.value_bytes_max(&key.name)?;
    let limits = Limits { value_bytes, small_hash_bytes: SMALL_BYTES_MAX.min(value_bytes) };
    let pages = &mut ScratchPages::new(*collections + 1, std::env::temp_dir(), SCRATCH_BYTES);
    let mut builder = Builder::new(value, &key.name, limits, now_ms);
    match builder.advance(input, pages, [u64::MAX; 2]) {
        Err(Error::TooLarge { bytes, limit }) if limit == value_bytes => {
            sink.skip(&key.name, &format!("its value has {bytes} bytes, and --max-value is {limit}"));
            return builder.skip(input).map_err(rdb_failure);
        }
        outcome => outcome.map_err(rdb_failure)?,
    }
    match builder.finish(key.expires_ms).map_err(rdb_failure)? {
        Built::Empty | Built::Expired => Ok(()),
        Built::Plain { kind, value, expires_ms } => {
            sink.store(number, &key.name, Record { kind, expires_ms, flags: key.flags, ..Record::new(&value) })
        }
        Built::Collection(mut collection) => {
            let failure = |stop: nmdb_backend::page::Stop| rdb_failure(stop.into());
            collection.settle(pages).map_err(failure)?;
            *collections += u64::from(collection.has_pages());
            for page in (1..=pages.highest()).map(|number| collection.home().page(number)) {
                if let Some(bytes) = pages.get(page.number).map_err(failure)? {
                    let record = Record { kind: Kind::Page, ..Record::new(bytes) };
                    sink.loader.store((sink.bucket, PAGES_NUMBER), &page.encode(), record)?;
                }
            }
            sink.store(number, &key.name, collection.encode(&mut Vec::new()))
        }
    }
}
