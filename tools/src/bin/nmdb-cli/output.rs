//! Writing to standard output. Bytes from a server never reach a terminal as control characters.

use std::io::{self, IsTerminal, Write};

use anyhow::Result;
use serde_json::Value;

/// Nobody reads the output any more.
#[derive(Debug, thiserror::Error)]
#[error("standard output is closed")]
pub struct Closed;

pub fn bytes(bytes: &[u8]) -> Result<()> {
    let mut out = io::stdout().lock();
    out.write_all(bytes).and_then(|()| out.flush()).map_err(|error| match error.kind() {
        io::ErrorKind::BrokenPipe => Closed.into(),
        _ => anyhow::Error::new(error).context("cannot write the output"),
    })
}

pub fn line(text: impl AsRef<str>) -> Result<()> {
    bytes(format!("{}\n", text.as_ref()).as_bytes())
}

/// Exactly the value for a program, and a safe form that ends in a newline for a person.
pub fn value(value: &[u8]) -> Result<()> {
    if !io::stdout().is_terminal() {
        return bytes(value);
    }
    line(value.split(|&byte| byte == b'\n').map(printable).collect::<Vec<_>>().join("\n"))
}

/// Text as it is; control characters and bytes that are not UTF-8 as `\xNN`.
pub fn printable(bytes: &[u8]) -> String {
    let escaped = |bytes: &[u8]| bytes.iter().map(|byte| format!("\\x{byte:02x}")).collect::<String>();
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            if character.is_control() {
                text += &escaped(character.to_string().as_bytes());
            } else {
                text.push(character);
            }
        }
        text += &escaped(chunk.invalid());
    }
    text
}

/// A string if the bytes are UTF-8, else `{"hex": "..."}`.
pub fn json_bytes(bytes: &[u8]) -> Value {
    match str::from_utf8(bytes) {
        Ok(text) => text.into(),
        Err(_) => serde_json::json!({ "hex": bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>() }),
    }
}

/// Aligned columns under a heading.
pub fn table<const N: usize>(heading: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let rows = std::iter::once(heading.map(String::from)).chain(rows);
    align(&rows.map(|row| row.map(|cell| printable(cell.as_bytes())).into()).collect::<Vec<_>>())
}

/// The same for cells that are printable already. No row is longer than the first.
pub fn align(rows: &[Vec<String>]) -> String {
    let width = |at: usize| rows.iter().filter_map(|row| Some(row.get(at)?.chars().count())).fold(0, usize::max);
    let widths: Vec<_> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    let line = |row: &Vec<String>| {
        let cells: Vec<_> = row.iter().zip(&widths).map(|(cell, &width)| format!("{cell:width$}")).collect();
        cells.join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// JSON for a person: names and values in two columns, and nested parts indented below them.
pub fn outline(value: &Value) -> String {
    let mut lines = Vec::new();
    add_lines(value, "", &mut lines);
    lines.join("\n")
}

fn add_lines(value: &Value, indent: &str, lines: &mut Vec<String>) {
    let fields: Vec<(String, &Value)> = match value {
        Value::Object(fields) => fields.iter().map(|(name, value)| (printable(name.as_bytes()), value)).collect(),
        Value::Array(items) if is_nested(value) => (1..).map(|number| format!("#{number}")).zip(items).collect(),
        _ => return lines.push(flat(value)),
    };
    let (nested, plain): (Vec<_>, Vec<_>) = fields.into_iter().partition(|(_, value)| is_nested(value));
    let width = plain.iter().map(|(name, _)| name.chars().count()).max().unwrap_or(0);
    lines.extend(plain.iter().map(|(name, value)| format!("{indent}{name:width$}  {}", flat(value))));
    for (name, value) in nested {
        lines.push(format!("{indent}{name}"));
        add_lines(value, &format!("{indent}  "), lines);
    }
}

fn is_nested(value: &Value) -> bool {
    match value {
        Value::Object(fields) => !fields.is_empty(),
        Value::Array(items) => items.iter().any(is_nested),
        _ => false,
    }
}

fn flat(value: &Value) -> String {
    match value {
        Value::String(text) => printable(text.as_bytes()),
        Value::Array(items) if !items.is_empty() => items.iter().map(flat).collect::<Vec<_>>().join(", "),
        Value::Null | Value::Array(_) | Value::Object(_) => "-".into(),
        Value::Bool(_) | Value::Number(_) => value.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_outline_aligns_plain_fields_and_indents_nested_ones() {
        let status = serde_json::json!({"role": "a\u{1b}[2J", "at": [1, 2], "none": [], "mirrors": [{"lag": 0}]});
        assert_eq!(outline(&status), "at    1, 2\nnone  -\nrole  a\\x1b[2J\nmirrors\n  #1\n    lag  0");
    }

    #[test]
    fn text_stays_readable_and_other_bytes_are_escaped() {
        assert_eq!(printable(b"caf\xc3\xa9 \n\xff\xc2\x9b"), "café \\x0a\\xff\\xc2\\x9b");
    }
}
