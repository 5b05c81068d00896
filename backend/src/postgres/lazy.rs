//! Writing a batch of lazy writes behind, exactly once.
//!
//! The batch, the conflicts that it parks and the step of its bucket's row in `nmdb_fence` are one
//! transaction. Groups at or before the fence's position are skipped, and a primary that does not
//! descend from the fence's epoch applies nothing. A group takes effect whole or not at all.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::connection::column;
use super::rules::{Verdict, judge};
use super::writer::{TRIES_MAX, Table};
use super::{Failure, Fields, Outcome, Row, Rows, Rule, Seen, Write, conflicts};
use crate::Epoch;

const ENTER_FENCE: &str = "
    INSERT INTO {fence} AS f (history, bucket, epoch, epoch_id) VALUES ($1, $2, $3, $4)
    ON CONFLICT (history, bucket) DO UPDATE SET bucket = f.bucket
    RETURNING epoch, epoch_id, position_epoch, position, carried";
const ADVANCE_FENCE: &str = "
    UPDATE {fence} SET epoch = $3, epoch_id = $4, position_epoch = $5, position = $6, carried = $7
    WHERE history = $1 AND bucket = $2";

/// The epoch comes first, since a new primary may reuse sequences that only the old one had.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    pub epoch: u64,
    pub sequence: u64,
}

/// One command's writes, to distinct keys.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Group {
    pub position: Position,
    pub writes: Vec<Write>,
}

pub struct Batch {
    pub bucket: String,
    /// This primary's history: never empty, and its own epoch is the last.
    pub epochs: Vec<Epoch>,
    /// The oldest ones that are pending, in order. With none, the batch only claims the fence.
    pub groups: Vec<Group>,
    /// See [`Applied::carried`].
    pub carried: Rows,
}

#[derive(Debug, Default)]
pub struct Applied {
    /// The batch's rows as they were committed.
    pub rows: Rows,
    /// What a write that follows these should find in the table if nobody else has written. It differs
    /// from what that write saw by all that the database does to a row: defaults, rounding, triggers.
    pub carried: Rows,
    pub written: u64,
    pub parked: u64,
    /// For each group that its rule gave up, the key on which it lost.
    pub discarded: Vec<String>,
}

