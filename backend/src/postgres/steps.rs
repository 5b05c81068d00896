//! The statements of a transaction that go to the server in one round trip.

use std::collections::BTreeMap;

use tokio_postgres::Statement;

use super::connection::{Connection, column};
use super::shape::Sequence;
use super::writer::OpenTable;
use super::{Failure, Fields, Outcome, Row, Rows, Write, literals};

/// Moves the sequence `$1` past the value `$2`, if that lies ahead of it. `setval` could take back what another session
/// draws at the same moment, so a short way is gone by `nextval`, which is also all that `USAGE` allows.
const ADVANCE_SEQUENCE: &str = "
    WITH way AS MATERIALIZED (
        SELECT div($2::int8::numeric - coalesce(pg_sequence_last_value(seqrelid), nextval(seqrelid)), seqincrement) AS draws
        FROM pg_sequence WHERE seqrelid = $1
    )
    SELECT CASE WHEN draws > 1000 AND has_sequence_privilege($1, 'UPDATE') THEN setval($1, $2::int8)
        WHEN draws <= 100000 THEN (SELECT max(nextval($1)) FROM generate_series(1, draws)) END
    FROM way WHERE draws > 0";

/// A statement that takes a key and JSON, and returns the row as it is then.
pub struct Step<'a> {
    table: &'a OpenTable<'a>,
    pub key: String,
    statement: Statement,
    json: String,
    kind: Kind<'a>,
}

enum Kind<'a> {
    /// With the columns that it sets and that have sequences.
    Change(Vec<(&'a str, &'a Sequence)>),
    /// Fails unless the row is still this.
    Check(Row),
}

impl<'a> OpenTable<'a> {
    /// Makes writes to distinct keys. `rows` are the locked ones, and are kept current.
    pub async fn write(&self, rows: &mut Rows, writes: &[Write]) -> Outcome<()> {
        let mut steps = Vec::new();
        for write in writes {
            steps.append(&mut self.steps(rows, write).await?);
        }
        let returned = send(self.connection, &steps).await?;
        rows.extend(steps.into_iter().map(|step| step.key).zip(returned));
        Ok(())
    }

    /// A column that has its value already is left alone, since JSON cannot tell everything apart:
    /// a `jsonb` null from NULL, or arrays by their bounds.
    pub async fn steps(&'a self, rows: &Rows, Write { key, deletes, fields, .. }: &Write) -> Outcome<Vec<Step<'a>>> {
        let mut steps = Vec::new();
        let row = match rows.get(key) {
            Some(row) => row.as_ref(),
            None if fields.is_none() => return Ok(steps),
            None => return Err(self.shape.bad_key(key)),
        };
        if *deletes && row.is_some() {
            steps.push(self.step(key, &self.shape.delete(), String::new(), Kind::Change(Vec::new())).await?);
        }
        let Some(fields) = fields else { return Ok(steps) };
        let mut fields = self.shape.settable(&Fields::parse(fields)?)?;
        let row = row.filter(|_| !deletes).map(Fields::parse).transpose()?;
        let sql = match &row {
            None => self.shape.insert(&fields),
            Some(row) => {
                fields = fields.only(|name, value| !row.has(name, value));
                if fields.names().next().is_none() {
                    return Ok(steps);
                }
                self.shape.update(&fields)
            }
        };
        let is_set = |name: &str| fields.get(name).is_some() || row.is_none() && self.settings.is_in_key(name);
        let sequences = self.shape.sequences().filter(|(name, sequence)| sequence.is_usable && is_set(name)).collect();
        steps.push(self.step(key, &sql, self.readable(&fields).await?, Kind::Change(sequences)).await?);
        Ok(steps)
    }

    /// A step that ends in a conflict if the row is anything else by then.
    pub async fn check(&'a self, key: &str, row: Row) -> Outcome<Step<'a>> {
        self.step(key, &self.shape.select_one(), String::new(), Kind::Check(row)).await
    }

    async fn step(&'a self, key: &str, sql: &str, json: String, kind: Kind<'a>) -> Outcome<Step<'a>> {
        Ok(Step { table: self, key: key.into(), statement: self.connection.prepare(sql).await?, json, kind })
    }

    /// The fields as the server can read them.
    async fn readable(&self, fields: &Fields) -> Outcome<String> {
        let mut readable = fields.clone();
        for (name, json) in fields.iter().filter(|(_, json)| json.starts_with(['{', '['])) {
            let typed = self.connection.prepare(&format!("SELECT NULL::{}", self.shape.column(name)?.sql_type)).await?;
            if let Some(literal) = typed.columns().first().and_then(|only| literals::rewritten(only.type_(), json)) {
                readable.set(name, &literal);
            }
        }
        Ok(readable.to_string())
    }
}

impl Step<'_> {
    fn row_in(&self, returned: Option<tokio_postgres::Row>) -> Outcome<Row> {
        let row = returned.as_ref().map(|returned| column::<Row>(returned, 0)).transpose()?;
        match (&self.kind, row) {
            (Kind::Check(expected), row) if row.as_ref().unwrap_or(&None) == expected => Ok(expected.clone()),
            (Kind::Change(_), Some(row)) => self.table.shape.check_generated_key(&self.key, &row).map(|()| row),
            // No row comes back if another transaction has inserted the key, or a trigger skips the write.
            _ => Err(Failure::Conflict(self.key.clone())),
        }
    }
}

/// Runs the steps in order, and returns the row after each. Sequences are moved past the values that were stored.
pub async fn send(connection: &Connection, steps: &[Step<'_>]) -> Outcome<Vec<Row>> {
    let sent = steps.iter().map(async |step| {
        connection.execute(&step.statement, &[&step.table.shape.key_parts(&step.key), &step.json]).await
    });
    let (mut rows, mut stored) = (Vec::new(), BTreeMap::<u32, i64>::new());
    for (step, returned) in steps.iter().zip(futures_util::future::join_all(sent).await) {
        let row = step.row_in(returned?.pop())?;
        if let (Kind::Change(sequences), Some(row)) = (&step.kind, &row) {
            for (name, sequence) in sequences {
                let value = Fields::parse(row)?.get(name).and_then(|json| json.trim_matches('"').parse().ok());
                if let Some(value) = value.filter(|value| sequence.range.contains(value)) {
                    let furthest = stored.entry(sequence.oid).or_insert(value);
                    *furthest = if sequence.ascends { value.max(*furthest) } else { value.min(*furthest) };
                }
            }
        }
        rows.push(row);
    }
    for (oid, value) in stored {
        connection.query(ADVANCE_SEQUENCE, &[&oid, &value]).await?;
    }
    Ok(rows)
}
