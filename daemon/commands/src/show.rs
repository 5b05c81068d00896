//! The admin command `show`: a key's type and size, and a page of its elements.

use nmdb_backend::Kind;
use nmdb_backend::collection::{Element, StreamFields, StreamId};
use nmdb_backend::hash::Hash;
use nmdb_backend::tree::Size;
use nmdb_transport::RefusalKind;
use nmdb_view::{DATABASES, Halt, Holding, View, halt};
use serde::Deserialize;
use serde_json::{Value, json};

/// A page has no more than this, but for one element that is larger.
const PAGE: Size = Size { count: 10_000, bytes: 1 << 20 };

#[derive(Deserialize)]
#[serde(tag = "command", rename_all = "lowercase")]
pub enum Request {
    Show { key: Vec<u8>, database: u8, from: u64, count: u64 },
}

/// A string, or for bytes that are not UTF-8 a list of numbers.
fn text(bytes: &[u8]) -> Value {
    str::from_utf8(bytes).map_or_else(|_| bytes.into(), Value::from)
}

fn describe(kind: Kind, element: Element<'_>) -> Value {
    match kind {
        Kind::SortedSet => json!([text(element.name), element.score.to_string()]),
        Kind::Hash | Kind::LargeHash => json!([text(element.name), text(element.value)]),
        Kind::Stream => [StreamId::ending(element.name).to_string().into()]
            .into_iter()
            .chain(StreamFields(element.value).map(text))
            .collect(),
        _ => json!([text(element.name)]),
    }
}

/// The answer is null for a missing key. `next` says where the next page starts.
pub fn show(view: &mut View<'_>, Request::Show { key, database, from, count }: Request) -> Result<Value, Halt> {
    if usize::from(database) >= DATABASES {
        return Err(Halt::refuse(RefusalKind::Malformed, format!("there is no database {database}")));
    }
    let (selected, now_ms, count) = (view.database(), view.now_ms(), count.clamp(1, PAGE.count));
    view.select(database);
    let mut elements = Vec::new();
    let (kind, size, expires_ms, end) = match view.open(&key)? {
        Holding::Nothing => (None, Size::default(), 0, 0),
        Holding::Other(record) => {
            let hash = if record.kind == Kind::Hash { Hash::new(&record, now_ms) } else { Hash::default() };
            let fields = hash.fields().skip(from as usize).take(count as usize);
            elements.extend(
                fields.map(|it| describe(Kind::Hash, Element { value: it.value, ..Element::new(it.name, 0.0) })),
            );
            let size = Size { count: hash.fields().count() as u64, bytes: record.value.len() as u64 };
            (Some(record.kind), size, record.key_expires_ms(), from.saturating_add(count))
        }
        Holding::Collection(mut all) => {
            let (kind, size) = (all.kind(), Size { count: all.count(), bytes: all.bytes() });
            let ranks = all
                .tree(0, view)
                .portion(from.min(size.count)..size.count, false, Size { count, ..PAGE })
                .map_err(halt)?;
            let mut add = |it: Element<'_>| elements.extend(it.as_field().is_live(now_ms).then(|| describe(kind, it)));
            all.visit(view, ranks.clone(), false, &mut add).map_err(halt)?;
            (Some(kind), size, all.expires_ms, ranks.end)
        }
    };
    view.select(selected);
    Ok(kind.map_or(Value::Null, |kind| {
        json!({
            "type": kind.name(),
            "length": (kind != Kind::String).then_some(size.count),
            "bytes": size.bytes,
            "ttl_ms": (expires_ms != 0).then(|| expires_ms.saturating_sub(now_ms)),
            "elements": elements,
            "next": (end < size.count).then_some(end),
        })
    }))
}
