//! Bulk loads for `restore` and `import`: runs of records, each written as a client's write would be.
//!
//! The client numbers its collections from 1, and sends each one's pages before its head. They get new ids here.

use std::time::{Duration, Instant};

use nmdb_backend::collection::{Collection, home_of};
use nmdb_backend::entry::entries;
use nmdb_backend::page::{Home, PAGES_NUMBER, PageKey, is_local};
use nmdb_backend::{Change, Definition, KeyspaceId, Kind, Record, Slot, Watermarks};
use nmdb_commands::Client;
use nmdb_core::{Building, Core, Halt};
use nmdb_mirror::replication::{Ack, LOAD_PROTOCOL, Message};
use nmdb_transport::reactor::{Event, Reactor, StreamId};
use nmdb_transport::{RefusalKind, Scope};
use nmdb_view::{Engine, Origin, View};

use crate::peers::{self, Framing, PeerStream};
use crate::service::{Access, Context, Service};

/// One load's share of a turn.
const TURN_ENTRIES_MAX: usize = 512;
/// A client that leaves this much of its answers unread gets no more done.
const OUTPUT_BYTES_MAX: usize = 64 << 10;

/// How many collections with pages one load may bring.
const COLLECTIONS_MAX: u64 = 1 << 32;

/// The ids that are set aside for a load's collections.
struct Ids {
    before_first: u64,
    _building: Building,
    /// By bucket, where the pages so far have gone. A flush takes them away.
    keyspaces: Vec<Option<KeyspaceId>>,
    /// That of the last page.
    last: Home,
}

fn refuse<T>(message: impl Into<String>) -> Result<T, Halt> {
    Err(Halt::refuse(RefusalKind::Malformed, message.into()))
}

impl Ids {
    fn new(core: &mut Core) -> Self {
        let before_first = core.catalog().highest_version();
        core.use_version(before_first + COLLECTIONS_MAX);
        let _building = core.begin_building(before_first + 1..before_first + COLLECTIONS_MAX);
        Self { before_first, _building, keyspaces: vec![None; core.buckets().len()], last: Home::default() }
    }

    /// Writes a page, or a head that has pages.
    fn write(&mut self, view: &mut View<'_>, key: &[u8], record: Record<'_>, is_stored: bool) -> Result<Home, Halt> {
        let home = |number, slot| match number {
            1..COLLECTIONS_MAX if slot == Slot::of(key) => Ok(Home { id: self.before_first + number, slot, is_stored }),
            _ => refuse("a collection's number or slot is wrong"),
        };
        if let Some(page) = PageKey::decode(key).filter(|page| record.kind == Kind::Page && page.number > 0) {
            let home = home(page.collection, page.slot)?;
            return view.restore_page(&home, page.number, record.value, home != self.last).map(|()| home);
        }
        let Some(mut head) = Collection::decode(&record) else { return refuse("a page's key, or a head, is garbled") };
        *head.home_mut() = home(head.home().id, head.home().slot)?;
        view.restore_head(key, &head).map(|()| self.last)
    }
}

struct BulkLoad {
    stream: PeerStream,
    /// The connection's bucket. Only the default one's clients may write to others.
    own_bucket: usize,
    /// The bucket and `SELECT` number that records go to.
    place: (usize, u8),
    /// The run being written, and how much of it is done.
    run: Option<(Vec<u8>, usize)>,
    /// The client has sent all, and waits since then for this to be acknowledged.
    ending: Option<(Watermarks, Instant)>,
    has_work: bool,
    ids: Option<Ids>,
}

pub struct BulkLoads {
    running: Vec<BulkLoad>,
    message_bytes_max: usize,
}

impl BulkLoads {
    pub fn new(core: &Core) -> Self {
        Self { running: Vec::new(), message_bytes_max: core.budget().message_bytes_max }
    }
}

impl Service for BulkLoads {
    fn speaks(&self, protocol: &[u8]) -> Option<Access> {
        (protocol == LOAD_PROTOCOL.as_bytes()).then_some(Access::AnyClient)
    }

    fn adopt(&mut self, _: &[u8], stream: StreamId, client: &Client) {
        let (stream, own_bucket) = (PeerStream::accept(stream, Framing::Log, self.message_bytes_max), client.bucket);
        self.running.push(BulkLoad {
            stream,
            own_bucket,
            place: (own_bucket, 0),
            run: None,
            ending: None,
            has_work: true,
            ids: None,
        });
    }

    /// A client that has stopped sending has gone, since it would wait for its last answer.
    fn handle(&mut self, cx: &mut Context<'_>, event: Event) -> bool {
        let (Event::Ended(stream) | Event::Closed(stream)) = event else { return false };
        self.running.extract_if(.., |load| load.stream.id == stream).map(|_| cx.reactor.close(stream)).count() > 0
    }

