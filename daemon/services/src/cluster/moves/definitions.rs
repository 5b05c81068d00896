//! Libraries, users and indexes go to a partition with its first slots. From then on it gets their changes as every other does.

use std::collections::BTreeMap;

use nmdb_backend::entry::{check, entries};
use nmdb_backend::{Change, Definition, Entry, Sequence};
use nmdb_core::Core;
use nmdb_transport::Level;

use crate::sites;

pub fn encode(core: &Core) -> Vec<u8> {
    let mut run = encode_notes(Definition::all_in(core.catalog()));
    sites::carry(core, &mut run);
    run
}

/// These go ahead of the records too, so that the slots are indexed as they arrive, and no query waits for that later.
pub fn encode_indexes(core: &Core) -> Vec<u8> {
    encode_notes(core.catalog().notes(Definition::Index.prefix()))
}

fn encode_notes<'a>(notes: impl Iterator<Item = (&'a str, &'a [u8])>) -> Vec<u8> {
    let mut run = Vec::new();
    for (name, value) in notes {
        Entry { sequence: Sequence(0), change: Change::Note { name, value: Some(value) } }.encode(&mut run);
    }
    run
}

pub fn need_newest_format(run: &[u8]) -> bool {
    let is_new_note = |name| Definition::of_note(name).is_some_and(|(kind, ..)| !kind.is_in_format_1());
    let is_new = |change| matches!(change, Change::Note { name, .. } if is_new_note(name));
    check(run).is_ok() && entries(run).any(|(entry, _)| is_new(entry.change))
}

/// Replaces this server's definitions of these kinds with the encoded ones.
pub fn adopt(core: &mut Core, run: &[u8], kinds: &[Definition]) -> Result<(), String> {
    check(run).map_err(|garbled| garbled.to_string())?;
    let own = kinds.iter().flat_map(|kind| core.catalog().notes(kind.prefix()));
    let mut notes: BTreeMap<_, _> = own.map(|(name, _)| (name.into(), None)).collect();
    for (entry, _) in entries(run) {
        match entry.change {
            Change::Note { name, .. } if sites::is_carried(name) => None,
            Change::Note { name, value } if Definition::of_note(name).is_some() => notes.insert(name.to_owned(), value),
            _ => return Err("the source sent something else among its definitions".into()),
        };
    }
    let changes: Vec<_> = notes.iter().map(|(name, &value)| Change::Note { name, value }).collect();
    if !changes.is_empty() {
        core.write(&changes, Level::Async);
    }
    Ok(())
}
