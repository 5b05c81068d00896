//! The log: one line for each event, to standard output or a file, with a limit on the rate.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result};
use log::{Level, LevelFilter};

/// Lines in one second. More are dropped, and the next line says how many.
const LINES_PER_SECOND_MAX: u32 = 100;

struct State {
    file: Option<(PathBuf, File)>,
    /// journald stamps the time itself, and reads the level from a prefix.
    is_journald: bool,
    second: i64,
    lines: u32,
    dropped: u64,
}

static STATE: Mutex<State> = Mutex::new(State { file: None, is_journald: false, second: 0, lines: 0, dropped: 0 });

fn state() -> MutexGuard<'static, State> {
    STATE.lock().unwrap_or_else(PoisonError::into_inner)
}

struct Logger;

impl log::Log for Logger {
    fn enabled(&self, metadata: &log::Metadata<'_>) -> bool {
        metadata.target().starts_with("nmdb") || metadata.level() <= Level::Warn
    }

    fn log(&self, record: &log::Record<'_>) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let (mut state, now) = (state(), jiff::Zoned::now());
        if std::mem::replace(&mut state.second, now.timestamp().as_second()) != state.second {
            state.lines = 0;
        }
        state.lines += 1;
        if state.lines > LINES_PER_SECOND_MAX {
            return state.dropped += 1;
        }
        let dropped = std::mem::take(&mut state.dropped);
        if dropped > 0 {
            state.write(&now, Level::Warn, &format!("{dropped} log lines were dropped"));
        }
        state.write(&now, record.level(), &record.args().to_string());
    }

    fn flush(&self) {}
}

impl State {
    fn write(&mut self, now: &jiff::Zoned, level: Level, message: &str) {
        let (priority, label) = match level {
            Level::Error => (3, "error: "),
            Level::Warn => (4, "warning: "),
            Level::Info => (6, ""),
            Level::Debug | Level::Trace => (7, "debug: "),
        };
        let mut line = if self.is_journald {
            format!("<{priority}>")
        } else {
            format!("{} {label}", now.strftime("%Y-%m-%d %H:%M:%S"))
        };
        // A client's text can't start a line of its own, or drive a terminal.
        for character in message.chars() {
            if character.is_control() { line.extend(character.escape_default()) } else { line.push(character) }
        }
        line.push('\n');
        // There is nowhere left to report a log that can't be written.
        let _ = match &mut self.file {
            Some((_, file)) => file.write_all(line.as_bytes()),
            None => std::io::stdout().write_all(line.as_bytes()),
        };
    }
}

fn open(path: &Path) -> Result<(PathBuf, File)> {
    let file = File::options().append(true).create(true).open(path);
    Ok((path.to_owned(), file.with_context(|| format!("cannot open the log {}", path.display()))?))
}

fn stdout_is_journald() -> bool {
    let stream = std::env::var("JOURNAL_STREAM").ok();
    nix::sys::stat::fstat(std::io::stdout()).is_ok_and(|out| stream == Some(format!("{}:{}", out.st_dev, out.st_ino)))
}

pub fn start(file: Option<&Path>, level: LevelFilter) -> Result<()> {
    let mut state = state();
    state.file = file.map(open).transpose()?;
    state.is_journald = file.is_none() && stdout_is_journald();
    log::set_max_level(level);
    Ok(log::set_logger(&Logger)?)
}

/// Opens the log file again, for rotation. If that fails, the old one stays in use.
pub fn reopen() {
    let path = state().file.as_ref().map(|(path, _)| path.clone());
    match path.as_deref().map(open).transpose() {
        Ok(file) => state().file = file,
        Err(error) => log::error!("{error:#}"),
    }
}

/// Reports why the daemon ends: on standard error, and in the log if that is a file.
pub fn fatal(error: &anyhow::Error) {
    let _ = writeln!(std::io::stderr(), "nmdb: {error:#}");
    let has_file = state().file.is_some();
    if has_file {
        log::error!("{error:#}");
    }
}
