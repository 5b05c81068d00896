//! Writing lazy writes behind: exactly once, and in one order for all the buckets of a database.
//!
//! The buckets' batches, the conflicts that they park and the steps of their rows in `nmdb_fence` are one
//! transaction. Groups at or before a fence's position are skipped, and a primary that does not
//! descend from the fence's epoch applies nothing. A group takes effect whole or not at all.

mod fence;
mod part;
mod run;
mod trouble;

use std::collections::BTreeSet;

use fence::Fence;
use part::Part;
use run::Run;
use serde::{Deserialize, Serialize};
pub(super) use trouble::Trouble;

use super::writer::{OpenTable, TRIES_MAX};
use super::{Failure, Outcome, Rows, Write};
use crate::Epoch;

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

impl Group {
    /// Tells whether another group has none of this one's keys.
    pub fn is_apart(&self) -> impl Fn(&Self) -> bool {
        let keys: BTreeSet<_> = self.writes.iter().map(|write| &write.key).collect();
        move |other| other.writes.iter().all(|write| !keys.contains(&write.key))
    }
}

pub struct Batch {
    pub bucket: String,
    /// This primary's history: never empty, and its own epoch is the last.
    pub epochs: Vec<Epoch>,
    /// The oldest ones that are pending, in order. With none, the batch only claims the fence.
    pub groups: Vec<Group>,
    /// The position of the first pending group that is left out. No bucket's later groups are applied.
    pub next: Option<Position>,
    /// After a failure, a pending group that is left out and has none of the first one's keys. It is only tried.
    pub later: Option<Group>,
    /// See [`Applied::carried`].
    pub carried: Rows,
}

#[derive(Debug, Default)]
pub struct Applied {
    /// How many of the batch's first groups are done with. The rest are to be sent again.
    pub settled: usize,
    /// Their rows as they were committed. One that is left out is not known.
    pub rows: Rows,
    /// What a write that follows these should find in the table if nobody else has written. It differs
    /// from what that write saw by all that the database does to a row: defaults, rounding, triggers.
    pub carried: Rows,
    pub written: u64,
    pub parked: u64,
    /// For each group that its rule gave up, the key on which it lost.
    pub discarded: Vec<String>,
}

/// A batch with its table, and its keys that a row can have.
type Admitted<'a> = (OpenTable<'a>, &'a Batch, BTreeSet<&'a str>);

/// Returns an outcome for each batch. A bucket that lacks its table or its fence fails alone.
pub(super) async fn apply(
    batches: Vec<(Outcome<OpenTable<'_>>, &Batch)>,
    trouble: &mut Trouble,
) -> Vec<Outcome<Applied>> {
    let (mut admitted, mut faults) = (Vec::new(), Vec::new());
    for (table, batch) in batches {
        faults.push(admit(table, batch).await.map(|one| admitted.push(one)).err());
    }
    let mut outcomes = match transact(&admitted, trouble).await {
        Ok(outcomes) => outcomes,
        Err(failure) => admitted.iter().map(|_| Err(failure.clone())).collect(),
    }
    .into_iter();
    faults.into_iter().filter_map(|fault| fault.map(Err).or_else(|| outcomes.next())).collect()
}

async fn admit<'a>(table: Outcome<OpenTable<'a>>, batch: &'a Batch) -> Outcome<Admitted<'a>> {
    let table = table?;
    Fence::check(&table).await?;
    let writes = batch.groups.iter().chain(&batch.later).flat_map(|group| &group.writes);
    let keys: BTreeSet<_> = writes.map(|write| write.key.as_str()).collect();
    let keys = table.shape.admitted(table.connection, &Vec::from_iter(keys)).await?;
    Ok((table, batch, keys.into_iter().collect()))
}

async fn transact(admitted: &[Admitted<'_>], trouble: &mut Trouble) -> Outcome<Vec<Outcome<Applied>>> {
    let Some((first, ..)) = admitted.first() else { return Ok(Vec::new()) };
    let mut tries = usize::from(trouble.needs_care);
    loop {
        tries += 1;
        let mut has_begun = false;
        let work = async {
            let (mut parts, mut faults) = (Vec::new(), Vec::new());
            for (table, batch, keys) in admitted {
                faults.push(match Part::enter(table, batch, keys).await {
                    Err(deposed @ Failure::Deposed(_)) => Some(deposed),
                    entered => entered.map(|part| parts.push(part)).map(|()| None)?,
                });
            }
            has_begun = true;
            let mut run = Run::new(parts, first.connection, first.settings.timeout);
            match tries {
                1 => run.in_waves().await?,
                _ => run.one_by_one(trouble, tries == TRIES_MAX).await?,
            }
            let mut outcomes = Vec::new();
            for part in run.parts {
                outcomes.push(Ok(part.finish().await?));
            }
            let mut outcomes = outcomes.into_iter();
            Ok(faults.into_iter().filter_map(|fault| fault.map(Err).or_else(|| outcomes.next())).collect())
        };
        let outcome = first.connection.transaction(work).await;
        trouble.needs_care |= has_begun && outcome.is_err();
        match outcome {
            Err(Failure::Rejected(_) | Failure::Conflict(_)) if tries < TRIES_MAX => {}
            outcome => return outcome,
        }
    }
}