pub(super) async fn apply(table: &Table<'_>, batch: &Batch) -> Outcome<Applied> {
    let keys: BTreeSet<_> = batch.groups.iter().flat_map(|group| &group.writes).map(|write| &*write.key).collect();
    let keys = table.shape.admitted(table.connection, &Vec::from_iter(keys)).await?;
    let mut tries = 0;
    loop {
        tries += 1;
        let care = match tries {
            1 => Care::None,
            TRIES_MAX => Care::LastTry,
            _ => Care::Savepoints,
        };
        let run = Run { table, batch, care, applied: Applied::default(), wave: Vec::new(), expected: BTreeMap::new() };
        match table.connection.transaction(run.all(&keys)).await {
            Err(Failure::Rejected(_) | Failure::Conflict(_)) if care != Care::LastTry => {}
            outcome => return outcome,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Care {
    /// Many groups go in one round trip, and any fault ends the try.
    None,
    /// Each group goes by itself, and is parked if the database rejects it.
    Savepoints,
    /// It is also parked if its statement changes no row.
    LastTry,
}

struct Run<'a> {
    table: &'a Table<'a>,
    batch: &'a Batch,
    care: Care,
    applied: Applied,
    /// Writes to distinct keys that are decided and not yet sent.
    wave: Vec<Write>,
    /// For the keys in `wave` whose rows had changed, what was expected instead.
    expected: BTreeMap<String, Row>,
}

impl Run<'_> {
    async fn all(mut self, keys: &[&str]) -> Outcome<Applied> {
        let Batch { bucket, epochs, groups, carried } = self.batch;
        let (connection, own) = (self.table.connection, epochs[epochs.len() - 1]);
        let [history, epoch, epoch_id] = [epochs[0].id, own.number, own.id].map(u64::cast_signed);
        let named = |sql: &str| sql.replace("{fence}", &self.table.shape.own_table("nmdb_fence"));
        let fence = connection.query(&named(ENTER_FENCE), &[&history, bucket, &epoch, &epoch_id]).await;
        let fence = fence.map_err(conflicts::needs_setup)?.pop();
        let fence = fence.ok_or_else(|| Failure::Unavailable("nmdb_fence takes no row".into()))?;
        let number = |index| column(&fence, index).map(i64::cast_unsigned);
        let holder = number(1)?;
        if epochs.iter().all(|epoch| epoch.id != holder) {
            return Err(Failure::Deposed(number(0)?));
        }
        let done = Position { epoch: number(2)?, sequence: number(3)? };
        let (replayed, groups) = groups.split_at(groups.partition_point(|group| group.position <= done));
        let mut last_carried: String = column(&fence, 4)?;
        self.applied.carried = carried.clone();
        if !replayed.is_empty() {
            let mut last: Rows = serde_json::from_str(&last_carried).unwrap_or_default();
            for Write { key, .. } in replayed.iter().flat_map(|group| &group.writes) {
                self.applied.carried.remove(key);
            }
            self.applied.carried.append(&mut last);
        }

        self.applied.rows = self.table.lock(keys).await?;
        for group in groups {
            self.group(group).await?;
        }
        self.send_wave().await?;

        self.applied.carried.retain(|key, _| self.applied.rows.contains_key(key));
        if !groups.is_empty() {
            last_carried = serde_json::json!(self.applied.carried).to_string();
        }
        let Position { epoch: at_epoch, sequence } = groups.last().map_or(done, |group| group.position);
        let [at_epoch, at] = [at_epoch, sequence].map(u64::cast_signed);
        connection
            .query(&named(ADVANCE_FENCE), &[&history, bucket, &epoch, &epoch_id, &at_epoch, &at, &last_carried])
            .await?;
        Ok(self.applied)
    }

    async fn group(&mut self, group: &Group) -> Outcome<()> {
        if self.care == Care::None {
            if group.writes.iter().any(|write| self.wave.iter().any(|sent| sent.key == write.key)) {
                self.send_wave().await?;
            }
            return self.decide(group).await;
        }
        let connection = self.table.connection;
        let known = |write: &Write| Some((write.key.clone(), self.applied.rows.get(&write.key)?.clone()));
        let (mut before, written) = (group.writes.iter().filter_map(known).collect(), self.applied.written);
        connection.run("SAVEPOINT nmdb; SET CONSTRAINTS ALL DEFERRED").await?;
        let tried = async {
            self.decide(group).await?;
            self.send_wave().await?;
            connection.run("SET CONSTRAINTS ALL IMMEDIATE; RELEASE nmdb").await
        };
        let detail = match tried.await {
            Err(Failure::Rejected(detail)) => detail,
            Err(Failure::Conflict(key)) if self.care == Care::LastTry => {
                format!("the write to {key:?} changes no row; a trigger may skip it, or the key is spelt otherwise")
            }
            outcome => return outcome,
        };
        connection.run("ROLLBACK TO nmdb; RELEASE nmdb").await?;
        (self.wave, self.expected, self.applied.written) = (Vec::new(), BTreeMap::new(), written);
        self.applied.rows.append(&mut before);
        self.park(group, "rejected", &detail).await
    }

    /// Adds a group to the wave, unless its rule says otherwise.
    async fn decide(&mut self, group: &Group) -> Outcome<()> {
        let (mut writes, mut changed) = (Vec::new(), Vec::new());
        for write in &group.writes {
            let current = self.applied.rows.get(&write.key).unwrap_or(&None);
            let carried = self.applied.carried.get(&write.key).filter(|_| write.follows);
            let expected = match &write.seen {
                Seen::Known(seen) => Some(carried.unwrap_or(seen)),
                Seen::Unknown => None,
            };
            match judge(self.table, write, expected, current).await? {
                Verdict::Write(fields) => writes.push(Write { fields, seen: Seen::Unknown, ..write.clone() }),
                Verdict::Park(detail) => return self.park(group, "conflict", &detail).await,
                Verdict::Discard => {
                    self.forget(group);
                    self.applied.discarded.push(write.key.clone());
                    return Ok(());
                }
            }
            changed
                .extend(expected.filter(|&expected| expected != current).map(|row| (write.key.clone(), row.clone())));
        }
        self.wave.append(&mut writes);
        self.expected.extend(changed);
        self.applied.written += 1;
        Ok(())
    }

    async fn send_wave(&mut self) -> Outcome<()> {
        let wave = std::mem::take(&mut self.wave);
        self.table.write(&mut self.applied.rows, &wave).await?;
        for write in wave.into_iter().filter(|_| self.table.settings.rule() != Rule::CacheWins) {
            let stored = self.applied.rows.get(&write.key).cloned().flatten();
            // Changes by others that this write has not seen are as unknown to the next one.
            let carried = match (self.expected.remove(&write.key), &stored, &write.fields) {
                (Some(Some(expected)), Some(stored), Some(fields)) => {
                    let fields = Fields::parse(fields)?;
                    let own = Fields::parse(stored)?.only(|name, _| fields.get(name).is_some());
                    Some(Fields::parse(expected)?.with(&own).to_string())
                }
                _ => stored,
            };
            self.applied.carried.insert(write.key, carried);
        }
        Ok(())
    }

    async fn park(&mut self, group: &Group, reason: &str, detail: &str) -> Outcome<()> {
        self.forget(group);
        self.applied.parked += 1;
        conflicts::park(self.table, &self.batch.bucket, &group.writes, reason, detail).await
    }

    /// A write that follows one which took no effect has seen a row that never was, and so conflicts too.
    fn forget(&mut self, group: &Group) {
        group.writes.iter().for_each(|write| drop(self.applied.carried.remove(&write.key)));
    }
}
