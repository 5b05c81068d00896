//! The groups of one transaction, in the order of the log: many in a round trip, or else one by one.

use std::slice;
use std::time::{Duration, Instant};

use super::Group;
use super::part::Part;
use super::trouble::{Treatment, Trouble};
use crate::postgres::connection::Connection;
use crate::postgres::steps::{self, Step};
use crate::postgres::{Failure, Outcome};

/// A transaction takes no more groups once it has run for one part in this many of the timeout.
const TIMEOUT_PARTS: u32 = 4;
/// The groups in the first round trip, and the factor for each further one. So slow writes show before many are sent.
const WAVE_GROWTH: usize = 4;

pub struct Run<'a> {
    pub parts: Vec<Part<'a>>,
    connection: &'a Connection,
    timeout: Duration,
    /// The statements that are not yet sent, and the part of each.
    wave: Vec<Step<'a>>,
    wave_parts: Vec<usize>,
}

impl<'a> Run<'a> {
    pub fn new(parts: Vec<Part<'a>>, connection: &'a Connection, timeout: Duration) -> Self {
        Self { parts, connection, timeout, wave: Vec::new(), wave_parts: Vec::new() }
    }

    /// The unsettled groups with their parts, up to the first that a pending group outside the batches precedes.
    fn order(&self) -> Vec<(usize, &'a Group)> {
        let end = self.parts.iter().filter_map(|part| part.batch.next).min();
        let all =
            self.parts.iter().enumerate().flat_map(|(at, part)| part.unsettled().iter().map(move |group| (at, group)));
        let mut order: Vec<_> = all.filter(|(_, group)| end.is_none_or(|end| group.position < end)).collect();
        order.sort_by_key(|(_, group)| group.position);
        order
    }

    /// Any fault ends the transaction.
    pub async fn in_waves(&mut self) -> Outcome<()> {
        let order = self.order();
        for part in self.parts.iter_mut().filter(|part| !part.batch.groups.is_empty()) {
            part.applied.rows = part.lock(&part.batch.groups).await?;
        }
        let (began, mut room, mut has_mixed) = (Instant::now(), WAVE_GROWTH, false);
        for (count, &(at, group)) in order.iter().enumerate() {
            if count == room || self.parts[at].meets_wave(group) {
                self.send_wave().await?;
                room *= if count == room { WAVE_GROWTH } else { 1 };
                if began.elapsed() > self.timeout / TIMEOUT_PARTS {
                    break;
                }
            }
            // Another bucket's write may have reached these rows since they were read, as by a cascade.
            has_mixed |= at != order[0].0;
            for write in group.writes.iter().filter(|_| has_mixed) {
                let part = &self.parts[at];
                if let Some(row) = part.applied.rows.get(&write.key) {
                    self.wave.push(part.table.check(&write.key, row.clone()).await?);
                }
            }
            self.add_to_wave(at, group).await?;
            self.parts[at].applied.settled += 1;
        }
        self.send_wave().await
    }

    async fn add_to_wave(&mut self, at: usize, group: &Group) -> Outcome<()> {
        let part = &mut self.parts[at];
        for write in part.decide(group).await? {
            self.wave.append(&mut part.table.steps(&part.applied.rows, &write).await?);
        }
        self.wave_parts.resize(self.wave.len(), at);
        Ok(())
    }

    async fn send_wave(&mut self) -> Outcome<()> {
        let (wave, parts) = (std::mem::take(&mut self.wave), std::mem::take(&mut self.wave_parts));
        let rows = steps::send(self.connection, &wave).await?;
        for ((step, at), row) in wave.into_iter().zip(parts).zip(rows) {
            self.parts[at].applied.rows.insert(step.key, row);
        }
        self.parts.iter_mut().try_for_each(Part::end_wave)
    }

