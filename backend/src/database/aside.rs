//! Keeps the writes that a cut or a full copy takes away, as lines of JSON in the folder `cut`.
//!
//! The files are for an operator to read. nmdb itself only removes the oldest.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use serde_json::{Value, json};

use super::{DISK_RESERVE_BYTES, Database};
use crate::compression::Codecs;
use crate::entry::entries;
use crate::error::{Doing, Result};
use crate::hash::Hash;
use crate::sync::sync_directory;
use crate::{Catalog, Change, Entry, Kind, Record, Sequence};

const FOLDER: &str = "cut";
/// A file ends before the write that would take it past this, and says that it is not complete.
const FILE_BYTES_MAX: usize = 64 << 20;
/// Beyond this many files, the oldest is removed.
const FILES_MAX: usize = 4;

impl Database {
    /// Saves what the journal has after `keep`. A failure is logged and stops nothing, since the
    /// removal was proven safe or ordered.
    pub(super) fn keep_aside(&self, keep: Sequence) {
        let folder = self.directory.path().join(FOLDER);
        let draft = folder.join("draft");
        if keep < self.last()
            && let Err(error) = self.write_aside(&folder, &draft, keep)
        {
            log::error!("the writes after sequence {keep} could not be kept aside: {error}");
        }
        let _ = fs::remove_file(draft);
    }

    /// Where this log parts from one that has the epochs of `other` and ends at `end`.
    pub(super) fn last_shared_with(&self, other: &Catalog, end: Sequence) -> Sequence {
        let (ours, theirs) = (self.catalog.epochs(), other.epochs());
        let Some(shared) = ours.iter().rfind(|epoch| theirs.contains(epoch)) else { return Sequence(0) };
        let nexts = [ours, theirs].map(|epochs| epochs.iter().skip_while(|epoch| *epoch != shared).nth(1));
        nexts.into_iter().flatten().map(|next| Sequence(next.first.0.saturating_sub(1))).fold(end, Sequence::min)
    }

    fn write_aside(&self, folder: &Path, draft: &Path, keep: Sequence) -> Result<()> {
        fs::create_dir_all(folder).doing("create", folder)?;
        let mut file = BufWriter::new(File::create(draft).doing("create", draft)?);
        let mut room = FILE_BYTES_MAX.min(self.directory.free_bytes()?.saturating_sub(DISK_RESERVE_BYTES) as usize / 2);
        let (from, mut codecs) = (self.journal.readable_after(keep, self.last())?, Codecs::default());
        codecs.learn(&self.checkpoint.catalog);
        codecs.learn(&self.catalog);
        let (mut writes, mut is_complete, mut written) = (0, from == keep, Ok(()));
        self.journal.read_through(from, self.last(), |run| {
            for line in entries(run).filter_map(|(entry, _)| self.describe(&entry, &mut codecs)) {
                let line = format!("{line}\n");
                written = file.write_all(if line.len() <= room { line.as_bytes() } else { &[] });
                if line.len() > room || written.is_err() {
                    is_complete = false;
                    return ControlFlow::Break(());
                }
                (room, writes) = (room - line.len(), writes + 1);
            }
            ControlFlow::Continue(())
        })?;
        if writes == 0 && is_complete {
            return Ok(());
        }
        let time = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
        let summary = json!({
            "op": "end", "time": time, "after": keep.0, "through": self.last().0, "writes": writes, "complete": is_complete,
        });
        written.and_then(|()| writeln!(file, "{summary}")).and_then(|()| file.flush()).doing("write", draft)?;
        file.get_ref().sync_all().doing("sync", draft)?;
        let path = make_way(folder)?;
        fs::rename(draft, &path).doing("create", &path)?;
        let part = if is_complete { "the" } else { "only" };
        log::warn!("kept {part} {writes} writes that are removed here in {}", path.display());
        sync_directory(folder)
    }

    /// `None` for an entry that is no client's write.
    fn describe(&self, entry: &Entry<'_>, codecs: &mut Codecs) -> Option<Value> {
        let sequence = entry.sequence.0;
        match entry.change {
            Change::Keyspace { bucket, number, id } => Some(
                json!({ "sequence": sequence, "op": "keyspace", "keyspace": id.0, "bucket": bucket, "db": number }),
            ),
            Change::Stored { keyspace, key, record } => {
                let mut line = json!({ "sequence": sequence, "op": "del", "keyspace": keyspace.0, "key": text(key) });
                let mut known = self.catalog.keyspaces().chain(self.checkpoint.catalog.keyspaces());
                if let Some((bucket, number, _)) = known.find(|(.., id)| *id == keyspace) {
                    (line["bucket"], line["db"]) = (bucket.into(), number.into());
                }
                record.inspect(|record| describe_record(&mut line, codecs.plain(*record).unwrap_or(*record)));
                Some(line)
            }
            _ => None,
        }
    }
}

fn describe_record(line: &mut Value, record: Record<'_>) {
    line["op"] = "set".into();
    if record.kind == Kind::Hash && record.codec == 0 {
        let fields = Hash::new(&record, 0).fields();
        line["fields"] = fields.map(|field| json!([text(field.name), text(field.value), field.expires_ms])).collect();
    } else {
        line["value"] = text(record.value);
    }
    if !record.kind.is_in_format_1() {
        line["kind"] = record.kind.name().into();
    }
    let numbers = [("flags", record.flags.into()), ("expires_ms", record.expires_ms), ("codec", record.codec.into())];
    numbers.into_iter().filter(|(_, number)| *number != 0).for_each(|(name, number)| line[name] = number.into());
}

/// A string, or `{"hex": ...}` for bytes that are not UTF-8.
fn text(bytes: &[u8]) -> Value {
    let digits = |byte: &u8| [byte >> 4, byte & 15].map(|digit| char::from(b"0123456789abcdef"[usize::from(digit)]));
    str::from_utf8(bytes)
        .map_or_else(|_| json!({ "hex": bytes.iter().flat_map(digits).collect::<String>() }), Value::from)
}

/// Removes the oldest files to leave room for one more, and returns its path.
fn make_way(folder: &Path) -> Result<PathBuf> {
    let path = |number: u64| folder.join(format!("{number:06}.jsonl"));
    let names = fs::read_dir(folder).doing("list", folder)?.flatten().map(|file| file.file_name());
    let mut numbers: Vec<u64> = names.filter_map(|name| name.to_str()?.strip_suffix(".jsonl")?.parse().ok()).collect();
    numbers.sort_unstable();
    for old in numbers.iter().rev().skip(FILES_MAX - 1).map(|number| path(*number)) {
        fs::remove_file(&old).doing("remove", &old)?;
    }
    Ok(path(numbers.last().map_or(1, |last| last.saturating_add(1))))
}
