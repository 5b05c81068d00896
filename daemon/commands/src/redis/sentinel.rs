//! `SENTINEL`, so that a client which is configured for Sentinel finds the primary by asking any server.

use nmdb_transport::wire::resp::Part;

use super::context::{Context, Outcome, Words, complaint, shown};
use super::info::run_id;
use crate::queries::{FindPrimary, PrimaryAddress};

fn primary(cx: &mut Context) -> Outcome<PrimaryAddress> {
    let local = cx.connection.card.inbox.as_ref().and_then(|inbox| inbox.local);
    let query = FindPrimary { bucket: cx.client.bucket, reached: local, is_tls: cx.client.is_tls };
    cx.connection.hub.has_named_primary.set(true);
    cx.view.wait_for(query)?.map_err(|cause| complaint(format_args!("no primary can be named: {cause}")))
}

fn own_name(cx: &Context) -> String {
    cx.connection.hub.settings.sentinel_name.borrow().clone()
}

fn require_name(cx: &Context, word: &[u8]) -> Outcome {
    let name = own_name(cx);
    let wrong = || {
        complaint(format_args!(
            "No such master with that name: '{}' is not --sentinel-name, which is '{name}'",
            shown(word)
        ))
    };
    if word == name.as_bytes() { Ok(()) } else { Err(wrong()) }
}

pub fn address(cx: &mut Context, words: Words) -> Outcome {
    if require_name(cx, words[2]).is_err() {
        return cx.out.part(Part::NullArray);
    }
    let PrimaryAddress { host, port, .. } = primary(cx)?;
    cx.out.bulks(&[host, port.to_string()])
}

fn describe(cx: &mut Context, PrimaryAddress { host, port, is_up, epoch }: PrimaryAddress) -> Outcome {
    let fields = [
        ("name", own_name(cx)),
        ("ip", host),
        ("port", port.to_string()),
        ("runid", String::new()),
        ("flags", if is_up { "master" } else { "s_down,master,disconnected" }.into()),
        ("role-reported", "master".into()),
        ("config-epoch", epoch.to_string()),
        ("num-slaves", "0".into()),
        ("num-other-sentinels", "0".into()),
        ("quorum", "1".into()),
    ];
    cx.out.part(Part::Map(fields.len()))?;
    fields.iter().try_for_each(|(name, value)| cx.out.bulk(name).and(cx.out.bulk(value)))
}

pub fn one(cx: &mut Context, words: Words) -> Outcome {
    let primary = require_name(cx, words[2]).and_then(|()| primary(cx))?;
    describe(cx, primary)
}

pub fn all(cx: &mut Context, _: Words) -> Outcome {
    let primary = primary(cx)?;
    cx.out.array(1).and_then(|()| describe(cx, primary))
}

/// The lists of replicas and of other Sentinels. A mirror answers no read without `READONLY`, which these clients do
/// not send, so none is offered. They keep the servers that they were configured with.
pub fn others(cx: &mut Context, words: Words) -> Outcome {
    require_name(cx, words[2]).and_then(|()| cx.out.array(0))
}

pub fn myid(cx: &mut Context, _: Words) -> Outcome {
    cx.out.bulk(run_id())
}
