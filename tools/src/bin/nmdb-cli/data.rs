//! Commands that read and write keys.

use std::ffi::OsString;
use std::io::Read;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nmdb_client::{Condition, Level, Outcome, RefusalKind, Store};
use serde_json::{Value, json};

use crate::session::{Session, parse_duration};
use crate::{Exit, output};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print a key's value; with --json, also its version, flags and time to live
    Get(Target),
    /// Store a value
    Set(Set),
    /// Delete a key, or with --prefix all keys that start so
    Del {
        #[command(flatten)]
        target: Option<Target>,
        /// Delete every key that starts with this, in the whole cluster, and print how many
        #[arg(long, conflicts_with = "Target", required_unless_present = "key")]
        prefix: Option<OsString>,
        /// Only count those keys
        #[arg(long, requires = "prefix", conflicts_with = "Target")]
        dry_run: bool,
    },
    /// Replace a value if it is still OLD
    Cas {
        #[command(flatten)]
        target: Target,
        #[arg(allow_negative_numbers = true)]
        old: OsString,
        #[arg(allow_negative_numbers = true)]
        new: OsString,
    },
    /// Add to a counter that `set --counter` made, and print the sum
    Incr {
        #[command(flatten)]
        target: Target,
        #[arg(default_value_t = 1, allow_negative_numbers = true)]
        delta: i64,
    },
    /// Let a key expire after TIME, such as 90, 250ms or 2h
    Expire {
        #[command(flatten)]
        target: Target,
        #[arg(value_parser = parse_duration)]
        time: Duration,
    },
    /// Remove a key's expiry
    Persist(Target),
    /// Print how long a key has left
    Ttl(Target),
    /// List the keys that match a glob, one a line
    Keys {
        #[arg(default_value = "*")]
        pattern: OsString,
    },
}

#[derive(clap::Args)]
pub struct Target {
    key: OsString,
    /// Use only the cache
    #[arg(long, conflicts_with = "sync")]
    cache: bool,
    /// Return only when a write is on the disk
    #[arg(long)]
    sync: bool,
}

impl Target {
    fn key(&self) -> &[u8] {
        self.key.as_bytes()
    }

    fn level(&self) -> Level {
        match (self.cache, self.sync) {
            (true, _) => Level::Cache,
            (_, true) => Level::Sync,
            _ => Level::Async,
        }
    }
}

#[derive(clap::Args)]
pub struct Set {
    #[command(flatten)]
    target: Target,
    /// The value, or - for standard input
    #[arg(allow_negative_numbers = true)]
    value: OsString,
    /// Let the key expire after this long, such as 90, 250ms or 2h
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    ttl: Option<Duration>,
    /// Only if the key is missing
    #[arg(long, group = "condition")]
    if_absent: bool,
    /// Only if the key exists
    #[arg(long, group = "condition")]
    if_present: bool,
    /// Only if the key has this version, as `get --json` shows it
    #[arg(long, group = "condition", value_name = "VERSION")]
    if_version: Option<u64>,
    /// A number kept with the value, which memcached clients see
    #[arg(long, default_value_t = 0)]
    flags: u32,
    /// End the value with the NUL byte that `incr` needs
    #[arg(long)]
    counter: bool,
}

pub fn run(command: Command, session: &mut Session) -> Result<Exit> {
    let outcome = match command {
        Command::Get(target) => get(&target, session)?,
        Command::Set(set) => store(set, session)?,
        Command::Del { target: Some(target), .. } => found(delete(&target, session)?),
        Command::Del { prefix, dry_run, .. } => {
            return crate::prefix::delete(prefix.unwrap_or_default().as_bytes(), dry_run, session);
        }
        Command::Cas { target, old, new } => {
            let outcome = session.client()?.cas_at(target.level(), target.key(), old.as_bytes(), new.as_bytes())?;
            outcome.map(|()| json!({}))
        }
        Command::Incr { target, delta } => increment(&target, delta, session)?,
        Command::Expire { target, time } => {
            found(session.client()?.touch_at(target.level(), target.key(), Some(time))?)
        }
        Command::Persist(target) => found(session.client()?.touch_at(target.level(), target.key(), None)?),
        Command::Ttl(target) => time_to_live(&target, session)?,
        Command::Keys { pattern } => return list_keys(pattern.as_bytes(), session),
    };
    report(outcome, session)
}

/// With `--json` every command prints one object. Without, `Done` has printed what it has to say.
fn report(outcome: Outcome<Value>, session: &Session) -> Result<Exit> {
    let (exit, result, mut details) = match outcome {
        Outcome::Done(details) => (Exit::Done, "done", details),
        Outcome::NoMatch => (Exit::No, "no match", json!({})),
        Outcome::NotFound => (Exit::No, "not found", json!({})),
    };
    if session.settings.json {
        details["result"] = result.into();
        session.print(&details)?;
    } else if exit == Exit::No {
        eprintln!("{result}");
    }
    Ok(exit)
}

