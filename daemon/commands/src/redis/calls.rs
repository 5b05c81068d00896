//! Running one command, alone or in a transaction or a script, with all that looks on: statistics, the slow log,
//! monitors, notifications and tracking.

use std::time::{Duration, Instant};

use nmdb_view::Halt;

use super::context::{Context, Failure, Outcome, Words};
use super::table::{self, Command, flag};
use super::{acl, events, monitor, slowlog, tracking};
use crate::hub::statistics::{Call, Fate};

/// After this many, one in this many of a connection's quick commands is timed. No usual pattern has a prime period.
const TIMING_PERIOD: u32 = 61;

#[inline]
pub fn run(command: &'static Command, cx: &mut Context, words: Words) -> Outcome {
    if cx.connection.is_watched { run_watched(command, cx, words) } else { run_counted(command, cx, words) }
}

#[cold]
fn run_watched(command: &'static Command, cx: &mut Context, words: Words) -> Outcome {
    if cx.is_nested {
        acl::admit(cx, command, words).map_err(|failure| reject(cx, Some(command), failure))?;
    }
    // A script is shown before its commands, a transaction after them, and a command that blocks when it first does.
    let (is_shown_last, had_blocked) = (command.has(flag::IMMEDIATE | flag::BLOCKING), cx.view.has_blocked());
    if !is_shown_last {
        monitor::show(cx, command, words);
    }
    let before = events::look(cx, command, words)?;
    let outcome = run_counted(command, cx, words);
    match outcome {
        _ if !is_shown_last || had_blocked => {}
        Err(Failure::Halt(Halt::Park)) if cx.view.has_blocked() => monitor::show_at_once(cx, command, words),
        _ => monitor::show(cx, command, words),
    }
    if !matches!(outcome, Err(Failure::Halt(_))) {
        tracking::note_reads(cx, command, words)?;
    }
    outcome?;
    events::tell(cx, command, words, &before)
}

#[inline]
fn run_counted(command: &'static Command, cx: &mut Context, words: Words) -> Outcome {
    let (connection, is_quick) = (&mut *cx.connection, command.has(flag::FAST | flag::BLIND));
    connection.runs += 1;
    let is_always_timed = !is_quick || connection.is_watched || connection.runs <= TIMING_PERIOD.into();
    let began = (is_always_timed || connection.runs.is_multiple_of(TIMING_PERIOD.into())).then(Instant::now);
    let calls_before = connection.calls.len();
    let outcome = command.run_bare(cx, words);
    let time = began.map(|began| (began.elapsed(), if is_always_timed { 1 } else { TIMING_PERIOD }));
    let fate = match &outcome {
        Ok(()) => Fate::Done,
        Err(Failure::Halt(_)) => Fate::Halted,
        Err(Failure::Error(text)) => {
            // A script that passes on its command's error has made no second one.
            if cx.connection.calls[calls_before..].last().is_none_or(|inner| inner.fate == Fate::Done) {
                cx.connection.errors.push(text.to_string());
            }
            Fate::Failed
        }
    };
    cx.connection.calls.push(Call { name: command.name, fate, time: time.filter(|_| fate != Fate::Halted) });
    if let Some((time, _)) = time.filter(|(time, _)| is_notable(cx, *time) && fate != Fate::Halted) {
        slowlog::note(cx, command, words, time);
    }
    outcome
}

#[inline]
fn is_notable(cx: &Context, time: Duration) -> bool {
    cx.connection.is_watched || time >= Duration::from_millis(1)
}

/// Counts a command that is not let run.
pub fn reject(cx: &mut Context, command: Option<&'static Command>, failure: Failure) -> Failure {
    if let Failure::Error(text) = &failure {
        cx.connection.calls.extend(command.map(|it| Call { name: it.name, fate: Fate::Rejected, time: None }));
        cx.connection.errors.push(text.to_string());
    }
    failure
}

/// The same for words that name no command, or are too many or too few for theirs.
#[cold]
pub fn reject_unresolved(cx: &mut Context, words: Words, failure: Failure) -> Failure {
    let known = table::find(words[0]);
    if known.is_none() && cx.client.is_logged_in {
        cx.connection.hub.statistics.borrow_mut().add_unknown(words[0]);
    }
    let command = known.and_then(|it| if it.subcommands.is_empty() { Some(it) } else { it.subcommand(words.get(1)?) });
    reject(cx, command, failure)
}
