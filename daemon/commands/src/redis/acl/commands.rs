//! The subcommands of `ACL`.

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use nmdb_backend::Definition;
use nmdb_transport::wire::resp::Part;
use nmdb_view::Effect;

use super::selector::Selector;
use super::user::User;
use super::{Users, categories, explain};
use crate::hub::card::DEFAULT_USER;
use crate::redis::context::{Context, Out, Outcome, Words, bad_subcommand, complaint, error, shown};
use crate::redis::table;
use crate::redis::words::integer;

/// Of a user's name, and of its rules as they are stored.
const NAME_BYTES_MAX: usize = 256;
const RULES_BYTES_MAX: usize = 64 << 10;
const PASSWORD_BITS_MAX: i64 = 4096;

/// The users that a run has set or deleted, for the rest of its transaction.
#[derive(Default)]
struct Changed(BTreeMap<String, Option<Rc<User>>>);

impl Effect for Changed {
    fn apply(self: Box<Self>, _: &mut dyn Any) {}
}

fn find(cx: &mut Context, name: &[u8]) -> Option<Rc<User>> {
    cx.view.rely_on_definitions();
    if name == DEFAULT_USER.as_bytes() {
        let rules = if cx.client.tenant.has_password() { "on ~* &* +@all" } else { "on nopass ~* &* +@all" };
        return User::parse(rules.as_bytes()).ok().map(Rc::new);
    }
    let changed = cx.view.effect::<Changed>().and_then(|changed| changed.0.get(str::from_utf8(name).ok()?));
    changed.cloned().unwrap_or_else(|| Users::current(cx.view, &cx.client.tenant).named(name))
}

fn all(cx: &mut Context) -> Vec<(String, Rc<User>)> {
    let mut names: BTreeSet<_> = Users::current(cx.view, &cx.client.tenant).by_name.borrow().keys().cloned().collect();
    names.extend(
        cx.view.effect::<Changed>().into_iter().flat_map(|it| it.0.keys().cloned()).chain([DEFAULT_USER.into()]),
    );
    names.into_iter().filter_map(|name| find(cx, name.as_bytes()).map(|user| (name, user))).collect()
}

fn store(cx: &mut Context, name: &str, user: Option<User>) -> Outcome {
    cx.view.define(Definition::User, name, user.as_ref().map(User::describe).as_deref())?;
    cx.view.effect_mut(Changed::default).0.insert(name.into(), user.map(Rc::new));
    Ok(())
}

pub fn setuser(cx: &mut Context, words: Words) -> Outcome {
    let name = str::from_utf8(words[2]).ok().filter(|name| (1..=NAME_BYTES_MAX).contains(&name.len()));
    let name =
        name.ok_or_else(|| complaint(format_args!("a user's name must be 1 to {NAME_BYTES_MAX} bytes of UTF-8")))?;
    let too_long = || complaint(format_args!("the rules of a user may not exceed {RULES_BYTES_MAX} bytes"));
    if name.contains(|letter: char| letter.is_whitespace() || letter == '\0') {
        return Err(error("ERR Usernames can't contain spaces or null characters"));
    } else if name == DEFAULT_USER || name == cx.view.bucket_name() {
        return Err(error(
            "ERR the default user serves all protocols and has the bucket's --password-file; make another user",
        ));
    } else if words[3..].iter().map(|word| word.len() + 1).sum::<usize>() > RULES_BYTES_MAX {
        return Err(too_long());
    }
    cx.view.admit_definitions()?;
    let changed = Rc::unwrap_or_clone(find(cx, words[2]).unwrap_or_default()).changed_by(&words[3..]);
    let user = changed
        .map_err(|(rule, why)| complaint(format_args!("Error in ACL SETUSER modifier '{}': {why}", shown(&rule))))?;
    if user.describe().len() > RULES_BYTES_MAX {
        return Err(too_long());
    }
    store(cx, name, Some(user)).and_then(|()| cx.out.ok())
}

