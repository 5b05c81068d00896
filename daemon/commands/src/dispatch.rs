//! From a request to its command.

use nmdb_transport::wire::nmdb::feature;
use nmdb_transport::wire::resp::split_inline;
use nmdb_transport::{Reply, Request};
use nmdb_view::{Halt, View};

use crate::client::{Client, not_logged_in};
use crate::listing;
use crate::queries::{Admin, Asker, MayLink};
use crate::show::show;
use crate::sink::Sink;
use crate::{basic, classic, memcached, notices, redis};

#[inline]
pub fn run(view: &mut View<'_>, client: &mut Client, request: &Request<'_>, out: &mut impl Sink) -> Result<(), Halt> {
    if client.is_watched() {
        return run_watched(view, client, request, out);
    }
    let ran = run_command(view, client, request, out);
    match request {
        Request::Get { .. } => client.note_plain_run("get", ran.is_ok(), view.now()),
        Request::Set { .. } => client.note_plain_run("set", ran.is_ok(), view.now()),
        _ => {}
    }
    ran
}

#[cold]
fn run_watched(
    view: &mut View<'_>,
    client: &mut Client,
    request: &Request<'_>,
    out: &mut dyn Sink,
) -> Result<(), Halt> {
    client.plain_run = None;
    let (mut counter, is_redis) = (memcached::PrefixCounter::new(out), client.seat.is_some());
    match *request {
        Request::Get { key } if is_redis => redis::run_words(view, client, &[b"get", key], &mut counter)?,
        Request::Set { key, value, .. } if is_redis => {
            redis::run_words(view, client, &[b"set", key, value], &mut counter)?
        }
        Request::Redis(_)
        | Request::RedisInline { .. }
        | Request::Login { .. }
        | Request::Admin { .. }
        | Request::Link { .. } => {
            run_command(view, client, request, &mut counter)?;
        }
        _ => {
            let is_paused = |view: &View, may_write| client.tenant.hub.is_paused(view.now(), may_write);
            let [holds_all, holds_writes] = [false, true].map(|may_write| is_paused(view, may_write));
            if holds_all
                || run_command(view, client, request, &mut counter).map(|()| holds_writes && view.has_written())?
            {
                return Err(Halt::Stall);
            }
            notices::of_writes(view, &client.tenant.hub);
        }
    }
    if client.tenant.counts_prefixes.get() {
        counter.finish(view, request);
    }
    Ok(())
}

#[inline(always)]
fn run_command(
    view: &mut View<'_>,
    client: &mut Client,
    request: &Request<'_>,
    out: &mut impl Sink,
) -> Result<(), Halt> {
    match *request {
        Request::Login { password } => log_in(view, client, password, out),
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
        Request::Commit(batch) => basic::commit(view, batch, out),
        Request::Swap { key, old, new } => classic::swap(view, key, old, new, out),
        Request::AddPadded { key, delta } => classic::add(view, key, delta, out),
        Request::NextKey { after } => classic::next_key(view, client, after, out),
        Request::Counters => classic::counters(view, out),
        Request::Admin { json } => admin(view, client, json, out),
        Request::Link { protocol } => link(view, client, protocol, out),
    }
}

fn log_in(view: &mut View<'_>, client: &mut Client, password: &[u8], out: &mut dyn Sink) -> Result<(), Halt> {
    client.log_in(view, password)?;
    out.send(if view.is_in_cluster() { Reply::Integer(feature::CLUSTER) } else { Reply::Done });
    Ok(())
}

fn asker(client: &Client) -> Asker {
    Asker { bucket: client.bucket, carrier: client.carrier }
}

fn admin(view: &mut View<'_>, client: &Client, json: &[u8], out: &mut dyn Sink) -> Result<(), Halt> {
    let answer = match (serde_json::from_slice(json), serde_json::from_slice(json)) {
        (Ok(request), _) => show(view, request)?,
        (_, Ok(request)) => listing::keys(view, client, request)?,
        _ => view.wait_for(Admin { asker: asker(client), json: json.into() })??,
    };
    out.send(Reply::Bytes(answer.to_string().as_bytes()));
    Ok(())
}

/// Hands a stream over to a peer protocol.
fn link(view: &mut View<'_>, client: &mut Client, protocol: &[u8], out: &mut dyn Sink) -> Result<(), Halt> {
    view.wait_for(MayLink { asker: asker(client), protocol: protocol.into() })??;
    (client.link, client.wants_close) = (Some(protocol.into()), true);
    out.send(Reply::Done);
    Ok(())
}
