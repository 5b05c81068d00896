//! Writes records in bulk to a server, or to the primaries of its cluster. They go through the log like any other write.

use std::collections::VecDeque;

use anyhow::{Context, Result, bail, ensure};
use nmdb_backend::page::PAGES_NUMBER;
use nmdb_backend::{Change, Entry, KeyspaceId, Record, Sequence};
use nmdb_client::{Client, Endpoint, Options};
use nmdb_mirror::replication::{LOAD_PROTOCOL, Message, SLICE_BYTES};

use super::peer::Peer;
use crate::output::printable;
use crate::session::Session;

/// Runs that may be on their way to one server before the first of them is answered.
const RUNS_AHEAD: usize = 8;

/// A bucket's name, or an empty one for the connection's own, and a `SELECT` number.
pub type Place<'a> = (&'a str, u8);

pub struct Loader {
    /// Knows the slot map, if there is one.
    client: Client,
    /// In a cluster, a primary's stream is opened for its first key.
    streams: Vec<LoadStream>,
}

impl Loader {
    pub fn open(session: &Session) -> Result<Self> {
        let client = session.connect(&session.settings.server)?;
        let mut loader = Self { client, streams: Vec::new() };
        if loader.client.primaries().is_empty() {
            loader.stream_for(b"")?;
        }
        Ok(loader)
    }

    fn stream_for(&mut self, key: &[u8]) -> Result<&mut LoadStream> {
        let server = self.client.primary_of(key).or(self.client.endpoints().next()).context("there is no server")?;
        let index = Self::index_of(&mut self.streams, server, self.client.options())?;
        Ok(&mut self.streams[index])
    }

    fn index_of(streams: &mut Vec<LoadStream>, server: &Endpoint, options: &Options) -> Result<usize> {
        let index = streams.iter().position(|stream| stream.server == *server).unwrap_or(streams.len());
        if index == streams.len() {
            streams.push(LoadStream::open(server, options)?);
        }
        Ok(index)
    }

    /// Gives the note of a library or a user to every primary.
    pub fn define(&mut self, name: &str, value: &[u8]) -> Result<()> {
        for primary in self.client.primaries() {
            Self::index_of(&mut self.streams, &primary, self.client.options())?;
        }
        self.streams.iter_mut().try_for_each(|stream| {
            Entry { sequence: Sequence(0), change: Change::Note { name, value: Some(value) } }.encode(&mut stream.run);
            stream.attempt(LoadStream::send_run)
        })
    }

    /// Why the key's server would refuse this record for its size, if it would.
    pub fn excess(&mut self, key: &[u8], record: &Record<'_>) -> Result<Option<String>> {
        Ok(self.stream_for(key)?.excess(key, record))
    }

    /// The largest value, or element of a collection, that the key's server takes.
    pub fn value_bytes_max(&mut self, key: &[u8]) -> Result<usize> {
        Ok(self.stream_for(key)?.value_bytes_max.try_into().unwrap_or(usize::MAX))
    }

    pub fn store(&mut self, place: Place<'_>, key: &[u8], record: Record<'_>) -> Result<()> {
        self.push(place, key, &record, Change::Stored { keyspace: KeyspaceId(0), key, record: Some(record) })
    }

    pub fn cache(&mut self, place: Place<'_>, key: &[u8], record: Record<'_>) -> Result<()> {
        self.push(place, key, &record, Change::Cached { keyspace: KeyspaceId(0), key, record: Some(record) })
    }

    fn push(&mut self, place: Place<'_>, key: &[u8], record: &Record<'_>, change: Change<'_>) -> Result<()> {
        let stream = self.stream_for(key)?;
        if let Some(excess) = stream.excess(key, record) {
            bail!("cannot write {}: {excess}", printable(key));
        }
        stream.attempt(|stream| stream.push(place, change))
    }

    /// The keys that the servers have confirmed. After a failure they may have some more.
    pub fn written(&self) -> u64 {
        self.streams.iter().map(|stream| stream.written).sum()
    }

