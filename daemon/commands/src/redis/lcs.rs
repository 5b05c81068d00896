//! `LCS`: the longest common subsequence of two strings.

use nmdb_backend::Kind;
use nmdb_transport::wire::resp::Part;

use super::context::{Context, Outcome, SYNTAX, Words, complaint, error, record};
use super::words::{Keyword, integer, operand};

/// Bounds the product of the two lengths, and with it the time for which the loop stands still.
const CELLS_MAX: usize = 1 << 24;

/// A stretch that both strings share.
struct Run {
    starts: [usize; 2],
    length: usize,
}

/// The runs that make up the subsequence, last first.
fn common_runs(a: &[u8], b: &[u8]) -> Vec<Run> {
    let width = b.len() + 1;
    // A length is at most the square root of `CELLS_MAX`.
    let mut lengths = vec![0u16; (a.len() + 1) * width];
    for (i, left) in a.iter().enumerate() {
        for (j, right) in b.iter().enumerate() {
            let cell = (i + 1) * width + j + 1;
            lengths[cell] = if left == right {
                lengths[cell - width - 1] + 1
            } else {
                lengths[cell - width].max(lengths[cell - 1])
            };
        }
    }
    let (mut runs, mut i, mut j) = (Vec::<Run>::new(), a.len(), b.len());
    while i > 0 && j > 0 {
        if a[i - 1] == b[j - 1] {
            let length = runs.pop_if(|run| run.starts == [i, j]).map_or(0, |run| run.length) + 1;
            (i, j) = (i - 1, j - 1);
            runs.push(Run { starts: [i, j], length });
        } else if lengths[(i - 1) * width + j] > lengths[i * width + j - 1] {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    runs
}

pub fn lcs(cx: &mut Context, words: Words) -> Outcome {
    let mut read = |key| match record(cx.view, key)?.unwrap_or_default() {
        record if record.kind == Kind::String => Ok(record.value.to_vec()),
        _ => Err(error("ERR The specified keys must contain string values")),
    };
    let (a, b, mut options) = (read(words[1])?, read(words[2])?, &words[3..]);
    let (mut only_length, mut indexes, mut with_lengths, mut shortest) = (false, false, false, 0);
    while let Some(option) = options.split_off_first() {
        match Keyword::new(option).get() {
            b"len" => only_length = true,
            b"idx" => indexes = true,
            b"withmatchlen" => with_lengths = true,
            b"minmatchlen" => shortest = integer(operand(&mut options)?)?.max(0) as usize,
            _ => return Err(SYNTAX),
        }
    }
    if only_length && indexes {
        return Err(error("ERR If you want both the length and indexes, please just use IDX."));
    }
    if (a.len() + 1) * (b.len() + 1) > CELLS_MAX {
        return Err(complaint(format_args!("the product of the lengths of LCS's strings must be under {CELLS_MAX}")));
    }
    let mut runs = common_runs(&a, &b);
    let common: Vec<u8> = runs.iter().rev().flat_map(|run| &a[run.starts[0]..][..run.length]).copied().collect();
    if !indexes {
        return if only_length { cx.out.integer(common.len()) } else { cx.out.bulk(common) };
    }
    runs.retain(|run| run.length >= shortest);
    cx.out.part(Part::Map(2))?;
    cx.out.bulk("matches")?;
    cx.out.array(runs.len())?;
    for Run { starts, length } in runs {
        cx.out.array(2 + usize::from(with_lengths))?;
        for start in starts {
            cx.out.integers(&[start as i64, (start + length - 1) as i64])?;
        }
        if with_lengths {
            cx.out.integer(length)?;
        }
    }
    cx.out.bulk("len")?;
    cx.out.integer(common.len())
}
