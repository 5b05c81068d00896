//! The memcached commands that the shared requests don't cover. They all work on `SELECT` number 0.

mod items;
mod stats;

use std::any::Any;

use nmdb_transport::wire::memcached::{Command, Fetch, Message, Operation, Outcome, Part, Words};
use nmdb_transport::{Expiry, Reply};

use crate::basic::expires_ms;
use crate::client::{Client, not_logged_in};
use crate::sink::Sink;
use nmdb_view::View;
use nmdb_view::{Effect, Halt};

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
        Command::Stats { group } => stats::send(view, group, out)?,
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

/// When the bucket is to be flushed, if at all.
struct DelayedFlush(Option<u64>);

impl Effect for DelayedFlush {
    fn apply(self: Box<Self>, client: &mut dyn Any) {
        Client::of_effect(client).tenant.flush_at_ms.set(self.0);
    }
}

/// Any flush replaces one that is still waiting for its time.
fn flush(view: &mut View<'_>, when: Expiry) -> Result<(), Halt> {
    view.admit_write()?;
    let later = Some(expires_ms(when, view.now_ms())).filter(|&at_ms| at_ms > view.now_ms());
    if later.is_none() {
        view.flush(0)?;
    }
    view.effect_mut(|| DelayedFlush(later));
    Ok(())
}
