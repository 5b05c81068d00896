//! A plain Redis client, for tests that look at exact replies.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};

use crate::raw::{connect, read_bytes};

/// A reply in RESP2 or RESP3, with bytes as Latin-1. Each form keeps the marker that opened it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Value {
    Null(char),
    Integer(i64),
    Text(char, String),
    List(char, Vec<Value>),
}

impl Value {
    #[track_caller]
    pub fn list(&self) -> &[Self] {
        let Self::List(_, values) = self else { panic!("{self:?} is not a list") };
        values
    }
}

/// A short form to compare with: `OK`, `-ERR no`, `7`, `nil`, `[a b]`.
impl std::fmt::Display for Value {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Null(_) => write!(out, "nil"),
            Self::Integer(number) => write!(out, "{number}"),
            Self::Text('-', text) => write!(out, "-{text}"),
            Self::Text(_, text) => write!(out, "{text}"),
            Self::List(_, values) => {
                write!(out, "[{}]", values.iter().map(Self::to_string).collect::<Vec<_>>().join(" "))
            }
        }
    }
}

pub fn latin1(bytes: &[u8]) -> String {
    bytes.iter().copied().map(char::from).collect()
}

pub fn from_latin1(text: &str) -> Vec<u8> {
    text.chars().map(|letter| u8::try_from(letter).expect("Latin-1")).collect()
}

pub struct Redis(pub BufReader<TcpStream>);

impl Redis {
    #[track_caller]
    pub fn connect(address: SocketAddr) -> Self {
        Self(BufReader::new(connect(address)))
    }

    pub fn encode(words: &[impl AsRef<str>]) -> Vec<u8> {
        let bulks = words.iter().map(|word| format!("${}\r\n{}\r\n", word.as_ref().chars().count(), word.as_ref()));
        from_latin1(&format!("*{}\r\n{}", words.len(), bulks.collect::<String>()))
    }

    #[track_caller]
    pub fn send(&mut self, words: &[impl AsRef<str>]) {
        self.0.get_mut().write_all(&Self::encode(words)).expect("the server reads");
    }

    #[track_caller]
    pub fn read(&mut self) -> Value {
        let mut line = Vec::new();
        self.0.read_until(b'\n', &mut line).expect("the server answers");
        let line = latin1(line.strip_suffix(b"\r\n").expect("the connection stays open"));
        let (marker, rest) = (char::from(line.as_bytes()[0]), &line[1..]);
        match (marker, rest.parse::<usize>()) {
            (':', _) => Value::Integer(rest.parse().expect("an integer")),
            ('$' | '=', Ok(length)) => Value::Text(marker, latin1(&read_bytes(&mut self.0, length + 2)[..length])),
            ('*' | '~' | '>', Ok(length)) => Value::List(marker, (0..length).map(|_| self.read()).collect()),
            ('%', Ok(pairs)) => Value::List(marker, (0..2 * pairs).map(|_| self.read()).collect()),
            ('_' | '$' | '*', _) => Value::Null(marker),
            _ => Value::Text(marker, rest.into()),
        }
    }

    #[track_caller]
    pub fn call(&mut self, words: &[impl AsRef<str>]) -> Value {
        self.send(words);
        self.read()
    }

    /// Sends the words of `line`, and returns the reply's short form.
    #[track_caller]
    pub fn ask(&mut self, line: &str) -> String {
        self.call(&line.split(' ').collect::<Vec<_>>()).to_string()
    }

    #[track_caller]
    pub fn send_line(&mut self, line: &str) {
        self.send(&line.split(' ').collect::<Vec<_>>());
    }

    /// The short form of the next reply or push.
    #[track_caller]
    pub fn hear(&mut self) -> String {
        self.read().to_string()
    }

    /// As `ask`, with all lines sent in one write.
    #[track_caller]
    pub fn ask_all(&mut self, lines: &[&str]) -> Vec<String> {
        let requests = lines.iter().flat_map(|line| Self::encode(&line.split(' ').collect::<Vec<_>>()));
        self.0.get_mut().write_all(&requests.collect::<Vec<_>>()).expect("the server reads");
        lines.iter().map(|_| self.hear()).collect()
    }

    /// A field of `INFO`.
    #[track_caller]
    pub fn info(&mut self, name: &str) -> String {
        let text = self.ask("INFO");
        text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).expect("the field").into()
    }

    #[track_caller]
    pub fn await_blocked(&mut self, count: usize) {
        crate::wait_until("so many clients are blocked", || self.info("blocked_clients") == count.to_string());
    }

    /// Opens another connection, and returns it once it is blocked in `line`.
    #[track_caller]
    pub fn block_another(&mut self, line: &str) -> Self {
        let mut other = Self::connect(self.0.get_ref().peer_addr().expect("it is connected"));
        let before: usize = self.info("blocked_clients").parse().expect("a number");
        other.send_line(line);
        self.await_blocked(before + 1);
        other
    }

    /// Runs a script without keys, and returns the reply's short form.
    #[track_caller]
    pub fn eval(&mut self, script: &str) -> String {
        self.call(&["EVAL", script, "0"]).to_string()
    }
}
