//! The rows of scripts.

use super::flag::{BY_DIGEST, MAY_WRITE, NO_SCRIPT, READ};
use super::{Command, DECLARED, NONE, family, row};
use crate::redis::{describe, script};

const SCRIPT: &[Command] = &[
    row("script|exists", -3, NO_SCRIPT, NONE, script::exists),
    row("script|flush", -2, NO_SCRIPT, NONE, script::flush),
    row("script|kill", 2, NO_SCRIPT, NONE, script::kill),
    row("script|load", 3, NO_SCRIPT, NONE, script::load),
    row("script|help", 2, 0, NONE, describe::help),
];

pub const SCRIPTING: &[Command] = &[
    row("eval", -3, MAY_WRITE | NO_SCRIPT, DECLARED, |cx, words| script::eval(cx, words, false, true)),
    row("eval_ro", -3, NO_SCRIPT | READ, DECLARED, |cx, words| script::eval(cx, words, false, false)),
    row("evalsha", -3, MAY_WRITE | BY_DIGEST | NO_SCRIPT, DECLARED, |cx, words| script::eval(cx, words, true, true)),
    row("evalsha_ro", -3, BY_DIGEST | NO_SCRIPT | READ, DECLARED, |cx, words| script::eval(cx, words, true, false)),
    family("script", SCRIPT),
];
