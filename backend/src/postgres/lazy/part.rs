//! One bucket's share of a transaction: its fence, its rows, and what its rule makes of each group.

use std::collections::{BTreeMap, BTreeSet};

use super::fence::Fence;
use super::{Applied, Batch, Group};
use crate::postgres::rules::{Verdict, judge};
use crate::postgres::writer::OpenTable;
use crate::postgres::{Fields, Outcome, Row, Rows, Rule, Seen, Write, conflicts};

pub struct Part<'a> {
    pub table: &'a OpenTable<'a>,
    pub batch: &'a Batch,
    /// The batch's keys that a row can have.
    keys: &'a BTreeSet<&'a str>,
    fence: Fence,
    pub applied: Applied,
    /// Writes to distinct keys that are decided and not yet sent.
    wave: Vec<Write>,
    /// For the keys in `wave` whose rows had changed, what was expected instead.
    expected: BTreeMap<String, Row>,
}

/// What a group may change in a part before it fails.
pub struct Savepoint {
    written: u64,
    carried: Rows,
}

impl<'a> Part<'a> {
    /// Groups at or before the fence's position are settled at once.
    pub async fn enter(table: &'a OpenTable<'a>, batch: &'a Batch, keys: &'a BTreeSet<&'a str>) -> Outcome<Self> {
        let fence = Fence::enter(table, batch).await?;
        let settled = batch.groups.partition_point(|group| group.position <= fence.position);
        let mut applied = Applied { settled, carried: batch.carried.clone(), ..Applied::default() };
        if settled > 0 {
            for Write { key, .. } in batch.groups[..settled].iter().flat_map(|group| &group.writes) {
                applied.carried.remove(key);
            }
            applied.carried.append(&mut serde_json::from_str(&fence.carried).unwrap_or_default());
        }
        Ok(Self { table, batch, keys, fence, applied, wave: Vec::new(), expected: BTreeMap::new() })
    }

    /// Moves the fence to the last group that is settled.
    pub async fn finish(mut self) -> Outcome<Applied> {
        self.applied.carried.retain(|key, _| self.keys.contains(key.as_str()));
        let last = self.batch.groups[..self.applied.settled].last();
        if let Some(last) = last.filter(|last| last.position > self.fence.position) {
            self.fence =
                Fence { position: last.position, carried: serde_json::json!(self.applied.carried).to_string() };
        }
        self.fence.store(self.table, self.batch).await.map(|()| self.applied)
    }

    pub fn unsettled(&self) -> &'a [Group] {
        &self.batch.groups[self.applied.settled..]
    }

    /// Locks and reads the rows of these groups.
    pub async fn lock(&self, groups: &[Group]) -> Outcome<Rows> {
        let keys = groups.iter().flat_map(|group| &group.writes).map(|write| write.key.as_str());
        let keys: BTreeSet<_> = keys.filter(|key| self.keys.contains(key)).collect();
        self.table.lock(&Vec::from_iter(keys)).await
    }

    pub fn meets_wave(&self, group: &Group) -> bool {
        group.writes.iter().any(|write| self.wave.iter().any(|sent| sent.key == write.key))
    }

    /// Adds a group to the wave unless its rule says otherwise, and returns the writes to make.
    pub async fn decide(&mut self, group: &Group) -> Outcome<Vec<Write>> {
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
                Verdict::Park(detail) => return self.park(group, "conflict", &detail).await.map(|()| Vec::new()),
                Verdict::Discard => {
                    self.forget(group);
                    self.applied.discarded.push(write.key.clone());
                    return Ok(Vec::new());
                }
            }
            changed
                .extend(expected.filter(|&expected| expected != current).map(|row| (write.key.clone(), row.clone())));
        }
        self.wave.extend_from_slice(&writes);
        self.expected.extend(changed);
        self.applied.written += 1;
        Ok(writes)
    }

    /// Call it when the wave's writes are made, and their rows are in `applied`.
    pub fn end_wave(&mut self) -> Outcome<()> {
        let wave = std::mem::take(&mut self.wave);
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

    pub fn savepoint(&self, group: &Group) -> Savepoint {
        let carried = |write: &Write| Some((write.key.clone(), self.applied.carried.get(&write.key)?.clone()));
        Savepoint { written: self.applied.written, carried: group.writes.iter().filter_map(carried).collect() }
    }

    /// The group's rows are unknown afterwards.
    pub fn roll_back(&mut self, group: &Group, mut savepoint: Savepoint) {
        (self.wave, self.expected, self.applied.written) = (Vec::new(), BTreeMap::new(), savepoint.written);
        group.writes.iter().for_each(|write| drop(self.applied.rows.remove(&write.key)));
        self.forget(group);
        self.applied.carried.append(&mut savepoint.carried);
    }

    pub async fn park(&mut self, group: &Group, reason: &str, detail: &str) -> Outcome<()> {
        self.forget(group);
        self.applied.parked += 1;
        conflicts::park(self.table, &self.batch.bucket, &group.writes, reason, detail).await
    }

    /// A write that follows one which took no effect has seen a row that never was, and so conflicts too.
    fn forget(&mut self, group: &Group) {
        group.writes.iter().for_each(|write| drop(self.applied.carried.remove(&write.key)));
    }
}