fn found(found: bool) -> Outcome<Value> {
    if found { Outcome::Done(json!({})) } else { Outcome::NotFound }
}

fn get(target: &Target, session: &mut Session) -> Result<Outcome<Value>> {
    if session.settings.json {
        let Some(item) = session.client()?.fetch_at(target.level(), target.key())? else { return Ok(found(false)) };
        let value = output::json_bytes(&item.value);
        let details = json!({ "value": value, "version": item.version, "flags": item.flags, "ttl_ms": item.ttl_ms });
        return Ok(Outcome::Done(details));
    }
    let value = session.client()?.get_at(target.level(), target.key())?;
    match &value {
        Some(value) if session.at_prompt => output::line(output::printable(value))?,
        Some(value) => output::value(value)?,
        None => {}
    }
    Ok(found(value.is_some()))
}

fn store(set: Set, session: &mut Session) -> Result<Outcome<Value>> {
    let mut value = set.value.into_vec();
    if value == b"-" {
        ensure!(!session.at_prompt, "at the prompt, a value can't come from standard input; type it in quotes");
        value.clear();
        std::io::stdin().read_to_end(&mut value).context("cannot read the value from standard input")?;
    }
    value.extend(set.counter.then_some(0));
    let condition = match set.if_version {
        Some(version) => Condition::Version(version),
        None if set.if_absent => Condition::Absent,
        None if set.if_present => Condition::Present,
        None => Condition::Always,
    };
    let (key, level) = (set.target.key(), set.target.level());
    if (condition, set.ttl, set.flags, session.settings.json) == (Condition::Always, None, 0, false) {
        // An original server takes this form too.
        session.client()?.set_at(level, key, &value)?;
        return Ok(found(true));
    }
    let outcome = session.client()?.store(key, value, Store { level, ttl: set.ttl, flags: set.flags, condition })?;
    Ok(outcome.map(|version| json!({ "version": version })))
}

fn delete(target: &Target, session: &mut Session) -> Result<bool> {
    let client = session.client()?;
    // The reply to an async DEL does not tell whether there was such a key.
    let existed = target.level() != Level::Async || !matches!(client.get(target.key()), Ok(None));
    Ok(client.del_at(target.level(), target.key())? && existed)
}

fn increment(target: &Target, delta: i64, session: &mut Session) -> Result<Outcome<Value>> {
    let outcome = session.client()?.incr_at(target.level(), target.key(), delta)?;
    match outcome {
        Outcome::Done(sum) if !session.settings.json => output::line(sum.to_string())?,
        Outcome::NoMatch => eprintln!("a counter ends in a NUL byte; make one with `set --counter KEY 0`"),
        _ => {}
    }
    Ok(outcome.map(|sum| json!({ "value": sum })))
}

fn time_to_live(target: &Target, session: &mut Session) -> Result<Outcome<Value>> {
    let Some(item) = session.client()?.fetch_at(target.level(), target.key())? else { return Ok(found(false)) };
    if !session.settings.json {
        let left = item.ttl_ms.map(|ttl_ms| humantime::format_duration(Duration::from_millis(ttl_ms)).to_string());
        output::line(left.as_deref().unwrap_or("no expiry"))?;
    }
    Ok(Outcome::Done(json!({ "ttl_ms": item.ttl_ms })))
}

/// With `--json`, one array. Keys are printed as they come, however many there are.
fn list_keys(pattern: &[u8], session: &mut Session) -> Result<Exit> {
    let json = session.settings.json;
    let client = session.client()?;
    let mut before = "[";
    let mut print = |key: &[u8]| match json {
        true => output::bytes(format!("{}{}", std::mem::replace(&mut before, ","), output::json_bytes(key)).as_bytes()),
        false => output::line(output::printable(key)),
    };
    let scanned = client.keys(pattern).try_for_each(|key| print(&key?));
    let refusal = scanned.as_ref().err().and_then(|error| error.downcast_ref::<nmdb_client::Error>()?.refusal_kind());
    if refusal == Some(RefusalKind::UnknownCommand) && pattern == b"*" {
        // An original server can only walk.
        let mut next = client.firstkey()?;
        while let Some(key) = next {
            print(&key)?;
            next = client.nextkey(&key)?;
        }
    } else {
        scanned?;
    }
    if json {
        output::line(if before == "[" { "[]" } else { "]" })?;
    }
    Ok(Exit::Done)
}
