//! What a Redis command works with, and how it fails.

use std::borrow::Cow;

use nmdb_backend::hash::Packed;
use nmdb_backend::page::Stop;
use nmdb_backend::{Kind, Record};
use nmdb_transport::Reply;
use nmdb_transport::wire::resp::Part;

use super::Connection;
use crate::client::Client;
use crate::sink::Sink;
use nmdb_view::Halt;
use nmdb_view::View;

pub struct Context<'a, 'v> {
    pub view: &'a mut View<'v>,
    pub client: &'a mut Client,
    pub connection: &'a mut Connection,
    pub out: Out<'a>,
    /// The command is part of a transaction or a script.
    pub is_nested: bool,
    pub is_scripted: bool,
}

/// A command's name, then its arguments. Their number agrees with the command's arity.
pub type Words<'a> = &'a [&'a [u8]];

pub enum Failure {
    /// An error reply, starting with its code. It is found before the command writes or replies,
    /// so a transaction or script can go on after it.
    Error(Cow<'static, str>),
    /// Undoes the whole request, which may be a transaction or script.
    Halt(Halt),
}

pub type Outcome<T = ()> = Result<T, Failure>;

impl From<Halt> for Failure {
    fn from(halt: Halt) -> Self {
        Self::Halt(halt)
    }
}

impl From<Stop> for Failure {
    fn from(stop: Stop) -> Self {
        Self::Halt(nmdb_view::halt(stop))
    }
}

pub const fn error(text: &'static str) -> Failure {
    Failure::Error(Cow::Borrowed(text))
}

pub const SYNTAX: Failure = error("ERR syntax error");
pub const WRONG_KIND: Failure = error("WRONGTYPE Operation against a key holding the wrong kind of value");

/// An error of the code `ERR`.
pub fn complaint(text: impl std::fmt::Display) -> Failure {
    Failure::Error(format!("ERR {text}").into())
}

pub fn wrong_arity(name: &str) -> Failure {
    complaint(format_args!("wrong number of arguments for '{name}' command"))
}

/// For a subcommand whose words make no sense.
pub fn bad_subcommand(words: Words) -> Failure {
    let (name, parent) = (shown(words[1]), shown(words[0]).to_uppercase());
    complaint(format_args!("unknown subcommand or wrong number of arguments for '{name}'. Try {parent} HELP."))
}

/// The start of a client's word, for an error message.
pub fn shown(word: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(&word[..word.len().min(128)])
}

/// Where a reply goes. Each method returns `Ok`, so that it can end a command.
pub struct Out<'a>(pub &'a mut dyn Sink);

impl Out<'_> {
    pub fn send(&mut self, reply: Reply<'_>) -> Outcome {
        self.0.send(reply);
        Ok(())
    }

    pub fn part(&mut self, part: Part<'_>) -> Outcome {
        self.send(Reply::Redis(part))
    }

    pub fn ok(&mut self) -> Outcome {
        self.send(Reply::Done)
    }

    pub fn null(&mut self) -> Outcome {
        self.send(Reply::NotFound)
    }

    pub fn status(&mut self, text: &str) -> Outcome {
        self.part(Part::Status(text.as_bytes()))
    }

    pub fn integer(&mut self, number: impl TryInto<i64>) -> Outcome {
        self.send(Reply::Integer(number.try_into().unwrap_or(i64::MAX)))
    }

    pub fn bulk(&mut self, bytes: impl AsRef<[u8]>) -> Outcome {
        self.send(Reply::Bytes(bytes.as_ref()))
    }

    pub fn bulk_or_null(&mut self, bytes: Option<&[u8]>) -> Outcome {
        self.send(bytes.map_or(Reply::NotFound, Reply::Bytes))
    }

    pub fn double(&mut self, number: f64) -> Outcome {
        self.part(Part::Double(number))
    }

    pub fn double_or_null(&mut self, number: Option<f64>) -> Outcome {
        self.send(number.map_or(Reply::NotFound, |number| Reply::Redis(Part::Double(number))))
    }

    pub fn array(&mut self, length: usize) -> Outcome {
        self.part(Part::Array(length))
    }

    pub fn bulks(&mut self, list: &[impl AsRef<[u8]>]) -> Outcome {
        self.array(list.len())?;
        list.iter().try_for_each(|bytes| self.bulk(bytes))
    }

    pub fn integers(&mut self, numbers: &[i64]) -> Outcome {
        self.array(numbers.len())?;
        numbers.iter().try_for_each(|&number| self.integer(number))
    }
}

pub fn record<'a>(view: &'a mut View, key: &[u8]) -> Outcome<Option<Record<'a>>> {
    Ok(view.get(key)?.map(|found| found.record))
}

pub fn string<'a>(view: &'a mut View, key: &[u8]) -> Outcome<Option<Record<'a>>> {
    match record(view, key)? {
        Some(record) if record.kind != Kind::String => Err(WRONG_KIND),
        record => Ok(record),
    }
}

/// A record that no longer borrows the view, so that it can be changed and written back.
#[derive(Default)]
pub struct Draft {
    pub value: Vec<u8>,
    pub kind: Kind,
    pub flags: u32,
    pub expires_ms: u64,
}

impl Draft {
    pub fn of(record: Record<'_>) -> Self {
        Self { value: record.value.into(), kind: record.kind, flags: record.flags, expires_ms: record.expires_ms }
    }

    /// A copy of `old` whose key has another expiry.
    pub fn with_expiry(old: Record<'_>, expires_ms: u64, now_ms: u64) -> Self {
        let Packed { value, expires_ms } = old.with_key_expiry(expires_ms, now_ms);
        Self { value, kind: old.kind, flags: old.flags, expires_ms }
    }

    /// Deletes the key if the record has expired already.
    pub fn store(&self, view: &mut View, key: &[u8]) -> Outcome {
        let Self { ref value, kind, flags, expires_ms } = *self;
        view.put(key, Record { kind, flags, expires_ms, ..Record::new(value) })?;
        Ok(())
    }
}
