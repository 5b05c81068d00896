//! A bucket's row in `nmdb_fence`, which says how far its lazy writes are applied, and by which primary.

use super::{Batch, Position};
use crate::postgres::connection::column;
use crate::postgres::writer::OpenTable;
use crate::postgres::{Failure, Outcome, conflicts};

pub struct Fence {
    pub position: Position,
    /// The last batch's `Applied::carried`, as JSON.
    pub carried: String,
}

impl Fence {
    /// Fails if the table cannot be used. Call it outside a transaction, which that would end.
    pub async fn check(table: &OpenTable<'_>) -> Outcome<()> {
        let sql = format!("SELECT FROM {} WHERE false", table.shape.own_table("nmdb_fence"));
        table.connection.prepare(&sql).await.map(drop).map_err(conflicts::needs_setup)
    }

    /// Locks and reads the row. It is `Deposed` if this primary does not descend from the row's epoch.
    pub async fn enter(table: &OpenTable<'_>, batch: &Batch) -> Outcome<Self> {
        let sql = format!(
            "INSERT INTO {} AS f (history, bucket, epoch, epoch_id) VALUES ($1, $2, $3, $4)
             ON CONFLICT (history, bucket) DO UPDATE SET bucket = f.bucket
             RETURNING epoch, epoch_id, position_epoch, position, carried",
            table.shape.own_table("nmdb_fence")
        );
        let [history, epoch, epoch_id] = claim(batch);
        let row = table.connection.query_one(&sql, &[&history, &batch.bucket, &epoch, &epoch_id]).await;
        let row = row.map_err(conflicts::needs_setup)?;
        let number = |index| column(&row, index).map(i64::cast_unsigned);
        let holder = number(1)?;
        if batch.epochs.iter().all(|epoch| epoch.id != holder) {
            return Err(Failure::Deposed(number(0)?));
        }
        Ok(Self { position: Position { epoch: number(2)?, sequence: number(3)? }, carried: column(&row, 4)? })
    }

    pub async fn store(&self, table: &OpenTable<'_>, batch: &Batch) -> Outcome<()> {
        let sql = format!(
            "UPDATE {} SET epoch = $3, epoch_id = $4, position_epoch = $5, position = $6, carried = $7
             WHERE history = $1 AND bucket = $2",
            table.shape.own_table("nmdb_fence")
        );
        let [history, epoch, epoch_id] = claim(batch);
        let [at_epoch, at] = [self.position.epoch, self.position.sequence].map(u64::cast_signed);
        let stored = table
            .connection
            .query(&sql, &[&history, &batch.bucket, &epoch, &epoch_id, &at_epoch, &at, &self.carried])
            .await;
        stored.map(drop)
    }
}

/// The id of the primary's history, and the number and id of its epoch.
fn claim(Batch { epochs, .. }: &Batch) -> [i64; 3] {
    let own = epochs[epochs.len() - 1];
    [epochs[0].id, own.number, own.id].map(u64::cast_signed)
}
