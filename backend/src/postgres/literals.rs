//! Values that `json_to_record` cannot read back as `to_json` wrote them.
//!
//! It has no way from an object to an `hstore`, and takes an array in an array of `json` for a second
//! dimension. But it hands any string to the type's input function, so these are sent as their literals.

use std::collections::BTreeMap;

use serde_json::Value;
use serde_json::value::RawValue;
use tokio_postgres::types::{Kind, Type};

use super::Fields;

/// PostgreSQL's own limit for an array.
const DIMENSIONS_MAX: usize = 6;

/// What to send for this JSON value of this type, if not the value itself. A malformed value is left for the server to refuse.
pub fn rewritten(sql_type: &Type, json: &str) -> Option<String> {
    match base(sql_type).kind() {
        Kind::Array(element) if [Type::JSON, Type::JSONB].contains(base(element)) => {
            let elements = elements(json)?.into_iter().map(|json| quoted_or_null((json != "null").then_some(json)));
            Some(Value::from(format!("{{{}}}", elements.collect::<Vec<_>>().join(","))).to_string())
        }
        Kind::Array(element) if has_such_values(element) => array(element, json, DIMENSIONS_MAX),
        Kind::Composite(attributes) if has_such_values(sql_type) => {
            let mut fields = Fields::parse(json).ok()?;
            for attribute in attributes {
                if let Some(value) = fields.get(attribute.name()).and_then(|json| rewritten(attribute.type_(), json)) {
                    fields.set(attribute.name(), &value);
                }
            }
            Some(fields.to_string())
        }
        Kind::Simple if has_such_values(sql_type) => hstore(json),
        _ => None,
    }
}

fn base(sql_type: &Type) -> &Type {
    match sql_type.kind() {
        Kind::Domain(inner) => base(inner),
        _ => sql_type,
    }
}

fn has_such_values(sql_type: &Type) -> bool {
    match base(sql_type).kind() {
        Kind::Array(element) => [Type::JSON, Type::JSONB].contains(base(element)) || has_such_values(element),
        Kind::Composite(attributes) => attributes.iter().any(|attribute| has_such_values(attribute.type_())),
        _ => base(sql_type).name() == "hstore",
    }
}

fn elements(json: &str) -> Option<Vec<&str>> {
    Some(serde_json::from_str::<Vec<&RawValue>>(json).ok()?.into_iter().map(RawValue::get).collect())
}

fn array(element: &Type, json: &str, dimensions: usize) -> Option<String> {
    let inner = dimensions.checked_sub(1)?;
    let each = |json| rewritten(element, json).or_else(|| array(element, json, inner)).unwrap_or_else(|| json.into());
    Some(format!("[{}]", elements(json)?.into_iter().map(each).collect::<Vec<_>>().join(",")))
}

/// A value that is no string is kept as its JSON text.
fn hstore(json: &str) -> Option<String> {
    let mut pairs = Vec::new();
    for (key, value) in serde_json::from_str::<BTreeMap<String, &RawValue>>(json).ok()? {
        let text = serde_json::from_str(value.get()).unwrap_or_else(|_| Some(value.get().to_owned()));
        pairs.push(format!("{}=>{}", quoted_or_null(Some(&key)), quoted_or_null(text.as_deref())));
    }
    Some(Value::from(pairs.join(",")).to_string())
}

/// Arrays and `hstore` quote alike.
fn quoted_or_null(text: Option<&str>) -> String {
    text.map_or_else(|| "NULL".into(), |text| format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"")))
}
