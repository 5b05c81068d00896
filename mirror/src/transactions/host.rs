//! What a participant needs of the primary that it runs on.

use std::time::Duration;

use nmdb_backend::Watermarks;

use super::message::{Hold, Id, Intent, Link, Lock, Message, Mode, Objection, Writes};

/// Whether this primary may act for a slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Serves,
    /// The slot is about to move: what has begun is ended, and nothing begins.
    Leaves,
    /// It will soon be one of the others.
    Waits,
    Away,
}

/// One atomic group for the log.
#[derive(Clone, Copy, Debug)]
pub enum Step<'a> {
    /// Makes sure that the writes would be taken, and logs the intent.
    Prepare(&'a Intent),
    /// Writes, and logs a decision if there are `prepared` partitions.
    Decide {
        prepared: &'a [u16],
        writes: &'a Writes,
    },
    /// Carries out an intent, and removes it.
    Apply(&'a Intent),
    Abort,
    Forget,
    /// Changes nothing. Once it is acknowledged all before it is safe, and no other primary had taken over.
    Barrier,
}

/// Nothing was done.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Setback {
    Later,
    Conflict,
    Refused(Objection),
}

pub trait Host {
    /// Only differences count.
    fn now(&self) -> Duration;

    fn standing(&self, slot: u16) -> Standing;

    /// Says how the key is held by now, for the commands inside the partition.
    fn set_lock(&mut self, lock: &Lock, mode: Option<Mode>);

    /// Whether such a command waits for the key, and has not had its turn.
    fn is_wanted(&self, lock: &Lock) -> bool;

    /// Returns what was read, and what must be acknowledged before anybody is told of it.
    fn read(&mut self, id: Id, hold: &Hold) -> Result<(Vec<u8>, Watermarks), Setback>;

    /// Returns what must be acknowledged for the step to be safe.
    fn log(&mut self, id: Id, step: Step<'_>) -> Result<Watermarks, Setback>;

    fn is_acknowledged(&self, need: &Watermarks) -> bool;

    /// Either may be lost.
    fn reply(&mut self, to: Link, message: Message);
    fn tell_owner(&mut self, slot: u16, message: Message);
}
