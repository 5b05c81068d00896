//! `import --follow`: a replica of a Redis, which keeps its data in nmdb.

mod keys;
mod repairs;
mod target;
mod upstream;

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nmdb_backend::page::PAGES_NUMBER;
use nmdb_client::{Client, Options};
use nmdb_rdb::Part;
use serde_json::json;

use self::keys::{Words, drop_trim_limit};
use self::repairs::Repairs;
use self::target::Target;
use self::upstream::{Broken, Position, Upstream, of_source};
use super::{Sink, rdb};
use crate::session::Session;
use crate::transfer::redis_client::{Redis, Reply};
use crate::transfer::source::{Protocol, Source};
use crate::{Exit, output};

/// The writes that go to the server together.
const BATCH_WRITES_MAX: usize = 1024;
const BATCH_BYTES_MAX: u64 = 1 << 20;
/// How long it waits for a write before it looks for a signal, and how long between two tries to connect.
const POLL: Duration = Duration::from_millis(200);
const REPORT_PERIOD: Duration = Duration::from_secs(1);

struct Follower<'a> {
    session: &'a Session,
    bucket: &'a str,
    target: Target,
    repairs: Repairs,
    /// Of the last write that was applied. `None` until a copy is whole.
    position: Option<Position>,
    /// That of the first copy, or what has continued it.
    history: Option<String>,
    /// Up to here the server is known to have what the source had.
    settled: u64,
    is_in_transaction: bool,
    /// `None` while a copy is loaded, when a signal ends the process at once.
    signals: Option<SignalFd>,
    /// The first signal asks for an end once all is applied.
    is_stopping: bool,
    /// The last line of each kind that was printed.
    shown_lag: Option<u64>,
    shown_trouble: String,
}

fn stop_signals() -> SigSet {
    [Signal::SIGINT, Signal::SIGTERM].into_iter().collect()
}

pub fn run(session: &Session, source: Option<&Source>, bucket: &str, replaces: bool) -> Result<Exit> {
    let source = match source.map(|source| (source, &source.protocol)) {
        Some((source, Protocol::Redis { database: None })) => source,
        Some((_, Protocol::Redis { .. })) => bail!("--follow copies all databases; leave the number out of the URL"),
        _ => bail!("--follow needs a redis:// or rediss:// URL"),
    };
    let client = session.connect(&session.settings.server)?;
    ensure!(replaces || is_empty(&client, bucket)?, "the bucket has keys; add --replace to delete them first");
    let mut follower = Follower {
        session,
        bucket,
        target: Target::new(Redis::of_nmdb(client, bucket)?),
        repairs: Repairs::new(),
        position: None,
        history: None,
        settled: 0,
        is_in_transaction: false,
        signals: None,
        is_stopping: false,
        shown_lag: None,
        shown_trouble: String::new(),
    };
    while let Err(error) = follower.follow(source) {
        if !error.is::<Broken>() || follower.history.is_none() || follower.is_stopping {
            let stopped = "stopped following, and the server may lack some of the source's writes";
            return Err(if follower.history.is_some() { error.context(stopped) } else { error });
        }
        let trouble = format!("{error:#}");
        if trouble != follower.shown_trouble {
            eprintln!("nmdb-cli: {trouble}; trying again");
        }
        (follower.shown_trouble, follower.shown_lag) = (trouble, None);
        std::thread::sleep(POLL);
        follower.hear_signals()?;
    }
    Ok(Exit::Done)
}

fn is_empty(client: &Client, bucket: &str) -> Result<bool> {
    let servers: Vec<_> = client.primaries().into_iter().map(|primary| vec![primary]).collect();
    for endpoints in if servers.is_empty() { vec![client.endpoints().cloned().collect()] } else { servers } {
        let client = Client::with_fallbacks(endpoints, Options { routes: false, ..client.options().clone() })?;
        let mut server = Target::new(Redis::of_nmdb(client, bucket)?);
        for number in 0..PAGES_NUMBER {
            server.select(number.to_string().as_bytes())?;
            if !matches!(server.call(&[b"DBSIZE"])?, Reply::Integer(0)) {
                return Ok(false);
            }
        }
    }
    Ok(true)
}

