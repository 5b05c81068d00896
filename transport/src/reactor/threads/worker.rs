//! An I/O thread: a reactor whose streams only pass bytes on.

use std::io;
use std::sync::mpsc;
use std::thread::JoinHandle;
use std::time::Duration;

use super::batch::{Batch, Inbox, Item, Outbox};
use crate::reactor::{Event, Reactor, StreamId, WatchId};

const SPARE_BYTES_MAX: usize = 512 << 10;

struct Adopted {
    /// The owner's id of it, and this reactor's.
    theirs: StreamId,
    ours: StreamId,
    handed: u64,
    wants_word: bool,
}

struct Worker {
    reactor: Reactor,
    bell: WatchId,
    reports: Outbox,
    /// By the index of the owner's id.
    streams: Vec<Option<Adopted>>,
    /// The owner's ids, by the index of this reactor's.
    names: Vec<Option<StreamId>>,
    /// Those that have been given a chunk in this turn.
    writing: Vec<StreamId>,
}

pub fn spawn(number: usize, mut orders: Inbox, reports: Outbox) -> io::Result<JoinHandle<()>> {
    let (outcome, started) = mpsc::channel();
    let handle = std::thread::Builder::new().name(format!("io-{number}")).spawn(move || {
        match Reactor::new().and_then(|mut reactor| Ok((reactor.watch(orders.fd())?, reactor))) {
            Err(error) => drop(outcome.send(Err(error))),
            Ok((bell, mut reactor)) => {
                reactor.limit_spare_buffers(SPARE_BYTES_MAX);
                drop(outcome.send(Ok(())));
                let (streams, names, writing) = Default::default();
                Worker { reactor, bell, reports, streams, names, writing }.run(&mut orders);
            }
        }
    })?;
    started.recv().map_err(io::Error::other)?.map(|()| handle)
}

fn place<T>(table: &mut Vec<Option<T>>, id: StreamId) -> &mut Option<T> {
    table.resize_with(table.len().max(id.index() + 1), || None);
    &mut table[id.index()]
}

impl Worker {
    fn run(&mut self, orders: &mut Inbox) {
        let (mut events, mut is_last) = (Vec::new(), false);
        while !is_last {
            self.reactor.poll(if orders.may_sleep() { Duration::from_secs(1) } else { Duration::ZERO }, &mut events);
            self.reactor.streams.keep_read_ahead_used();
            orders.wake(events.contains(&Event::Ready(self.bell)));
            events.iter().for_each(|&event| self.report(event));
            // The owner can work on that while this thread writes.
            self.reports.send();
            while let Some(mut batch) = orders.next() {
                batch.drain(|id, item, bytes| self.obey(id, item, bytes));
                is_last |= batch.is_last;
                self.reactor.set_read_ahead(batch.read_ahead);
                // The owner holds on to chunks until it hears of them, and may go on sending more.
                if !self.writing.is_empty() {
                    self.flush();
                } else if self.reports.batch.has_no_buffer() {
                    self.reports.batch = Batch::reusing(&mut batch);
                }
            }
            self.flush();
        }
    }

    fn flush(&mut self) {
        self.reactor.flush();
        while let Some(ours) = self.writing.pop() {
            self.report(Event::Drained(ours));
        }
        self.reports.send();
    }

    fn report(&mut self, event: Event) {
        let (Event::Input(ours) | Event::Drained(ours) | Event::Ended(ours) | Event::Closed(ours)) = event else {
            return;
        };
        let Some(theirs) = *place(&mut self.names, ours) else { return };
        let (adopted, batch) = (place(&mut self.streams, theirs), &mut self.reports.batch);
        let Some(Adopted { handed, wants_word, .. }) = adopted.as_mut().filter(|it| it.ours == ours) else { return };
        let unsent = self.reactor.unsent_buffer(ours).bytes;
        let progress = Item::Progress { written: *handed - unsent as u64 };
        match event {
            Event::Input(_) => {
                let Some(stream) = self.reactor.stream(ours) else { return };
                batch.push(theirs, progress, stream.input());
                stream.consume(stream.input().len());
                stream.set_input_limit(0);
            }
            Event::Drained(_) if unsent == 0 && std::mem::take(wants_word) => batch.push(theirs, progress, &[]),
            Event::Ended(_) => batch.push(theirs, Item::Ended, &[]),
            Event::Closed(_) => {
                batch.push(theirs, Item::Gone, &[]);
                *adopted = None;
            }
            _ => {}
        }
        if self.reports.batch.is_full() {
            self.reports.send();
        }
    }

    fn obey(&mut self, theirs: StreamId, item: Item, bytes: &[u8]) {
        let adopted = place(&mut self.streams, theirs);
        match (item, adopted.as_mut().filter(|it| it.theirs == theirs)) {
            (Item::Adopt(channel, carrier), _) => match self.reactor.adopt(channel, carrier) {
                Ok(ours) => {
                    self.reactor.stream(ours).into_iter().for_each(|stream| stream.set_input_limit(0));
                    *adopted = Some(Adopted { theirs, ours, handed: 0, wants_word: false });
                    *place(&mut self.names, ours) = Some(theirs);
                }
                Err(_) => self.reports.batch.push(theirs, Item::Gone, &[]),
            },
            (Item::Output { read, wants_word }, Some(adopted)) => {
                let Some((stream, outlet)) = self.reactor.stream_with_outlet(adopted.ours) else { return };
                match outlet.filter(|_| wants_word) {
                    Some(outlet) => outlet.send(stream.buffers().1, [bytes, &[]]),
                    None => stream.buffers().1.extend_from_slice(bytes),
                }
                if let Some([assured, limit]) = read {
                    stream.set_input_limit(assured);
                    stream.allow_read_ahead(limit);
                }
                (adopted.handed, adopted.wants_word) =
                    (adopted.handed + bytes.len() as u64, adopted.wants_word || wants_word);
                self.writing.extend(wants_word.then_some(adopted.ours));
            }
            (Item::Close, Some(adopted)) => self.reactor.close(adopted.ours),
            (Item::Gone, Some(adopted)) => self.reactor.abort(adopted.ours),
            _ => {}
        }
    }
}
