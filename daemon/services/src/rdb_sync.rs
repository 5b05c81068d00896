//! Answers `SYNC` with the bucket as a file in Redis's format, one client at a time.
//!
//! A side thread takes a snapshot from this server as `nmdb-cli export` does, keeps it in temporary files, and writes the
//! reply to a pipe. The loop only passes that on, as fast as the client reads.

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use nmdb_backend::Slot;
use nmdb_commands::{Client, SYNC_PROTOCOL};
use nmdb_core::Core;
use nmdb_rdb::{FieldExpiry, Snapshot, export};
use nmdb_transport::reactor::{Event, Reactor, StreamId};

use crate::replication::AdoptReader;
use crate::service::{Access, Context, Service};

/// What the snapshot keeps in memory.
const SCRATCH_BYTES: usize = 2 << 20;
/// The thread waits while this much is in the pipe's buffer, and as much is unsent to the client.
const BUFFER_BYTES: usize = 256 << 10;
/// A client that takes nothing for this long is dropped, so that another can have its turn.
const PATIENCE: Duration = Duration::from_secs(60);

pub struct RdbSync {
    directory: PathBuf,
    /// The streams that have asked in this turn, with their buckets.
    askers: Vec<(StreamId, usize)>,
    transfer: Option<Transfer>,
    /// It may outlast its transfer by a moment.
    thread: Option<JoinHandle<()>>,
}

struct Transfer {
    client: StreamId,
    pipe: StreamId,
    has_pipe_ended: bool,
    slots: Vec<bool>,
    had_room_at: Instant,
}

fn served_slots(core: &Core) -> Vec<bool> {
    (0..Slot::COUNT as u16).map(|slot| core.admission().is_served(Slot(slot))).collect()
}

fn error_reply(cause: impl ToString) -> Vec<u8> {
    format!("-ERR {}\r\n", cause.to_string().replace(['\r', '\n'], " ")).into()
}

impl RdbSync {
    pub fn new(core: &Core, directory: &Path) -> Self {
        let directory = if core.has_store() { directory.into() } else { std::env::temp_dir() };
        Self { directory, askers: Vec::new(), transfer: None, thread: None }
    }

    fn is_busy(&self) -> bool {
        self.transfer.is_some() || self.thread.as_ref().is_some_and(|thread| !thread.is_finished())
    }

    fn begin(&mut self, cx: &mut Context<'_>, client: StreamId, bucket: usize) -> io::Result<()> {
        let (core, refuse) = (cx.executor.core(), |cause: &str| Err(io::Error::other(cause)));
        if self.is_busy() {
            return refuse("another client is getting a snapshot; try again when that is done");
        } else if core.bucket(bucket).settings().has_source {
            return refuse("the bucket has a table; dump its rows from PostgreSQL");
        } else if core.admission().has_slots() && !core.admission().is_primary() {
            return refuse("in a cluster, ask the partition's primary for a snapshot");
        }
        let (name, slots) = (core.bucket(bucket).name().to_owned(), served_slots(core));
        let (pipe, reply) = cx.reactor.pair()?;
        let had_room_at = core.now().instant;
        self.transfer = Some(Transfer { client, pipe, has_pipe_ended: false, slots: slots.clone(), had_room_at });
        let (reader, feed) = cx.reactor.pair().inspect_err(|_| self.abandon(cx.reactor))?;
        core.send(AdoptReader(reader));
        let directory = self.directory.clone();
        let work = move || {
            if let Err(error) = send_file(Snapshot::new(&name, slots, directory, SCRATCH_BYTES), feed, &reply) {
                let _ = (&reply).write_all(&error_reply(error));
            }
        };
        self.thread =
            Some(thread::Builder::new().name("rdb".into()).spawn(work).inspect_err(|_| self.abandon(cx.reactor))?);
        Ok(())
    }

    /// The thread ends at its next write. The client is the caller's to close.
    fn abandon(&mut self, reactor: &mut Reactor) {
        self.transfer.take().into_iter().for_each(|transfer| reactor.abort(transfer.pipe));
    }
}

