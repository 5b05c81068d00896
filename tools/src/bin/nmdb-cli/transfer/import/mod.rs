//! Copies keys from other systems. Each source is a module that hands records to a [`Sink`].

mod dump;
mod follow;
mod leveldb;
mod memcached;
mod rdb;
mod redis;
mod tdb;

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use indicatif::ProgressBar;
use nmdb_backend::collection::Collection;
use nmdb_backend::page::{MemoryPages, PAGES_NUMBER};
use nmdb_backend::{Kind, Record};
use serde_json::json;

use super::loader::Loader;
use super::source::{Protocol, Source};
use super::{IN_KEYS, progress};
use crate::session::Session;
use crate::{Exit, output};

/// Only this many skipped keys are named.
const SKIPPED_NAMED_MAX: u64 = 20;

#[derive(clap::Args)]
pub struct Arguments {
    /// redis://[USER@]HOST:PORT[/DATABASE], the same with rediss:// and [?ca=FILE] for TLS,
    /// memcached://[USER@]HOST:PORT, an RDB file, a database of the original nmdb, a dump of one, or - for standard input
    source: String,
    /// Log in to Redis or memcached with the password in this file
    #[arg(long, value_name = "FILE")]
    source_password_file: Option<PathBuf>,
    /// The bucket to fill [default: the one that this connection uses]
    #[arg(long, default_value = "", hide_default_value = true)]
    into: String,
    /// Stay in sync with the Redis, as its replica, until stopped with Ctrl-C or SIGTERM
    #[arg(long)]
    follow: bool,
    /// With --follow, delete the keys that the bucket has; otherwise it must be empty
    #[arg(long, requires = "follow")]
    replace: bool,
}

struct Sink<'a> {
    session: &'a Session,
    loader: Loader,
    bucket: &'a str,
    bar: ProgressBar,
    skipped: u64,
    /// Those of the collection that is being read.
    pages: MemoryPages,
}

impl<'a> Sink<'a> {
    fn open(session: &'a Session, bucket: &'a str) -> Result<Self> {
        let (loader, bar) = (Loader::open(session)?, progress("importing", None, IN_KEYS));
        Ok(Self { session, loader, bucket, bar, skipped: 0, pages: MemoryPages::default() })
    }

    fn store(&mut self, number: u8, key: &[u8], record: Record<'_>) -> Result<()> {
        if let Some(excess) = self.loader.excess(key, &record)? {
            self.skip(key, &excess);
            return Ok(());
        }
        self.bar.inc(1);
        self.loader.store((self.bucket, number), key, record)
    }

    /// The collection is settled, and has its pages in `self.pages`.
    fn store_collection(&mut self, number: u8, key: &[u8], collection: &Collection) -> Result<()> {
        for (page, bytes) in std::mem::take(&mut self.pages.pages) {
            self.loader.store(
                (self.bucket, PAGES_NUMBER),
                &page.encode(),
                Record { kind: Kind::Page, ..Record::new(&bytes) },
            )?;
        }
        self.store(number, key, collection.encode(&mut Vec::new()))
    }

    fn skip(&mut self, key: &[u8], why: &str) {
        self.skipped += 1;
        if self.skipped <= SKIPPED_NAMED_MAX {
            self.tell(&format!("skipped {}: {why}", output::printable(key)));
        }
    }

    fn tell(&self, message: &str) {
        self.bar.suspend(|| eprintln!("nmdb-cli: {message}"));
    }
}

pub fn run(session: &mut Session, arguments: &Arguments) -> Result<Exit> {
    let Arguments { source, source_password_file, into, follow, replace } = arguments;
    let server = Source::parse(source, source_password_file.as_deref(), session.settings.timeout)?;
    if *follow {
        return follow::run(session, server.as_ref(), into, *replace);
    }
    let mut sink = Sink::open(session, into)?;
    let imported = match &server {
        Some(server @ Source { protocol: Protocol::Redis { database }, .. }) => {
            redis::import(server, *database, &mut sink)
        }
        Some(server @ Source { protocol: Protocol::Memcached, .. }) => memcached::import(server, &mut sink),
        None if source == "-" => import_input(&mut sink),
        None => import_path(Path::new(source), &mut sink),
    };
    // What was read before a failure is written too, so that the count is exact.
    let finished = sink.loader.finish();
    let written = format!("{}{}", if finished.is_ok() { "" } else { "at least " }, sink.loader.written());
    let stopped = || format!("the import from {source} stopped with {written} keys written");
    let (keys, skipped) = (imported.and(finished).with_context(stopped)?, sink.skipped);
    drop(sink);
    session.print(&json!({ "keys": keys, "skipped": skipped }))?;
    Ok(if skipped == 0 { Exit::Done } else { Exit::No })
}

fn import_input(sink: &mut Sink<'_>) -> Result<()> {
    let mut start = Vec::new();
    io::stdin().take(8).read_to_end(&mut start)?;
    let input = start.chain(io::stdin().lock());
    if nmdb_rdb::is_rdb(&start) { rdb::import_stream(input, sink) } else { dump::import(input, sink) }
}

fn import_path(path: &Path, sink: &mut Sink<'_>) -> Result<()> {
    if path.is_dir() {
        return leveldb::import(path, sink);
    }
    let shown = path.display().to_string();
    let is_address = shown.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    anyhow::ensure!(
        path.exists() || !is_address,
        "there is no such file; for a server, write redis://{shown} or memcached://{shown}"
    );
    let mut file = BufReader::new(File::open(path)?);
    let start = file.fill_buf()?;
    if start.starts_with(tdb::MAGIC) {
        tdb::import(file.get_ref(), sink)
    } else if nmdb_rdb::is_rdb(start) || path.extension().is_some_and(|it| it == "rdb") {
        rdb::import_file(file, sink)
    } else if let Some(tool) = dump::tool_for(start) {
        tool.import(path, sink)
    } else {
        dump::import(file, sink)
    }
}
