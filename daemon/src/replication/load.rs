//! Bulk loads for `restore` and `import`: runs of records, each written as a client's write would be.

use std::time::Instant;

use nmdb_backend::entry::entries;
use nmdb_backend::{Change, Watermarks};
use nmdb_mirror::replication::{Ack, Message};
use nmdb_transport::Scope;
use nmdb_transport::reactor::{Event, Reactor, StreamId};

use crate::database::{Job, MirrorJob};
use crate::engine::{DATABASES, Engine, Halt};
use crate::postgres::BACKLOG_NUMBER;
use crate::view::View;

/// One load's share of a turn.
const TURN_ENTRIES_MAX: usize = 512;
const INPUT_BYTES: usize = 1 << 20;
/// A client that leaves this much of its answers unread gets no more done.
const OUTPUT_BYTES_MAX: usize = 64 << 10;

struct Load {
    stream: StreamId,
    /// The connection's bucket. Only the default one's clients may write to others.
    own_bucket: usize,
    /// The bucket and `SELECT` number that records go to.
    place: (usize, u8),
    /// The run being written, and how much of it is done.
    run: Option<(Vec<u8>, usize)>,
    /// The client has sent all, and waits since then for this to be acknowledged.
    ending: Option<(Watermarks, Instant)>,
    has_work: bool,
}

#[derive(Default)]
pub struct Loads(Vec<Load>);

impl Loads {
    pub fn open(&mut self, stream: StreamId, bucket: usize) {
        self.0.push(Load { stream, own_bucket: bucket, place: (bucket, 0), run: None, ending: None, has_work: true });
    }

    pub fn has_work(&self) -> bool {
        self.0.iter().any(|load| load.has_work)
    }

    /// A client that has stopped sending has gone, since it would wait for its last answer.
    pub fn handle(&mut self, event: Event, reactor: &mut Reactor) -> bool {
        let (Event::Ended(stream) | Event::Closed(stream)) = event else { return false };
        self.0.extract_if(.., |load| load.stream == stream).map(|_| reactor.close(stream)).count() > 0
    }

    pub fn serve(&mut self, engine: &mut Engine, reactor: &mut Reactor) {
        self.0.retain_mut(|load| {
            load.has_work = false;
            let answer = load.advance(engine, reactor);
            let Some(stream) = reactor.stream(load.stream) else { return false };
            match &answer {
                Ok(Some(message)) => message.encode(stream.buffers().1),
                Ok(None) => {}
                Err(cause) => {
                    Message::Refuse(cause).encode(stream.buffers().1);
                    reactor.close(load.stream);
                }
            }
            answer.is_ok()
        });
    }
}

impl Load {
    fn advance(&mut self, engine: &mut Engine, reactor: &mut Reactor) -> Result<Option<Message<'static>>, String> {
        if let Some((need, since)) = self.ending {
            let Some(verdict) = crate::server::verdict(engine, &need, since) else { return Ok(None) };
            self.ending = None;
            return verdict.map(|()| Some(Message::Whole)).map_err(|refusal| refusal.to_string());
        }
        if self.run.is_none() {
            self.take_message(engine, reactor)?;
        }
        let Some((run, mut done)) = self.run.take() else { return Ok(None) };
        self.has_work = true;
        for (entry, bytes) in entries(&run[done..]).take(TURN_ENTRIES_MAX) {
            match self.write(engine, entry.change) {
                Ok(()) => done += bytes.len(),
                Err(Halt::Refuse(refusal)) => return Err(refusal.to_string()),
                Err(Halt::Elsewhere(_)) => return Err("a key belongs to another partition of the cluster".into()),
                Err(Halt::Park | Halt::Stall) => {
                    self.has_work = false;
                    break;
                }
            }
        }
        self.run = (done < run.len()).then_some((run, done));
        Ok(self.run.is_none().then_some(Message::Ack(Ack::default())))
    }

    fn take_message(&mut self, engine: &mut Engine, reactor: &mut Reactor) -> Result<(), String> {
        let Some(stream) = reactor.stream(self.stream).filter(|stream| stream.unsent() < OUTPUT_BYTES_MAX) else {
            return Ok(());
        };
        let frame_bytes = Message::frame_bytes(stream.buffers().0).unwrap_or(0);
        if frame_bytes > engine.budget.message_bytes_max {
            return Err(format!("a record of about {frame_bytes} bytes is too large; raise --max-value"));
        }
        stream.set_input_limit(frame_bytes.max(INPUT_BYTES));
        match Message::decode(stream.buffers().0).map_err(|error| error.to_string())? {
            None => return Ok(()),
            Some((Message::Records(run), _)) => self.run = Some((run.to_vec(), 0)),
            Some((Message::Whole, _)) => {
                let need = Watermarks::all(engine.log.sequence());
                // This is what makes mirrors sync without delay too.
                engine.unconfirmed.add(std::iter::empty(), need);
                engine.post(Job::Mirror(MirrorJob::Sync));
                (self.ending, self.has_work) = (Some((need, engine.now.instant)), true);
            }
            Some(_) => return Err("a load takes only records".into()),
        }
        stream.consume(frame_bytes);
        Ok(())
    }

    fn write(&mut self, engine: &mut Engine, change: Change<'_>) -> Result<(), Halt> {
        let refuse = |message| Err(Halt::refuse(nmdb_transport::RefusalKind::Malformed, message));
        let (scope, key, record) = match change {
            Change::Stored { key, record: Some(record), .. } => (Scope::Async, key, record),
            Change::Cached { key, record: Some(record), .. } => (Scope::CacheOnly, key, record),
            Change::Keyspace { bucket: name, number, .. } => {
                let named = engine.buckets.iter().position(|bucket| bucket.config.name == name);
                let bucket = if name.is_empty() { Some(self.own_bucket) } else { named };
                return match bucket.filter(|&bucket| self.own_bucket == 0 || bucket == self.own_bucket) {
                    None => refuse(format!("this connection reaches no bucket named {name:?}; add it to the config")),
                    Some(_) if usize::from(number) >= DATABASES && number != BACKLOG_NUMBER => {
                        refuse(format!("there is no database {number}"))
                    }
                    Some(bucket) => {
                        self.place = (bucket, number);
                        Ok(())
                    }
                };
            }
            _ => return refuse("a load takes only records".into()),
        };
        if record.codec != 0 {
            return refuse("a load takes only uncompressed records".into());
        }
        // A backup's lazy writes may have reached the table since, and are not made again.
        if self.place.1 == BACKLOG_NUMBER {
            return Ok(());
        } else if engine.buckets[self.place.0].table.is_some() {
            return refuse("the bucket has a table; load the rows into PostgreSQL".into());
        }
        let mut ticket = None;
        let mut view = View::new(engine, &mut ticket, self.place.0, self.place.1, scope);
        let written = view.put(key, record).map(|_| _ = view.commit());
        ticket.into_iter().for_each(|ticket| engine.parking.release(ticket));
        written
    }
}
