//! Takes a snapshot the way a new mirror takes its full copy, and writes that stream to a file.

use std::path::Path;

use anyhow::{Context, Result, bail};
use nmdb_backend::entry::entries;
use nmdb_backend::{Catalog, Change, Kind};
use nmdb_mirror::replication::{Ack, Message, PROTOCOL, SLICE_BYTES, Start};
use serde_json::json;

use super::backup_file::{Part, Writer, raise_format};
use super::peer::Peer;
use super::{IN_KEYS, progress, whole_file};
use crate::Exit;
use crate::session::Session;

pub fn run(session: &mut Session, path: &Path) -> Result<Exit> {
    let cannot_write = || format!("cannot write {}", path.display());
    let mut writer = Writer::new(whole_file::begin(path, ".nmdb-backup-")?).with_context(cannot_write)?;

    let bar = progress("backing up", session.client()?.status()?["keys"].as_u64(), IN_KEYS);
    let mut peer = Peer::open(session, PROTOCOL)?;
    peer.send(&Message::Start(Start::Snapshot))?;
    let (mut consumed, mut reported, mut sequence, mut is_of_first_format) = (0, 0, 0, true);
    loop {
        let message = peer.receive()?;
        consumed += message.weight();
        let part = match message {
            Message::Copy { at, catalog } => {
                sequence = at.0;
                Some((Part::Catalog, catalog))
            }
            Message::Log { batch, .. } => {
                sequence = batch.through.0;
                Some((Part::Log, batch.run))
            }
            Message::Records(run) => Some((Part::Records, run)),
            Message::Cache(run) => Some((Part::Cache, run)),
            Message::DropCache => Some((Part::DropCache, &[][..])),
            Message::Install { .. } => None,
            Message::Whole => break,
            _ => bail!("the server sent a message out of turn"),
        };
        if let Some((part, run)) = part {
            writer.write(part, run).with_context(cannot_write)?;
            for (entry, _) in entries(run) {
                match entry.change {
                    Change::Note { name: Catalog::FORMAT_NOTE, .. } => is_of_first_format = false,
                    Change::Stored { record: Some(record), .. } | Change::Cached { record: Some(record), .. } => {
                        bar.inc((part != Part::Log && record.kind != Kind::Page).into());
                    }
                    _ => {}
                }
            }
        }
        if consumed - reported >= SLICE_BYTES as u64 {
            reported = consumed;
            peer.send(&Message::Ack(Ack { consumed, ..Ack::default() }))?;
        }
    }

    let draft = writer.finish().with_context(cannot_write)?;
    if !is_of_first_format {
        raise_format(draft.as_file()).with_context(cannot_write)?;
    }
    let bytes = whole_file::finish(draft, path)?;
    let keys = bar.position();
    drop(bar);
    session.print(&json!({ "keys": keys, "bytes": bytes, "sequence": sequence }))?;
    Ok(Exit::Done)
}
