//! One set of permissions: commands, and the keys and channels that they may use.

use nmdb_backend::glob;

use super::categories::{self, Access};
use crate::hub::channels::Family;
use crate::redis::context::Words;
use crate::redis::table::{self, Command, flag};
use crate::redis::words::is;

const UNKNOWN: &str = "Unknown command or category name in ACL";
pub const SYNTAX: &str = "Syntax error";

/// The least that is missing comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Denial<'a> {
    Command,
    Key(&'a [u8]),
    Channel(&'a [u8]),
}

#[derive(Clone, Copy)]
enum Target {
    Category(u32),
    /// With its subcommands.
    Command(&'static Command),
    /// A command whose second word is the part of the rule's name after `|`.
    FirstWord(&'static Command),
}

#[derive(Clone)]
struct Rule {
    allows: bool,
    /// As it is shown, in lower case.
    name: String,
    target: Target,
}

#[derive(Clone, Default)]
pub struct Selector {
    allows_others: bool,
    /// The last that covers a command decides.
    rules: Vec<Rule>,
    keys: Vec<(Access, Vec<u8>)>,
    channels: Vec<Vec<u8>>,
}

impl Rule {
    fn parse(allows: bool, name: &[u8]) -> Result<Self, &'static str> {
        let mut parts = name.splitn(3, |&byte| byte == b'|');
        let target = match (name.strip_prefix(b"@"), parts.next().and_then(table::find), parts.next(), parts.next()) {
            (Some(category), ..) => Target::Category(categories::bit(category).ok_or(UNKNOWN)?),
            (_, None, ..) => return Err(UNKNOWN),
            (_, _, _, Some(_)) => return Err("Allowing first-arg of a subcommand is not supported"),
            (_, Some(command), None, _) => Target::Command(command),
            (_, _, Some([]), _) => return Err(SYNTAX),
            (_, Some(command), Some(_), _) if command.subcommands.is_empty() && allows => Target::FirstWord(command),
            (_, Some(command), Some(word), _) => Target::Command(command.subcommand(word).ok_or(UNKNOWN)?),
        };
        Ok(Self { allows, name: String::from_utf8_lossy(name).to_ascii_lowercase(), target })
    }

    fn covers(&self, command: &Command, words: Words) -> bool {
        match self.target {
            Target::Category(bit) => categories::of(command) & bit != 0,
            Target::Command(named) => [Some(command.name), command.name.split('|').next()].contains(&Some(named.name)),
            Target::FirstWord(named) => {
                named.name == command.name
                    && words.get(1).is_some_and(|word| is(word, &self.name[named.name.len() + 1..]))
            }
        }
    }
}

impl Selector {
    pub fn apply(&mut self, rule: &[u8]) -> Result<(), &'static str> {
        if rule.iter().any(|&byte| byte.is_ascii_whitespace() || byte == 0) {
            return Err(SYNTAX);
        }
        match (&rule.to_ascii_lowercase()[..], rule) {
            (b"allkeys" | b"~*", _) => self.keys = vec![(Access::FULL, b"*".into())],
            (b"resetkeys", _) => self.keys.clear(),
            (b"allchannels" | b"&*", _) => self.channels = vec![b"*".into()],
            (b"resetchannels", _) => self.channels.clear(),
            (b"allcommands" | b"+@all", _) => (self.allows_others, self.rules) = (true, Vec::new()),
            (b"nocommands" | b"-@all", _) => (self.allows_others, self.rules) = (false, Vec::new()),
            (b"alldbs", _) => {}
            (_, [b'~' | b'%', ..]) => self.add_keys(rule)?,
            (_, [b'&', ..]) if self.has_all_channels() => {
                return Err(
                    "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does not have any effect. Try 'resetchannels' to start with an empty list of channels",
                );
            }
            (_, [b'&', pattern @ ..]) if self.channels.iter().any(|known| known == pattern) => {}
            (_, [b'&', pattern @ ..]) => self.channels.push(pattern.into()),
            (_, [sign @ (b'+' | b'-'), name @ ..]) => {
                let rule = Rule::parse(*sign == b'+', name)?;
                self.rules.retain(|old| old.name != rule.name && old.name.split('|').next() != Some(&rule.name));
                self.rules.push(rule);
            }
            _ => return Err(SYNTAX),
        }
        Ok(())
    }

    fn add_keys(&mut self, rule: &[u8]) -> Result<(), &'static str> {
        if self.keys.iter().any(|(access, pattern)| *access == Access::FULL && pattern == b"*") {
            return Err(
                "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not have any effect. Try 'resetkeys' to start with an empty list of patterns",
            );
        }
        let (letters, pattern) = rule.split_at(rule.iter().position(|&byte| byte == b'~').ok_or(SYNTAX)?);
        let (reads, writes) = match &letters.to_ascii_uppercase()[..] {
            b"" | b"%RW" | b"%WR" => (true, true),
            b"%R" => (true, false),
            b"%W" => (false, true),
            _ => return Err(SYNTAX),
        };
        match self.keys.iter_mut().find(|(_, known)| *known == pattern[1..]) {
            Some((old, _)) => *old = Access { reads: old.reads || reads, writes: old.writes || writes },
            None => self.keys.push((Access { reads, writes }, pattern[1..].into())),
        }
        // Nothing may follow that one, in a description either.
        if self.keys.contains(&(Access::FULL, b"*".into())) {
            self.keys.retain(|(_, pattern)| pattern == b"*");
        }
        Ok(())
    }

    fn has_all_channels(&self) -> bool {
        self.channels == [b"*"]
    }

    /// The rules for commands, those for keys, and those for channels.
    pub fn rules(&self) -> [Vec<Vec<u8>>; 3] {
        let signed = |allows, name: &str| format!("{}{name}", if allows { '+' } else { '-' }).into_bytes();
        let commands = [signed(self.allows_others, "@all")]
            .into_iter()
            .chain(self.rules.iter().map(|it| signed(it.allows, &it.name)));
        let key = |(access, pattern): &(Access, Vec<u8>)| {
            let start = if *access == Access::FULL {
                "~"
            } else if access.reads {
                "%R~"
            } else {
                "%W~"
            };
            [start.as_bytes(), pattern].concat()
        };
        [
            commands.collect(),
            self.keys.iter().map(key).collect(),
            self.channels.iter().map(|it| [b"&", &it[..]].concat()).collect(),
        ]
    }

    /// Rules that make it again.
    pub fn describe(&self) -> Vec<u8> {
        let [commands, keys, channels] = self.rules();
        let reset = (!self.has_all_channels()).then(|| b"resetchannels".to_vec());
        keys.into_iter().chain(reset).chain(channels).chain(commands).collect::<Vec<_>>().join(&b' ')
    }

    /// A pattern is allowed only by the same pattern.
    pub fn allows_channel(&self, family: Family, name: &[u8]) -> bool {
        let fits =
            |pattern: &Vec<u8>| if family == Family::Patterns { pattern == name } else { glob::matches(pattern, name) };
        self.has_all_channels() || self.channels.iter().any(fits)
    }

    /// `None` is every key.
    fn allows_key(&self, key: Option<&[u8]>, needed: Access) -> bool {
        let fits = |pattern: &[u8]| pattern == b"*" || key.is_some_and(|key| glob::matches(pattern, key));
        self.keys
            .iter()
            .any(|(given, pattern)| given.reads >= needed.reads && given.writes >= needed.writes && fits(pattern))
    }

    pub fn check<'a>(&self, command: &Command, words: Words<'a>) -> Result<(), Denial<'a>> {
        let rule = self.rules.iter().rfind(|rule| rule.covers(command, words));
        if !command.has(flag::NO_AUTH) && !rule.map_or(self.allows_others, |rule| rule.allows) {
            return Err(Denial::Command);
        }
        let (family, channels) = match command.name {
            "publish" | "spublish" => (Family::Channels, &words[1..2]),
            "subscribe" | "ssubscribe" => (Family::Channels, &words[1..]),
            "psubscribe" => (Family::Patterns, &words[1..]),
            _ => (Family::Channels, &[][..]),
        };
        let mut keys = command.keys_in(words).enumerate().filter(|_| !command.has(flag::PUBSUB));
        let denied = keys.find(|(index, key)| !self.allows_key(Some(key), categories::access(command, words, *index)));
        // These read keys that they do not name.
        let reach = match command.name {
            "sort" | "sort_ro" => words[2..]
                .windows(2)
                .find(|it| (is(it[0], "by") || is(it[0], "get")) && it[1].contains(&b'*'))
                .map(|it| it[1]),
            "sync" | "ft.search" | "ft.aggregate" => Some(&b"*"[..]),
            _ => None,
        };
        let reach = reach.filter(|_| !self.allows_key(None, Access { reads: true, writes: false }));
        let deletes_any = command.name == "ft.dropindex" && words.get(2).is_some_and(|word| is(word, "dd"));
        let reach =
            reach.or((deletes_any && !self.allows_key(None, Access { reads: false, writes: true })).then_some(b"*"));
        let denial = denied.map(|(_, key)| key).or(reach).map(Denial::Key);
        denial
            .or_else(|| channels.iter().find(|it| !self.allows_channel(family, it)).map(|it| Denial::Channel(it)))
            .map_or(Ok(()), Err)
    }
}
