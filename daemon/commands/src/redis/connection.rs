//! Commands about the connection: logging in, choosing a protocol version, and its names.

use std::any::Any;
use std::rc::Rc;
use std::time::Instant;

use nmdb_transport::wire::resp::Part;

use super::REDIS_VERSION;
use super::context::{Context, Failure, Outcome, SYNTAX, Words, complaint, error, shown, wrong_arity};
use super::script::Scripts;
use super::transaction::{self, Transaction, Watched};
use super::words::{Keyword, parse_integer};
use crate::client::{Client, ProtocolState};
use nmdb_view::{Effect, View};

const NAME_BYTES_MAX: usize = 1024;
const WRONG_PASSWORD: Failure = error("WRONGPASS invalid username-password pair or user is disabled.");

/// What a client calls itself. A command's change to it is an effect.
#[derive(Clone, Default)]
struct Names {
    client: String,
    library: String,
    library_version: String,
}

impl Effect for Names {
    fn apply(self: Box<Self>, client: &mut dyn Any) {
        Connection::of_effect(client).names = *self;
    }
}

fn names<'a>(view: &'a View, connection: &'a Connection) -> &'a Names {
    view.effect().unwrap_or(&connection.names)
}

fn names_mut<'a>(cx: &'a mut Context) -> &'a mut Names {
    cx.view.effect_mut(|| cx.connection.names.clone())
}

/// What the Redis commands keep of a connection.
pub struct Connection {
    pub id: u64,
    opened: Instant,
    resp3: bool,
    names: Names,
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
}

impl Connection {
    pub fn new(view: &mut View, client: &Client) -> Self {
        view.counters().redis_connections += 1;
        let random = fastrand::Rng::new();
        Self {
            id: view.counters().redis_connections,
            opened: view.now(),
            resp3: false,
            names: Names::default(),
            scripts: Scripts::of(&client.tenant),
            next_random: random.clone(),
            random,
            transaction: None,
            watched: Watched::default(),
            ends_transaction: false,
            wants_only_file: false,
        }
    }

    /// The connection that an effect is applied to.
    pub fn of_effect(client: &mut dyn Any) -> &mut Self {
        let state =
            Client::of_effect(client).state.as_deref_mut().and_then(|state| (state as &mut dyn Any).downcast_mut());
        state.expect("the effect is a Redis command's")
    }

    pub fn begin_run(&mut self) {
        self.random = self.next_random.clone();
    }
}

impl ProtocolState for Connection {
    fn end_request(&mut self) {
        self.next_random = self.random.clone();
        if std::mem::take(&mut self.ends_transaction) {
            (self.transaction, self.watched) = Default::default();
        }
    }
}

pub fn ping(cx: &mut Context, words: Words) -> Outcome {
    match words {
        [_] => cx.out.status("PONG"),
        [_, text] => cx.out.bulk(text),
        _ => Err(wrong_arity("ping")),
    }
}

/// A bucket has one user, called `default` or by the bucket's name.
fn log_in(cx: &mut Context, user: &[u8], password: &[u8]) -> Outcome {
    if user != b"default" && user != cx.view.bucket_name().as_bytes() {
        cx.view.counters().logins_failed += 1;
        return Err(WRONG_PASSWORD);
    }
    cx.client.log_in(cx.view, password).or(Err(WRONG_PASSWORD))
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
    cx.connection.resp3 = resp3;
    cx.out.part(Part::UseResp3(resp3))
}

pub fn hello(cx: &mut Context, words: Words) -> Outcome {
    let resp3 = match words.get(1).map(|word| parse_integer(word)) {
        None => cx.connection.resp3,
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
    cx.out.integer(cx.connection.id)?;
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
    cx.client.is_logged_in = !cx.client.tenant.has_password();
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
    cx.out.bulk_or_null(Some(names(cx.view, cx.connection).client.as_bytes()).filter(|name| !name.is_empty()))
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

pub fn info(cx: &mut Context, _: Words) -> Outcome {
    let Connection { id, opened, resp3, .. } = &*cx.connection;
    let Names { client: name, library, library_version } = names(cx.view, cx.connection);
    let address = cx.client.peer.map_or_else(|| cx.client.carrier.name().into(), |peer| peer.to_string());
    let (age, database, version) = ((cx.view.now() - *opened).as_secs(), cx.view.database(), 2 + u8::from(*resp3));
    let line = format!(
        "id={id} addr={address} name={name} age={age} idle=0 db={database} user=default resp={version} \
         lib-name={library} lib-ver={library_version}\n"
    );
    cx.out.part(Part::Text(line.as_bytes()))
}
