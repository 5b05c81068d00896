//! The rows of the commands that move keys in and out in Redis's own format.

use super::flag::{READ, WRITE};
use super::{Command, ONE, row};
use crate::redis::dump;

pub const TRANSFER: &[Command] =
    &[row("dump", 2, READ, ONE, dump::dump), row("restore", -4, WRITE, ONE, dump::restore)];
