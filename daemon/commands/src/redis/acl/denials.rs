//! `ACL LOG`: what was refused of late.

use std::collections::VecDeque;

use nmdb_transport::wire::resp::Part;

use super::Users;
use crate::redis::clients::describe;
use crate::redis::context::{Context, Outcome, Words, bad_subcommand, shown};
use crate::redis::words::{integer, is};

/// A refusal is counted with a like one among the last few, if that is no older than this.
const MERGED_MS: u64 = 60_000;
const MERGED_ENTRIES: usize = 10;

struct Entry {
    id: u64,
    count: u64,
    /// The reason, the context, the object and the user.
    about: [String; 4],
    client: String,
    first_ms: u64,
    last_ms: u64,
}

#[derive(Default)]
pub struct Denials {
    /// Newest first.
    entries: VecDeque<Entry>,
    added: u64,
}

pub fn note(cx: &Context, reason: &str, object: &[u8], user: &[u8]) {
    let (users, hub, now_ms) = (Users::of(&cx.client.tenant), &cx.connection.hub, cx.view.now_ms());
    let Denials { entries, added } = &mut *users.denials.borrow_mut();
    let is_queued = cx.is_nested || cx.connection.transaction.is_some();
    let context = if cx.is_scripted {
        "lua"
    } else if is_queued {
        "multi"
    } else {
        "toplevel"
    };
    let about = [reason.into(), context.into(), shown(object).into(), shown(user).into()];
    let like = entries.iter().take(MERGED_ENTRIES).position(|it| it.about == about && now_ms < it.last_ms + MERGED_MS);
    let entry = like.and_then(|at| entries.remove(at)).unwrap_or_else(|| {
        *added += 1;
        Entry { id: *added - 1, count: 0, about, client: String::new(), first_ms: now_ms, last_ms: now_ms }
    });
    let client = describe(hub, &cx.connection.card, cx.view.now()).trim_end().into();
    entries.push_front(Entry { count: entry.count + 1, client, last_ms: now_ms, ..entry });
    entries.truncate(hub.settings.denials_max.get() as usize);
}

pub fn log(cx: &mut Context, words: Words) -> Outcome {
    let users = Users::of(&cx.client.tenant);
    let entries = &mut users.denials.borrow_mut().entries;
    let most = match words[2..] {
        [] => 10,
        [word] if is(word, "reset") => return cx.out.ok().map(|()| entries.clear()),
        [count] => integer(count)?.try_into().unwrap_or(0),
        _ => return Err(bad_subcommand(words)),
    };
    cx.out.array(entries.len().min(most))?;
    for Entry { id, count, about, client, first_ms, last_ms } in entries.iter().take(most) {
        cx.out.part(Part::Map(10)).and(cx.out.bulk("count")).and(cx.out.integer(*count))?;
        let mut texts = ["reason", "context", "object", "username"].into_iter().zip(about);
        texts.try_for_each(|(name, text)| cx.out.bulk(name).and(cx.out.bulk(text)))?;
        cx.out.bulk("age-seconds").and(cx.out.double(cx.view.now_ms().saturating_sub(*last_ms) as f64 / 1000.0))?;
        cx.out.bulk("client-info").and(cx.out.bulk(client))?;
        let numbers = [("entry-id", id), ("timestamp-created", first_ms), ("timestamp-last-updated", last_ms)];
        numbers.into_iter().try_for_each(|(name, number)| cx.out.bulk(name).and(cx.out.integer(*number)))?;
    }
    Ok(())
}
