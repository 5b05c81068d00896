//! What is kept of a connection, and the commands about it: logging in, the protocol's version, names and switches.

use std::any::Any;
use std::rc::Rc;
use std::time::Instant;

use nmdb_transport::Refusal;
use nmdb_transport::wire::resp::{Part, error_text};

use super::REDIS_VERSION;
use super::acl::log_in;
use super::clients::switch;
use super::context::{Context, Outcome, SYNTAX, Words, complaint, error, shown, wrong_arity};
use super::script::Scripts;
use super::transaction::{self, Transaction, Watched};
use super::words::{Keyword, is, parse_integer};
use crate::client::{Client, ProtocolState};
use crate::hub::card::{DEFAULT_USER, Names, Standing, Switches};
use crate::hub::statistics::Call;
use crate::hub::{Card, Hub};
use nmdb_view::{Effect, View};

const NAME_BYTES_MAX: usize = 1024;
const CALLS_KEPT: usize = 16;

impl Effect for Names {
    fn apply(self: Box<Self>, client: &mut dyn Any) {
        Connection::of_effect(client).card.names.replace(*self);
    }
}

fn names(cx: &Context) -> Names {
    cx.view.effect().cloned().unwrap_or_else(|| cx.connection.card.names.borrow().clone())
}

fn names_mut<'a>(cx: &'a mut Context) -> &'a mut Names {
    cx.view.effect_mut(|| cx.connection.card.names.borrow().clone())
}

type Deed = Box<dyn FnOnce(&mut Connection)>;

#[derive(Default)]
struct Deeds(Vec<Deed>);

impl Effect for Deeds {
    fn apply(self: Box<Self>, client: &mut dyn Any) {
        let connection = Connection::of_effect(client);
        self.0.into_iter().for_each(|deed| deed(connection));
        connection.review();
    }
}

/// Has something done if the run counts. The later commands of the same transaction do not see it.
pub fn later(cx: &mut Context, deed: impl FnOnce(&mut Connection) + 'static) {
    cx.view.effect_mut(Deeds::default).0.push(Box::new(deed));
}

/// What `CLIENT REPLY` has chosen.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Replies {
    On,
    Off,
    /// This many requests, the running one included, get none.
    Skip(u8),
}

/// What the Redis commands keep of a connection.
pub struct Connection {
    pub hub: Rc<Hub>,
    pub card: Rc<Card>,
    pub scripts: Rc<Scripts>,
    /// Each run of a request starts from `next_random`, so that it looks at the keys that the last one had loaded.
    pub random: fastrand::Rng,
    next_random: fastrand::Rng,
    pub transaction: Option<Transaction>,
    pub watched: Watched,
    /// The running request ends the transaction, even if it is refused.
    pub ends_transaction: bool,
    /// It has said that `SYNC` is to send a file, and no writes after that.
    pub wants_only_file: bool,
    replies: Replies,
    /// `CLIENT CACHING` has been sent, and whether that was before this request.
    pub caching_exception: bool,
    had_caching_exception: bool,
    /// How many commands it has run, those of abandoned runs included.
    pub runs: u64,

    /// The rest is of the run in hand. Something looks on at its commands.
    pub is_watched: bool,
    pub command: &'static str,
    pub calls: Vec<Call>,
    pub errors: Vec<String>,
    /// The events that the running command has named itself, with their keys.
    pub said: Vec<(Vec<u8>, &'static str)>,
    has_run: bool,
    now: Instant,
}

impl Connection {
    pub fn new(view: &mut View, client: &Client) -> Self {
        view.counters().redis_connections += 1;
        let (random, now) = (fastrand::Rng::new(), view.now());
        let forwarded = || Rc::new(Card::new(None, client.carrier, client.peer, client.is_unaware, now));
        Self {
            hub: Rc::clone(&client.tenant.hub),
            card: client.card().cloned().unwrap_or_else(forwarded),
            scripts: Scripts::of(&client.tenant),
            next_random: random.clone(),
            random,
            transaction: None,
            watched: Watched::default(),
            ends_transaction: false,
            wants_only_file: false,
            replies: Replies::On,
            caching_exception: false,
            had_caching_exception: false,
            runs: 0,
            is_watched: false,
            command: "NULL",
            calls: Vec::new(),
            errors: Vec::new(),
            said: Vec::new(),
            has_run: false,
            now,
        }
    }

    /// The connection that an effect is applied to.
    pub fn of_effect(client: &mut dyn Any) -> &mut Self {
        let state =
            Client::of_effect(client).state.as_deref_mut().and_then(|state| (state as &mut dyn Any).downcast_mut());
        state.expect("the effect is a Redis command's")
    }

