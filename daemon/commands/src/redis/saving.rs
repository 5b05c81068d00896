//! `SAVE` and its relatives. All data is in the journal anyway, so to save is to have that synced now.

use nmdb_transport::Level;

use super::blocking;
use super::context::{Context, Outcome, SYNTAX, Words, complaint, error};
use super::words::{integer, is};
use crate::queries::AwaitSync;

fn is_stored(cx: &Context) -> bool {
    cx.view.durability() > Level::Cache
}

fn sync(cx: &mut Context) -> Outcome {
    if !is_stored(cx) {
        return Err(error(
            "ERR this bucket is only a cache, so there is nothing to save; `nmdb-cli export` writes a file",
        ));
    }
    let patience = cx.view.write_timeout();
    match cx.view.wait_for(AwaitSync { needs_own: true, mirrors: 0, patience: Some(patience) })? {
        (true, _) => Ok(()),
        (false, _) => Err(complaint(format_args!("the journal was not synced within {patience:?}; see the log"))),
    }
}

pub fn save(cx: &mut Context, _: Words) -> Outcome {
    sync(cx).and_then(|()| cx.out.ok())
}

pub fn bgsave(cx: &mut Context, words: Words) -> Outcome {
    match words[1..] {
        [] => {}
        [option] if is(option, "schedule") => {}
        [option] if is(option, "cancel") => {
            return Err(error("ERR Background saving is currently not in progress or scheduled"));
        }
        _ => return Err(SYNTAX),
    }
    sync(cx).and_then(|()| cx.out.status("Background saving started"))
}

pub fn bgrewriteaof(cx: &mut Context, _: Words) -> Outcome {
    sync(cx).and_then(|()| cx.out.status("Background append only file rewriting started"))
}

pub fn waitaof(cx: &mut Context, words: Words) -> Outcome {
    let needs_own = match integer(words[1])? {
        number @ (0 | 1) => number == 1,
        _ => return Err(error("ERR value is out of range, value must between 0 and 1")),
    };
    let mirrors = integer(words[2])?.try_into().or(Err(error("ERR value is out of range, must be positive")))?;
    let patience = blocking::milliseconds(cx, words[3])?;
    if !cx.view.is_primary() {
        return Err(error("ERR WAITAOF cannot be used with replica instances."));
    } else if !is_stored(cx) && needs_own {
        return Err(error("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled."));
    }
    super::cluster::require_one_server(cx, "WAITAOF")?;
    let query = match cx.is_nested {
        true => AwaitSync { needs_own: false, mirrors: 0, patience: None },
        false => AwaitSync { needs_own, mirrors, patience },
    };
    // The writes of a cache, and those of this transaction, are on no disk.
    let (is_synced, mirrors) =
        if is_stored(cx) && !cx.view.has_written() { cx.view.wait_for(query)? } else { (false, 0) };
    cx.out.integers(&[is_synced.into(), mirrors as i64])
}
