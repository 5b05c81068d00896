//! As much of a Redis client as imports and exports need.

use anyhow::{Context, Result, bail};
use nmdb_client::Client;
use serde_json::Value;

use crate::transfer::source::{Connection, Source};

/// `XINFO STREAM FULL` nests deepest.
const DEPTH_MAX: usize = 8;

pub enum Reply {
    Nil,
    Error(String),
    Integer(i64),
    Bytes(Vec<u8>),
    List(Vec<Reply>),
}

impl Reply {
    pub fn into_bytes(self) -> Result<Vec<u8>> {
        if let Self::Bytes(bytes) = self { Ok(bytes) } else { Err(self.unexpected()) }
    }

    pub fn into_list(self) -> Result<Vec<Self>> {
        if let Self::List(items) = self { Ok(items) } else { Err(self.unexpected()) }
    }

    pub fn is_wrong_type(&self) -> bool {
        matches!(self, Self::Error(error) if error.starts_with("WRONGTYPE"))
    }

    pub fn unexpected(self) -> anyhow::Error {
        match self {
            Self::Error(error) => anyhow::anyhow!("Redis said: {error}"),
            _ => anyhow::anyhow!("Redis gave an unexpected reply"),
        }
    }
}

/// A bucket's part of the server's status. Without a name it is the connection's own.
pub fn bucket_status<'a>(status: &'a Value, name: &str) -> Result<&'a Value> {
    let found = status["buckets"].as_array().into_iter().flatten().find(|it| name.is_empty() || it["name"] == name);
    found.with_context(|| format!("this connection reaches no bucket named {name:?}"))
}

pub struct Redis {
    pub connection: Connection,
    unsent: Vec<u8>,
    /// What `INFO` said at the start.
    info: String,
}

impl Redis {
    pub fn connect(source: &Source, host: &str, port: u16) -> Result<Self> {
        let mut redis = Self { connection: source.connect(host, port)?, unsent: Vec::new(), info: String::new() };
        if let Some(password) = &source.password {
            let words = [Some(&b"AUTH"[..]), source.user.as_deref(), Some(password)];
            redis.call(&words.into_iter().flatten().collect::<Vec<_>>())?.into_bytes()?;
        }
        redis.info = String::from_utf8_lossy(&redis.call(&[b"INFO"])?.into_bytes()?).into();
        Ok(redis)
    }

    /// Makes a connection to nmdb speak Redis's protocol, to this bucket or else to its own. It needs no Redis listener,
    /// and sees a cluster as one server.
    pub fn of_nmdb(client: Client, bucket: &str) -> Result<Self> {
        let timeout = client.options().timeout;
        let (link, input) =
            client.into_link(&format!("redis:{bucket}")).context("sending Redis commands to the server")?;
        let connection = Connection::new(link, input, timeout, "the server");
        Ok(Self { connection, unsent: Vec::new(), info: String::new() })
    }

    /// The names and values of `INFO`.
    pub fn info(&self) -> impl Iterator<Item = (&str, &str)> {
        self.info.lines().filter_map(|line| line.split_once(':'))
    }

    pub fn says(&self, name: &str, value: &str) -> bool {
        self.info().any(|field| field == (name, value))
    }

    pub fn is_sentinel(&self) -> bool {
        self.says("redis_mode", "sentinel") || self.says("server_mode", "sentinel")
    }

    pub fn queue(&mut self, words: &[&[u8]]) {
        self.unsent.extend(format!("*{}\r\n", words.len()).bytes());
        for word in words {
            self.unsent.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
        }
    }

    pub fn call(&mut self, words: &[&[u8]]) -> Result<Reply> {
        self.queue(words);
        self.reply()
    }

    pub fn flush(&mut self) -> Result<()> {
        if self.unsent.is_empty() { Ok(()) } else { self.connection.send(&std::mem::take(&mut self.unsent)) }
    }

    pub fn reply(&mut self) -> Result<Reply> {
        self.flush().and_then(|()| self.read(0))
    }

    fn read(&mut self, depth: usize) -> Result<Reply> {
        let line = self.connection.read_line()?;
        let (kind, rest) = line.split_at_checked(1).unwrap_or_default();
        Ok(match (kind, rest.parse::<i64>()) {
            ("+", _) => Reply::Bytes(rest.into()),
            ("-", _) => Reply::Error(rest.into()),
            (":", Ok(number)) => Reply::Integer(number),
            ("$" | "*", Ok(..0)) => Reply::Nil,
            ("$", Ok(length)) => Reply::Bytes(self.connection.read_block(length.try_into()?)?),
            ("*", Ok(count)) if depth < DEPTH_MAX => {
                Reply::List((0..count).map(|_| self.read(depth + 1)).collect::<Result<_>>()?)
            }
            _ => bail!("the server does not speak Redis's protocol"),
        })
    }
}
