//! What each request means. A command is a plain function of a `View`, and knows no wire format.

mod admin;
pub mod basic;
mod classic;
mod figures;
mod link;
pub mod memcached;
pub mod redis;
pub mod status;

use std::net::SocketAddr;

use nmdb_transport::wire::resp::split_inline;
use nmdb_transport::{Carrier, RefusalKind, Reply, Request};

use crate::engine::Halt;
use crate::replication::LinkProtocol;
use crate::view::View;

/// Takes a command's reply, in one part or several.
pub trait Sink {
    fn send(&mut self, reply: Reply<'_>);

    /// Fails once the reply is too long, for now or for good.
    fn check(&self) -> Result<(), Halt>;
}

/// What commands know, and keep, of a connection. A datagram has one of its own.
pub struct Client {
    pub bucket: usize,
    /// The `SELECT` number. Commands change it through their view.
    pub database: u8,
    pub carrier: Carrier,
    pub peer: Option<SocketAddr>,
    /// True from the start where no password is set.
    pub is_logged_in: bool,
    /// The connection closes once the replies so far have left.
    pub wants_close: bool,
    pub redis: Option<Box<redis::Connection>>,
    /// Instead of closing, it then carries this protocol.
    pub link: Option<LinkProtocol>,
    /// A mirror may answer all its reads.
    pub stale_ok: bool,
    /// It takes a cluster for one server: its Redis commands are forwarded, and a flush reaches all partitions.
    pub is_unaware: bool,
    /// What must be forwarded ahead of the request that has just halted.
    pub preamble: Vec<u8>,
}

impl Client {
    pub fn new(bucket: usize, carrier: Carrier, peer: Option<SocketAddr>, is_logged_in: bool) -> Self {
        Self {
            bucket,
            database: 0,
            carrier,
            peer,
            is_logged_in,
            wants_close: false,
            redis: None,
            link: None,
            stale_ok: false,
            is_unaware: false,
            preamble: Vec::new(),
        }
    }

    /// What concerns all buckets is only for the default one's clients, and on a stream, whose sender is known.
    pub fn require_operator(&self) -> Result<(), Halt> {
        if self.bucket == 0 && self.carrier.is_stream() {
            return Ok(());
        }
        Err(Halt::refuse(RefusalKind::Unauthenticated, "this needs a stream to one of the default bucket's listeners"))
    }

    /// A client of the default bucket is told of all buckets, any other only of its own.
    pub fn visible_buckets(&self, count: usize) -> std::ops::Range<usize> {
        if self.bucket == 0 { 0..count } else { self.bucket..self.bucket + 1 }
    }

    /// Checks a password. Where none is set, any will do.
    pub fn log_in(&mut self, view: &mut View<'_>, password: &[u8]) -> Result<(), Halt> {
        if view.bucket().config.password.as_ref().is_some_and(|expected| !expected.is(password)) {
            view.engine().counters.logins_failed += 1;
            let from = self.peer.map_or_else(|| self.carrier.name().into(), |peer| peer.to_string());
            log::warn!("a login from {from} to the bucket {} failed", view.bucket().config.name);
            return Err(Halt::refuse(RefusalKind::Unauthenticated, "the password is wrong or missing"));
        }
        self.is_logged_in = true;
        Ok(())
    }
}

fn not_logged_in() -> Halt {
    Halt::refuse(RefusalKind::Unauthenticated, "this server needs a password")
}

#[inline]
pub fn run(view: &mut View<'_>, client: &mut Client, request: &Request<'_>, out: &mut impl Sink) -> Result<(), Halt> {
    match *request {
        Request::Login { password } => {
            let features = view.engine().cluster.as_ref().map(|_| nmdb_transport::wire::nmdb::feature::CLUSTER);
            client.log_in(view, password).map(|()| out.send(features.map_or(Reply::Done, Reply::Integer)))
        }
        Request::Redis(arguments) => redis::run(view, client, arguments, out),
        Request::RedisInline { line } => redis::run(view, client, split_inline(line).unwrap_or_default().iter(), out),
        Request::Memcached(message) => memcached::run(view, client, message, out),
        _ if !client.is_logged_in => Err(not_logged_in()),
        Request::Get { key } => basic::get(view, key, out),
        Request::Set { key, value, flags, expiry, condition } => {
            basic::set(view, key, value, flags, expiry, condition, out)
        }
        Request::Delete { key } => basic::delete(view, key, out),
        Request::Touch { key, expiry } => basic::touch(view, key, expiry, out),
        Request::Scan { cursor, count, pattern } => basic::scan(view, cursor, count, pattern, out),
        Request::Swap { key, old, new } => classic::swap(view, key, old, new, out),
        Request::AddPadded { key, delta } => classic::add(view, key, delta, out),
        Request::NextKey { after } => classic::next_key(view, after, out),
        Request::Counters => classic::counters(view, out),
        Request::Admin { json } => admin::run(view, client, json, out),
        Request::Link { protocol } => link::open(client, view.engine().cluster.is_some(), protocol, out),
    }
}

pub use classic::count_request;
