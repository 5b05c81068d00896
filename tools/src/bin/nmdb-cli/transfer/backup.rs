//! Writes the copy of one server, or those of all a cluster's primaries up to one cut, to a file.

use std::io::Seek;
use std::path::Path;

use anyhow::{Context, Result};
use nmdb_client::Endpoint;
use nmdb_mirror::replication::Start;
use serde_json::json;

use super::backup_file::{self, Writer, raise_format};
use super::copy::Copy;
use super::{IN_KEYS, cut, progress, whole_file};
use crate::Exit;
use crate::session::Session;

pub fn run(session: &mut Session, path: &Path) -> Result<Exit> {
    let cannot_write = || format!("cannot write {}", path.display());
    let mut writer = Writer::new(whole_file::begin(path, ".nmdb-backup-")?).with_context(cannot_write)?;
    let status = session.client()?.status()?;
    if status["cluster"]["partitions"].as_array().is_some_and(|partitions| partitions.len() > 1) {
        eprintln!("nmdb-cli: this backs up one partition; `nmdb-cli cluster backup` takes the whole cluster");
    }
    let bar = progress("backing up", status["keys"].as_u64(), IN_KEYS);
    let mut copy = Copy::begin(session.connect(&session.settings.server)?, Start::Snapshot, &bar)?;
    while !copy.is_whole {
        copy.receive()?.map(|(part, run)| writer.write(part, run)).transpose().with_context(cannot_write)?;
    }
    let draft = writer.finish().with_context(cannot_write)?;
    if !copy.is_of_first_format {
        raise_format(draft.as_file()).with_context(cannot_write)?;
    }
    let (bytes, keys) = (whole_file::finish(draft, path)?, bar.position());
    bar.finish_and_clear();
    session.print(&json!({ "keys": keys, "bytes": bytes, "sequence": copy.sequence }))?;
    Ok(Exit::Done)
}

/// `primaries` is asked again whenever the cluster may have changed.
pub fn of_cluster(session: &Session, path: &Path, primaries: impl FnMut() -> Result<Vec<Endpoint>>) -> Result<Exit> {
    let mut draft = whole_file::begin(path, ".nmdb-backup-")?;
    let bar = progress("backing up", None, IN_KEYS);
    let sections = cut::take(&session.options()?, whole_file::folder(path), &bar, primaries)?;
    let (partitions, keys) = (sections.len(), bar.position());
    bar.finish_and_clear();
    let rewound = sections.into_iter().map(|mut section| section.file.rewind().map(|()| section.file));
    backup_file::join(&mut draft, rewound).with_context(|| format!("cannot write {}", path.display()))?;
    session.print(&json!({ "keys": keys, "bytes": whole_file::finish(draft, path)?, "partitions": partitions }))?;
    Ok(Exit::Done)
}