    #[inline]
    pub fn begin_run(&mut self, client: &mut Client) {
        self.random = self.next_random.clone();
        self.is_watched = self.hub.is_watching() || self.card.is_particular.get();
        self.had_caching_exception = self.caching_exception;
        self.calls.clear();
        self.errors.clear();
        self.card.is_paused.set(false);
        client.drops_reply = self.replies != Replies::On;
    }

    #[inline]
    pub fn end_run(&mut self, view: &View, client: &Client) {
        (self.has_run, self.now) = (true, view.now());
        self.card.note_requests(self.command, 0, self.now);
        let (database, stale_ok, watched) = (view.database(), client.stale_ok, self.watched.len());
        let queued = self.transaction.as_ref().filter(|_| !self.ends_transaction).map(|it| it.queued().len());
        self.card.standing.set(Standing { database, queued, watched, stale_ok });
    }

    /// Call it after a change to what makes the card particular.
    pub fn review(&self) {
        let listens = self.card.is_subscribed() || self.card.tracking.borrow().is_some();
        self.card.is_particular.set(listens || self.card.has_own_user() || self.replies != Replies::On);
    }

    pub fn set_user(&self, name: &str) {
        self.card.user.replace(name.into());
        self.review();
    }

    /// In RESP2 a subscriber could not tell most replies from messages.
    pub fn is_only_listening(&self) -> bool {
        !self.card.resp3.get() && self.card.is_subscribed()
    }
}

impl ProtocolState for Connection {
    fn end_request(&mut self, refusal: Option<&Refusal>) {
        // A plain read or write has not come here.
        if !std::mem::take(&mut self.has_run) {
            return;
        }
        self.next_random = self.random.clone();
        if std::mem::take(&mut self.ends_transaction) {
            (self.transaction, self.watched) = Default::default();
            self.card.standing.update(|standing| Standing { watched: 0, ..standing });
        }
        self.card.note_requests(self.command, 1, self.now);
        let mut statistics = self.hub.statistics.borrow_mut();
        self.calls.drain(..).for_each(|call| statistics.add(call, refusal.is_some()));
        self.errors.drain(..).chain(refusal.map(error_text)).for_each(|text| statistics.add_error(&text));
        if self.calls.capacity() > CALLS_KEPT {
            (self.calls, self.errors) = Default::default();
        }
        if self.is_watched || self.replies != Replies::On {
            self.caching_exception &= !self.had_caching_exception || self.transaction.is_some();
            self.replies = match self.replies {
                Replies::Skip(1) => Replies::On,
                Replies::Skip(count) => Replies::Skip(count - 1),
                replies => replies,
            };
            self.review();
        }
        self.hub.with_tracker(|tracker| tracker.announce());
    }
}

/// Brings the card up to date for a command that shows it.
pub fn publish_standing(cx: &mut Context, command: &'static str) {
    cx.connection.end_run(cx.view, cx.client);
    cx.connection.card.command.set(command);
}

pub fn ping(cx: &mut Context, words: Words) -> Outcome {
    match words {
        [_, _, _, ..] => Err(wrong_arity("ping")),
        _ if cx.connection.is_only_listening() => cx.out.bulks(&[b"pong", words.get(1).copied().unwrap_or_default()]),
        [_, text] => cx.out.bulk(text),
        _ => cx.out.status("PONG"),
    }
}

pub fn auth(cx: &mut Context, words: Words) -> Outcome {
    match words {
        [_, _] if !cx.client.tenant.has_password() => Err(error(
            "ERR AUTH <password> called without any password configured for the default user. \
             Are you sure your configuration is correct?",
        )),
        [_, password] => log_in(cx, b"default", password),
        [_, user, password] => log_in(cx, user, password),
        _ => Err(SYNTAX),
    }?;
    cx.out.ok()
}

fn use_resp3(cx: &mut Context, resp3: bool) -> Outcome {
    cx.connection.card.resp3.set(resp3);
    cx.out.part(Part::UseResp3(resp3))
}

pub fn hello(cx: &mut Context, words: Words) -> Outcome {
    let resp3 = match words.get(1).map(|word| parse_integer(word)) {
        None => cx.connection.card.resp3.get(),
        Some(Some(version @ (2 | 3))) => version == 3,
        Some(Some(_)) => return Err(error("NOPROTO unsupported protocol version")),
        Some(None) => return Err(error("ERR Protocol version is not an integer or out of range")),
    };
    let (mut options, mut login, mut name) = (words.get(2..).unwrap_or_default(), None, None);
    while let Some((option, rest)) = options.split_first() {
        match (Keyword::new(option).get(), rest) {
            (b"auth", [user, password, rest @ ..]) => (login, options) = (Some((user, password)), rest),
            (b"setname", [word, rest @ ..]) => (name, options) = (Some(checked_name("Client names", word)?), rest),
            _ => return Err(complaint(format_args!("Syntax error in HELLO option '{}'", shown(option)))),
        }
    }
    if let Some((user, password)) = login {
        log_in(cx, user, password)?;
    }
    if !cx.client.is_logged_in {
        return Err(error("NOAUTH HELLO needs a login; send HELLO <proto> AUTH <user> <pass>, or AUTH first"));
    }
    if let Some(name) = name {
        names_mut(cx).client = name;
    }
    use_resp3(cx, resp3)?;
    cx.out.part(Part::Map(7))?;
    ["server", "redis", "version", REDIS_VERSION, "proto"].iter().try_for_each(|word| cx.out.bulk(word))?;
    cx.out.integer(if resp3 { 3 } else { 2 })?;
    cx.out.bulk("id")?;
    cx.out.integer(cx.connection.card.id)?;
    let role = if cx.view.is_primary() { "master" } else { "replica" };
    ["mode", super::cluster::mode(cx), "role", role, "modules"].iter().try_for_each(|word| cx.out.bulk(word))?;
    cx.out.array(0)
}

pub fn quit(cx: &mut Context, _: Words) -> Outcome {
    cx.client.wants_close = true;
    cx.out.ok()
}

pub fn reset(cx: &mut Context, _: Words) -> Outcome {
    transaction::close(cx)?;
    use_resp3(cx, false)?;
    cx.view.select(0);
    names_mut(cx).client.clear();
    super::replication::set_stale_reads(cx, false);
    cx.connection.set_user(DEFAULT_USER);
    cx.client.is_logged_in = !cx.client.tenant.has_password();
    (cx.connection.replies, cx.client.drops_reply) = (Replies::On, false);
    later(cx, |Connection { hub, card, .. }| {
        hub.forget(card);
        card.switches.take();
    });
    cx.out.status("RESET")
}

fn checked_name(what: &str, word: &[u8]) -> Outcome<String> {
    if word.len() > NAME_BYTES_MAX {
        return Err(complaint(format_args!("{what} cannot be longer than {NAME_BYTES_MAX} bytes.")));
    }
    if !word.iter().all(u8::is_ascii_graphic) {
        return Err(complaint(format_args!("{what} cannot contain spaces, newlines or special characters.")));
    }
    Ok(String::from_utf8_lossy(word).into())
}

pub fn setname(cx: &mut Context, words: Words) -> Outcome {
    names_mut(cx).client = checked_name("Client names", words[2])?;
    cx.out.ok()
}

pub fn getname(cx: &mut Context, _: Words) -> Outcome {
    cx.out.bulk_or_null(Some(names(cx).client.as_bytes()).filter(|name| !name.is_empty()))
}

pub fn setinfo(cx: &mut Context, words: Words) -> Outcome {
    let field = match Keyword::new(words[2]).get() {
        b"lib-name" => &mut names_mut(cx).library,
        b"lib-ver" => &mut names_mut(cx).library_version,
        _ => return Err(complaint(format_args!("Unrecognized option '{}'", shown(words[2])))),
    };
    *field = checked_name(&shown(words[2]), words[3])?;
    cx.out.ok()
}

pub fn set_switch(cx: &mut Context, words: Words, field: fn(&mut Switches) -> &mut bool) -> Outcome {
    change_switch(cx, field, switch(words[2], ["off", "on"])?)
}

fn change_switch(cx: &mut Context, field: fn(&mut Switches) -> &mut bool, is_on: bool) -> Outcome {
    later(cx, move |connection| {
        let mut switches = connection.card.switches.get();
        *field(&mut switches) = is_on;
        connection.card.switches.set(switches);
    });
    cx.out.ok()
}

/// A capability that is not known is passed over, as in Valkey.
pub fn capa(cx: &mut Context, words: Words) -> Outcome {
    let redirects = cx.connection.card.switches.get().redirects || words[2..].iter().any(|word| is(word, "redirect"));
    change_switch(cx, |switches| &mut switches.redirects, redirects)
}

pub fn import_source(cx: &mut Context, words: Words) -> Outcome {
    if switch(words[2], ["off", "on"])? { Err(error("ERR Server is not in import mode")) } else { cx.out.ok() }
}

pub fn reply(cx: &mut Context, words: Words) -> Outcome {
    let replies = match Keyword::new(words[2]).get() {
        b"on" => Replies::On,
        b"skip" if cx.connection.replies != Replies::Off => Replies::Skip(2),
        b"off" | b"skip" => Replies::Off,
        _ => return Err(SYNTAX),
    };
    if replies != Replies::On {
        super::cluster::require_one_server(cx, "CLIENT REPLY")?;
    }
    (cx.connection.replies, cx.client.drops_reply) = (replies, replies != Replies::On);
    cx.connection.review();
    cx.out.ok()
}
