//! Writes a bucket as a file in Redis's format. In a cluster, each partition's primary gives a snapshot.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use nmdb_backend::Slot;
use nmdb_backend::page::Home;
use nmdb_client::{Client, Endpoint, Options};
use nmdb_mirror::replication::PROTOCOL;
use nmdb_rdb::{FieldExpiry, Snapshot};
use serde_json::json;

use super::redis_client::bucket_status;
use super::{IN_BYTES, SCRATCH_BYTES, now_ms, progress, rdb_failure, whole_file};
use crate::Exit;
use crate::session::Session;

#[derive(clap::Args)]
pub struct Arguments {
    file: PathBuf,
    /// The bucket to write [default: the default one]
    #[arg(long, default_value = "", hide_default_value = true)]
    bucket: String,
    /// Write hashes whose fields expire as Redis 7.4 and later read them, and not as Valkey 9 does
    #[arg(long)]
    for_redis: bool,
}

/// Each slot's primary, or nothing outside a cluster.
fn owners(session: &Session) -> Result<Vec<Option<Endpoint>>> {
    let mut client = session.connect(&session.settings.server)?;
    let cluster = client.status()?["cluster"].take();
    if cluster.is_null() {
        return Ok(Vec::new());
    }
    ensure!(cluster["moves"].as_array().is_none_or(Vec::is_empty), "slots are moving; export when that is done");
    let key_in = |slot| Home { slot: Slot(slot), ..Home::default() }.owner().encode();
    let owners: Vec<_> = (0..Slot::COUNT as u16).map(|slot| client.primary_of(&key_in(slot)).cloned()).collect();
    if owners.iter().all(Option::is_none) && cluster["slots"] == Slot::COUNT {
        return Ok(Vec::new());
    }
    ensure!(owners.iter().all(Option::is_some), "this connection does not lead to all partitions; use plain TCP");
    Ok(owners)
}

pub fn run(session: &mut Session, Arguments { file, bucket, for_redis }: &Arguments) -> Result<Exit> {
    let mut draft = whole_file::begin(file, ".nmdb-export-")?;
    let status = session.client()?.status()?;
    let bucket = bucket_status(&status, bucket)?;
    ensure!(bucket["postgres"].is_null(), "the bucket has a table; dump its rows from PostgreSQL");
    let (bucket, owners_before) = (bucket["name"].as_str().unwrap_or_default(), owners(session)?);
    let mut primaries = Vec::new();
    for owner in &owners_before {
        primaries.extend((!primaries.contains(&owner)).then_some(owner));
    }
    primaries.extend(primaries.is_empty().then_some(&None));

    let (bar, mut snapshots) = (progress("reading", None, IN_BYTES), Vec::new());
    for primary in &primaries {
        let options = Options { routes: false, ..session.options()? };
        let client = match primary {
            Some(primary) => Client::with_fallbacks(vec![primary.clone()], options)?,
            None => Client::connect_with(&session.settings.server, options)?,
        };
        let (mut link, input) = client.into_link(PROTOCOL)?;
        let slots = (0..Slot::COUNT).map(|slot| owners_before.get(slot).is_none_or(|owner| owner == *primary));
        let folder = whole_file::folder(file).into();
        let mut snapshot = Snapshot::new(bucket, slots.collect(), folder, SCRATCH_BYTES / primaries.len());
        let taken = snapshot.take(input, &mut |output, input| {
            let before = input.len();
            // The server may have sent its last and closed. Any other failure shows in what comes.
            let _ = (!output.is_empty()).then(|| link.send(output));
            link.receive(input, session.settings.timeout).map(|()| bar.inc((input.len() - before) as u64))
        });
        taken.map_err(rdb_failure).context("cannot take a snapshot")?;
        snapshots.push(snapshot);
    }
    ensure!(owners(session)? == owners_before, "the cluster's slots or primaries changed meanwhile; export again");
    drop(bar);

    let form = if *for_redis { FieldExpiry::Redis } else { FieldExpiry::Valkey };
    let exported = {
        let mut writer = progress("writing", None, IN_BYTES).wrap_write(&mut draft);
        nmdb_rdb::export(&mut snapshots, (now_ms(), form), &mut writer)
    };
    let exported = exported.map_err(rdb_failure).with_context(|| format!("cannot write {}", file.display()))?;
    let bytes = whole_file::finish(draft, file)?;
    session.print(&json!({ "keys": exported.keys, "bytes": bytes, "rdb_version": exported.version }))?;
    Ok(Exit::Done)
}