    fn serve(&mut self, cx: &mut Context<'_>) {
        self.running.retain_mut(|load| {
            load.has_work = false;
            let answer = load.advance(&mut cx.executor.engine, cx.reactor);
            match &answer {
                Ok(Some(message)) => peers::send_message(cx.reactor, load.stream.id, message),
                Ok(None) => {}
                Err(cause) => {
                    peers::send_message(cx.reactor, load.stream.id, &Message::Refuse(cause));
                    cx.reactor.close(load.stream.id);
                }
            }
            if load.has_work {
                cx.turn.wake_within(Duration::ZERO);
            }
            answer.is_ok()
        });
    }
}

impl BulkLoad {
    fn advance(&mut self, engine: &mut Engine, reactor: &mut Reactor) -> Result<Option<Message<'static>>, String> {
        if let Some((need, since)) = self.ending {
            let Some(verdict) = engine.core.confirm(&need, since) else { return Ok(None) };
            self.ending = None;
            return verdict.map(|()| Some(Message::Whole)).map_err(|refusal| refusal.to_string());
        }
        if self.run.is_none() {
            self.take_message(&mut engine.core, reactor)?;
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

    fn take_message(&mut self, core: &mut Core, reactor: &mut Reactor) -> Result<(), String> {
        if self.stream.unsent(reactor) >= OUTPUT_BYTES_MAX {
            return Ok(());
        }
        let Some(frame) = self.stream.receive(reactor)? else { return Ok(()) };
        match Message::decode(frame.bytes()).map_err(|error| error.to_string())? {
            Some((Message::Records(run), _)) => self.run = Some((run.to_vec(), 0)),
            Some((Message::Whole, _)) => {
                let need = Watermarks::all(core.sequence());
                core.await_watermarks(need);
                core.sync_soon();
                (self.ending, self.has_work) = (Some((need, core.now().instant)), true);
            }
            _ => return Err("a load takes only records".into()),
        }
        Ok(())
    }

    fn write(&mut self, engine: &mut Engine, change: Change<'_>) -> Result<(), Halt> {
        let (scope, key, record) = match change {
            Change::Stored { key, record: Some(record), .. } => (Scope::Async, key, record),
            Change::Cached { key, record: Some(record), .. } => (Scope::CacheOnly, key, record),
            Change::Keyspace { bucket: name, number, .. } => {
                let named = engine.core.bucket_named(name);
                let bucket = if name.is_empty() { Some(self.own_bucket) } else { named };
                return match bucket.filter(|&bucket| self.own_bucket == 0 || bucket == self.own_bucket) {
                    None => refuse(format!("this connection reaches no bucket named {name:?}; add it to the config")),
                    Some(_) if number > PAGES_NUMBER && !is_local(number) => {
                        refuse(format!("there is no database {number}"))
                    }
                    Some(bucket) => {
                        self.place = (bucket, number);
                        Ok(())
                    }
                };
            }
            Change::Note { name, value } if let Some((kind, bucket, name)) = Definition::of_note(name) => {
                self.write(engine, Change::Keyspace { bucket, number: 0, id: KeyspaceId(0) })?;
                let mut ticket = None;
                let mut view = engine.view(&mut ticket, Origin::local(self.place.0, 0, Scope::Async));
                let defined = view.define(kind, name, value).map(|()| _ = view.commit());
                engine.core.release(&mut ticket);
                return defined;
            }
            _ => return refuse("a load takes only records"),
        };
        if record.codec != 0 {
            return refuse("a load takes only uncompressed records");
        }
        // A backup's lazy writes may have reached the table since, and are not made again. Its indexes are built anew.
        if is_local(self.place.1) {
            return Ok(());
        } else if engine.core.bucket(self.place.0).settings().has_source {
            return refuse("the bucket has a table; load the rows into PostgreSQL");
        }
        let ((bucket, number), mut ticket) = (self.place, None);
        let pages = engine.core.bucket(bucket).keyspace(PAGES_NUMBER);
        let is_stored = scope == Scope::Async && engine.core.has_store();
        if (number == PAGES_NUMBER) != (record.kind == Kind::Page) || record.kind == Kind::Patch {
            return refuse("a record is of a kind that its keyspace does not have");
        }
        let is_paged = record.kind == Kind::Page || home_of(&record).is_some();
        let ids = is_paged.then(|| self.ids.get_or_insert_with(|| Ids::new(&mut engine.core)));
        if ids.as_ref().is_some_and(|ids| ids.keyspaces[bucket].is_some() && ids.keyspaces[bucket] != pages) {
            return refuse("the bucket was flushed meanwhile; start again");
        }
        let mut view = engine.view(&mut ticket, Origin::local(bucket, number % PAGES_NUMBER, scope));
        let written = match ids {
            None => view.put(key, record).map(|_| _ = view.commit()),
            Some(ids) => {
                ids.write(&mut view, key, record, is_stored).inspect(|_| _ = view.commit()).map(|last| ids.last = last)
            }
        };
        engine.core.release(&mut ticket);
        if let Some(ids) = self.ids.as_mut().filter(|_| is_paged) {
            ids.keyspaces[bucket] = engine.core.bucket(bucket).keyspace(PAGES_NUMBER);
        }
        written
    }
}
