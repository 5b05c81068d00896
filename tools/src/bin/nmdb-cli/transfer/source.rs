//! A running server to import from: its URL, and a connection that reads lines and blocks.

use std::io::{self, Read};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nmdb_client::{Endpoint, Link};
use percent_encoding::percent_decode_str;

use crate::output::printable;

/// A longer line of a reply stops the import.
const LINE_BYTES_MAX: usize = 64 << 10;

pub enum Protocol {
    /// Without a database, all are meant.
    Redis {
        database: Option<u32>,
    },
    Memcached,
}

pub struct Source {
    pub protocol: Protocol,
    pub host: String,
    pub port: u16,
    pub user: Option<Vec<u8>>,
    pub password: Option<Vec<u8>>,
    /// For TLS, what follows the address in an endpoint: nothing, or `?ca=FILE`.
    tls: Option<String>,
    timeout: Duration,
}

impl Source {
    /// `None` if `url` is a path. No error repeats the URL, which may hold a password.
    pub fn parse(url: &str, password_file: Option<&Path>, timeout: Duration) -> Result<Option<Self>> {
        let Some((scheme, rest)) = url.trim().split_once("://") else { return Ok(None) };
        let (is_redis, is_tls) = match scheme.to_ascii_lowercase().as_str() {
            "redis" | "valkey" => (true, false),
            "rediss" | "valkeys" => (true, true),
            "memcached" => (false, false),
            _ => bail!("cannot import from {scheme}://; give redis://, rediss://, memcached:// or a path"),
        };
        let (rest, query) = rest.split_at(rest.find("?ca=").filter(|_| is_tls).unwrap_or(rest.len()));
        let (user, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        ensure!(!user.contains(':'), "give the password with --source-password-file, where other users cannot see it");
        ensure!(!rest.contains('?'), "the only option that a URL takes is ?ca=FILE, with rediss://");
        let (address, path) = rest.split_once('/').unwrap_or((rest, ""));
        let protocol = match (is_redis, path.trim_end_matches('/')) {
            (true, "") => Protocol::Redis { database: None },
            (true, number) if let Ok(number) = number.parse() => Protocol::Redis { database: Some(number) },
            (true, path) => bail!("{path:?} in the URL is not the number of a database"),
            (false, "") => Protocol::Memcached,
            (false, _) => bail!("memcached has no databases, so its URL ends with the port"),
        };
        let (host, port) = match address.rsplit_once(':').filter(|_| !address.ends_with(']')) {
            Some((host, port)) => (host, port.parse().ok().context("the URL's port is not a number up to 65535")?),
            None => (address, if is_redis { 6379 } else { 11211 }),
        };
        Ok(Some(Self {
            protocol,
            host: host.trim_matches(['[', ']']).into(),
            port,
            user: (!user.is_empty()).then(|| percent_decode_str(user).collect()),
            password: password_file.map(nmdb_client::read_password).transpose()?,
            tls: is_tls.then(|| query.into()),
            timeout,
        }))
    }

    /// Connects to this server or, in the same way, to another of its cluster.
    pub fn connect(&self, host: &str, port: u16) -> Result<Connection> {
        let address = if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") };
        let endpoint: Endpoint = match &self.tls {
            Some(query) => format!("tls://{address}{query}").parse()?,
            None => format!("tcp://{address}").parse()?,
        };
        let link = Link::connect(&endpoint, self.timeout).with_context(|| format!("cannot reach {address}"))?;
        Ok(Connection::new(link, Vec::new(), self.timeout, "the source"))
    }
}

pub struct Connection {
    link: Link,
    input: Vec<u8>,
    used: usize,
    timeout: Duration,
    /// What errors call the other end.
    name: &'static str,
    /// The bytes that were read before `input`.
    dropped: u64,
}

impl Read for Connection {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.used == self.input.len() {
            // The server's closing is no end of a file, but a failure.
            self.receive_within(self.timeout).map_err(io::Error::other)?;
        }
        (&self.input[self.used..]).read(buffer).inspect(|count| self.used += count)
    }
}

