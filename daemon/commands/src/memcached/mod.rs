//! The memcached commands that the shared requests don't cover. They all work on `SELECT` number 0.

mod items;
mod listing;
mod prefixes;
mod stats;

use nmdb_transport::wire::memcached::{Command, Fetch, Message, Operation, Outcome, Part, Words};
use nmdb_transport::{Expiry, Reply};

pub use self::prefixes::PrefixCounter;
use crate::basic::expires_ms;
use crate::client::{Client, not_logged_in};
use crate::sink::Sink;
use nmdb_view::{Halt, View};

/// With a bucket's name, that of the note which says when its delayed `flush_all` is due: in Unix milliseconds, as a
/// little-endian `u64`.
pub const FLUSH_NOTE_PREFIX: &str = "flush-at/";

pub fn run(view: &mut View<'_>, client: &mut Client, message: Message<'_>, out: &mut dyn Sink) -> Result<(), Halt> {
    match message.command() {
        Command::Login { password } => client.log_in(view, password)?,
        Command::Nothing => {}
        Command::Quit => client.wants_close = true,
        Command::Version => {
            out.send(Reply::Bytes(stats::VERSION.as_bytes()));
            return Ok(());
        }
        _ if !client.is_logged_in => return Err(not_logged_in()),
        Command::OnKey(key, operation) => return on_key(view, &key.bytes(), operation, out),
        Command::GetMany { keys, touch } => get_many(view, keys, touch, out)?,
        Command::Flush { when } => flush(view, when)?,
        Command::Stats { group } => stats::send(view, client, group, out)?,
        Command::Detail(detail) => prefixes::obey(view, &client.tenant, detail, out),
        Command::List { has_first_class: true } => return listing::send_part(view, client, out),
        Command::List { has_first_class: false } => {}
    }
    out.send(Reply::Done);
    Ok(())
}

fn on_key(view: &mut View<'_>, key: &[u8], operation: Operation<'_>, out: &mut dyn Sink) -> Result<(), Halt> {
    if !matches!(operation, Operation::Fetch(Fetch { touch: None, .. })) {
        view.admit_write()?;
    }
    match operation {
        Operation::Fetch(how) => {
            if !items::fetch(view, key, how, |outcome| out.send(Reply::Memcached(Part::Outcome(outcome))))? {
                out.send(Reply::NotFound);
            }
            Ok(())
        }
        Operation::Store(how) => items::store(view, key, how, out),
        Operation::Remove(how) => items::remove(view, key, how, out),
        Operation::Count(how) => items::count(view, key, how, out),
        Operation::Oversized { outdates } => items::refuse_oversized(view, key, outdates, out),
    }
}

fn get_many(view: &mut View<'_>, keys: Words<'_>, touch: Option<Expiry>, out: &mut dyn Sink) -> Result<(), Halt> {
    view.preload(keys)?;
    for key in keys {
        let reply = |outcome: &Outcome<'_>| out.send(Reply::Memcached(Part::Value { key, item: &outcome.item }));
        items::fetch(view, key, Fetch { touch, ..Fetch::default() }, reply)?;
    }
    Ok(())
}

/// Any flush replaces one that is still waiting for its time.
fn flush(view: &mut View<'_>, when: Expiry) -> Result<(), Halt> {
    let later = Some(expires_ms(when, view.now_ms())).filter(|&at_ms| at_ms > view.now_ms());
    if later.is_none() {
        view.flush(0)?;
    }
    view.tally(|counts| counts.flushes += 1);
    view.set_note(FLUSH_NOTE_PREFIX, later.map(u64::to_le_bytes).as_ref().map(|at_ms| &at_ms[..]))
}
