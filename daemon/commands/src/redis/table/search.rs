//! The rows of the commands for indexes and queries.

use super::flag::{NO_MULTI, NO_SCRIPT, READ, WRITE};
use super::{Command, NONE, row};
use crate::redis::search::run;

/// A service answers them in its own time, so they can be no part of a transaction.
const ALONE: u32 = NO_MULTI | NO_SCRIPT;

pub const SEARCH: &[Command] = &[
    row("ft._list", 1, READ | ALONE, NONE, run),
    row("ft.aggregate", -3, READ | ALONE, NONE, run),
    row("ft.create", -5, WRITE | ALONE, NONE, run),
    row("ft.dropindex", -2, WRITE | ALONE, NONE, run),
    row("ft.explain", -3, READ | ALONE, NONE, run),
    row("ft.info", 2, READ | ALONE, NONE, run),
    row("ft.search", -3, READ | ALONE, NONE, run),
];
