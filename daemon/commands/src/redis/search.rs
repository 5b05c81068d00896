//! The `FT` commands. A service does their work, and this gives its answers the forms that Redis has for them.

use nmdb_backend::Definition;
use nmdb_search::{Bytes, Content, Pairs, Plan, Results, Schema, Verb};
use nmdb_transport::wire::resp::Part;
use nmdb_view::{Halt, View};

use super::context::{Context, Out, Outcome, Words, complaint};
use crate::search::{IndexInfo, SearchCommand, SearchReply, attribute};

/// A longer command is refused before it is copied.
const BYTES_MAX: usize = 1 << 20;

pub fn run(cx: &mut Context, words: Words) -> Outcome {
    if cx.view.database() != 0 {
        return Err(complaint("indexes are only for database 0"));
    } else if words.iter().map(|word| size_of::<Bytes>() + word.len()).sum::<usize>() > BYTES_MAX {
        return Err(complaint(format_args!("the query is longer than {BYTES_MAX} bytes")));
    }
    let command = SearchCommand { bucket: cx.client.tenant.bucket, words: words.iter().map(Bytes::from).collect() };
    let (is_resp3, out) = (cx.connection.card.resp3.get(), &mut cx.out);
    match &*cx.view.wait_for(command)?.map_err(Halt::from)? {
        SearchReply::Done => out.ok(),
        SearchReply::Names(names) => put_set(out, names),
        SearchReply::Text(text) => out.bulk(text),
        SearchReply::Info(info) => put_info(out, info, is_resp3),
        SearchReply::Results(results, plan) if is_resp3 => put_map(out, results, plan),
        SearchReply::Results(results, plan) => put_list(out, results, plan),
    }
}

/// As in Redis, the indexes go with the keys of database 0. The rows of a table stay, and so do the indexes on it.
pub fn drop_indexes(view: &mut View) -> Outcome {
    for (name, json) in view.definitions(Definition::Index) {
        if Schema::decode(&json).is_none_or(|schema| schema.table.is_none()) {
            view.define(Definition::Index, &name, None)?;
        }
    }
    Ok(())
}

fn put_set(out: &mut Out, names: &[String]) -> Outcome {
    out.part(Part::Set(names.len()))?;
    names.iter().try_for_each(|name| out.bulk(name))
}

fn put_pairs(out: &mut Out, pairs: &Pairs) -> Outcome {
    out.part(Part::Map(pairs.len()))?;
    pairs.iter().flat_map(|(name, value)| [name, value]).try_for_each(|bytes| out.bulk(&bytes.0))
}

/// Whether each row has a key, and whether it has fields.
fn shape(plan: &Plan) -> (bool, bool) {
    (plan.verb == Verb::Search, plan.verb == Verb::Aggregate || plan.content != Content::Nothing)
}

fn put_list(out: &mut Out, Results { total, rows }: &Results, plan: &Plan) -> Outcome {
    let (has_key, has_fields) = shape(plan);
    out.array(1 + rows.len() * (usize::from(has_key) + usize::from(has_fields)))?;
    out.integer(*total)?;
    rows.iter().try_for_each(|row| {
        has_key.then(|| out.bulk(&row.key.0)).transpose()?;
        if has_fields { put_pairs(out, &row.content) } else { Ok(()) }
    })
}

fn put_map(out: &mut Out, Results { total, rows }: &Results, plan: &Plan) -> Outcome {
    let (has_key, has_fields) = shape(plan);
    out.part(Part::Map(5))?;
    out.status("attributes").and_then(|()| out.array(0))?;
    out.status("format").and_then(|()| out.status("STRING"))?;
    out.status("results").and_then(|()| out.array(rows.len()))?;
    for row in rows {
        out.part(Part::Map(1 + usize::from(has_key) + usize::from(has_fields)))?;
        has_key.then(|| out.status("id").and_then(|()| out.bulk(&row.key.0))).transpose()?;
        has_fields.then(|| out.status("extra_attributes").and_then(|()| put_pairs(out, &row.content))).transpose()?;
        out.status("values").and_then(|()| out.array(0))?;
    }
    out.status("total_results").and_then(|()| out.integer(*total))?;
    out.status("warning").and_then(|()| out.array(0))
}

fn put_info(out: &mut Out, info: &IndexInfo, is_resp3: bool) -> Outcome {
    let figures = info.figures();
    out.part(Part::Map(4 + figures.len()))?;
    out.status("index_name").and_then(|()| out.bulk(&info.name))?;
    out.status("index_options").and_then(|()| out.array(0))?;
    out.status("index_definition").and_then(|()| out.part(Part::Map(3)))?;
    out.status("key_type").and_then(|()| out.status(info.key_type()))?;
    out.status("prefixes").and_then(|()| out.bulks(&info.schema.prefixes))?;
    out.status("default_score").and_then(|()| out.double(1.0))?;
    out.status("attributes").and_then(|()| out.array(info.schema.fields.len()))?;
    for (pairs, flags) in info.schema.fields.iter().map(attribute) {
        out.part(if is_resp3 { Part::Map(pairs.len() + 1) } else { Part::Array(2 * pairs.len() + flags.len()) })?;
        pairs.iter().try_for_each(|(name, value)| out.status(name).and_then(|()| out.bulk(value)))?;
        is_resp3.then(|| out.status("flags").and_then(|()| out.array(flags.len()))).transpose()?;
        flags.iter().try_for_each(|flag| out.status(flag))?;
    }
    figures.into_iter().try_for_each(|(name, figure)| {
        out.status(name)?;
        let is_count = !["percent_indexed", "inverted_sz_mb"].contains(&name);
        if is_count { out.integer(figure as u64) } else { out.double(figure) }
    })
}
