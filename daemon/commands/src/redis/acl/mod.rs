//! A bucket's users. The catalog has their rules, so they reach mirrors and backups as the data does.
//!
//! `default` is not among them. It is whoever knows the bucket's password, in any protocol, and may do everything.

pub mod categories;
pub mod commands;
pub mod denials;
mod selector;
mod user;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;

use nmdb_backend::Definition;
use nmdb_view::View;

use self::denials::Denials;
use self::selector::Denial;
use self::user::User;
use super::context::{Context, Failure, Outcome, Words, error, shown};
use super::table::Command;
use crate::client::Tenant;
use crate::hub::card::DEFAULT_USER;
use crate::hub::inbox::Closing;

const WRONG_PASSWORD: Failure = error("WRONGPASS invalid username-password pair or user is disabled.");

/// A user's stored form, and what it says. One whose rules this release cannot read may do nothing.
type ParsedUser = (Vec<u8>, Rc<User>);

#[derive(Default)]
pub struct Users {
    by_name: RefCell<BTreeMap<String, ParsedUser>>,
    /// That of the catalog which they agree with.
    revision: Cell<u64>,
    denials: RefCell<Denials>,
}

impl Users {
    fn of(tenant: &Tenant) -> &Self {
        tenant.users.get_or_init(|| Box::<Self>::default()).downcast_ref().expect("it is made here")
    }

    fn current<'a>(view: &View, tenant: &'a Tenant) -> &'a Self {
        let (users, revision) = (Self::of(tenant), view.revision(Definition::User));
        if users.revision.replace(revision) != revision {
            let mut old = users.by_name.take();
            let read = |(name, rules): (String, Vec<u8>)| {
                let known = old.remove(&name).filter(|(known, _)| *known == rules).map(|(_, user)| user);
                let user = known.unwrap_or_else(|| User::parse(&rules).unwrap_or_default().into());
                (name, (rules, user))
            };
            users.by_name.replace(view.definitions(Definition::User).into_iter().map(read).collect());
        }
        users
    }

    fn named(&self, name: &[u8]) -> Option<Rc<User>> {
        self.by_name.borrow().get(str::from_utf8(name).ok()?).map(|(_, user)| Rc::clone(user))
    }
}

/// Closes the connections whose user has gone, or may no longer have their subscriptions. Call it when users have changed.
pub fn review_users(view: &View<'_>, tenant: &Tenant) {
    let users = Users::current(view, tenant);
    for card in tenant.hub.cards.borrow().values().filter(|card| card.has_own_user()) {
        if !users.named(card.user.borrow().as_bytes()).is_some_and(|user| user.allows_subscriptions(card)) {
            card.inbox.iter().for_each(|inbox| inbox.close(Closing::AfterReply));
        }
    }
}

pub fn exists(cx: &Context, name: &[u8]) -> bool {
    name == DEFAULT_USER.as_bytes() || Users::current(cx.view, &cx.client.tenant).named(name).is_some()
}

/// The default user also goes by the bucket's name. A node that forwards a request has checked the password itself.
pub fn log_in(cx: &mut Context, name: &[u8], password: &[u8]) -> Outcome {
    let user = Users::current(cx.view, &cx.client.tenant).named(name);
    let is_default = user.is_none() && [DEFAULT_USER, cx.view.bucket_name()].map(str::as_bytes).contains(&name);
    let is_right = match &user {
        Some(user) => cx.client.is_forwarded || user.admits(password),
        None => is_default && cx.client.log_in(cx.view, password).is_ok(),
    };
    if !is_right {
        if !is_default {
            cx.client.note_failed_login(cx.view);
        }
        denials::note(cx, "auth", b"AUTH", name);
        return Err(WRONG_PASSWORD);
    }
    cx.client.is_logged_in = true;
    cx.connection.set_user(if is_default { DEFAULT_USER } else { str::from_utf8(name).unwrap_or_default() });
    Ok(())
}

fn explain(user: &[u8], command: &Command, denial: Denial, names_object: bool) -> String {
    let (kind, object) = match denial {
        Denial::Command => {
            return format!("User {} has no permissions to run the '{}' command", shown(user), command.name);
        }
        Denial::Key(key) => ("key", key),
        Denial::Channel(channel) => ("channel", channel),
    };
    match names_object {
        true => format!("User {} has no permissions to access the '{}' {kind}", shown(user), shown(object)),
        false => format!("No permissions to access a {kind}"),
    }
}

fn find_denial<'a>(cx: &Context, command: &Command, words: Words<'a>) -> Option<Denial<'a>> {
    let card = Some(&cx.connection.card).filter(|card| card.has_own_user())?;
    let user = Users::current(cx.view, &cx.client.tenant).named(card.user.borrow().as_bytes());
    user.unwrap_or_default().check(command, words).err()
}

pub fn allows(cx: &Context, command: &Command, words: Words) -> bool {
    find_denial(cx, command, words).is_none()
}

/// Every command of a connection that has a user of its own passes this, in transactions and scripts too.
pub fn admit(cx: &Context, command: &Command, words: Words) -> Outcome {
    let Some(denial) = find_denial(cx, command, words) else { return Ok(()) };
    let user = cx.connection.card.user.borrow();
    match denial {
        Denial::Command => denials::note(cx, "command", command.name.as_bytes(), user.as_bytes()),
        Denial::Key(key) => denials::note(cx, "key", key, user.as_bytes()),
        Denial::Channel(channel) => denials::note(cx, "channel", channel, user.as_bytes()),
    }
    let start = if cx.is_scripted { "ERR ACL failure in script:" } else { "NOPERM" };
    Err(Failure::Error(format!("{start} {}", explain(user.as_bytes(), command, denial, false)).into()))
}
