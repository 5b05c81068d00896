//! `query`: searching an index, with a table or JSON as the result.

use std::collections::HashMap;

use anyhow::Result;
use nmdb_client::{Match, Matches};
use serde_json::{Map, Value, json};

use crate::session::Session;
use crate::{Exit, output};

#[derive(clap::Args)]
pub struct Arguments {
    /// An index that FT.CREATE has made
    index: String,
    /// Such as '@colour:{red} @price:[10 20]'; put `--` before the index if it starts with a minus
    #[arg(default_value = "*")]
    query: String,
    /// Those of FT.SEARCH, such as SORTBY price DESC LIMIT 0 5; with GROUPBY, those of FT.AGGREGATE
    #[arg(allow_negative_numbers = true)]
    options: Vec<String>,
}

/// It has a column for each name that any row has, in the order in which they come.
fn table(rows: &[Match], has_keys: bool) -> String {
    let (mut heading, mut places) = (Vec::from_iter(has_keys.then(|| "key".to_owned())), HashMap::new());
    let mut lines = Vec::new();
    for Match { key, fields } in rows {
        let mut cells = Vec::from_iter(has_keys.then(|| output::printable(key)));
        for (name, value) in fields {
            let place = *places.entry(name).or_insert(heading.len());
            heading.extend((place == heading.len()).then(|| output::printable(name)));
            cells.resize(cells.len().max(place + 1), String::new());
            cells[place] = output::printable(value);
        }
        lines.push(cells);
    }
    lines.insert(0, heading);
    output::align(&lines)
}

fn as_json(Match { key, fields }: &Match, has_keys: bool) -> Value {
    let named = |(name, value): &(Vec<_>, Vec<_>)| (String::from_utf8_lossy(name).into(), output::json_bytes(value));
    let fields = Map::from_iter(fields.iter().map(named));
    if has_keys { json!({ "key": output::json_bytes(key), "fields": fields }) } else { json!({ "fields": fields }) }
}

pub fn run(Arguments { index, query, options }: &Arguments, session: &mut Session) -> Result<Exit> {
    let options: Vec<_> = options.iter().map(String::as_str).collect();
    let (has_keys, client) = (!options.iter().any(|word| word.eq_ignore_ascii_case("GROUPBY")), session.client()?);
    let Matches { total, rows } =
        if has_keys { client.query(index, query, &options) } else { client.aggregate(index, query, &options) }?;
    if session.settings.json {
        session
            .print(&json!({ "total": total, "rows": Vec::from_iter(rows.iter().map(|it| as_json(it, has_keys))) }))?;
    } else {
        (!rows.is_empty()).then(|| output::line(table(&rows, has_keys))).transpose()?;
        output::line(format!("{} of {total}", rows.len()))?;
    }
    Ok(if total == 0 { Exit::No } else { Exit::Done })
}