/// An error comes before the file's length has been sent, unless the client has gone.
fn send_file(mut snapshot: Snapshot, mut feed: UnixStream, mut reply: &UnixStream) -> nmdb_rdb::Result {
    let mut buffer = vec![0; 64 << 10];
    snapshot.take(Vec::new(), &mut |output, input| {
        if !output.is_empty() {
            // The server may have sent its last and closed. An empty line is how Redis too says that it is at work.
            let _ = feed.write_all(output);
            reply.write_all(b"\n")?;
        }
        let count @ 1.. = feed.read(&mut buffer)? else { return Err(io::Error::other("the snapshot broke off")) };
        input.extend_from_slice(&buffer[..count]);
        Ok(())
    })?;
    drop(feed);
    let now_ms = SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64);
    let mut write =
        |file: &mut dyn Write| export(std::slice::from_mut(&mut snapshot), (now_ms, FieldExpiry::Valkey), file);
    write!(reply, "${}\r\n", write(&mut io::sink())?.bytes)?;
    if let Err(error) = write(&mut reply) {
        log::warn!("a snapshot for SYNC was not sent to its end: {error}");
    }
    Ok(())
}

impl Service for RdbSync {
    fn speaks(&self, protocol: &[u8]) -> Option<Access> {
        (protocol == SYNC_PROTOCOL).then_some(Access::AnyClient)
    }

    fn adopt(&mut self, _: &[u8], stream: StreamId, client: &Client) {
        self.askers.push((stream, client.bucket));
    }

    fn handle(&mut self, cx: &mut Context<'_>, event: Event) -> bool {
        let Some(transfer) = &mut self.transfer else { return false };
        let (Event::Input(id) | Event::Drained(id) | Event::Ended(id) | Event::Closed(id)) = event else {
            return false;
        };
        let is_ours = id == transfer.pipe || id == transfer.client;
        match event {
            Event::Ended(_) | Event::Closed(_) if id == transfer.pipe => transfer.has_pipe_ended = true,
            Event::Closed(_) if id == transfer.client => self.abandon(cx.reactor),
            _ => {}
        }
        is_ours
    }

    #[inline]
    fn serve(&mut self, cx: &mut Context<'_>) {
        while let Some((client, bucket)) = self.askers.pop() {
            if let Err(error) = self.begin(cx, client, bucket) {
                cx.reactor.stream(client).into_iter().for_each(|stream| stream.buffers().1.extend(error_reply(&error)));
                cx.reactor.close(client);
            }
            cx.turn.wake_within(Duration::ZERO);
        }
        let Some(Transfer { client, pipe, has_pipe_ended, had_room_at, .. }) = &mut self.transfer else { return };
        if cx.reactor.stream(*client).is_none_or(|stream| stream.unsent() >= BUFFER_BYTES) {
            return;
        }
        let bytes = cx.reactor.input(*pipe).to_vec();
        cx.reactor.stream(*client).into_iter().for_each(|stream| stream.buffers().1.extend_from_slice(&bytes));
        if let Some(stream) = cx.reactor.stream(*pipe) {
            stream.consume(bytes.len());
            stream.set_input_limit(BUFFER_BYTES);
        }
        *had_room_at = cx.executor.core().now().instant;
        if *has_pipe_ended {
            cx.reactor.close(*client);
            self.abandon(cx.reactor);
        }
    }

    /// A file without the keys of a slot that has moved must not pass for whole, so it is cut off.
    fn tick(&mut self, cx: &mut Context<'_>) {
        let (Some(transfer), core) = (&self.transfer, cx.executor.core()) else { return };
        let has_other_slots = core.admission().has_slots() && served_slots(core) != transfer.slots;
        if has_other_slots || core.now().instant - transfer.had_room_at > PATIENCE {
            let cause = if has_other_slots { "this node's slots have changed" } else { "its client does not read" };
            log::warn!("a snapshot for SYNC is given up, since {cause}");
            cx.reactor.abort(transfer.client);
            self.abandon(cx.reactor);
        }
    }

    fn memory_bytes(&self) -> usize {
        if self.is_busy() { 2 * SCRATCH_BYTES } else { 0 }
    }
}