impl Follower<'_> {
    fn hear_signals(&mut self) -> Result<()> {
        if self.signals.as_ref().map(SignalFd::read_signal).transpose()?.flatten().is_some() {
            ensure!(
                !self.is_stopping,
                "stopped by a second signal, so the server may lack some of the source's writes"
            );
            self.is_stopping = true;
        }
        Ok(())
    }

    /// Follows over one connection. It returns `Ok` when it was asked to stop, and has all that the source had by then.
    fn follow(&mut self, source: &Source) -> Result<()> {
        let mut upstream = of_source(Upstream::connect(source))?;
        let (mut position, is_copy) = of_source(upstream.start(self.position.as_ref()))?;
        // A source that has restarted empty must not empty the server.
        ensure!(
            !is_copy || self.history.as_ref().is_none_or(|history| *history == position.history),
            "the source has begun another history, as after a restart; to copy it afresh, follow with --replace"
        );
        self.history = Some(position.history.clone());
        self.repairs.forget_fetched();
        if is_copy {
            self.copy(&mut upstream)?;
            self.settled = position.offset;
        }
        self.shown_trouble.clear();
        if self.signals.is_none() {
            stop_signals().thread_block()?;
            self.signals = Some(SignalFd::with_flags(&stop_signals(), SfdFlags::SFD_NONBLOCK)?);
        }
        let (mut report_at, mut acknowledged, mut goal) = (Instant::now(), None, None);
        loop {
            self.position = Some(position.clone());
            if let Some(repair) = self.repairs.take_due(position.offset) {
                self.target.repair(repair)?;
            }
            if !self.is_in_transaction {
                self.settled = self.repairs.oldest_doubt().unwrap_or(position.offset);
            }
            let is_due = Instant::now() >= report_at;
            if is_due || acknowledged != Some(self.settled) {
                of_source(upstream.acknowledge(*acknowledged.insert(self.settled)))?;
            }
            self.hear_signals()?;
            if self.is_stopping && goal.is_none() {
                goal = Some(of_source(upstream.end())?);
            }
            if goal.is_some_and(|goal| self.settled >= goal && !self.is_in_transaction) {
                return self.report(0, true);
            } else if is_due {
                self.report(of_source(upstream.end())?.saturating_sub(self.settled), false)?;
                report_at = Instant::now() + REPORT_PERIOD;
            }
            of_source(self.repairs.fetch(&mut upstream.questions))?;
            let room = self.repairs.next_offset().map_or(u64::MAX, |offset| offset.saturating_sub(position.offset));
            let (writes, bytes) = of_source(read_batch(&mut upstream, room.min(BATCH_BYTES_MAX)))?;
            self.apply(writes, position.offset)?;
            position.offset += bytes;
        }
    }

    fn copy(&mut self, upstream: &mut Upstream) -> Result<()> {
        if self.position.take().is_some() {
            eprintln!("nmdb-cli: the source no longer has the writes that were missed, so all is copied again");
        }
        if self.signals.take().is_some() {
            stop_signals().thread_unblock()?;
        }
        (self.repairs, self.is_in_transaction) = (Repairs::new(), false);
        self.target.call(&[b"FLUSHALL"])?;
        let (mut sink, mut database) = (Sink::open(self.session, self.bucket)?, b"0".to_vec());
        let observe = &mut |part: &Part| match part {
            Part::Key(key, value) if key.expires_ms != 0 || value.has_expiring_fields() => {
                self.repairs.note_expiry(&key.name)
            }
            // A source that is a replica itself passes on writes from the middle of its own feed.
            Part::Aux { name, value } if name == b"repl-stream-db" => database.clone_from(value),
            _ => {}
        };
        let copied = upstream.read_copy(|copy| rdb::import(copy, &mut sink, observe));
        // Nothing of a broken copy may arrive after the next one has begun.
        let keys = sink.loader.finish().context("cannot write the source's copy")?;
        copied?;
        ensure!(sink.skipped == 0, "{} of the source's keys or libraries cannot be copied", sink.skipped);
        sink.tell(&format!("copied {keys} keys"));
        self.target.select(&database)
    }

    /// A transaction's writes are applied one by one, since a cluster could not take them as one.
    fn apply(&mut self, mut writes: Vec<Words>, offset: u64) -> Result<()> {
        writes.retain_mut(|words| {
            words[0].make_ascii_uppercase();
            drop_trim_limit(words);
            match &words[0][..] {
                b"MULTI" | b"EXEC" => self.is_in_transaction = words[0] == b"MULTI",
                b"PING" | b"REPLCONF" | b"PUBLISH" | b"SPUBLISH" => {}
                _ => return true,
            }
            false
        });
        self.target.apply(&writes, offset, &mut self.repairs)
    }

    /// Prints a line unless it would say the same as the last.
    fn report(&mut self, lag: u64, has_stopped: bool) -> Result<()> {
        if self.shown_lag.replace(lag) == Some(lag) && !has_stopped {
            return Ok(());
        }
        let state = if has_stopped { "stopped" } else { ["behind", "in sync"][usize::from(lag == 0)] };
        let shown = match self.session.settings.json {
            true => json!({ "state": state, "offset": self.settled, "lag_bytes": lag }).to_string(),
            false if lag > 0 => format!("{lag} bytes behind at offset {}", self.settled),
            false => format!("{state} at offset {}", self.settled),
        };
        // A closed output must not pass for an end in good order.
        output::line(shown).map_err(|error| anyhow::anyhow!("cannot print the lag: {error:#}"))
    }
}

/// The writes that have come, until they have this many bytes, and how many they have.
fn read_batch(upstream: &mut Upstream, bytes_max: u64) -> Result<(Vec<Words>, u64)> {
    let (mut writes, mut bytes) = (Vec::new(), 0);
    while writes.len() < BATCH_WRITES_MAX && bytes < bytes_max {
        let patience = if writes.is_empty() { POLL } else { Duration::ZERO };
        let Some((words, length)) = upstream.next_write(patience)? else { break };
        writes.push(words);
        bytes += length;
    }
    Ok((writes, bytes))
}
