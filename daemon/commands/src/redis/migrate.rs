//! `MIGRATE`. A service talks to the target while other commands go on, so a key is deleted only if it is still as it
//! was sent.

use std::time::Duration;

use nmdb_transport::wire::resp::OwnedArguments;
use nmdb_view::{View, Watch};

use super::context::{Context, Failure, Outcome, SYNTAX, Words, complaint, error, shown};
use super::dump::payload;
use super::words::{Keyword, integer, operand};
use crate::migration::{BeginMigration, Conversation, Converse};

#[derive(Default)]
struct Options<'a> {
    copies: bool,
    replaces: bool,
    login: Words<'a>,
    keys: Words<'a>,
}

fn options<'a>(words: Words<'a>) -> Outcome<Options<'a>> {
    let (mut rest, mut options) = (&words[6..], Options { keys: &words[3..4], ..Options::default() });
    while let Ok(option) = operand(&mut rest) {
        match Keyword::new(option).get() {
            b"copy" => options.copies = true,
            b"replace" => options.replaces = true,
            b"auth" => options.login = rest.split_off(..1).ok_or(SYNTAX)?,
            b"auth2" => options.login = rest.split_off(..2).ok_or(SYNTAX)?,
            b"keys" if words[3].is_empty() => options.keys = std::mem::take(&mut rest),
            b"keys" => {
                return Err(error(
                    "ERR When using MIGRATE KEYS option, the key argument must be set to the empty string",
                ));
            }
            _ => return Err(SYNTAX),
        }
    }
    Ok(options)
}

/// The index of the first key, the step to the next, and their number.
pub fn key_places(words: Words) -> (usize, usize, usize) {
    match options(words) {
        Ok(Options { keys, .. }) if keys.as_ptr() != words[3..].as_ptr() => (words.len() - keys.len(), 1, keys.len()),
        _ => (3, 1, 1),
    }
}

fn request(words: &[&[u8]]) -> Vec<u8> {
    OwnedArguments::from_iter(words.iter().copied()).to_request()
}

pub fn migrate(cx: &mut Context, words: Words) -> Outcome {
    let options = options(words)?;
    let timeout = Duration::from_millis(u64::try_from(integer(words[5])?).ok().filter(|&ms| ms > 0).unwrap_or(1000));
    integer(words[4])?;
    cx.view.preload(options.keys.iter().copied())?;
    let busy = error("IOERR error or timeout waiting for other migrations to end");
    let migration = cx.view.wait_for(BeginMigration(timeout))?.ok_or(busy)?;
    let sent = match migration.sent.get() {
        Some(sent) => sent,
        None => {
            let (restores, sent) = restores(cx.view, &options)?;
            if sent.is_empty() {
                return cx.out.status("NOKEY");
            }
            let login = (!options.login.is_empty()).then(|| request(&[&[&b"AUTH"[..]], options.login].concat()));
            let greeting: Vec<_> = login.into_iter().chain([request(&[b"SELECT", words[4]])]).collect();
            let (host, port) = (String::from_utf8_lossy(words[1]), integer(words[2]).ok().unwrap_or(0));
            let address = if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") };
            let rounds = [(greeting.concat(), greeting.len()), (restores, sent.len())];
            migration.conversation.replace(Some(Conversation { address, timeout, rounds }));
            migration.sent.get_or_init(|| sent)
        }
    };
    let transcript = cx.view.wait_for(Converse(migration.clone()))?;
    let mut outcome = transcript.error.clone().map_or(Ok(()), |text| Err(Failure::Error(text.into())));
    let restored = sent.iter().zip(&transcript.successes).filter(|(_, success)| **success && !options.copies);
    for ((watch, expires_ms), _) in restored {
        let has_expired = (1..=cx.view.now_ms()).contains(expires_ms) && cx.view.peek(watch.key())?.is_none();
        if has_expired || !cx.view.has_changed(watch)? {
            cx.view.delete(watch.key())?;
        } else if outcome.is_ok() {
            outcome = Err(complaint(format_args!(
                "the key '{}' was changed while it was sent, and the target has its older value; \
                 migrate it again with REPLACE",
                shown(watch.key())
            )));
        }
    }
    outcome.and_then(|()| cx.out.ok())
}

/// A watch on a key that has been sent, and the key's expiry.
type SentKey = (Watch, u64);

/// A `RESTORE` for each key that exists.
fn restores(view: &mut View, options: &Options) -> Outcome<(Vec<u8>, Vec<SentKey>)> {
    let (mut requests, mut sent, mut seen) = (Vec::new(), Vec::new(), foldhash::HashSet::default());
    for &key in options.keys.iter().filter(|key| seen.insert(**key)) {
        let Some((payload, expires_ms)) = payload(view, key)? else { continue };
        let ttl_ms = if expires_ms == 0 { 0 } else { expires_ms.saturating_sub(view.now_ms()).max(1) }.to_string();
        let words = [b"RESTORE", key, ttl_ms.as_bytes(), &payload, b"REPLACE"];
        requests.extend(request(&words[..4 + usize::from(options.replaces)]));
        sent.push((view.watch(key)?, expires_ms));
        let limit = view.budget().elements_bytes_max;
        if requests.len() > limit && sent.len() > 1 {
            return Err(complaint(format_args!(
                "the keys exceed {limit} bytes; migrate fewer at once, or raise --memory"
            )));
        }
    }
    Ok((requests, sent))
}
