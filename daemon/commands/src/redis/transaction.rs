//! `MULTI`, `EXEC` and `WATCH`. A transaction is one request, so its writes are one atomic group.

use std::any::Any;
use std::rc::Rc;

use foldhash::HashSet;
use nmdb_transport::wire::resp::{KeyPositions, OwnedArguments, Part};

use super::claim::Claim;
use super::context::{Context, Outcome, Words, complaint, error};
use super::keys::in_database;
use super::table::{Command, flag};
use super::{Connection, reply_or_halt, with_words};
use crate::hub::card::Standing;
use nmdb_view::{Budget, Effect, Halt, View, Watch};

/// What a watch counts as, beside its key.
const WATCH_OVERHEAD_BYTES: usize = 128;

#[derive(Default)]
pub struct Transaction {
    commands: Vec<(&'static Command, OwnedArguments)>,
    claim: Claim,
    /// A command could not be queued, so none will run, and none is kept.
    is_spoilt: bool,
}

impl Transaction {
    pub fn queued(&self) -> impl ExactSizeIterator<Item = (&'static Command, &OwnedArguments)> {
        self.commands.iter().map(|(command, arguments)| (*command, arguments))
    }

    pub fn queue(&mut self, command: Outcome<&'static Command>, words: Words, budget: &Budget) -> Outcome {
        let outcome =
            command.and_then(|command| if self.is_spoilt { Ok(()) } else { self.keep(command, words, budget) });
        if outcome.is_err() {
            *self = Self { is_spoilt: true, ..Self::default() };
        }
        outcome
    }

    fn keep(&mut self, command: &'static Command, words: Words, budget: &Budget) -> Outcome {
        let (arguments, bytes_max) = (OwnedArguments::from_iter(words.iter().copied()), budget.message_bytes_max);
        let bytes = 2 * size_of::<(&Command, OwnedArguments)>() + arguments.size_bytes();
        if self.claim.bytes() + bytes > bytes_max {
            return Err(complaint(format_args!(
                "the transaction exceeds {bytes_max} bytes; split it or raise --memory"
            )));
        }
        self.claim.grow(bytes, budget.buffers)?;
        self.commands.push((command, arguments));
        Ok(())
    }
}

#[derive(Default)]
pub struct Watched {
    watches: Vec<Watch>,
    /// Their databases and keys.
    places: HashSet<(u8, Rc<[u8]>)>,
    bytes: usize,
    /// It may be larger than `bytes`, by what a `WATCH` that has not ended will need.
    claim: Claim,
}

struct NewWatches {
    watches: Vec<Watch>,
    bytes: usize,
}

impl Effect for NewWatches {
    fn apply(self: Box<Self>, client: &mut dyn Any) {
        let Connection { watched, card, .. } = Connection::of_effect(client);
        watched.places.extend(self.watches.iter().map(Watch::place));
        watched.watches.extend(self.watches);
        card.standing.update(|standing| Standing { watched: watched.len(), ..standing });
        watched.bytes += self.bytes;
    }
}

impl Watched {
    pub fn len(&self) -> usize {
        self.watches.len()
    }

    pub fn is_empty(&self) -> bool {
        self.watches.is_empty()
    }

