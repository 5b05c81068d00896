//! What a bucket's rule makes of one lazy write, given the row that is in the table now.

use super::connection::column;
use super::writer::OpenTable;
use super::{Fields, Outcome, Row, Rule, Seen, Write};

pub enum Verdict {
    /// Make the write, with these fields for its own.
    Write(Option<String>),
    Discard,
    Park(String),
}

/// `expected` is the row if nobody else has written, or `None` for a write that was made without a look at it.
pub async fn judge(table: &OpenTable<'_>, write: &Write, expected: Option<&Row>, current: &Row) -> Outcome<Verdict> {
    let parse = |json: &Row| json.as_ref().map(Fields::parse).transpose();
    let seen = match &write.seen {
        Seen::Known(row) if !write.deletes => parse(row)?,
        _ => None,
    };
    let (rule, fields, key) = (table.settings.rule(), parse(&write.fields)?, &write.key);
    let written = |fields: Option<Fields>| Ok(Verdict::Write(fields.map(|fields| fields.to_string())));
    if rule == Rule::CacheWins {
        // A row that was deleted meanwhile comes back whole.
        return match seen.filter(|_| current.is_none()) {
            Some(seen) => written(fields.map(|fields| seen.with(&fields))),
            None => written(fields),
        };
    }
    let seen = seen.unwrap_or_default();
    let has_changed = expected.is_some_and(|expected| expected != current);
    let changed = || Ok(Verdict::Park(format!("the row {key:?} has changed in the table")));
    // A client that sends a whole row back means only the columns that it has changed.
    let ours = fields.as_ref().map(|fields| fields.only(|name, value| !seen.has(name, value)));
    match (rule, parse(current)?, ours) {
        (_, None, None) => written(None),
        (Rule::NewestWins, Some(_), Some(ours)) if has_changed || expected.is_none() => {
            let name = table.settings.newest_column.as_deref().unwrap_or_default();
            let dated = seen.with(&ours).only(|other, _| other == name);
            if dated.get(name).is_none() {
                return if has_changed { changed() } else { written(fields) };
            }
            let compared = table
                .connection
                .query(&table.shape.compare(name), &[&table.shape.key_parts(key), &dated.to_string()])
                .await?;
            let is_newest = compared.iter().any(|row| column(row, 0) == Ok(true));
            if is_newest { written(fields) } else { Ok(Verdict::Discard) }
        }
        (Rule::Merge | Rule::Add, Some(current), Some(ours)) if !write.deletes && expected.is_some() => {
            let expected = expected.map_or(Ok(None), parse)?.unwrap_or_default();
            merge(table, key, ours, [&seen, &expected, &current]).await
        }
        (_, _, ours) if !has_changed => written(ours),
        (Rule::DatabaseWins, ..) => Ok(Verdict::Discard),
        _ => changed(),
    }
}

/// Keeps the changes of both sides, unless they are to the same column or group of columns.
async fn merge(table: &OpenTable<'_>, key: &str, ours: Fields, rows: [&Fields; 3]) -> Outcome<Verdict> {
    let ([seen, expected, current], settings) = (rows, table.settings);
    let theirs = current.only(|name, value| !expected.has(name, value) && !ours.has(name, value));
    let mut merged = ours.clone();
    for (name, value) in ours.iter().filter(|(name, _)| !settings.is_in_key(name)) {
        let is_counter = settings.rule() == Rule::Add
            && table.shape.column(name)?.is_number
            && settings.add_columns.as_ref().is_none_or(|names| names.iter().any(|other| other == name));
        let [now, before] = [current, seen].map(|row| row.get(name).filter(|value| *value != "null").unwrap_or("0"));
        if is_counter && value != "null" {
            if now != before {
                merged.set(name, &add(table, [now, value, before]).await?);
            }
            continue;
        }
        let groups = settings.field_groups.iter().filter(|group| group.iter().any(|other| other == name));
        let mut bound = groups.flatten().map(String::as_str).chain([name]);
        if let Some(other) = bound.find(|other| theirs.get(other).is_some()) {
            let detail = format!("in the row {key:?}, the write changes {name:?} and the table has another {other:?}");
            return Ok(Verdict::Park(detail));
        }
    }
    Ok(Verdict::Write(Some(merged.to_string())))
}

/// The first number plus the second less the third, exactly, and all as JSON.
async fn add(table: &OpenTable<'_>, numbers: [&str; 3]) -> Outcome<String> {
    let sql = "SELECT to_json(trim_scale($1::text::numeric + $2::text::numeric - $3::text::numeric))::text";
    let [now, new, old] = numbers.map(|json| json.trim_matches('"'));
    table.connection.query(sql, &[&now, &new, &old]).await?.iter().map(|row| column::<&str>(row, 0)).collect()
}
