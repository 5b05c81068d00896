//! `MEMORY`, and `OBJECT FREQ`: what keys cost, and how much they are used.

use nmdb_backend::collection::Collection;
use nmdb_transport::wire::resp::Part;

use super::context::{Context, Outcome, SYNTAX, Words};
use super::words::{integer, is};
use crate::queries::KeyHeat;

/// The size of a key and its value, uncompressed, whether they are in memory or on disk.
pub fn usage(cx: &mut Context, words: Words) -> Outcome {
    for option in words[3..].chunks(2) {
        match option {
            [name, count] if is(name, "samples") && integer(count)? >= 0 => {}
            _ => return Err(SYNTAX),
        }
    }
    let Some(record) = cx.view.inspect(words[2])? else { return cx.out.null() };
    let head = record.kind.is_collection().then(|| Collection::decode(&record)).flatten();
    let page_bytes = head.filter(Collection::has_pages).map_or(0, |head| head.bytes());
    cx.out.integer((words[2].len() + record.encoded_length()) as u64 + page_bytes)
}

pub fn stats(cx: &mut Context, _: Words) -> Outcome {
    let (figures, hub) = (cx.view.bucket_figures(), &cx.connection.hub);
    let fields = [
        ("peak.allocated", hub.peak_bytes.get().max(figures.cache_bytes)),
        ("total.allocated", figures.cache_bytes),
        ("overhead.total", hub.memory_bytes()),
        ("dataset.bytes", figures.cache_bytes),
    ];
    cx.out.part(Part::Map(fields.len()))?;
    fields.into_iter().try_for_each(|(name, bytes)| cx.out.bulk(name).and(cx.out.integer(bytes)))
}

pub fn advise(cx: &mut Context, _: Words) -> Outcome {
    cx.out.part(Part::Text(b"nmdb keeps within --memory by itself. `nmdb-cli doctor` says whether that is enough.\n"))
}

/// It rises by 8 each time that the key's recent requests double, as far as the samples tell.
pub fn frequency(cx: &mut Context, words: Words) -> Outcome {
    if cx.view.inspect(words[2])?.is_none() {
        return cx.out.null();
    }
    let requests =
        cx.view.wait_for(KeyHeat { bucket: cx.client.bucket, database: cx.view.database(), key: words[2].into() })?;
    cx.out.integer((8.0 * (requests as f64 + 1.0).log2()) as u8)
}
