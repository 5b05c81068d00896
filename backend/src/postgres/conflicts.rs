//! Lazy writes that wait for an operator, in the table `nmdb_conflicts`.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::connection::column;
use super::writer::OpenTable;
use super::{Failure, Fields, Outcome, Seen, Write};

/// A listing ends with the conflict that takes it past either of these.
const PAGE_CONFLICTS: i64 = 100;
const PAGE_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Keep {
    Cache,
    Database,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "kebab-case")]
pub enum Request {
    /// The next page of those with higher ids.
    List {
        after: i64,
    },
    Resolve {
        id: i64,
        keep: Keep,
    },
}

/// A fault in one of nmdb's own tables is never a row's.
pub(super) fn needs_setup(failure: Failure) -> Failure {
    match failure {
        Failure::Rejected(cause) => Failure::Unavailable(format!("run `nmdb-cli postgres setup`; {cause}")),
        other => other,
    }
}

pub(super) async fn park(
    table: &OpenTable<'_>,
    bucket: &str,
    writes: &[Write],
    reason: &str,
    detail: &str,
) -> Outcome<()> {
    let conflicts = table.shape.own_table("nmdb_conflicts");
    let sql = format!("INSERT INTO {conflicts} (bucket, relation, reason, detail, writes) VALUES ($1, $2, $3, $4, $5)");
    let (relation, writes) = (table.settings.relation(), ascii(&json!(writes).to_string()));
    let parked = table.connection.query(&sql, &[&bucket, &relation, &reason, &ascii(detail), &writes]).await;
    parked.map(drop).map_err(needs_setup)
}

/// With JSON's escapes for all else. What was rejected may be a character that the database's encoding lacks.
fn ascii(text: &str) -> String {
    let escaped = |unit: u16| match u8::try_from(unit) {
        Ok(byte @ 1..128) => char::from(byte).to_string(),
        _ => format!("\\u{unit:04x}"),
    };
    text.encode_utf16().map(escaped).collect()
}

pub(super) async fn answer(table: &OpenTable<'_>, bucket: &str, request: Request) -> Outcome<Value> {
    match request {
        Request::List { after } => list(table, bucket, after).await,
        Request::Resolve { id, keep } => resolve(table, bucket, id, keep).await,
    }
}

fn writes_in(row: &tokio_postgres::Row) -> Outcome<Vec<Write>> {
    serde_json::from_str(column(row, 0)?)
        .map_err(|error| Failure::Rejected(format!("a row of nmdb_conflicts is garbled: {error}")))
}

async fn list(table: &OpenTable<'_>, bucket: &str, after: i64) -> Outcome<Value> {
    let sql = format!(
        "SELECT writes, id, reason, detail, to_json(parked_at) #>> '{{}}' FROM {}
         WHERE bucket = $1 AND relation = $2 AND id > $3 ORDER BY id LIMIT $4",
        table.shape.own_table("nmdb_conflicts")
    );
    let (connection, relation) = (table.connection, table.settings.relation());
    let found = connection.query(&sql, &[&bucket, &relation, &after, &PAGE_CONFLICTS]).await.map_err(needs_setup)?;
    let (mut conflicts, mut bytes) = (Vec::new(), 0);
    for row in &found {
        let writes = writes_in(row)?;
        let keys: Vec<_> = writes.iter().map(|write| write.key.as_str()).collect();
        let rows = table.shape.select(connection, &table.shape.admitted(connection, &keys).await?, false).await?;
        let shown = |Write { key, deletes, fields, .. }: &Write| json!({ "key": key, "deletes": deletes, "cache": fields, "database": rows.get(key) });
        let text = |index| column::<&str>(row, index);
        conflicts.push(json!({
            "id": column::<i64>(row, 1)?,
            "bucket": bucket,
            "reason": text(2)?,
            "detail": text(3)?,
            "parked_at": text(4)?,
            "writes": writes.iter().map(shown).collect::<Vec<_>>(),
        }));
        bytes += text(0)?.len();
        if bytes > PAGE_BYTES {
            break;
        }
    }
    Ok(json!({ "conflicts": conflicts }))
}

/// The answer names the keys, or none if there is no such conflict.
async fn resolve(table: &OpenTable<'_>, bucket: &str, id: i64, keep: Keep) -> Outcome<Value> {
    let (connection, relation) = (table.connection, table.settings.relation());
    let matching =
        format!("FROM {} WHERE bucket = $1 AND relation = $2 AND id = $3", table.shape.own_table("nmdb_conflicts"));
    let find = async |sql: String| connection.query(&sql, &[&bucket, &relation, &id]).await.map_err(needs_setup);
    let mut writes = find(format!("SELECT writes {matching}")).await?.first().map_or(Ok(Vec::new()), writes_in)?;
    let keys: Vec<_> = writes.iter().map(|write| write.key.clone()).collect();
    let admitted = table.shape.admitted(connection, &keys.iter().map(String::as_str).collect::<Vec<_>>()).await?;
    let work = async {
        if find(format!("DELETE {matching} RETURNING id")).await?.is_empty() {
            return Ok(json!({ "keys": [] }));
        }
        if matches!(keep, Keep::Cache) {
            let mut rows = table.lock(&admitted).await?;
            for write in writes.iter_mut().filter(|write| !write.deletes && rows.get(&write.key) == Some(&None)) {
                if let (Seen::Known(Some(seen)), Some(fields)) = (&write.seen, &write.fields) {
                    write.fields = Some(Fields::parse(seen)?.with(&Fields::parse(fields)?).to_string());
                }
            }
            table.write(&mut rows, &writes).await?;
        }
        Ok(json!({ "keys": keys }))
    };
    connection.transaction(work).await
}
