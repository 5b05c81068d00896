//! Which keyspace notifications are wanted, and the messages that make one.

use super::{Audience, Message};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Class {
    Generic,
    String,
    List,
    Set,
    Hash,
    SortedSet,
    Expired,
    Evicted,
    Stream,
    New = 10,
    Miss = 13,
}

/// Redis's letter for each bit, in the order in which it prints them. `A` stands for the first ten.
const LETTERS: &[u8] = b"g$lshzxetdnKEm";
const ALL: u16 = (1 << 10) - 1;
const BY_KEY: u16 = 1 << 11;
const BY_EVENT: u16 = 1 << 12;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Classes(u16);

impl std::str::FromStr for Classes {
    type Err = &'static str;

    fn from_str(letters: &str) -> Result<Self, Self::Err> {
        let bit = |letter| LETTERS.iter().position(|&it| it == letter).map(|at| 1 << at);
        let add = |bits, letter| Some(bits | if letter == b'A' { ALL } else { bit(letter)? });
        letters.bytes().try_fold(0, add).map(Self).ok_or("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.")
    }
}

impl std::fmt::Display for Classes {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (start, bits) = if self.0 & ALL == ALL { ("A", self.0 & !ALL) } else { ("", self.0) };
        let letters = LETTERS.iter().enumerate().filter(|(at, _)| bits >> at & 1 == 1);
        write!(out, "{start}{}", letters.map(|(_, &letter)| char::from(letter)).collect::<String>())
    }
}

impl Classes {
    pub fn is_on(self) -> bool {
        self.0 & (BY_KEY | BY_EVENT) != 0 && self.0 & !(BY_KEY | BY_EVENT) != 0
    }

    pub fn has(self, class: Class) -> bool {
        self.is_on() && self.0 >> class as u16 & 1 == 1
    }

    pub fn messages<'a>(
        self,
        (class, event): (Class, &'a str),
        database: u8,
        key: &'a [u8],
    ) -> impl Iterator<Item = Message> + 'a {
        let forms = [(BY_KEY, "keyspace", key, event.as_bytes()), (BY_EVENT, "keyevent", event.as_bytes(), key)];
        forms.into_iter().filter(move |(bit, ..)| self.has(class) && self.0 & bit != 0).map(
            move |(_, form, name, payload)| {
                let channel = [format!("__{form}@{database}__:").as_bytes(), name].concat();
                Message { audience: Audience::Partition, channel, payload: payload.into() }
            },
        )
    }
}
