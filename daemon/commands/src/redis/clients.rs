//! The `CLIENT` commands that look at other connections, or act on them.

use std::fmt::Write;
use std::rc::Rc;
use std::time::{Duration, Instant};

use nmdb_transport::Carrier;
use nmdb_transport::wire::resp::Part;
use nmdb_view::{DATABASES, Halt, Unblocked};

use super::connection::{later, publish_standing};
use super::context::{Context, Outcome, SYNTAX, Words, complaint, error, shown};
use super::words::{Keyword, integer, is, operand, parse_integer};
use super::{blocking, tracking};
use crate::hub::card::{Names, Standing};
use crate::hub::inbox::Closing;
use crate::hub::tracker::Mode;
use crate::hub::{Card, Hub, Pause};

/// All the letters that Redis has for a connection's state.
const FLAG_LETTERS: &[u8] = b"OSMPxbtRBdcuAUreTIiEN";
/// A longer pause is cut to this.
const PAUSE_MAX: Duration = Duration::from_secs(365 * 86400);

fn flags(hub: &Hub, card: &Card) -> String {
    let (tracking, standing, switches) = (card.tracking.borrow(), card.standing.get(), card.switches.get());
    let all = [
        ('O', hub.monitors.borrow().contains_key(&card.id)),
        ('P', card.is_subscribed()),
        ('x', standing.queued.is_some()),
        ('b', card.is_blocked()),
        ('t', tracking.is_some()),
        ('R', tracking.as_ref().is_some_and(|it| it.has_lost_redirect.get())),
        ('B', tracking.as_ref().is_some_and(|it| it.mode == Mode::Broadcast)),
        ('U', card.carrier == Carrier::Unix),
        ('r', standing.stale_ok),
        ('e', switches.no_evict),
        ('T', switches.no_touch),
    ];
    let letters: String = all.into_iter().filter(|(_, is_set)| *is_set).map(|(letter, _)| letter).collect();
    if letters.is_empty() { "N".into() } else { letters }
}

/// A connection's line in `CLIENT LIST`. The sizes of buffers that are not kept for each connection are given as 0.
pub fn describe(hub: &Hub, card: &Card, now: Instant) -> String {
    let (Names { client, library, library_version }, mut line) = (&*card.names.borrow(), String::new());
    let Standing { database, queued, watched, .. } = card.standing.get();
    let [channels, patterns, shards] = card.subscriptions.each_ref().map(|names| names.borrow().len());
    let waiting = card.inbox.as_ref().map_or(0, |inbox| inbox.waiting_bytes());
    let _ = writeln!(
        line,
        "id={} addr={} laddr={} fd={} name={client} age={} idle={} flags={} capa={} db={database} sub={channels} \
         psub={patterns} ssub={shards} multi={} watch={watched} qbuf=0 qbuf-free=0 argv-mem=0 multi-mem=0 rbs=0 rbp=0 \
         obl=0 oll=0 omem={waiting} tot-mem={waiting} events=r cmd={} user={} redir={} resp={} lib-name={library} \
         lib-ver={library_version} tot-net-in=0 tot-net-out=0 tot-cmds={}",
        card.id,
        card.address(),
        card.local_address(),
        card.inbox.as_ref().map_or(0, |inbox| inbox.stream().index()),
        (now - card.opened).as_secs(),
        (now - card.active_at.get()).as_secs(),
        flags(hub, card),
        if card.switches.get().redirects { "r" } else { "" },
        queued.map_or(-1, |count| count as i64),
        card.command.get(),
        card.user.borrow(),
        tracking::redirect_id(card),
        2 + u8::from(card.resp3.get()),
        card.requests.get(),
    );
    line
}

pub fn info(cx: &mut Context, _: Words) -> Outcome {
    publish_standing(cx, "client|info");
    cx.out.part(Part::Text(describe(&cx.connection.hub, &cx.connection.card, cx.view.now()).as_bytes()))
}

type Test<'a> = Box<dyn Fn(&Card) -> bool + 'a>;

