//! `MONITOR`, which shows a client the Redis commands of its bucket as they run.

use std::any::Any;
use std::io::Write;
use std::rc::Rc;
use std::time::SystemTime;

use nmdb_view::Effect;

use super::connection::{Connection, later};
use super::context::{Context, Outcome, Words, error};
use super::table::{Command, flag};
use super::words::is;
use crate::hub::Hub;
use crate::hub::inbox::BACKLOG_BYTES_MAX;

/// The lines of a run, end to end.
#[derive(Default)]
struct Shown(Vec<u8>);

impl Effect for Shown {
    fn apply(self: Box<Self>, client: &mut dyn Any) {
        send(&Connection::of_effect(client).hub, self.0);
    }
}

fn send(hub: &Hub, lines: Vec<u8>) {
    let monitors = hub.monitors.borrow();
    let mut inboxes = monitors.values().filter_map(|card| card.inbox.as_ref()).peekable();
    let Some(push) = inboxes.peek().map(|first| first.share(lines)) else { return };
    if push.len() > 2 * BACKLOG_BYTES_MAX {
        inboxes.for_each(|inbox| inbox.overflow());
    } else {
        inboxes.for_each(|inbox| inbox.add(&push));
    }
}

pub fn monitor(cx: &mut Context, _: Words) -> Outcome {
    if cx.is_nested {
        return Err(error("ERR MONITOR isn't allowed for DENY BLOCKING client"));
    }
    later(cx, |Connection { hub, card, .. }| {
        hub.monitors.borrow_mut().insert(card.id, Rc::clone(card));
        hub.review();
    });
    cx.out.ok()
}

/// A command's words, without its passwords.
pub fn redacted<'a>(command: &Command, words: Words<'a>) -> Vec<&'a [u8]> {
    let follows = |at: usize, name: &str, count: usize| (1..=count).any(|back| at > back && is(words[at - back], name));
    let is_secret = |at: usize| match command.name {
        "auth" => at > 0,
        "acl|setuser" | "acl|getuser" | "acl|deluser" => at > 1,
        "hello" => follows(at, "auth", 2),
        "migrate" => at > 6 && (follows(at, "auth", 1) || follows(at, "auth2", 2)),
        "config|set" => ["requirepass", "masterauth", "primaryauth"].iter().any(|name| follows(at, name, 1)),
        _ => false,
    };
    words.iter().enumerate().map(|(at, &word)| if is_secret(at) { b"(redacted)" } else { word }).collect()
}

fn line(cx: &Context, command: &Command, words: Words) -> Option<Vec<u8>> {
    if command.has(flag::ADMIN) || cx.connection.hub.monitors.borrow().is_empty() {
        return None;
    }
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let from = if cx.is_scripted { "lua".into() } else { cx.connection.card.address() };
    let mut line =
        format!("+{}.{:06} [{} {from}]", now.as_secs(), now.subsec_micros(), cx.view.database()).into_bytes();
    for word in redacted(command, words) {
        line.extend(b" \"");
        for &byte in word {
            match byte {
                b'\'' => line.push(byte),
                7 => line.extend(b"\\a"),
                8 => line.extend(b"\\b"),
                _ => line.extend(byte.escape_ascii()),
            }
        }
        line.push(b'"');
    }
    line.write_all(b"\r\n").ok().map(|()| line)
}

/// Shows a command if its run counts.
pub fn show(cx: &mut Context, command: &Command, words: Words) {
    if cx.view.effect::<Shown>().is_none_or(|shown| shown.0.len() <= 2 * BACKLOG_BYTES_MAX) {
        line(cx, command, words).into_iter().for_each(|line| cx.view.effect_mut(Shown::default).0.extend(line));
    }
}

pub fn show_at_once(cx: &mut Context, command: &Command, words: Words) {
    line(cx, command, words).into_iter().for_each(|line| send(&cx.connection.hub, line));
}
