//! Writes a bucket as a file in Redis's format. In a cluster it is one cut of all partitions.

use std::io::Seek;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use nmdb_backend::Slot;
use nmdb_client::{Client, Options};
use nmdb_mirror::replication::PROTOCOL;
use nmdb_rdb::{FieldExpiry, Snapshot};
use serde_json::json;

use super::backup_file::{self, Part};
use super::cut::{self, Section};
use super::redis_client::bucket_status;
use super::{IN_BYTES, IN_KEYS, SCRATCH_BYTES, now_ms, progress, rdb_failure, whole_file};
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

fn of_server(session: &Session, bucket: &str, folder: &Path) -> Result<Snapshot> {
    let (bar, options) = (progress("reading", None, IN_BYTES), Options { routes: false, ..session.options()? });
    let (mut link, input) = Client::connect_with(&session.settings.server, options)?.into_link(PROTOCOL)?;
    let mut snapshot = Snapshot::new(bucket, vec![true; Slot::COUNT], folder.into(), SCRATCH_BYTES);
    let taken = snapshot.take(input, &mut |output, input| {
        let before = input.len();
        // The server may have sent its last and closed. Any other failure shows in what comes.
        let _ = (!output.is_empty()).then(|| link.send(output));
        link.receive(input, session.settings.timeout).map(|()| bar.inc((input.len() - before) as u64))
    });
    taken.map_err(rdb_failure).context("cannot take a snapshot").map(|()| snapshot)
}

fn of_cluster(session: &Session, bucket: &str, folder: &Path) -> Result<Vec<Snapshot>> {
    let primaries = || {
        let primaries = session.connect(&session.settings.server)?.primaries();
        ensure!(
            !primaries.is_empty(),
            "this connection does not lead to all partitions; for TLS the nodes need --peer-ca"
        );
        Ok(primaries)
    };
    primaries()?;
    let sections = cut::take(&session.options()?, folder, &progress("reading", None, IN_KEYS), primaries)?;
    let bytes_max = SCRATCH_BYTES / sections.len();
    let read = |Section { mut file, slots }| {
        let slots = (0..Slot::COUNT as u16).map(|slot| slots.contains(Slot(slot)));
        let mut snapshot = Snapshot::new(bucket, slots.collect(), folder.into(), bytes_max);
        file.rewind()?;
        backup_file::read_section(file, |part, run| {
            if part == Part::DropCache {
                snapshot.drop_cache();
            }
            snapshot.apply(run).map_err(rdb_failure)
        })?;
        Ok(snapshot)
    };
    sections.into_iter().map(read).collect()
}

pub fn run(session: &mut Session, Arguments { file, bucket, for_redis }: &Arguments) -> Result<Exit> {
    let mut draft = whole_file::begin(file, ".nmdb-export-")?;
    let status = session.client()?.status()?;
    let bucket = bucket_status(&status, bucket)?;
    ensure!(bucket["postgres"].is_null(), "the bucket has a table; dump its rows from PostgreSQL");
    let (bucket, folder, cluster) =
        (bucket["name"].as_str().unwrap_or_default(), whole_file::folder(file), &status["cluster"]);
    let mut snapshots = match cluster.is_null() || cluster["slots"] == Slot::COUNT && cluster["moves"] == json!([]) {
        true => vec![of_server(session, bucket, folder)?],
        false => of_cluster(session, bucket, folder)?,
    };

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
