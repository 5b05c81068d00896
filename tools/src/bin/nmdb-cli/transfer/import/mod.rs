//! Copies keys from other systems. Each source is a module that hands records to a [`Sink`].

mod dump;
mod leveldb;
mod memcached;
mod redis;
mod tdb;

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use indicatif::ProgressBar;
use nmdb_backend::Record;
use nmdb_client::Endpoint;
use serde_json::json;

use super::loader::Loader;
use super::{IN_KEYS, progress};
use crate::session::Session;
use crate::{Exit, output};

/// Only this many skipped keys are named.
const SKIPPED_NAMED_MAX: u64 = 20;

#[derive(clap::Args)]
pub struct Arguments {
    /// redis://[USER@]HOST:PORT, memcached://HOST:PORT, a database of the original nmdb, a dump of one, or - for a
    /// dump on standard input
    source: String,
    /// Log in to Redis with the password in this file
    #[arg(long, value_name = "FILE")]
    source_password_file: Option<PathBuf>,
    /// The bucket to fill [default: the one that this connection uses]
    #[arg(long, default_value = "", hide_default_value = true)]
    into: String,
}

struct Sink<'a> {
    loader: Loader,
    bucket: &'a str,
    bar: ProgressBar,
    skipped: u64,
}

impl Sink<'_> {
    fn store(&mut self, number: u8, key: &[u8], record: Record<'_>) -> Result<()> {
        self.bar.inc(1);
        self.loader.store((self.bucket, number), key, record)
    }

    fn skip(&mut self, key: &[u8], why: &str) {
        self.skipped += 1;
        if self.skipped <= SKIPPED_NAMED_MAX {
            self.bar.suspend(|| eprintln!("nmdb-cli: skipped {}: {why}", output::printable(key)));
        }
    }
}

pub fn run(session: &mut Session, arguments: &Arguments) -> Result<Exit> {
    let Arguments { source, source_password_file, into } = arguments;
    let (loader, timeout) = (Loader::open(session)?, session.settings.timeout);
    let mut sink = Sink { loader, bucket: into, bar: progress("importing", None, IN_KEYS), skipped: 0 };
    let imported = match source.split_once("://") {
        Some(("redis", address)) => {
            let (user, address) = address.rsplit_once('@').map_or((None, address), |(user, rest)| (Some(user), rest));
            if user.is_some_and(|user| user.contains(':')) {
                bail!("give Redis's password with --source-password-file, where other users cannot see it");
            }
            let password = source_password_file.as_deref().map(nmdb_client::read_password).transpose()?;
            redis::import(connect(address, 6379, timeout)?, user, password.as_deref(), &mut sink)
        }
        Some(("memcached", address)) => memcached::import(|| connect(address, 11211, timeout), &mut sink),
        Some((scheme, _)) => bail!("cannot import from {scheme}://; give redis://, memcached:// or a path"),
        None if source == "-" => dump::import(io::stdin().lock(), &mut sink),
        None => import_path(Path::new(source), &mut sink),
    };
    imported.with_context(|| format!("the import from {source} stopped after {} keys", sink.loader.keys))?;
    let Sink { loader, bar, skipped, .. } = sink;
    let keys = loader.finish()?;
    drop(bar);
    session.print(&json!({ "keys": keys, "skipped": skipped }))?;
    Ok(if skipped == 0 { Exit::Done } else { Exit::No })
}

fn import_path(path: &Path, sink: &mut Sink<'_>) -> Result<()> {
    if path.is_dir() {
        return leveldb::import(path, sink);
    }
    let mut file = BufReader::new(File::open(path)?);
    let start = file.fill_buf()?;
    if start.starts_with(tdb::MAGIC) {
        tdb::import(file.get_ref(), sink)
    } else if let Some(tool) = dump::tool_for(start) {
        tool.import(path, sink)
    } else {
        dump::import(file, sink)
    }
}

fn connect(address: &str, default_port: u16, timeout: Duration) -> Result<BufReader<TcpStream>> {
    let address = address.trim_end_matches('/');
    let has_port = address.rsplit_once(':').is_some_and(|(_, port)| !port.ends_with(']'));
    let address = if has_port { address.to_owned() } else { format!("{address}:{default_port}") };
    let Endpoint::Tcp(socket_address) = address.parse()? else { bail!("{address} is not HOST:PORT") };
    let stream =
        TcpStream::connect_timeout(&socket_address, timeout).with_context(|| format!("cannot reach {address}"))?;
    stream.set_read_timeout(Some(timeout))?;
    stream.set_write_timeout(Some(timeout))?;
    Ok(BufReader::new(stream))
}

/// A line of a text protocol, without its end.
fn read_line(stream: &mut impl BufRead) -> Result<String> {
    let mut line = Vec::new();
    stream.take(64 << 10).read_until(b'\n', &mut line)?;
    let line = line.strip_suffix(b"\n").context("the server closed the connection, or speaks another protocol")?;
    Ok(output::printable(line.trim_ascii_end()))
}

/// `length` bytes, and the line end after them.
fn read_block(stream: &mut impl BufRead, length: u64) -> Result<Vec<u8>> {
    let mut block = Vec::new();
    stream.take(length).read_to_end(&mut block)?;
    read_line(stream).map(|_| block)
}
