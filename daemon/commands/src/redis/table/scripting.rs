//! The rows of scripts and functions.

use super::flag::{BY_DIGEST, MAY_WRITE, NO_SCRIPT, READ, WRITE};
use super::{Command, DECLARED, NONE, family, row};
use crate::redis::script::functions;
use crate::redis::{describe, script};

const SCRIPT: &[Command] = &[
    row("script|debug", 3, NO_SCRIPT, NONE, script::debug),
    row("script|exists", -3, NO_SCRIPT, NONE, script::exists),
    row("script|flush", -2, NO_SCRIPT, NONE, script::flush),
    row("script|kill", 2, NO_SCRIPT, NONE, script::kill),
    row("script|load", 3, NO_SCRIPT, NONE, script::load),
    row("script|show", 3, NO_SCRIPT, NONE, script::show),
    row("script|help", 2, 0, NONE, describe::help),
];

const FUNCTION: &[Command] = &[
    row("function|delete", 3, WRITE | NO_SCRIPT, NONE, functions::delete),
    row("function|dump", 2, NO_SCRIPT, NONE, functions::dump),
    row("function|flush", -2, WRITE | NO_SCRIPT, NONE, functions::flush),
    row("function|kill", 2, NO_SCRIPT, NONE, script::kill),
    row("function|list", -2, NO_SCRIPT, NONE, functions::list),
    row("function|load", -3, WRITE | NO_SCRIPT, NONE, functions::load),
    row("function|restore", -3, WRITE | NO_SCRIPT, NONE, functions::restore),
    row("function|stats", 2, NO_SCRIPT, NONE, functions::stats),
    row("function|help", 2, 0, NONE, describe::help),
];

pub const SCRIPTING: &[Command] = &[
    row("eval", -3, MAY_WRITE | NO_SCRIPT, DECLARED, |cx, words| script::eval(cx, words, false, true)),
    row("eval_ro", -3, NO_SCRIPT | READ, DECLARED, |cx, words| script::eval(cx, words, false, false)),
    row("evalsha", -3, MAY_WRITE | BY_DIGEST | NO_SCRIPT, DECLARED, |cx, words| script::eval(cx, words, true, true)),
    row("evalsha_ro", -3, BY_DIGEST | NO_SCRIPT | READ, DECLARED, |cx, words| script::eval(cx, words, true, false)),
    row("fcall", -3, MAY_WRITE | NO_SCRIPT, DECLARED, |cx, words| functions::call(cx, words, true)),
    row("fcall_ro", -3, NO_SCRIPT | READ, DECLARED, |cx, words| functions::call(cx, words, false)),
    family("function", FUNCTION),
    family("script", SCRIPT),
];