    /// Returns the number of keys, once all are synced and mirrored.
    pub fn finish(&mut self) -> Result<u64> {
        self.streams.iter_mut().try_for_each(|stream| stream.attempt(LoadStream::finish))?;
        Ok(self.written())
    }
}

/// The records for one server.
struct LoadStream {
    server: Endpoint,
    peer: Peer,
    key_bytes_max: u64,
    value_bytes_max: u64,
    run: Vec<u8>,
    run_keys: u64,
    /// Where the latest records of `run` go.
    place: Option<(String, u8)>,
    /// The number of keys in each run that is on its way.
    unanswered: VecDeque<u64>,
    written: u64,
    has_failed: bool,
}

impl LoadStream {
    fn open(server: &Endpoint, options: &Options) -> Result<Self> {
        let mut client = Client::with_fallbacks(vec![server.clone()], Options { routes: false, ..options.clone() })?;
        let status = client.status()?;
        // Release 1.0.0 does not tell its limits, and refuses what exceeds them.
        let limit = |name: &str| status["limits"][name].as_u64().unwrap_or(u64::MAX);
        Ok(Self {
            server: server.clone(),
            peer: Peer::over(client, LOAD_PROTOCOL)?,
            key_bytes_max: limit("key_bytes"),
            value_bytes_max: limit("value_bytes"),
            run: Vec::new(),
            run_keys: 0,
            place: None,
            unanswered: VecDeque::new(),
            written: 0,
            has_failed: false,
        })
    }

    fn excess(&self, key: &[u8], record: &Record<'_>) -> Option<String> {
        let (key_bytes, value_bytes) = (key.len() as u64, record.value.len() as u64);
        if value_bytes > self.value_bytes_max && record.kind.is_in_format_1() {
            Some(format!("its value has {value_bytes} bytes, and --max-value is {}", self.value_bytes_max))
        } else if key_bytes > self.key_bytes_max {
            Some(format!("the key has {key_bytes} bytes, and the server takes {}", self.key_bytes_max))
        } else {
            None
        }
    }

    /// After one failure, the stream takes no more steps.
    fn attempt(&mut self, step: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        ensure!(!self.has_failed, "writing to {} has failed", self.server);
        let outcome = step(self);
        self.has_failed = outcome.is_err();
        outcome.with_context(|| format!("writing to {}", self.server))
    }

    fn push(&mut self, (bucket, number): Place<'_>, change: Change<'_>) -> Result<()> {
        if self.place.as_ref().is_none_or(|place| (place.0.as_str(), place.1) != (bucket, number)) {
            self.place = Some((bucket.to_owned(), number));
            let change = Change::Keyspace { bucket, number, id: KeyspaceId(0) };
            Entry { sequence: Sequence(0), change }.encode(&mut self.run);
        }
        Entry { sequence: Sequence(0), change }.encode(&mut self.run);
        self.run_keys += u64::from(number != PAGES_NUMBER);
        if self.run.len() >= SLICE_BYTES { self.send_run() } else { Ok(()) }
    }

    fn send_run(&mut self) -> Result<()> {
        self.unanswered.push_back(std::mem::take(&mut self.run_keys));
        if let Err(error) = self.peer.send(&Message::Records(&self.run)) {
            // A refusal that closed the connection says more than the failed write.
            return self.await_answers(0).and(Err(error));
        }
        self.place = None;
        self.run.clear();
        self.await_answers(RUNS_AHEAD)
    }

    fn await_answers(&mut self, allowed: usize) -> Result<()> {
        while self.unanswered.len() > allowed {
            ensure!(matches!(self.peer.receive()?, Message::Ack(_)), "the server answered out of turn");
            self.written += self.unanswered.pop_front().unwrap_or(0);
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<()> {
        self.send_run()?;
        self.await_answers(0)?;
        self.peer.send(&Message::Whole)?;
        ensure!(self.peer.receive()? == Message::Whole, "the server answered out of turn");
        Ok(())
    }
}