    fn is_intact(&self, view: &mut View) -> Outcome<bool> {
        let selected = view.database();
        view.preload(self.watches.iter().filter(|watch| watch.database() == selected).map(Watch::key))?;
        for watch in &self.watches {
            if in_database(view, watch.database(), |view| Ok(view.has_changed(watch)?))? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

pub fn multi(cx: &mut Context, _: Words) -> Outcome {
    cx.connection.transaction = Some(Transaction::default());
    cx.out.part(Part::Queueing(true))?;
    cx.out.ok()
}

/// Ends the transaction and the watches, once the request is over.
pub fn close(cx: &mut Context) -> Outcome {
    cx.connection.ends_transaction = true;
    cx.out.part(Part::Queueing(false))
}

pub fn discard(cx: &mut Context, _: Words) -> Outcome {
    cx.connection.transaction.as_ref().ok_or(error("ERR DISCARD without MULTI"))?;
    close(cx)?;
    cx.out.ok()
}

pub fn exec(cx: &mut Context, _: Words) -> Outcome {
    let transaction = cx.connection.transaction.take().ok_or(error("ERR EXEC without MULTI"))?;
    // Out of reach of a queued `UNWATCH`, since a second run needs them again.
    let watched = std::mem::take(&mut cx.connection.watched);
    let outcome = close(cx).and_then(|()| run_queued(cx, &transaction, &watched));
    (cx.connection.transaction, cx.connection.watched) = (Some(transaction), watched);
    outcome
}

fn run_queued(cx: &mut Context, transaction: &Transaction, watched: &Watched) -> Outcome {
    if transaction.is_spoilt {
        return Err(error("EXECABORT Transaction discarded because of previous errors."));
    }
    if transaction.queued().any(|(command, _)| command.has(flag::WRITE | flag::MAY_WRITE)) {
        cx.view.expect_writes();
    }
    if !watched.is_intact(cx.view)? {
        return cx.out.part(Part::NullArray);
    }
    preload(cx.view, transaction)?;
    cx.out.array(transaction.commands.len())?;
    cx.is_nested = true;
    for (index, (command, arguments)) in transaction.commands.iter().enumerate() {
        let ran = with_words(arguments.iter(), |words| reply_or_halt(command.run(cx, words), cx.out.0));
        if ran == Err(Halt::Park) {
            rehearse(cx, &transaction.commands[index + 1..]);
        }
        ran?;
    }
    Ok(())
}

/// Runs the quick commands behind one that has parked, each by itself and for nothing but the loads that it starts.
fn rehearse(cx: &mut Context, commands: &[(&'static Command, OwnedArguments)]) {
    let until_select = commands.iter().take_while(|(command, _)| !command.has(flag::SELECTS));
    let is_quick =
        |command: &Command| command.has(flag::FAST) && matches!(command.keys, KeyPositions::Range { last: 1, .. });
    for (command, arguments) in until_select.filter(|(command, _)| is_quick(command)) {
        if cx.view.may_have_to_load_pages() {
            cx.view.forget_writes();
            let _ = with_words(arguments.iter(), |words| command.run_bare(cx, words));
        }
    }
}

/// Asks for the keys of all commands at once, as each round trip runs the transaction again.
fn preload(view: &mut View, transaction: &Transaction) -> Outcome {
    let mut outcome = Ok(());
    let until_select = transaction.commands.iter().take_while(|(command, _)| !command.has(flag::SELECTS));
    for (command, arguments) in until_select.filter(|(command, _)| !command.has(flag::BLIND | flag::PUBSUB)) {
        outcome = outcome.and(with_words(arguments.iter(), |words| view.preload(command.keys_in(words))));
    }
    Ok(outcome?)
}

pub fn watch(cx: &mut Context, words: Words) -> Outcome {
    let (watched, database, mut seen) = (&mut cx.connection.watched, cx.view.database(), HashSet::default());
    let is_new = |key: &&[u8]| !watched.places.contains(&(database, (*key).into()));
    let keys: Vec<_> = words[1..].iter().copied().filter(is_new).filter(|key| seen.insert(*key)).collect();
    let bytes = keys.iter().map(|key| key.len() + WATCH_OVERHEAD_BYTES).sum::<usize>();
    let bytes_max = cx.view.budget().message_bytes_max;
    if watched.bytes + bytes > bytes_max {
        return Err(complaint(format_args!(
            "the watched keys exceed {bytes_max} bytes; watch fewer or raise --memory"
        )));
    }
    cx.view.preload(keys.iter().copied())?;
    let watches = keys.iter().map(|key| cx.view.watch(key)).collect::<Result<Vec<_>, _>>()?;
    watched.claim.grow((watched.bytes + bytes).saturating_sub(watched.claim.bytes()), cx.view.budget().buffers)?;
    cx.view.effect_mut(|| NewWatches { watches, bytes });
    cx.out.ok()
}

pub fn unwatch(cx: &mut Context, _: Words) -> Outcome {
    cx.connection.watched = Watched::default();
    cx.out.ok()
}
