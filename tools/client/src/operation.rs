//! What a client is asked to do, and how that can end.

use crate::{Command, Level};

/// A command, and how far it must get. For a read, `Cache` leaves the store out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Operation<'a> {
    pub command: Command<'a>,
    pub level: Level,
}

impl<'a> From<Command<'a>> for Operation<'a> {
    fn from(command: Command<'a>) -> Self {
        Self { command, level: Level::Async }
    }
}

/// How a conditional write ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Outcome<T = ()> {
    Done(T),
    /// The key exists, but not as the write requires.
    NoMatch,
    NotFound,
}

impl<T> Outcome<T> {
    pub fn map<U>(self, change: impl FnOnce(T) -> U) -> Outcome<U> {
        match self {
            Self::Done(value) => Outcome::Done(change(value)),
            Self::NoMatch => Outcome::NoMatch,
            Self::NotFound => Outcome::NotFound,
        }
    }
}