impl Connection {
    /// `input` is what has come on the link already.
    pub fn new(link: Link, input: Vec<u8>, timeout: Duration, name: &'static str) -> Self {
        Self { link, input, used: 0, timeout, name, dropped: 0 }
    }

    /// How many bytes have been read.
    pub fn offset(&self) -> u64 {
        self.dropped + self.used as u64
    }

    /// Whether there is something to read, or comes to be within this time.
    pub fn has_input(&mut self, patience: Duration) -> Result<bool> {
        match if self.used < self.input.len() { Ok(()) } else { self.receive_within(patience) } {
            Err(error) if error.kind() == io::ErrorKind::TimedOut => Ok(false),
            outcome => outcome.map(|()| true).with_context(|| format!("lost the connection to {}", self.name)),
        }
    }

    pub fn send(&mut self, bytes: &[u8]) -> Result<()> {
        self.link.send(bytes).with_context(|| format!("lost the connection to {}", self.name))
    }

    fn receive(&mut self) -> Result<()> {
        let received = self.receive_within(self.timeout);
        let doubt = if self.offset() == 0 { ", whose port may be for another protocol" } else { "" };
        received.with_context(|| format!("no answer from {}{doubt}", self.name))
    }

    fn receive_within(&mut self, timeout: Duration) -> io::Result<()> {
        self.dropped += self.input.drain(..std::mem::take(&mut self.used)).len() as u64;
        self.link.receive(&mut self.input, timeout)
    }

    /// A line without its end, fit to be printed.
    pub fn read_line(&mut self) -> Result<String> {
        loop {
            let unread = &self.input[self.used..];
            if let Some(length) = memchr::memchr(b'\n', unread) {
                self.used += length + 1;
                return Ok(printable(unread[..length].trim_ascii_end()));
            }
            ensure!(unread.len() < LINE_BYTES_MAX, "the source speaks another protocol");
            self.receive()?;
        }
    }

    /// `length` bytes, and the line end after them.
    pub fn read_block(&mut self, length: usize) -> Result<Vec<u8>> {
        while self.input.len() - self.used < length {
            self.receive()?;
        }
        let block = self.input[self.used..][..length].to_vec();
        self.used += length;
        ensure!(self.read_line()?.is_empty(), "the source speaks another protocol");
        Ok(block)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(url: &str) -> Result<String> {
        let Source { protocol, host, port, user, tls, .. } = Source::parse(url, None, Duration::ZERO)?.unwrap();
        let database = if let Protocol::Redis { database } = protocol { database } else { None };
        Ok(format!("{:?} {host} {port} {database:?} {tls:?}", user.map(|user| printable(&user))))
    }

    #[test]
    fn urls_are_read_as_clients_write_them() {
        for (url, meant) in [
            ("redis://cache/", "None cache 6379 None None"),
            ("Redis://cache:7/0", "None cache 7 Some(0) None"),
            ("valkey://a%40b@[::1]/12/", r#"Some("a@b") ::1 6379 Some(12) None"#),
            ("rediss://[::1]:7/1?ca=/a@b/c.pem", r#"None ::1 7 Some(1) Some("?ca=/a@b/c.pem")"#),
            ("memcached://me@cache", r#"Some("me") cache 11211 None None"#),
        ] {
            assert_eq!(parse(url).unwrap(), meant);
        }
    }

    #[test]
    fn a_bad_url_is_refused_with_its_cause_and_without_its_password() {
        for (url, cause) in [
            ("redis://:secret@cache", "--source-password-file"),
            ("redis://cache?password=secret", "only option"),
            ("redis://cache/first", "number of a database"),
            ("redis://cache:99999", "port"),
            ("memcached://cache/0", "no databases"),
            ("http://me:secret@cache", "cannot import from http://"),
        ] {
            let said = parse(url).unwrap_err().to_string();
            assert!(said.contains(cause) && !said.contains("secret"), "{url}: {said}");
        }
    }
}
