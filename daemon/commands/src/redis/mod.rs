//! Redis commands. Each is one row of the [`table`] and one function.

mod bits;
mod claim;
mod cluster;
mod collections;
mod connection;
mod context;
mod describe;
mod dump;
mod expiry;
mod float;
mod info;
mod keys;
mod lcs;
mod migrate;
mod replication;
mod scan;
mod script;
mod strings;
pub mod sync;
mod table;
mod transaction;
mod words;

use std::any::Any;

use connection::Connection;
use context::{Context, Failure, Out, Outcome, Words, complaint, error};
use nmdb_transport::Reply;
use nmdb_transport::wire::resp::{Arguments, KeyPositions, Part};
use table::flag;

use crate::client::Client;
use crate::sink::Sink;
use nmdb_view::Halt;
use nmdb_view::View;

/// What clients compare with before they use a command or an option. Valkey reports the same.
const REDIS_VERSION: &str = "7.2.4";
/// The words of a longer command are listed on the heap.
const STACK_WORDS_MAX: usize = 8;

pub fn run(view: &mut View<'_>, client: &mut Client, arguments: Arguments<'_>, out: &mut dyn Sink) -> Result<(), Halt> {
    if arguments.len() == 0 {
        return Ok(());
    }
    let mut state = client.state.take().unwrap_or_else(|| Box::new(Connection::new(view, client)));
    let connection = (&mut *state as &mut dyn Any).downcast_mut::<Connection>().expect("a stream has one protocol");
    connection.begin_run();
    let mut cx = Context { view, client, connection, out: Out(out), is_nested: false, is_scripted: false };
    let outcome = with_words(arguments, |words| {
        let outcome = reply_or_halt(dispatch(&mut cx, words), cx.out.0);
        if matches!(outcome, Err(Halt::Elsewhere(_))) && cx.client.is_unaware {
            cx.client.preamble = cluster::preamble(&mut cx, words)?;
        }
        outcome
    });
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

fn dispatch(cx: &mut Context, words: Words) -> Outcome {
    let command = table::resolve(words).and_then(|command| match command.has(flag::NO_AUTH) {
        false if !cx.client.is_logged_in => Err(error("NOAUTH Authentication required.")),
        _ => Ok(command),
    });
    match &mut cx.connection.transaction {
        Some(transaction) if !command.as_ref().is_ok_and(|command| command.has(flag::IMMEDIATE)) => {
            let command = command.and_then(|command| match command.has(flag::NO_MULTI) {
                true => Err(complaint(format_args!("Command '{}' not allowed inside a transaction", command.name))),
                false => Ok(command),
            });
            transaction.queue(command, words, cx.view.budget())?;
            cx.out.status("QUEUED")
        }
        _ => command?.run(cx, words),
    }
}
