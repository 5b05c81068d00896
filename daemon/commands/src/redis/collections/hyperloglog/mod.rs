//! The HyperLogLog commands. To all others, such a key holds a string.

mod sketch;

use nmdb_view::View;

use self::sketch::{Flaw, REGISTERS, Sketch, runs};
use crate::redis::context::{Context, Draft, Outcome, Words, complaint, error, shown, string};
use crate::redis::words::Keyword;

/// The key's sketch, and what else its record has.
fn find(view: &mut View, key: &[u8]) -> Outcome<Option<(Sketch, Draft)>> {
    let Some(record) = string(view, key)? else { return Ok(None) };
    match Sketch::decode(record.value) {
        Ok(sketch) => Ok(Some((sketch, Draft::of(record.with_value(&[]))))),
        Err(Flaw::Foreign) => Err(error("WRONGTYPE Key is not a valid HyperLogLog string value.")),
        Err(Flaw::Corrupt) => Err(error("INVALIDOBJ Corrupted HLL object detected")),
    }
}

fn save(view: &mut View, key: &[u8], (mut sketch, draft): (Sketch, Draft)) -> Outcome {
    Draft { value: sketch.encode(), ..draft }.store(view, key)
}

/// All these keys' sketches in one, with the record of the first.
fn union(view: &mut View, keys: Words) -> Outcome<(Sketch, Draft)> {
    view.preload(keys.iter().copied())?;
    let mut all = find(view, keys[0])?.unwrap_or((Sketch::EMPTY, Draft::default()));
    for key in &keys[1..] {
        find(view, key)?.inspect(|(other, _)| all.0.merge(other));
    }
    Ok(all)
}

pub fn pfadd(cx: &mut Context, words: Words) -> Outcome {
    let found = find(cx.view, words[1])?;
    let (is_new, mut held) = (found.is_none(), found.unwrap_or((Sketch::EMPTY, Draft::default())));
    let has_changed = words[2..].iter().fold(is_new, |has_changed, element| held.0.add(element) | has_changed);
    if has_changed {
        save(cx.view, words[1], held)?;
    }
    cx.out.integer(has_changed)
}

pub fn pfcount(cx: &mut Context, words: Words) -> Outcome {
    cx.out.integer(union(cx.view, &words[1..])?.0.estimate())
}

pub fn pfmerge(cx: &mut Context, words: Words) -> Outcome {
    let merged = union(cx.view, &words[1..])?;
    save(cx.view, words[1], merged)?;
    cx.out.ok()
}

pub fn pfdebug(cx: &mut Context, words: Words) -> Outcome {
    let (mut sketch, draft) = find(cx.view, words[2])?.ok_or(error("ERR The specified key does not exist"))?;
    let (name, is_sparse) = (Keyword::new(words[1]), matches!(sketch, Sketch::Sparse(_)));
    match name.get() {
        b"encoding" => return cx.out.status(if is_sparse { "sparse" } else { "dense" }),
        b"decode" if !is_sparse => return Err(error("ERR HLL encoding is not sparse")),
        b"decode" => {
            let describe = |(length, value)| match value {
                0 => format!("{}:{length}", if length > 64 { 'Z' } else { 'z' }),
                _ => format!("v:{value},{length}"),
            };
            return cx.out.bulk(runs(&sketch.encode()[16..]).map(describe).collect::<Vec<_>>().join(" "));
        }
        b"todense" => cx.out.integer(is_sparse)?,
        b"getreg" => {
            let mut registers = vec![0; REGISTERS];
            sketch.for_each(|index, value| registers[usize::from(index)] = value.into());
            cx.out.integers(&registers)?;
        }
        _ => return Err(complaint(format_args!("Unknown PFDEBUG subcommand '{}'", shown(words[1])))),
    }
    sketch.make_dense();
    if is_sparse { save(cx.view, words[2], (sketch, draft)) } else { Ok(()) }
}

/// Counts up to 10,000 through both stored forms, and checks that the estimates are within 5%.
pub fn pfselftest(cx: &mut Context, _: Words) -> Outcome {
    let mut sketch = Sketch::EMPTY;
    for count in 1..=10_000u64 {
        sketch.add(&count.to_le_bytes());
        if count.is_power_of_two() {
            let copy =
                Sketch::decode(&sketch.encode()).ok().filter(|copy| copy.estimate().abs_diff(count) <= count / 20);
            sketch = copy.ok_or(error("TESTFAILED the estimate is too far off"))?;
        }
    }
    cx.out.ok()
}