pub fn deluser(cx: &mut Context, words: Words) -> Outcome {
    if words[2..].contains(&DEFAULT_USER.as_bytes()) {
        return Err(error("ERR The 'default' user cannot be removed"));
    }
    cx.view.admit_definitions()?;
    let mut deleted = 0;
    for name in &words[2..] {
        if find(cx, name).is_some() {
            deleted += store(cx, &String::from_utf8_lossy(name), None).map(|()| 1)?;
        }
    }
    cx.out.integer(deleted)
}

fn put_selector(out: &mut Out, selector: &Selector) -> Outcome {
    let mut fields = ["commands", "keys", "channels"].into_iter().zip(selector.rules());
    fields.try_for_each(|(name, rules)| out.bulk(name).and(out.bulk(rules.join(&b' '))))
}

pub fn getuser(cx: &mut Context, words: Words) -> Outcome {
    let Some(user) = find(cx, words[2]) else { return cx.out.null() };
    cx.out.part(Part::Map(6)).and(cx.out.bulk("flags")).and(cx.out.part(Part::Set(user.flags().len())))?;
    user.flags().iter().try_for_each(|flag| cx.out.bulk(flag))?;
    cx.out.bulk("passwords").and(cx.out.bulks(&user.digests)).and(put_selector(&mut cx.out, &user.root))?;
    cx.out.bulk("selectors").and(cx.out.array(user.others.len()))?;
    user.others.iter().try_for_each(|selector| cx.out.part(Part::Map(3)).and(put_selector(&mut cx.out, selector)))
}

pub fn list(cx: &mut Context, _: Words) -> Outcome {
    let lines: Vec<_> =
        all(cx).iter().map(|(name, user)| [format!("user {name} ").into_bytes(), user.describe()].concat()).collect();
    cx.out.bulks(&lines)
}

pub fn users(cx: &mut Context, _: Words) -> Outcome {
    let names: Vec<_> = all(cx).into_iter().map(|(name, _)| name).collect();
    cx.out.bulks(&names)
}

pub fn cat(cx: &mut Context, words: Words) -> Outcome {
    let bit = match words[2..] {
        [] => return cx.out.bulks(&categories::NAMES),
        [name] => categories::bit(name).ok_or_else(|| complaint(format_args!("Unknown category '{}'", shown(name))))?,
        _ => return Err(bad_subcommand(words)),
    };
    cx.out.bulks(
        &table::with_subcommands().filter(|it| categories::of(it) & bit != 0).map(|it| it.name).collect::<Vec<_>>(),
    )
}

pub fn dryrun(cx: &mut Context, words: Words) -> Outcome {
    let user = find(cx, words[2]).ok_or_else(|| complaint(format_args!("User '{}' not found", shown(words[2]))))?;
    table::find(words[3]).ok_or_else(|| complaint(format_args!("Command '{}' not found", shown(words[3]))))?;
    let command = table::resolve(&words[3..])?;
    match user.check(command, &words[3..]) {
        Ok(()) => cx.out.ok(),
        Err(denial) => cx.out.bulk(explain(words[2], command, denial, true)),
    }
}

pub fn genpass(cx: &mut Context, words: Words) -> Outcome {
    let bits = match words[2..] {
        [] => 256,
        [bits] => integer(bits)?,
        _ => return Err(bad_subcommand(words)),
    };
    if !(1..=PASSWORD_BITS_MAX).contains(&bits) {
        return Err(complaint(format_args!(
            "ACL GENPASS argument must be the number of bits for the output password, a positive number up to {PASSWORD_BITS_MAX}"
        )));
    }
    let mut random = vec![0; (bits as usize).div_ceil(4)];
    getrandom::fill(&mut random)
        .map_err(|cause| complaint(format_args!("the kernel gives no random numbers: {cause}")))?;
    cx.out.bulk(random.iter().map(|byte| format!("{:x}", byte % 16)).collect::<String>())
}

pub fn load(_: &mut Context, _: Words) -> Outcome {
    Err(error("ERR nmdb has no ACL file; its users are stored with the data"))
}
