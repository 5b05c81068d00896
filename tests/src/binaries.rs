//! Finds what `cargo build --workspace` made, and the repository's own files.

use std::path::{Path, PathBuf};
use std::process::Command;

/// A binary or library of the workspace, from the same profile as the running test.
pub fn artifact(name: &str) -> PathBuf {
    let test = std::env::current_exe().expect("the test's own path");
    let profile = test.ancestors().nth(2).expect("tests run from target/PROFILE/deps");
    let path = profile.join(name);
    assert!(path.exists(), "{} is missing; run `cargo build --workspace` first, or `make test`", path.display());
    path
}

/// A command that runs one of the workspace's binaries.
pub fn tool(name: &str) -> Command {
    Command::new(artifact(name))
}

/// A path given from the top of the repository.
pub fn repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}
