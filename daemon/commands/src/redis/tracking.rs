//! `CLIENT TRACKING`: the commands by which a client keeps a cache of its own in step.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

use nmdb_transport::wire::resp::Part;
use nmdb_view::Effect;

use super::cluster::require_one_server;
use super::connection::{Connection, later};
use super::context::{Context, Outcome, SYNTAX, Words, complaint, error, shown};
use super::table::{Command, flag};
use super::words::{Keyword, integer, is, operand};
use crate::hub::Hub;
use crate::hub::tracker::{KEY_BYTES, Mode, Tracker, Tracking};

#[derive(Default)]
struct Options<'a> {
    redirect: Option<i64>,
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
    no_loop: bool,
    prefixes: Vec<&'a [u8]>,
}

impl<'a> Options<'a> {
    fn parse(mut words: Words<'a>) -> Outcome<Self> {
        let mut options = Self::default();
        while let Some(word) = words.split_off_first() {
            match Keyword::new(word).get() {
                b"redirect" if options.redirect.is_some() => {
                    return Err(error("ERR A client can only redirect to a single other client"));
                }
                b"redirect" => options.redirect = Some(integer(operand(&mut words)?)?),
                b"bcast" => options.broadcast = true,
                b"optin" => options.opt_in = true,
                b"optout" => options.opt_out = true,
                b"noloop" => options.no_loop = true,
                b"prefix" => options.prefixes.push(operand(&mut words)?),
                _ => return Err(SYNTAX),
            }
        }
        Ok(options)
    }

    fn mode(&self, old: Option<Mode>) -> Outcome<Mode> {
        let switch = |what| {
            complaint(format_args!(
                "You can't switch {what} before disabling tracking for this client, and then re-enabling it with a different mode."
            ))
        };
        match (self.broadcast, self.opt_in, self.opt_out) {
            (false, ..) if !self.prefixes.is_empty() => {
                Err(error("ERR PREFIX option requires BCAST mode to be enabled"))
            }
            _ if old.is_some_and(|old| (old == Mode::Broadcast) != self.broadcast) => Err(switch("BCAST mode on/off")),
            (true, false, false) => Ok(Mode::Broadcast),
            (true, ..) => Err(error("ERR OPTIN and OPTOUT are not compatible with BCAST")),
            (_, true, true) => Err(error("ERR You can't specify both OPTIN mode and OPTOUT mode")),
            (_, true, _) if old != Some(Mode::OptOut) => Ok(Mode::OptIn),
            (.., true) if old != Some(Mode::OptIn) => Ok(Mode::OptOut),
            (_, false, false) => Ok(Mode::Reads),
            _ => Err(switch("OPTIN/OPTOUT mode")),
        }
    }

    /// All that the client then has, in order.
    fn prefixes(&self, old: &[Rc<[u8]>]) -> Outcome<Vec<Rc<[u8]>>> {
        let everything = (self.broadcast && self.prefixes.is_empty()).then_some(&[][..]);
        let new =
            self.prefixes.iter().copied().chain(everything).filter(|it| old.binary_search(&Rc::from(*it)).is_err());
        let mut all: Vec<_> = old.iter().cloned().chain(new.map(Rc::from)).collect();
        all.sort_unstable();
        let Some([short, long]) = all.array_windows().find(|[short, long]| long.starts_with(short)) else {
            return Ok(all);
        };
        let is_long_first = self.prefixes.iter().find(|it| **it == &**short || **it == &**long) == Some(&&**long);
        let (new, other) = if is_long_first { (long, short) } else { (short, long) };
        let (which, new, other) =
            (if old.contains(other) { "an existing" } else { "another provided" }, shown(new), shown(other));
        Err(complaint(format_args!(
            "Prefix '{new}' overlaps with {which} prefix '{other}'. Prefixes for a single client must not overlap."
        )))
    }
}

pub fn tracking(cx: &mut Context, words: Words) -> Outcome {
    let options = Options::parse(&words[3..])?;
    let find =
        |id: i64| cx.connection.hub.cards.borrow().get(&id.try_into().ok()?).map(|it| (it.id, Rc::downgrade(it)));
    let redirect = options
        .redirect
        .map(|id| find(id).ok_or(error("ERR The client ID you want redirect to does not exist")))
        .transpose()?;
    if is(words[2], "off") {
        later(cx, |connection| connection.hub.stop_tracking(&connection.card));
        return cx.out.ok();
    } else if !is(words[2], "on") {
        return Err(SYNTAX);
    }
    cx.view.require_all_changes("CLIENT TRACKING")?;
    require_one_server(cx, "CLIENT TRACKING")?;
    let old = cx.connection.card.tracking.borrow().clone();
    let mode = options.mode(old.as_ref().map(|old| old.mode))?;
    let prefixes = options.prefixes(old.as_ref().map_or(&[], |old| &old.prefixes))?;
    let asked: usize = options.prefixes.iter().map(|prefix| prefix.len() + KEY_BYTES).sum();
    let bytes_max = cx.view.budget().total / 16;
    if cx.connection.hub.with_tracker(|tracker| tracker.prefix_bytes()).unwrap_or(0) + asked > bytes_max {
        return Err(complaint(format_args!("the tracked prefixes would exceed {bytes_max} bytes; raise --memory")));
    }
    let tracking = Tracking { mode, no_loop: options.no_loop, redirect, has_lost_redirect: Cell::new(false), prefixes };
    let running = cx.connection.hub.tracker.borrow().clone();
    let tracker = running.unwrap_or_else(|| {
        let tracker = Rc::new(RefCell::new(Tracker::new(cx.client.bucket)));
        cx.view.observe(&tracker);
        tracker
    });
    later(cx, |Connection { hub, card, .. }| {
        hub.tracker.borrow_mut().get_or_insert(tracker).borrow_mut().join(card, &tracking.prefixes);
        card.tracking.replace(Some(Rc::new(tracking)));
    });
    cx.out.ok()
}

