//! `del --prefix`: deleting all keys that start alike, a page at a time, on a server or a cluster.

use anyhow::{Context, Result, ensure};
use nmdb_client::{Answer, Client, Command, Level, Operation};
use serde_json::json;

use crate::session::Session;
use crate::transfer::{IN_KEYS, progress};
use crate::{Exit, output};

const BATCH_KEYS: usize = 1024;

fn glob_of(prefix: &[u8]) -> Vec<u8> {
    let escaped = prefix.iter().flat_map(|&byte| b"*?[]\\".contains(&byte).then_some(b'\\').into_iter().chain([byte]));
    escaped.chain([b'*']).collect()
}

/// Counts the keys that are gone, also if the deletion of another is refused.
fn delete_batch(client: &mut Client, keys: &[Vec<u8>], deleted: &mut u64) -> Result<()> {
    let deletions: Vec<_> =
        keys.iter().map(|key| Operation { command: Command::Del { key }, level: Level::Sync }).collect();
    let answers = client.pipeline(&deletions)?;
    *deleted += answers.iter().filter(|answer| !matches!(answer, Answer::Refused(_))).count() as u64;
    let refusal = answers.into_iter().find_map(|answer| if let Answer::Refused(it) = answer { Some(it) } else { None });
    refusal.map_or(Ok(()), |refusal| Err(nmdb_client::Error::Refused(refusal).into()))
}

pub fn delete(prefix: &[u8], is_dry: bool, session: &mut Session) -> Result<Exit> {
    ensure!(!prefix.is_empty(), "the prefix is empty, which would delete every key; give one, or use FLUSHDB");
    let (mut lister, json) = (session.connect(&session.settings.server)?, session.settings.json);
    let (mut keys, mut count) = (lister.keys(glob_of(prefix)), 0);
    let (bar, client) = (progress(if is_dry { "counting" } else { "deleting" }, None, IN_KEYS), session.client()?);
    let mut work = || loop {
        let batch = keys.by_ref().take(BATCH_KEYS).collect::<nmdb_client::Result<Vec<_>>>()?;
        if batch.is_empty() {
            return anyhow::Ok(());
        } else if is_dry {
            count += batch.len() as u64;
        } else {
            delete_batch(client, &batch, &mut count)?;
        }
        bar.set_position(count);
    };
    let outcome = work();
    bar.finish_and_clear();
    outcome
        .with_context(|| format!("it stopped after {} keys, and others are left", if is_dry { 0 } else { count }))?;
    match json {
        true => session.print(&json!({ "result": "done", "keys": count, "dry_run": is_dry }))?,
        false => output::line(count.to_string())?,
    }
    Ok(Exit::Done)
}
