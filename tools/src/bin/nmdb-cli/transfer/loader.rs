//! Writes records to a server in bulk. They go through its log like any other write.

use anyhow::{Result, ensure};
use nmdb_backend::{Change, Entry, KeyspaceId, Record, Sequence};
use nmdb_mirror::replication::{LOAD_PROTOCOL, Message, SLICE_BYTES};

use super::peer::Peer;
use crate::session::Session;

/// Runs that may be on their way before the first of them is answered.
const RUNS_AHEAD: usize = 8;

/// A bucket's name, or an empty one for the connection's own, and a `SELECT` number.
pub type Place<'a> = (&'a str, u8);

pub struct Loader {
    peer: Peer,
    run: Vec<u8>,
    /// Where the latest records of `run` go.
    place: Option<(String, u8)>,
    unanswered: usize,
    pub keys: u64,
}

impl Loader {
    pub fn open(session: &Session) -> Result<Self> {
        Ok(Self { peer: Peer::open(session, LOAD_PROTOCOL)?, run: Vec::new(), place: None, unanswered: 0, keys: 0 })
    }

    pub fn store(&mut self, place: Place<'_>, key: &[u8], record: Record<'_>) -> Result<()> {
        self.push(place, Change::Stored { keyspace: KeyspaceId(0), key, record: Some(record) })
    }

    pub fn cache(&mut self, place: Place<'_>, key: &[u8], record: Record<'_>) -> Result<()> {
        self.push(place, Change::Cached { keyspace: KeyspaceId(0), key, record: Some(record) })
    }

    fn push(&mut self, (bucket, number): Place<'_>, change: Change<'_>) -> Result<()> {
        if self.place.as_ref().is_none_or(|place| (place.0.as_str(), place.1) != (bucket, number)) {
            self.place = Some((bucket.to_owned(), number));
            let change = Change::Keyspace { bucket, number, id: KeyspaceId(0) };
            Entry { sequence: Sequence(0), change }.encode(&mut self.run);
        }
        Entry { sequence: Sequence(0), change }.encode(&mut self.run);
        self.keys += 1;
        if self.run.len() >= SLICE_BYTES { self.send_run() } else { Ok(()) }
    }

    fn send_run(&mut self) -> Result<()> {
        if let Err(error) = self.peer.send(&Message::Records(&self.run)) {
            // A refusal that closed the connection says more than the failed write.
            return self.await_answers(0).and(Err(error));
        }
        (self.place, self.unanswered) = (None, self.unanswered + 1);
        self.run.clear();
        self.await_answers(RUNS_AHEAD)
    }

    fn await_answers(&mut self, allowed: usize) -> Result<()> {
        while self.unanswered > allowed {
            ensure!(matches!(self.peer.receive()?, Message::Ack(_)), "the server answered out of turn");
            self.unanswered -= 1;
        }
        Ok(())
    }

    /// Returns the number of keys, once all are synced and mirrored.
    pub fn finish(mut self) -> Result<u64> {
        self.send_run()?;
        self.await_answers(0)?;
        self.peer.send(&Message::Whole)?;
        ensure!(self.peer.receive()? == Message::Whole, "the server answered out of turn");
        Ok(self.keys)
    }
}
