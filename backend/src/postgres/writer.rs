//! The connection that writes. Every transaction locks and reads its rows first, and then changes them.

use std::time::Instant;

use tokio::sync::mpsc::Receiver;
use tokio::sync::oneshot;

use super::connection::Connection;
use super::hosts::{HostConnection, Hosts};
use super::thread::{Job, Outbox, TableBatch, TableEvent, Tables, Work};
use super::{Failure, Outcome, Rows, Seen, Settings, Shape, Strategy, Write, conflicts, lazy};

/// How often a transaction is tried in all, if another's insert gets in between its lock and its own insert.
pub const TRIES_MAX: usize = 3;

/// Takes the writes to locked rows. Dropping it rolls the transaction back.
pub type Decision = oneshot::Sender<Vec<Write>>;

pub struct Transaction {
    pub plan: Plan,
    /// If it has not begun by then, it never does.
    pub begin_by: Instant,
}

pub enum Plan {
    /// Writes, unless a row that was seen, or one of `unchanged`, is different now.
    Write { writes: Vec<Write>, unchanged: Rows },
    /// Locks these rows, tells of them, and waits for the writes.
    Lock(Vec<String>),
}

/// A table, as it is at the start of a job.
pub struct OpenTable<'a> {
    pub connection: &'a Connection,
    pub settings: &'a Settings,
    pub shape: Shape,
}

pub async fn run(hosts: &Hosts<'_>, tables: &Tables, mut jobs: Receiver<Work>, outbox: &Outbox) {
    let (mut kept, mut trouble) = (None, lazy::Trouble::default());
    while let Some(work) = jobs.recv().await {
        let (number, job) = match work {
            Work::Job(number, job) => (number, job),
            Work::Apply(batches) => {
                let opened = open_all(hosts, &mut kept, tables, &batches).await;
                let all = opened.into_iter().zip(batches.iter().map(|one| &one.batch)).collect();
                for (one, applied) in batches.iter().zip(lazy::apply(all, &mut trouble).await) {
                    outbox.tell(one.table, TableEvent::Applied { id: one.id, applied }).await;
                }
                continue;
            }
        };
        let table = match &job {
            Job::Write { transaction, .. } if transaction.begin_by < Instant::now() => {
                Err(Failure::Unavailable("earlier transactions took too long, so this one was not begun".into()))
            }
            _ => open(hosts, &mut kept, &tables[&number]).await.and_then(|(_, table)| table),
        };
        let event = match job {
            Job::Write { id, transaction } => {
                let tell = async |rows, decision| outbox.tell(number, TableEvent::Locked { id, rows, decision }).await;
                TableEvent::Written { id, rows: async { table?.carry_out(transaction.plan, tell).await }.await }
            }
            Job::Conflicts { id, bucket, request } => {
                TableEvent::Answered { id, answer: async { conflicts::answer(&table?, &bucket, request).await }.await }
            }
        };
        outbox.tell(number, event).await;
    }
}

/// Uses the kept connection if it still answers and its host is the right one, and else a new one.
async fn open<'a>(
    hosts: &Hosts<'_>,
    kept: &'a mut Option<HostConnection>,
    settings: &'a Settings,
) -> Outcome<(&'a Connection, Outcome<OpenTable<'a>>)> {
    let mut tried = None;
    if let Some(held) = kept.take()
        && hosts.check(&held).await.is_ok()
    {
        let shape = Shape::read(&held.connection, settings).await;
        tried = (!held.connection.is_lost()).then_some((held, shape));
    }
    let (held, shape) = match tried {
        Some(tried) => tried,
        None => {
            let held = hosts.connect().await?;
            let shape = Shape::read(&held.connection, settings).await;
            (held, shape)
        }
    };
    let connection = &kept.insert(held).connection;
    Ok((connection, shape.map(|shape| OpenTable { connection, settings, shape })))
}

/// Each batch's table, all on one connection.
async fn open_all<'a>(
    hosts: &Hosts<'_>,
    kept: &'a mut Option<HostConnection>,
    tables: &'a Tables,
    batches: &[TableBatch],
) -> Vec<Outcome<OpenTable<'a>>> {
    let Some((first, rest)) = batches.split_first() else { return Vec::new() };
    let (connection, mut opened) = match open(hosts, kept, &tables[&first.table]).await {
        Ok((connection, table)) => (connection, vec![table]),
        Err(failure) => return batches.iter().map(|_| Err(failure.clone())).collect(),
    };
    for settings in rest.iter().map(|one| &tables[&one.table]) {
        opened.push(Shape::read(connection, settings).await.map(|shape| OpenTable { connection, settings, shape }));
    }
    opened
}

impl OpenTable<'_> {
    async fn carry_out(&self, plan: Plan, tell: impl AsyncFnOnce(Rows, Decision)) -> Outcome<Rows> {
        match plan {
            Plan::Write { writes, unchanged } => {
                let keys = writes.iter().map(|write| &write.key).chain(unchanged.keys());
                let keys = self.shape.admitted(self.connection, &keys.map(String::as_str).collect::<Vec<_>>()).await?;
                let mut tries = if self.settings.write == Strategy::Overwrite { TRIES_MAX } else { 1 };
                loop {
                    tries -= 1;
                    let work = async { self.check_and_write(self.lock(&keys).await?, &writes, &unchanged).await };
                    match self.connection.transaction(work).await {
                        Err(Failure::Conflict(_)) if tries > 0 => {}
                        outcome => return outcome,
                    }
                }
            }
            Plan::Lock(keys) => {
                let keys: Vec<_> = keys.iter().map(String::as_str).collect();
                let keys = self.shape.admitted(self.connection, &keys).await?;
                let work = async {
                    let (rows, (decision, decided)) = (self.lock(&keys).await?, oneshot::channel());
                    tell(rows.clone(), decision).await;
                    let writes = tokio::time::timeout(self.settings.timeout, decided).await.ok().and_then(Result::ok);
                    let writes = writes.ok_or(Failure::Unavailable("the locks were given up".into()))?;
                    self.check_and_write(rows, &writes, &Rows::new()).await
                };
                self.connection.transaction(work).await
            }
        }
    }

    pub async fn lock(&self, keys: &[&str]) -> Outcome<Rows> {
        if self.shape.is_view {
            return Err(Failure::Rejected(format!("{} is a view, which is only read", self.shape.relation())));
        }
        self.shape.select(self.connection, keys, true).await
    }

    async fn check_and_write(&self, mut rows: Rows, writes: &[Write], unchanged: &Rows) -> Outcome<Rows> {
        let seen = writes.iter().filter_map(|write| match &write.seen {
            Seen::Known(row) => Some((&write.key, row)),
            Seen::Unknown => None,
        });
        if let Some((key, _)) = seen.chain(unchanged).find(|(key, row)| rows.get(*key).unwrap_or(&None) != *row) {
            return Err(Failure::Conflict(key.clone()));
        }
        self.write(&mut rows, writes).await?;
        Ok(rows)
    }
}
