//! What the blocking commands share: their timeouts, and waiting once they have found nothing.

use std::time::Duration;

use nmdb_backend::Kind;
use nmdb_transport::wire::resp::Part;
use nmdb_view::{Awaited, Block, Unblocked};

use super::context::{Context, Outcome, Words, error};
use super::words::parse_integer;

/// `None` is for ever.
pub type Patience = Option<Duration>;

fn patience(cx: &Context, ms: i64) -> Outcome<Patience> {
    match ms {
        ..0 => Err(error("ERR timeout is negative")),
        _ if ms.checked_add_unsigned(cx.view.now_ms()).is_none() => Err(error("ERR timeout is out of range")),
        _ => Ok((ms > 0).then(|| Duration::from_millis(ms.cast_unsigned()))),
    }
}

pub fn seconds(cx: &Context, word: &[u8]) -> Outcome<Patience> {
    let hexadecimal = |text: &str| Some(u64::from_str_radix(text.strip_prefix("0x")?, 16).ok()? as f64);
    let seconds = str::from_utf8(word).ok().and_then(|text| text.parse().ok().or_else(|| hexadecimal(text)));
    let seconds = seconds.filter(|it| !it.is_nan());
    patience(cx, (seconds.ok_or(error("ERR timeout is not a float or out of range"))? * 1000.0).ceil() as i64)
}

pub fn milliseconds(cx: &Context, word: &[u8]) -> Outcome<Patience> {
    patience(cx, parse_integer(word).ok_or(error("ERR timeout is not an integer or out of range"))?)
}

/// Halts the command until it is worth running again. It returns `Ok` once the command is to say that it has found
/// nothing, which in a transaction or a script is at once.
pub fn wait(cx: &mut Context, block: &Block) -> Outcome {
    if cx.is_nested {
        return Ok(());
    }
    match cx.view.block(block, |waiter| drop(cx.connection.card.waiter.replace(waiter)))? {
        Unblocked::TimedOut => Ok(()),
        Unblocked::Interrupted => Err(error("UNBLOCKED client unblocked via CLIENT UNBLOCK")),
    }
}

/// The end of a pop that has found none of its keys.
pub fn wait_for_turn(cx: &mut Context, keys: Words, kind: Kind, patience: Patience) -> Outcome {
    wait(cx, &Block { keys, awaited: Awaited::Turn(kind), patience, look_again_ms: None })?;
    cx.out.part(Part::NullArray)
}
