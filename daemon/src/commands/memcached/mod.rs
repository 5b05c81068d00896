//! The memcached commands that the shared requests don't cover. They all work on `SELECT` number 0.

mod items;
mod stats;

use nmdb_transport::wire::memcached::{Command, Fetch, Message, Operation, Outcome, Part, Words};
use nmdb_transport::{Expiry, Reply, Scope};

use super::basic::expires_ms;
use super::{Client, Sink};
use crate::engine::{Engine, Halt};
use crate::view::View;

pub fn run(view: &mut View<'_>, client: &mut Client, message: Message<'_>, out: &mut dyn Sink) -> Result<(), Halt> {
    match message.command() {
        Command::Login { password } => client.log_in(view, password)?,
        Command::Nothing => {}
        Command::Quit => client.wants_close = true,
        Command::Version => {
            out.send(Reply::Bytes(stats::VERSION.as_bytes()));
            return Ok(());
        }
        _ if !client.is_logged_in => return Err(super::not_logged_in()),
        Command::OnKey(key, operation) => return on_key(view, &key.bytes(), operation, out),
        Command::GetMany { keys, touch } => get_many(view, keys, touch, out)?,
        Command::Flush { when } => flush(view, client.bucket, when)?,
        Command::Stats { group } => stats::send(view, client, group, out)?,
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

/// Any flush replaces one that is still waiting for its time.
fn flush(view: &mut View<'_>, bucket: usize, when: Expiry) -> Result<(), Halt> {
    view.admit_write()?;
    let later = Some(expires_ms(when, view.now_ms())).filter(|&at_ms| at_ms > view.now_ms());
    if later.is_none() {
        view.flush(0)?;
    }
    view.engine().buckets[bucket].flush_at_ms = later;
    Ok(())
}

/// Carries out the delayed flushes whose time has come. One that must stall is tried again.
pub fn flush_due(engine: &mut Engine) {
    for bucket in 0..engine.buckets.len() {
        if engine.buckets[bucket].flush_at_ms.is_some_and(|at_ms| at_ms <= engine.now.unix_ms) {
            let mut ticket = None;
            let mut view = View::new(engine, &mut ticket, bucket, 0, Scope::Bucket);
            match flush(&mut view, bucket, Expiry::Never) {
                Ok(()) => _ = view.commit(),
                Err(Halt::Refuse(refusal)) => {
                    log::warn!("dropping a delayed flush_all: {refusal}");
                    view.engine().buckets[bucket].flush_at_ms = None;
                }
                Err(_) => {}
            }
        }
    }
}