    /// A group that the database rejects is parked, and at the last try also one whose statement changes no row.
    /// One that is stuck ends the transaction, which keeps the groups before it.
    pub async fn one_by_one(&mut self, trouble: &mut Trouble, is_last_try: bool) -> Outcome<()> {
        for part in self.parts.iter().filter(|part| !part.unsettled().is_empty()) {
            // A missing right, or a lock on the whole table, is no group's fault.
            part.lock(&[]).await?;
        }
        let (order, began) = (self.order(), Instant::now());
        trouble.needs_care = false;
        for (count, &(at, group)) in order.iter().enumerate() {
            let bucket = &self.parts[at].batch.bucket;
            if count > 0 && (trouble.is_stuck(group) || began.elapsed() > self.timeout / TIMEOUT_PARTS) {
                trouble.needs_care = true;
                break;
            }
            let has_trial_passed = match trouble.treatment(group, self.timeout) {
                Treatment::Try => false,
                Treatment::TryAfterTrial(trials) => self.trial(at, group, trials).await?,
                Treatment::Park(cause) => {
                    self.park_stuck(at, group, &cause, trouble).await?;
                    continue;
                }
            };
            let (tried_at, is_blocked) = (Instant::now(), trouble.is_blocked(bucket, group));
            match self.alone(at, group, is_blocked).await {
                Ok(()) => {}
                Err(Failure::Rejected(cause)) => self.parts[at].park(group, "rejected", &cause).await?,
                Err(Failure::Conflict(key)) if is_last_try => {
                    let cause = format!(
                        "the write to {key:?} changes no row; a trigger may skip it, or the key is spelt otherwise"
                    );
                    self.parts[at].park(group, "rejected", &cause).await?;
                }
                Err(Failure::Unavailable(cause)) if is_blocked && !self.connection.is_lost() => {
                    self.park_stuck(at, group, &cause, trouble).await?;
                    continue;
                }
                Err(Failure::Unavailable(cause)) => {
                    trouble.note_failure(group, tried_at, has_trial_passed.then(|| cause.clone()));
                    trouble.needs_care = true;
                    return if count > 0 && !self.connection.is_lost() {
                        Ok(())
                    } else {
                        Err(Failure::Unavailable(cause))
                    };
                }
                Err(failure) => return Err(failure),
            }
            self.parts[at].applied.settled += 1;
        }
        Ok(())
    }

    async fn park_stuck(&mut self, at: usize, group: &Group, cause: &str, trouble: &mut Trouble) -> Outcome<()> {
        let part = &mut self.parts[at];
        trouble.note_parked(&part.batch.bucket, group, self.timeout);
        trouble.needs_care = true;
        part.applied.settled += 1;
        part.park(group, "stuck", &format!("it held up later writes: {cause}")).await
    }

    /// Makes one group's writes, or leaves the transaction as it was.
    async fn alone(&mut self, at: usize, group: &Group, is_impatient: bool) -> Outcome<()> {
        let (connection, savepoint) = (self.connection, self.parts[at].savepoint(group));
        let [hurry, relax] =
            if is_impatient { ["SET LOCAL lock_timeout = 1", "SET LOCAL lock_timeout = DEFAULT"] } else { [""; 2] };
        connection.run(&format!("SAVEPOINT nmdb; SET CONSTRAINTS ALL DEFERRED; {hurry}")).await?;
        let tried = async {
            let mut rows = self.parts[at].lock(slice::from_ref(group)).await?;
            self.parts[at].applied.rows.append(&mut rows);
            self.add_to_wave(at, group).await?;
            self.send_wave().await?;
            connection.run(&format!("SET CONSTRAINTS ALL IMMEDIATE; {relax}; RELEASE nmdb")).await
        };
        let Err(failure) = tried.await else { return Ok(()) };
        (self.wave, self.wave_parts) = (Vec::new(), Vec::new());
        self.parts[at].roll_back(group, savepoint);
        connection.run("ROLLBACK TO nmdb; RELEASE nmdb").await.and(Err(failure))
    }

    /// Whether a later group could change a row while the stuck one's table is free. Nothing of it stays.
    async fn trial(&self, at: usize, stuck: &Group, trials: usize) -> Outcome<bool> {
        let later = |part: &Part<'a>| {
            part.unsettled().iter().chain(&part.batch.later).rev().filter(|group| group.position > stuck.position)
        };
        let (own, is_apart) = (&self.parts[at], stuck.is_apart());
        // Groups on other rows of the same table tell most. Only without any do the rest have a say.
        let mut candidates: Vec<_> = later(own).filter(|group| is_apart(group)).map(|group| (own, group)).collect();
        if candidates.is_empty() {
            let all = self.parts.iter().flat_map(|part| later(part).map(move |group| (part, group)));
            candidates = all.collect();
            candidates.sort_by_key(|(part, _)| std::ptr::eq(*part, own));
        }
        let Some(&(part, group)) = candidates.get(trials % candidates.len().max(1)) else { return Ok(false) };
        self.connection.run("SAVEPOINT nmdb; SET CONSTRAINTS ALL DEFERRED").await?;
        let tried = async {
            self.connection
                .run(&format!("LOCK {} IN ROW EXCLUSIVE MODE NOWAIT", own.table.settings.relation()))
                .await?;
            let before = part.lock(slice::from_ref(group)).await?;
            let mut rows = before.clone();
            part.table.write(&mut rows, &group.writes).await?;
            self.connection.run("SET CONSTRAINTS ALL IMMEDIATE").await.map(|()| rows != before)
        };
        let has_passed = tried.await == Ok(true);
        self.connection.run("ROLLBACK TO nmdb; RELEASE nmdb").await.map(|()| has_passed)
    }
}
