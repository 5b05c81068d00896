//! The connection that loads rows and listens for changes.
//!
//! A notification that arrives during a load is told after that load's rows. So a row that a load
//! brings is either newer than a change, or is followed by the event of that change.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::sync::mpsc::Receiver;
use tokio_postgres::Notification;

use super::connection::Connection;
use super::hosts::{HostConnection, Hosts};
use super::revision::Revision;
use super::thread::{Outbox, RowQuery, TableEvent, Tables};
use super::{Failure, Outcome, Rows, Settings, Shape};

/// How often the tables' shapes are read, which also finds a connection that has died in silence.
const HEARTBEAT: Duration = Duration::from_secs(1);
/// The pause between tries to connect. A load cuts it short, down to the second figure.
const RETRY_PAUSE: Duration = Duration::from_millis(500);
const RETRY_PAUSE_MIN: Duration = Duration::from_millis(20);

struct Reader<'a> {
    hosts: &'a Hosts<'a>,
    tables: &'a Tables,
    outbox: &'a Outbox,
    /// As last told.
    shapes: BTreeMap<usize, Outcome<Shape>>,
}

pub async fn run(hosts: &Hosts<'_>, tables: &Tables, mut loads: Receiver<(usize, RowQuery)>, outbox: &Outbox) {
    let mut reader = Reader { hosts, tables, outbox, shapes: BTreeMap::new() };
    let mut waiting = None;
    while !loads.is_closed() {
        let failure = match reader.connect().await {
            Ok(mut held) => {
                let failure = reader.serve(&mut held, &mut loads, waiting.take()).await;
                hosts.leave(&held);
                failure
            }
            Err(failure) => failure,
        };
        for &table in tables.keys() {
            reader.note_shape(table, Err(failure.clone())).await;
        }
        while let Some((table, _)) = waiting.take().or_else(|| loads.try_recv().ok()) {
            outbox.tell(table, TableEvent::Loaded(Err(failure.clone()))).await;
        }
        tokio::time::sleep(RETRY_PAUSE_MIN).await;
        waiting = tokio::time::timeout(RETRY_PAUSE, loads.recv()).await.ok().flatten();
    }
}

async fn read_shape(connection: &Connection, settings: &Settings) -> Outcome<Shape> {
    let revision = Revision::read(connection, settings).await?;
    let mut shape = Shape::read(connection, settings).await?;
    shape.revision = revision;
    Ok(shape)
}

impl Reader<'_> {
    async fn connect(&mut self) -> Outcome<HostConnection> {
        let held = self.hosts.connect().await?;
        let listens: String = self.tables.values().map(|table| format!("LISTEN {};", table.channel())).collect();
        held.connection.run(&listens).await?;
        self.read_shapes(&held.connection).await;
        Ok(held)
    }

    /// Returns why the connection is of no more use.
    async fn serve(
        &mut self,
        held: &mut HostConnection,
        loads: &mut Receiver<(usize, RowQuery)>,
        mut next: Option<(usize, RowQuery)>,
    ) -> Failure {
        let mut heartbeat = tokio::time::interval_at(tokio::time::Instant::now() + HEARTBEAT, HEARTBEAT);
        heartbeat.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            if let Some((table, load)) = next.take() {
                let rows = self.load(&mut held.connection, table, load).await;
                self.outbox.tell(table, TableEvent::Loaded(rows)).await;
            }
            if held.connection.is_lost() || loads.is_closed() {
                return Failure::Unavailable("the connection was lost".into());
            }
            tokio::select! {
                biased;
                _ = heartbeat.tick() => {
                    if let Err(failure) = self.hosts.check(held).await {
                        return failure;
                    }
                    self.read_shapes(&held.connection).await;
                }
                first = held.connection.notifications.recv() => {
                    self.tell_changes(&mut held.connection, first).await;
                    // A flood of changes must not starve the loads.
                    next = loads.try_recv().ok();
                }
                load = loads.recv() => next = load,
            }
        }
    }

    async fn read_shapes(&mut self, connection: &Connection) {
        for (&table, settings) in self.tables {
            let mut shape = read_shape(connection, settings).await;
            // Where only some of the rows are without the trigger, any may have changed since the last look.
            if let Some(shape) = shape.as_mut().ok().filter(|shape| shape.has_trigger && shape.revision.lacks_trigger) {
                shape.has_trigger = false;
                self.outbox.tell(table, TableEvent::Changed(None)).await;
            }
            self.note_shape(table, shape).await;
        }
    }

    async fn note_shape(&mut self, table: usize, shape: Outcome<Shape>) {
        if self.shapes.get(&table) != Some(&shape) {
            shape.iter().flat_map(Shape::sequence_warnings).for_each(|warning| log::warn!("{warning}"));
            self.shapes.insert(table, shape.clone());
            self.outbox.tell(table, TableEvent::Reset(shape)).await;
        }
    }

    async fn load(&mut self, connection: &mut Connection, table: usize, load: RowQuery) -> Outcome<Rows> {
        if self.shapes[&table].is_err() {
            self.read_shapes(connection).await;
        }
        if load.follows_write {
            // Else the echo of the write could come during the load, and cost another.
            connection.run("SELECT").await?;
            self.tell_changes(connection, None).await;
        }
        let shape = self.shapes[&table].as_ref().map_err(Failure::clone)?;
        let keys: Vec<_> = load.keys.iter().map(String::as_str).collect();
        shape.select(connection, &shape.admitted(connection, &keys).await?, false).await
    }

    async fn tell_changes(&self, connection: &mut Connection, first: Option<Notification>) {
        let rest = std::iter::from_fn(|| connection.notifications.try_recv().ok());
        let all: Vec<_> = first.into_iter().chain(rest).collect();
        let has_overflowed = connection.take_overflow();
        for (&table, settings) in self.tables {
            let channel = settings.channel();
            let whole = |rest| format!("{}{rest}", settings.prefix);
            let own = all.iter().filter(|notification| notification.channel() == channel);
            let keys: Option<Vec<_>> = own.map(|one| one.payload().strip_prefix('k').map(whole)).collect();
            let keys = keys.filter(|_| !has_overflowed);
            if keys.as_ref().is_none_or(|keys| !keys.is_empty()) {
                self.outbox.tell(table, TableEvent::Changed(keys)).await;
            }
        }
    }
}