/// Reads the operands of one filter, whose name is without its `not-`.
fn filter<'a>(cx: &'a Context, name: &[u8], words: &mut Words<'a>) -> Outcome<Test<'a>> {
    let (word, hub, now) = (operand(words)?, &*cx.connection.hub, cx.view.now());
    let positive = |word: &[u8], what: &str| {
        let number = parse_integer(word).and_then(|it| u64::try_from(it).ok()).filter(|&it| it > 0);
        number.ok_or_else(|| complaint(format_args!("{what} should be greater than 0")))
    };
    let seconds = |what| integer(word).and_then(|_| positive(word, what));
    let text = |field: fn(&Card) -> String| -> Test { Box::new(move |card| field(card).as_bytes() == word) };
    Ok(match name {
        b"id" => {
            let more = words.split_off(..words.iter().take_while(|it| parse_integer(it).is_some()).count());
            parse_integer(word).ok_or(SYNTAX)?;
            let ids = [word]
                .iter()
                .chain(more.unwrap_or_default())
                .map(|it| positive(it, "client-id"))
                .collect::<Outcome<foldhash::HashSet<_>>>()?;
            Box::new(move |card| ids.contains(&card.id))
        }
        b"type" => match Keyword::new(word).get() {
            b"normal" => Box::new(|card| !card.is_subscribed()),
            b"pubsub" => Box::new(Card::is_subscribed),
            b"master" | b"primary" | b"slave" | b"replica" => Box::new(|_| false),
            _ => return Err(complaint(format_args!("Unknown client type '{}'", shown(word)))),
        },
        b"maxage" => seconds("maxage").map(|it| Box::new(move |card: &Card| (now - card.opened).as_secs() >= it))?,
        b"idle" => {
            seconds("idle").map(|it| Box::new(move |card: &Card| (now - card.active_at.get()).as_secs() >= it))?
        }
        b"addr" => text(Card::address),
        b"laddr" => text(Card::local_address),
        b"ip" => text(|card| card.peer.map(|peer| peer.ip().to_string()).unwrap_or_default()),
        b"user" if !super::acl::exists(cx, word) => {
            return Err(complaint(format_args!("No such user '{}'", shown(word))));
        }
        b"user" => text(|card| card.user.borrow().to_string()),
        b"name" => text(|card| card.names.borrow().client.clone()),
        b"lib-name" => text(|card| card.names.borrow().library.clone()),
        b"lib-ver" => text(|card| card.names.borrow().library_version.clone()),
        b"flags" if word.iter().all(|letter| FLAG_LETTERS.contains(letter)) => {
            Box::new(move |card| word.iter().all(|&letter| flags(hub, card).contains(char::from(letter))))
        }
        b"capa" if word.iter().all(|&letter| letter == b'r') => Box::new(|card| card.switches.get().redirects),
        b"flags" | b"capa" => {
            return Err(complaint(format_args!(
                "Unknown {} found in the provided filter: {}",
                shown(name),
                shown(word)
            )));
        }
        b"db" => match u8::try_from(integer(word)?).ok().filter(|&number| usize::from(number) < DATABASES) {
            Some(number) => Box::new(move |card| card.standing.get().database == number),
            None => return Err(complaint(format_args!("DB number should be between 0 and {}", DATABASES - 1))),
        },
        _ => return Err(SYNTAX),
    })
}

/// The connections that pass all filters.
fn choose<'a>(cx: &'a Context, mut words: Words<'a>, mut skips_own: bool) -> Outcome<Vec<Rc<Card>>> {
    // Of two filters with one name the later counts, but lists of ids add up.
    let mut tests = foldhash::HashMap::<_, (Vec<Test>, bool)>::default();
    while let Some(word) = words.split_off_first() {
        let name = Keyword::new(word);
        if name.get() == b"skipme" {
            skips_own = switch(operand(&mut words)?, ["no", "yes"])?;
            continue;
        }
        let (own, wanted) = name.get().strip_prefix(b"not-").map_or((name.get(), true), |own| (own, false));
        let (any, _) = tests.entry(name.padded()).or_insert((Vec::new(), wanted));
        if own != b"id" {
            any.clear();
        }
        any.push(filter(cx, own, &mut words)?);
    }
    let cards = cx.connection.hub.cards.borrow();
    let others = cards.values().filter(|card| !skips_own || card.id != cx.connection.card.id);
    let passes = |card: &Card| tests.values().all(|(any, wanted)| any.iter().any(|test| test(card)) == *wanted);
    Ok(others.filter(|card| passes(card)).cloned().collect())
}