fn mode(cx: &Context) -> Option<Mode> {
    cx.connection.card.tracking.borrow().as_ref().map(|tracking| tracking.mode)
}

pub fn caching(cx: &mut Context, words: Words) -> Outcome {
    match (mode(cx), Keyword::new(words[2]).get()) {
        (None, _) => Err(error(
            "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
        )),
        (Some(Mode::OptIn), b"yes") | (Some(Mode::OptOut), b"no") => Ok(()),
        (_, b"yes") => Err(error("ERR CLIENT CACHING YES is only valid when tracking is enabled in OPTIN mode.")),
        (_, b"no") => Err(error("ERR CLIENT CACHING NO is only valid when tracking is enabled in OPTOUT mode.")),
        _ => Err(SYNTAX),
    }?;
    cx.view.effect_mut(|| Exception);
    cx.out.ok()
}

/// `CLIENT CACHING` has been sent. It holds for the rest of its transaction, or else for the next request.
struct Exception;

impl Effect for Exception {
    fn apply(self: Box<Self>, client: &mut dyn Any) {
        Connection::of_effect(client).caching_exception = true;
    }
}

pub fn redirect_id(card: &crate::hub::Card) -> i64 {
    card.tracking.borrow().as_ref().map_or(-1, |it| it.redirect.as_ref().map_or(0, |(id, _)| *id as i64))
}

pub fn info(cx: &mut Context, _: Words) -> Outcome {
    let (tracking, is_exception) = (cx.connection.card.tracking.borrow().clone(), cx.connection.caching_exception);
    let flags = tracking.as_ref().map_or(vec!["off"], |it| {
        let (opt_in, opt_out) = (it.mode == Mode::OptIn, it.mode == Mode::OptOut);
        let all = [
            ("on", true),
            ("bcast", it.mode == Mode::Broadcast),
            ("optin", opt_in),
            ("caching-yes", opt_in && is_exception),
            ("optout", opt_out),
            ("caching-no", opt_out && is_exception),
            ("noloop", it.no_loop),
            ("broken_redirect", it.has_lost_redirect.get()),
        ];
        all.into_iter().filter(|(_, is_set)| *is_set).map(|(name, _)| name).collect()
    });
    cx.out.part(Part::Map(3)).and(cx.out.bulk("flags")).and(cx.out.part(Part::Set(flags.len())))?;
    flags.iter().try_for_each(|name| cx.out.bulk(name))?;
    cx.out.bulk("redirect").and(cx.out.integer(redirect_id(&cx.connection.card))).and(cx.out.bulk("prefixes"))?;
    cx.out.bulks(tracking.as_ref().map_or(&[], |tracking| &tracking.prefixes))
}

/// Remembers that the client may have cached what a command has read.
pub fn note_reads(cx: &mut Context, command: &Command, words: Words) -> Outcome {
    let is_exception = cx.connection.caching_exception || cx.view.effect::<Exception>().is_some();
    let is_wanted = [Mode::Reads, if is_exception { Mode::OptIn } else { Mode::OptOut }].map(Some).contains(&mode(cx));
    let (Connection { hub, card, .. }, now_ms) = (&*cx.connection, cx.view.now_ms());
    for key in command.keys_in(words).filter(|_| is_wanted && command.has(flag::READ) && !command.runs_script()) {
        let times_ms = cx.view.peek(key)?.map(|record| [record.expires_ms, record.first_field_expiry_ms(now_ms)]);
        let expires_ms = times_ms.into_iter().flatten().filter(|&ms| ms != 0).min().unwrap_or(0);
        hub.with_tracker(|tracker| tracker.note_read(card.id, key, expires_ms));
        hub.trim_tracker(cx.view.budget().total / 16);
    }
    Ok(())
}

/// While it lives, the changes to keys are the client's own. An effect is dropped right after its run has ended.
struct Authorship(Rc<Hub>);

impl Effect for Authorship {
    fn apply(self: Box<Self>, _: &mut dyn Any) {}
}

impl Drop for Authorship {
    fn drop(&mut self) {
        self.0.with_tracker(|tracker| tracker.writer = 0);
    }
}

/// Call it when a request has run, and is about to be committed.
pub fn sign_writes(cx: &mut Context) {
    let Connection { hub, card, .. } = &*cx.connection;
    if card.tracking.borrow().is_some() {
        hub.with_tracker(|tracker| tracker.writer = card.id);
        cx.view.effect_mut(|| Authorship(Rc::clone(hub)));
    }
}
