//! The file in which a server remembers its disk id, its role and its peers.

use std::io::ErrorKind;

use anyhow::{Context, Result, ensure};
use nmdb_backend::directory::Directory;
use nmdb_mirror::replication::Saved;
use serde::{Deserialize, Serialize};

const FILE: &str = "replication.json";
const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
struct File {
    format: u32,
    #[serde(flatten)]
    saved: Saved,
}

/// Small enough for any reader of JSON to hold exactly.
pub fn random_id() -> u64 {
    fastrand::u64(1..1 << 53)
}

/// Who this server is, as its directory remembers or as it is made up now.
pub struct Identity {
    pub(super) saved: Saved,
    pub(super) is_new: bool,
}

impl Identity {
    pub fn read(directory: Option<&Directory>) -> Result<Self> {
        let found = directory.map(load).transpose()?.flatten();
        Ok(Self {
            is_new: found.is_none(),
            saved: found.unwrap_or_else(|| Saved { disk: random_id(), ..Saved::default() }),
        })
    }
}

fn load(directory: &Directory) -> Result<Option<Saved>> {
    let path = directory.path().join(FILE);
    let bytes = match std::fs::read(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        read => read.with_context(|| format!("cannot read {}", path.display()))?,
    };
    let File { format, saved } = serde_json::from_slice(&bytes).with_context(|| {
        format!("{} is damaged; remove it, and give --mirror-of unless this is the primary", path.display())
    })?;
    ensure!(format == FORMAT, "{} has format {format}, and this release reads {FORMAT}", path.display());
    Ok(Some(saved))
}

pub fn store(directory: &Directory, saved: Saved) -> Result<()> {
    Ok(directory.replace(FILE, &serde_json::to_vec_pretty(&File { format: FORMAT, saved })?)?)
}