/// Reads one of two words, the one for false and the one for true.
pub fn switch(word: &[u8], names: [&str; 2]) -> Outcome<bool> {
    names.iter().position(|name| is(word, name)).map(|at| at == 1).ok_or(SYNTAX)
}

pub fn list(cx: &mut Context, words: Words) -> Outcome {
    publish_standing(cx, "client|list");
    let cards = choose(cx, &words[2..], false)?;
    let text: String = cards.iter().map(|card| describe(&cx.connection.hub, card, cx.view.now())).collect();
    cx.out.part(Part::Text(text.as_bytes()))
}

/// Closes connections once the run counts. The client's own gets its reply first.
pub fn close(cx: &mut Context, cards: Vec<Rc<Card>>) {
    later(cx, move |connection| {
        let why = |card: &Card| if card.id == connection.card.id { Closing::AfterReply } else { Closing::Killed };
        cards.iter().for_each(|card| card.inbox.iter().for_each(|inbox| inbox.close(why(card))));
    });
}

pub fn kill(cx: &mut Context, words: Words) -> Outcome {
    let cards = match words[2..] {
        [address] => choose(cx, &[b"addr", address], false)?,
        _ => choose(cx, &words[2..], true)?,
    };
    match words.len() {
        3 if cards.is_empty() => Err(error("ERR No such client")),
        3 => cx.out.ok(),
        _ => cx.out.integer(cards.len()),
    }
    .map(|()| close(cx, cards))
}

pub fn unblock(cx: &mut Context, words: Words) -> Outcome {
    let ending = match words[3..] {
        [] => Unblocked::TimedOut,
        [reason] if is(reason, "timeout") => Unblocked::TimedOut,
        [reason] if is(reason, "error") => Unblocked::Interrupted,
        [_] => return Err(error("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
        _ => return Err(SYNTAX),
    };
    let id = integer(words[2])?.try_into().unwrap_or(0);
    let card = cx.connection.hub.cards.borrow().get(&id).cloned();
    let (waiter, is_elsewhere) =
        card.as_ref().map_or((None, false), |it| (it.waiter.borrow().upgrade(), it.is_blocked_elsewhere()));
    cx.out.integer(waiter.is_some() || is_elsewhere)?;
    later(cx, move |connection| {
        waiter.inspect(|waiter| waiter.end(ending));
        card.inspect(|card| connection.hub.end_remote_wait(card, Some(ending)));
    });
    Ok(())
}

pub fn pause(cx: &mut Context, words: Words) -> Outcome {
    let holds_all = match words[3..] {
        [] => true,
        [mode] => switch(mode, ["write", "all"]).or(Err(error("ERR CLIENT PAUSE mode must be WRITE or ALL")))?,
        _ => return Err(SYNTAX),
    };
    let now = cx.view.now();
    let until = now + blocking::milliseconds(cx, words[2])?.unwrap_or_default().min(PAUSE_MAX);
    later(cx, move |connection| {
        let old = connection.hub.pause.get().unwrap_or(Pause { writes_until: now, all_until: now });
        let all_until = old.all_until.max(if holds_all { until } else { now });
        connection.hub.pause.set(Some(Pause { writes_until: old.writes_until.max(until), all_until }));
        connection.hub.review();
    });
    cx.out.ok()
}

/// Holds up a request for as long as a pause concerns it. A script asks once its flags are known.
pub fn obey_pause(cx: &Context, may_write: bool) -> Outcome {
    let is_paused = cx.connection.hub.is_paused(cx.view.now(), may_write);
    cx.connection.card.is_paused.set(is_paused);
    if is_paused { Err(Halt::Stall.into()) } else { Ok(()) }
}

pub fn unpause(cx: &mut Context, _: Words) -> Outcome {
    later(cx, |connection| {
        connection.hub.pause.set(None);
        connection.hub.review();
    });
    cx.out.ok()
}
