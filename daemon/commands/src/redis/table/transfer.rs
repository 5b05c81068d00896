//! The rows of the commands that move keys in and out in Redis's own format.

use super::flag::{ADMIN, NO_MULTI, NO_SCRIPT, READ, WRITE};
use super::{Command, Keys, NONE, ONE, row};
use crate::redis::{dump, migrate, sync};

pub const TRANSFER: &[Command] = &[
    row("dump", 2, READ, ONE, dump::dump),
    row("migrate", -6, WRITE | NO_MULTI | NO_SCRIPT, Keys::Migrated, migrate::migrate),
    row("psync", -3, ADMIN | NO_MULTI | NO_SCRIPT, NONE, |_, _| Err(sync::NO_REPLICAS)),
    row("replconf", -1, ADMIN | NO_MULTI | NO_SCRIPT, NONE, sync::replconf),
    row("restore", -4, WRITE, ONE, dump::restore),
    row("restore-asking", -4, WRITE, ONE, dump::restore),
    row("sync", 1, ADMIN | NO_MULTI | NO_SCRIPT, NONE, sync::sync),
];
