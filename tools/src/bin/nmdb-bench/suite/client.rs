//! A pipelining Redis client, for commands whose replies are numbers, strings or arrays of those.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};

use crate::pipes::PATIENCE;
use crate::suite::server::Server;

/// An error or a null never passes for its reply, since a miss is cheaper than a hit.
pub struct Request {
    /// With a space between words.
    command: String,
    reply: Option<String>,
}

impl Request {
    pub fn new(command: String) -> Self {
        Self { command, reply: None }
    }

    pub fn expecting(self, reply: impl Into<String>) -> Self {
        Self { reply: Some(reply.into()), ..self }
    }
}

pub struct Connection {
    stream: BufReader<TcpStream>,
    output: Vec<u8>,
    line: String,
    pending: Vec<Request>,
}

impl Connection {
    pub fn open(server: &Server) -> Result<Self> {
        let stream = TcpStream::connect(server.redis_address()?)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        Ok(Self { stream: BufReader::new(stream), output: Vec::new(), line: String::new(), pending: Vec::new() })
    }

    pub fn ask(&mut self, command: &str) -> Result<&str> {
        self.time(Request::new(command.into()))?;
        Ok(&self.line)
    }

    /// The microseconds until the reply.
    pub fn time(&mut self, request: Request) -> Result<f64> {
        let start = Instant::now();
        self.send([request].into_iter())?;
        self.receive()?;
        Ok(start.elapsed().as_secs_f64() * 1e6)
    }

    /// For a command whose reply is read with [`expect`](Self::expect).
    pub fn send_alone(&mut self, command: &str) -> Result<()> {
        self.send([Request::new(command.into())].into_iter()).map(|()| self.pending.clear())
    }

    /// These must be the next bytes to come.
    pub fn expect(&mut self, bytes: &[u8]) -> Result<()> {
        self.output.resize(bytes.len(), 0);
        self.stream.read_exact(&mut self.output)?;
        ensure!(self.output == bytes, "the server sent {:.200}", self.output.escape_ascii().to_string());
        Ok(())
    }

    pub fn send(&mut self, batch: impl Iterator<Item = Request>) -> Result<()> {
        self.pending.extend(batch);
        self.output.clear();
        for Request { command, .. } in &self.pending {
            write!(self.output, "*{}\r\n", command.split(' ').count())?;
            command.split(' ').try_for_each(|word| write!(self.output, "${}\r\n{word}\r\n", word.len()))?;
        }
        Ok(self.stream.get_mut().write_all(&self.output)?)
    }

    pub fn receive(&mut self) -> Result<()> {
        for Request { command, reply } in self.pending.drain(..) {
            read_reply(&mut self.stream, &mut self.line).with_context(|| format!("{command:.60}"))?;
            ensure!(reply.is_none_or(|reply| reply == self.line), "{command:.60}: the reply is {:?}", self.line);
        }
        Ok(())
    }
}

/// Leaves the reply in `line`, without its framing. Of an array it leaves the last string or number.
fn read_reply(stream: &mut BufReader<TcpStream>, line: &mut String) -> Result<()> {
    line.clear();
    ensure!(stream.read_line(line)? > 0, "the server closed the connection");
    match line.trim_end().split_at_checked(1) {
        Some(("+" | ":", _)) => _ = line.remove(0),
        Some(("$", length)) if length != "-1" => {
            let length = length.parse::<u64>()?;
            line.clear();
            stream.take(length + 2).read_to_string(line)?;
        }
        Some(("*", length)) if length != "-1" => {
            (0..length.parse()?).try_for_each(|_: u64| read_reply(stream, line))?
        }
        _ => bail!("the reply is {line:?}"),
    }
    line.truncate(line.trim_end().len());
    Ok(())
}

/// Each connection sends `depth` requests at once, and waits for all of their replies.
pub fn pipeline(
    server: &Server,
    connections: usize,
    depth: usize,
    requests: impl Iterator<Item = Request>,
) -> Result<()> {
    let mut connections = (0..connections).map(|_| Connection::open(server)).collect::<Result<Vec<_>>>()?;
    let mut requests = requests.peekable();
    while requests.peek().is_some() {
        for connection in &mut connections {
            connection.receive()?;
            connection.send(requests.by_ref().take(depth))?;
        }
    }
    connections.iter_mut().try_for_each(Connection::receive)
}
