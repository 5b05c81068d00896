//! Redis commands. Each is one row of the [`table`] and one function.

pub mod acl;
mod bits;
mod blocking;
mod calls;
mod claim;
mod clients;
mod cluster;
mod collections;
mod config;
mod connection;
mod context;
mod describe;
mod dump;
mod events;
mod expiry;
mod float;
mod info;
mod keys;
mod lcs;
mod memory;
mod migrate;
mod monitor;
pub mod overview;
mod pubsub;
mod replication;
mod saving;
mod scan;
mod script;
mod search;
mod sentinel;
mod slowlog;
mod strings;
pub mod sync;
mod table;
mod tracking;
mod transaction;
mod words;

use std::any::Any;

use connection::Connection;
use context::{Context, Failure, Out, Outcome, Words, complaint, error};
use nmdb_transport::Reply;
use nmdb_transport::wire::resp::{Arguments, KeyPositions, Part};
use table::{Command, flag};

use crate::client::Client;
use crate::sink::Sink;
use nmdb_view::Halt;
use nmdb_view::View;

/// What clients compare with before they use a command or an option. It is the last whose commands nmdb has.
const REDIS_VERSION: &str = "7.4.0";
/// The words of a longer command are listed on the heap.
const STACK_WORDS_MAX: usize = 8;

pub fn run(view: &mut View<'_>, client: &mut Client, arguments: Arguments<'_>, out: &mut dyn Sink) -> Result<(), Halt> {
    if arguments.len() == 0 {
        return Ok(());
    }
    with_words(arguments, |words| run_words(view, client, words, out))
}

/// There is at least one word.
#[inline]
pub fn run_words(view: &mut View<'_>, client: &mut Client, words: Words, out: &mut dyn Sink) -> Result<(), Halt> {
    let mut state = client.state.take().unwrap_or_else(|| Box::new(Connection::new(view, client)));
    let connection = (&mut *state as &mut dyn Any).downcast_mut::<Connection>().expect("a stream has one protocol");
    connection.begin_run(client);
    let mut cx = Context { view, client, connection, out: Out(out), is_nested: false, is_scripted: false };
    let outcome = reply_or_halt(dispatch(&mut cx, words), cx.out.0).map_err(|halt| match halt {
        Halt::Elsewhere(elsewhere) if cx.client.is_unaware => {
            Halt::Elsewhere(cluster::send_on(&mut cx, words, elsewhere))
        }
        halt => halt,
    });
    if outcome.is_ok() && cx.connection.is_watched {
        tracking::sign_writes(&mut cx);
    }
    cx.connection.end_run(cx.view, cx.client);
    client.state = Some(state);
    outcome
}

/// Which words of the command of this name are keys.
pub fn key_positions(name: &[u8]) -> KeyPositions {
    table::find(name).map_or(KeyPositions::None, |command| command.keys)
}

/// Whether the command of this name can be sent once for each of its keys, and the replies be joined to an array.
pub fn is_multi_get(name: &[u8]) -> bool {
    table::find(name).is_some_and(|command| command.has(flag::MULTI_GET))
}

/// Shows a known command's name and first key to `look`.
pub fn with_subject<T>(arguments: Arguments<'_>, look: impl FnOnce(&'static str, Option<&[u8]>) -> T) -> Option<T> {
    with_words(arguments, |words| {
        let command = words.first().and_then(|_| table::resolve(words).ok())?;
        Some(look(command.name, command.keys_in(words).next()))
    })
}

fn with_words<T>(arguments: Arguments<'_>, work: impl FnOnce(Words) -> T) -> T {
    let count = arguments.len();
    if count > STACK_WORDS_MAX {
        return work(&arguments.collect::<Vec<_>>());
    }
    let mut words = [&[][..]; STACK_WORDS_MAX];
    words.iter_mut().zip(arguments).for_each(|(slot, word)| *slot = word);
    work(&words[..count])
}

/// Sends a command's error, if it has one.
fn reply_or_halt(outcome: Outcome, out: &mut dyn Sink) -> Result<(), Halt> {
    match outcome {
        Ok(()) => {}
        Err(Failure::Error(text)) => out.send(Reply::Redis(Part::Error(text.as_bytes()))),
        Err(Failure::Halt(halt)) => return Err(halt),
    }
    out.check()
}

/// Whether a command may be run or queued now.
fn admit(cx: &mut Context, command: &'static Command, words: Words) -> Outcome {
    if !cx.client.is_logged_in && !command.has(flag::NO_AUTH) {
        return Err(error("NOAUTH Authentication required."));
    } else if cx.connection.transaction.is_some() && command.has(flag::NO_MULTI) {
        return Err(complaint(format_args!("Command '{}' not allowed inside a transaction", command.name)));
    }
    if cx.connection.is_watched { admit_watched(cx, command, words) } else { Ok(()) }
}

#[cold]
fn admit_watched(cx: &mut Context, command: &'static Command, words: Words) -> Outcome {
    acl::admit(cx, command, words)?;
    let Connection { transaction, .. } = &*cx.connection;
    if cx.connection.is_only_listening() && !command.has(flag::WHILE_SUBSCRIBED) {
        let allowed = "(P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET";
        return Err(complaint(format_args!(
            "Can't execute '{}': only {allowed} are allowed in this context",
            command.name
        )));
    }
    let may_write = |command: &Command| command.has(flag::WRITE | flag::MAY_WRITE) && !command.runs_script();
    let may_write = match transaction {
        Some(transaction) if command.name == "exec" => transaction.queued().any(|(queued, _)| may_write(queued)),
        Some(_) => false,
        None => may_write(command),
    };
    clients::obey_pause(cx, may_write)
}

fn dispatch(cx: &mut Context, words: Words) -> Outcome {
    let command = match table::resolve(words) {
        Ok(command) => {
            cx.connection.command = command.name;
            admit(cx, command, words).map(|()| command).map_err(|failure| calls::reject(cx, Some(command), failure))
        }
        Err(failure) => Err(calls::reject_unresolved(cx, words, failure)),
    };
    match (&mut cx.connection.transaction, command) {
        (_, Err(halt @ Failure::Halt(_))) => Err(halt),
        (Some(transaction), command) if !command.as_ref().is_ok_and(|command| command.has(flag::IMMEDIATE)) => {
            transaction.queue(command, words, cx.view.budget())?;
            cx.out.status("QUEUED")
        }
        (_, command) => command?.run(cx, words),
    }
}
