//! `CLIENT TRACKING`: the commands by which a client keeps a cache of its own in step.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::rc::Rc;

use nmdb_backend::collection::Collection;
use nmdb_backend::hash::Hash;
use nmdb_backend::{Kind, Record};
use nmdb_transport::wire::resp::Part;
use nmdb_view::Effect;

use super::cluster::require_one_server;
use super::connection::{Connection, later};
use super::context::{Context, Outcome, SYNTAX, Words, complaint, error, shown};
use super::table::{Command, flag};
use super::words::{Keyword, integer, is, operand};
use crate::hub::Hub;
use crate::hub::tracker::{Mode, Tracker, Tracking};

/// Of one connection.
const PREFIXES_MAX: usize = 1024;
const PREFIX_BYTES_MAX: usize = 1024;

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

    /// All that the client then has.
    fn prefixes(&self, old: &[Rc<[u8]>]) -> Outcome<Vec<Rc<[u8]>>> {
        if old.len() + self.prefixes.len() > PREFIXES_MAX || self.prefixes.iter().any(|it| it.len() > PREFIX_BYTES_MAX)
        {
            return Err(complaint(format_args!(
                "a client may track {PREFIXES_MAX} prefixes of up to {PREFIX_BYTES_MAX} bytes"
            )));
        }
        for (index, &new) in self.prefixes.iter().enumerate() {
            let later = self.prefixes[index + 1..].iter().map(|&it| ("another provided", it));
            let mut others = old.iter().map(|it| ("an existing", &**it)).filter(|(_, it)| *it != new).chain(later);
            if let Some((which, other)) = others.find(|(_, other)| other.starts_with(new) || new.starts_with(other)) {
                let (new, other) = (shown(new), shown(other));
                return Err(complaint(format_args!(
                    "Prefix '{new}' overlaps with {which} prefix '{other}'. Prefixes for a single client must not overlap."
                )));
            }
        }
        let everything = (self.broadcast && self.prefixes.is_empty()).then_some(&[][..]);
        let mut all: Vec<_> =
            old.iter().cloned().chain(self.prefixes.iter().copied().chain(everything).map(Rc::from)).collect();
        all.sort_unstable();
        all.dedup();
        Ok(all)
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
    } else if cx.view.has_source() {
        return Err(error(
            "ERR CLIENT TRACKING is not available in a bucket with a table, whose rows others can change",
        ));
    }
    require_one_server(cx, "CLIENT TRACKING")?;
    let old = cx.connection.card.tracking.borrow().clone();
    let mode = options.mode(old.as_ref().map(|old| old.mode))?;
    let prefixes = options.prefixes(old.as_ref().map_or(&[], |old| &old.prefixes))?;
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

/// When what can be read of a record first changes by itself, with 0 for never.
fn first_expiry_ms(record: Record<'_>, now_ms: u64) -> u64 {
    let of_fields = match record.kind {
        Kind::Hash => {
            Hash::new(&record, now_ms).fields().map(|it| it.expires_ms).filter(|&ms| ms != 0).min().unwrap_or(0)
        }
        Kind::LargeHash => Collection::decode(&record).map_or(0, |head| head.first_field_expiry_ms()),
        _ => 0,
    };
    [record.expires_ms, of_fields].into_iter().filter(|&ms| ms != 0).min().unwrap_or(0)
}

/// Remembers that the client may have cached what a command has read.
pub fn note_reads(cx: &mut Context, command: &Command, words: Words) -> Outcome {
    let is_exception = cx.connection.caching_exception || cx.view.effect::<Exception>().is_some();
    let is_wanted = [Mode::Reads, if is_exception { Mode::OptIn } else { Mode::OptOut }].map(Some).contains(&mode(cx));
    let (Connection { hub, card, .. }, now_ms) = (&*cx.connection, cx.view.now_ms());
    for key in command.keys_in(words).filter(|_| is_wanted && command.has(flag::READ) && !command.runs_script()) {
        let expires_ms = cx.view.peek(key)?.map_or(0, |record| first_expiry_ms(record, now_ms));
        let keys_max = usize::try_from(hub.settings.tracked_keys_max.get()).ok().filter(|&it| it > 0);
        hub.with_tracker(|tracker| {
            tracker.note_read(card.id, key, expires_ms);
            tracker.trim(keys_max.unwrap_or(usize::MAX), cx.view.budget().total / 16);
        });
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
