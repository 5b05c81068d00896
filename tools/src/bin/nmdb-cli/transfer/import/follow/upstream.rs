//! The source, as its replica sees it: a copy of its data, and then its writes, whose bytes are counted in an offset.

use std::io::{self, Read};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use crate::transfer::import::rdb::MARK_BYTES;
use crate::transfer::redis_client::{Redis, Reply};
use crate::transfer::source::{Connection, Source};

/// Valkey sends what a replica of this version can read, and nothing at all if its data needs more.
const VERSION: &[u8] = b"9.1.0";
/// A source sends a ping every ten seconds, unless it is told otherwise.
const SILENCE: Duration = Duration::from_secs(60);
/// A source that answers so may serve a moment later.
const PASSING_ERRORS: [&str; 4] = ["LOADING", "NOMASTERLINK", "MASTERDOWN", "BUSY "];

/// Marks an error after which connecting again may help.
#[derive(Debug, thiserror::Error)]
#[error("the link to the source is broken")]
pub struct Broken;

/// For the outcome of anything that is asked of the source.
pub fn of_source<T>(outcome: Result<T>) -> Result<T> {
    outcome.map_err(|error| {
        let said = error.root_cause().to_string();
        let may_pass = PASSING_ERRORS.iter().any(|code| said.starts_with(&format!("Redis said: {code}")));
        if may_pass || error.chain().any(|cause| cause.is::<io::Error>()) { error.context(Broken) } else { error }
    })
}

/// A place in the history of the source's writes.
#[derive(Clone)]
pub struct Position {
    pub history: String,
    pub offset: u64,
}

pub struct Upstream {
    feed: Redis,
    /// The feed takes no questions.
    pub questions: Redis,
    heard_at: Instant,
}

/// The copy of the data, which remembers whether the connection failed.
pub struct Copy<'a> {
    connection: &'a mut Connection,
    pub has_failed: bool,
}

impl Read for Copy<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.connection.read(buffer).inspect_err(|_| self.has_failed = true)
    }
}

/// The offset in what `INFO replication` says.
pub fn offset_in(info: Reply) -> Result<u64> {
    let info = String::from_utf8_lossy(&info.into_bytes()?).into_owned();
    let offset = info.lines().find_map(|line| line.strip_prefix("master_repl_offset:")?.parse().ok());
    offset.context("the source does not tell its offset")
}

impl Upstream {
    pub fn connect(source: &Source) -> Result<Self> {
        let connect = || Redis::connect(source, &source.host, source.port);
        let (questions, mut feed) = (connect()?, connect()?);
        ensure!(!feed.is_sentinel(), "this is a Sentinel, which holds no keys; give the address of its primary");
        ensure!(!feed.says("cluster_enabled", "1"), "--follow cannot follow a Redis Cluster; import without it");
        // A release that does not know an option does without it.
        feed.call(&[b"REPLCONF", b"capa", b"eof", b"capa", b"psync2"])?;
        feed.call(&[b"REPLCONF", b"version", VERSION])?;
        Ok(Self { feed, questions, heard_at: Instant::now() })
    }

    /// The source sends empty lines while it prepares a copy.
    fn next_line(&mut self) -> Result<String> {
        loop {
            match self.feed.connection.read_line()? {
                line if line.starts_with('-') => bail!("Redis said: {}", &line[1..]),
                line if line.is_empty() => {}
                line => return Ok(line),
            }
        }
    }

    /// Asks for the writes after a position. Returns where they go on, and whether a copy comes first.
    pub fn start(&mut self, after: Option<&Position>) -> Result<(Position, bool)> {
        let (history, offset) = after.map_or(("?", "-1".into()), |at| (&at.history, (at.offset + 1).to_string()));
        self.feed.queue(&[b"PSYNC", history.as_bytes(), offset.as_bytes()]);
        self.feed.flush()?;
        let line = self.next_line()?;
        Ok(match (&line.split(' ').collect::<Vec<_>>()[..], after) {
            (["+CONTINUE"], Some(at)) => (at.clone(), false),
            (&["+CONTINUE", history], Some(at)) => (Position { history: history.into(), offset: at.offset }, false),
            (&["+FULLRESYNC", history, offset], _) => {
                (Position { history: history.into(), offset: offset.parse()? }, true)
            }
            _ => bail!("the source answered PSYNC with {line:.100}"),
        })
    }

    /// Has `read` read the copy, which has either its length before it or a mark behind it.
    pub fn read_copy(&mut self, read: impl FnOnce(&mut Copy<'_>) -> Result<()>) -> Result<()> {
        let line = of_source(self.next_line())?;
        let start = self.feed.connection.offset();
        let mut copy = Copy { connection: &mut self.feed.connection, has_failed: false };
        read(&mut copy).map_err(|error| if copy.has_failed { error.context(Broken) } else { error })?;
        let is_whole = match line.strip_prefix("$EOF:") {
            Some(expected) => {
                let mut mark = [0; MARK_BYTES];
                copy.read_exact(&mut mark).context(Broken).map(|()| mark == expected.as_bytes())?
            }
            None => line == format!("${}", copy.connection.offset() - start),
        };
        ensure!(is_whole, "the source's copy does not end where it was said to");
        self.heard_at = Instant::now();
        Ok(())
    }

    /// The next write, with its length, if one comes within this time.
    pub fn next_write(&mut self, patience: Duration) -> Result<Option<(Vec<Vec<u8>>, u64)>> {
        if !self.feed.connection.has_input(patience)? {
            let silence = io::Error::new(io::ErrorKind::TimedOut, "the source has fallen silent");
            return if self.heard_at.elapsed() < SILENCE { Ok(None) } else { Err(silence.into()) };
        }
        let start = self.feed.connection.offset();
        let words = self.feed.reply()?.into_list()?.into_iter().map(Reply::into_bytes).collect::<Result<Vec<_>>>()?;
        ensure!(!words.is_empty(), "the source sent an empty command");
        self.heard_at = Instant::now();
        Ok(Some((words, self.feed.connection.offset() - start)))
    }

    /// `WAIT` on the source goes by this.
    pub fn acknowledge(&mut self, offset: u64) -> Result<()> {
        self.feed.queue(&[b"REPLCONF", b"ACK", offset.to_string().as_bytes()]);
        self.feed.flush()
    }

    /// The offset of the source's latest write.
    pub fn end(&mut self) -> Result<u64> {
        offset_in(self.questions.call(&[b"INFO", b"replication"])?)
    }
}
