//! A user, and the rules that make one. The same rules are its stored form.

use sha2::{Digest, Sha256};

use super::selector::{Denial, SYNTAX, Selector};
use crate::hub::Card;
use crate::hub::channels::Family;
use crate::redis::context::Words;
use crate::redis::table::Command;

#[derive(Clone, Default)]
pub struct User {
    pub is_on: bool,
    pub takes_any_password: bool,
    /// SHA-256, in hexadecimal.
    pub digests: Vec<String>,
    pub root: Selector,
    /// A command is allowed if any one allows all of it.
    pub others: Vec<Selector>,
}

/// A rule that is refused, and why.
pub type BadRule = (Vec<u8>, &'static str);

fn digest(password: &[u8]) -> String {
    Sha256::digest(password).iter().map(|byte| format!("{byte:02x}")).collect()
}

fn checked_digest(word: &[u8]) -> Result<String, &'static str> {
    let is_digest = word.len() == 64 && word.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'));
    let why = "The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters";
    is_digest.then(|| String::from_utf8_lossy(word).into()).ok_or(why)
}

impl User {
    pub fn parse(stored: &[u8]) -> Result<Self, BadRule> {
        Self::default().changed_by(&stored.split(|&byte| byte == b' ').collect::<Vec<_>>())
    }

    /// A selector may be spread over several words.
    pub fn changed_by(mut self, mut words: Words) -> Result<Self, BadRule> {
        while let Some(first) = words.first() {
            let end = words.iter().position(|word| !first.starts_with(b"(") || word.ends_with(b")"));
            let end = end.ok_or((first.to_vec(), "Unmatched parenthesis in acl selector"))?;
            let rule = words.split_off(..=end).unwrap_or_default().join(&b' ');
            self.apply(&rule).map_err(|why| (rule, why))?;
        }
        Ok(self)
    }

    fn apply(&mut self, rule: &[u8]) -> Result<(), &'static str> {
        match (&rule.to_ascii_lowercase()[..], rule) {
            (b"" | b"sanitize-payload" | b"skip-sanitize-payload", _) => {}
            (b"on" | b"off", _) => self.is_on = rule.len() == 2,
            (b"nopass", _) => (self.takes_any_password, self.digests) = (true, Vec::new()),
            (b"resetpass", _) => (self.takes_any_password, self.digests) = (false, Vec::new()),
            (b"reset", _) => *self = Self::default(),
            (b"clearselectors", _) => self.others.clear(),
            (_, [sign @ (b'>' | b'#' | b'<' | b'!'), word @ ..]) => {
                let digest = if b"><".contains(sign) { digest(word) } else { checked_digest(word)? };
                match (self.digests.iter().position(|known| *known == digest), b">#".contains(sign)) {
                    (None, true) => self.digests.push(digest),
                    (Some(_), true) => {}
                    (Some(at), false) => _ = self.digests.remove(at),
                    (None, false) => return Err("The password you are trying to remove from the user does not exist"),
                }
                self.takes_any_password = false;
            }
            (_, [b'(', rules @ .., b')']) => {
                let mut selector = Selector::default();
                for rule in rules.split(|&byte| byte == b' ').filter(|rule| !rule.is_empty()) {
                    // It would end the selector when the user is read back.
                    if rule.ends_with(b")") { Err(SYNTAX) } else { selector.apply(rule) }?;
                }
                self.others.push(selector);
            }
            _ => self.root.apply(rule)?,
        }
        Ok(())
    }

    pub fn flags(&self) -> Vec<&'static str> {
        [if self.is_on { "on" } else { "off" }].into_iter().chain(self.takes_any_password.then_some("nopass")).collect()
    }

    pub fn describe(&self) -> Vec<u8> {
        let flags = self.flags().into_iter().map(Vec::from);
        let digests = self.digests.iter().map(|digest| format!("#{digest}").into_bytes());
        let others = self.others.iter().map(|selector| [b"(", &selector.describe()[..], b")"].concat());
        flags.chain(digests).chain([self.root.describe()]).chain(others).collect::<Vec<_>>().join(&b' ')
    }

    pub fn admits(&self, password: &[u8]) -> bool {
        self.is_on && (self.takes_any_password || self.digests.contains(&digest(password)))
    }

    fn selectors(&self) -> impl Iterator<Item = &Selector> {
        [&self.root].into_iter().chain(&self.others)
    }

    pub fn check<'a>(&self, command: &Command, words: Words<'a>) -> Result<(), Denial<'a>> {
        let furthest = self
            .selectors()
            .try_fold(Denial::Command, |so_far, it| it.check(command, words).err().map(|it| it.max(so_far)));
        furthest.map_or(Ok(()), Err)
    }

    pub fn allows_subscriptions(&self, card: &Card) -> bool {
        let allows = |family, name: &[u8]| self.selectors().any(|selector| selector.allows_channel(family, name));
        Family::ALL
            .into_iter()
            .all(|family| card.subscriptions[family as usize].borrow().iter().all(|it| allows(family, it)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_user_reads_back_as_it_was_stored() {
        let rules = "on >a >b %R~r:* %W~* %R~* &c* +@read -keys +select|3 (+set ~s:* &*) ( +client|id )";
        let stored = User::parse(rules.as_bytes()).ok().unwrap().describe();
        assert_eq!(User::parse(&stored).ok().unwrap().describe(), stored);
        let end =
            " ~* resetchannels &c* -@all +@read -keys +select|3 (~s:* &* -@all +set) (resetchannels -@all +client|id)";
        assert!(stored.ends_with(end.as_bytes()), "{}", stored.escape_ascii());
    }
}
