//! The flags of a function, or of a script's first line.

use nmdb_view::View;

use crate::redis::context::{Outcome, complaint, error, shown};
use crate::redis::words::is;

/// Only the first and the fourth change anything here.
const NAMES: [&str; 5] = ["no-writes", "allow-oom", "allow-stale", "no-cluster", "allow-cross-slot-keys"];

#[derive(Clone, Copy, Default)]
pub struct Flags(u8);

impl Flags {
    /// `None` if there is no such flag.
    pub fn with(self, name: &[u8]) -> Option<Self> {
        NAMES.iter().position(|known| known.as_bytes() == name).map(|at| Self(self.0 | 1 << at))
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> {
        NAMES.into_iter().enumerate().filter(move |(at, _)| self.0 & 1 << at != 0).map(|(_, name)| name)
    }

    fn has(self, name: &str) -> bool {
        self.names().any(|own| own == name)
    }

    /// Refuses what may not run here before it starts. Returns whether it may write.
    pub fn admit(self, view: &mut View, may_write: bool) -> Outcome<bool> {
        if self.has("no-cluster") && view.is_in_cluster() {
            return Err(error("ERR Can not run script on cluster, 'no-cluster' flag is set."));
        } else if self.has("no-writes") {
            return Ok(false);
        } else if !may_write {
            return Err(error("ERR Can not execute a script with write flag using *_ro command."));
        }
        view.admit_write()?;
        Ok(true)
    }
}

/// Reads a first line such as `#!lua flags=no-writes`. Returns the rest, which starts with that line's end.
pub fn read_shebang(source: &[u8]) -> Outcome<(&[u8], Option<Flags>)> {
    let Some(rest) = source.strip_prefix(b"#!") else { return Ok((source, None)) };
    let (line, body) = rest.split_at(memchr::memchr(b'\n', rest).ok_or(error("ERR Invalid script shebang"))?);
    let (mut words, mut flags) = (line.split(u8::is_ascii_whitespace), Flags::default());
    let engine = words.next().unwrap_or_default();
    for option in words.filter(|word| !word.is_empty()) {
        let Some(names) = option.strip_prefix(b"flags=") else {
            return Err(complaint(format_args!("Unknown lua shebang option: {}", shown(option))));
        };
        for name in names.split(|&byte| byte == b',').filter(|_| !names.is_empty()) {
            let unknown = || complaint(format_args!("Unexpected flag in script shebang: {}", shown(name)));
            flags = flags.with(name).ok_or_else(unknown)?;
        }
    }
    if !is(engine, "lua") {
        return Err(complaint(format_args!("Could not find scripting engine '{}'", shown(engine))));
    }
    Ok((body, Some(flags)))
}
