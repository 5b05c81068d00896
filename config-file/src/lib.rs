//! Reads the TOML config file for the daemon and the tools, so that all take the same files and word a mistake alike.

mod mistakes;
mod size;

use std::path::Path;

use anyhow::{Result, anyhow, ensure};
use serde::de::DeserializeOwned;

pub use size::parse_size;

pub struct ConfigFile {
    text: String,
}

impl ConfigFile {
    pub fn read(path: &Path) -> Result<Self> {
        let bytes = std::fs::read(path)?;
        // This also takes the UTF-16 of Windows editors, which starts with a byte order mark.
        let (text, _, is_malformed) = encoding_rs::UTF_8.decode(&bytes);
        ensure!(!is_malformed && !text.contains('\0'), "it is not UTF-8 text; save it as that");
        Ok(Self { text: text.replace("\r\n", "\n").replace('\r', "\n") })
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T> {
        toml::from_str(&self.text).map_err(|error| anyhow!(mistakes::explain(&self.text, &error)))
    }
}
