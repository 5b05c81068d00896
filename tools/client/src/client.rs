//! The client: the routing of operations to servers.

use std::io;
use std::path::Path;
use std::time::Duration;

use crate::cluster::Router;
use crate::error::is_timeout;
use crate::near::{Near, NearCache, NearCounts};
use crate::server::{Server, only_answer};
use crate::{Answer, Command, Endpoint, Error, Level, Link, Operation, Options, Result, sharding};

/// Reads a comma-separated list of endpoints.
pub fn parse_servers(list: &str) -> Result<Vec<Endpoint>> {
    let parse = |text: &str| text.trim().parse::<Endpoint>().map_err(|error| Error::Usage(error.to_string()));
    list.split(',').map(parse).collect()
}

/// The text of a password file, without a byte order mark or the line ending.
pub fn read_password(path: &Path) -> Result<Vec<u8>> {
    let unreadable = |error| Error::Usage(format!("cannot read the password in {}: {error}", path.display()));
    let text = std::fs::read(path).map_err(unreadable)?;
    let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&text);
    let end = text.iter().rposition(|byte| !b"\r\n".contains(byte)).map_or(0, |last| last + 1);
    Ok(text[..end].to_vec())
}

pub struct Client {
    /// In sharding order.
    servers: Vec<Server>,
    /// Takes the commands that have a key, once the one server has turned out to be in a cluster.
    router: Option<Router>,
    /// It has TLS, and the cluster has not named a listener with TLS for every partition.
    is_forwarded: bool,
    near: Option<Near>,
    options: Options,
}

impl Client {
    /// Connects to the first endpoint that works, of a comma-separated list.
    pub fn connect(servers: &str) -> Result<Self> {
        Self::connect_with(servers, Options::default())
    }

    pub fn connect_with(servers: &str, options: Options) -> Result<Self> {
        Self::with_fallbacks(parse_servers(servers)?, options)
    }

    /// Connects to the first endpoint that works, and later moves on when it fails or is not the primary.
    pub fn with_fallbacks(endpoints: Vec<Endpoint>, options: Options) -> Result<Self> {
        if endpoints.is_empty() {
            return Err(no_server());
        }
        let mut server = Server::new(endpoints);
        server.connect(&options)?;
        let mut client = Self { servers: vec![server], router: None, is_forwarded: false, near: None, options };
        client.find_cluster();
        Ok(client)
    }

    /// A client without servers, which spreads keys over those added as the original libnmdb does.
    pub fn sharded(options: Options) -> Self {
        Self { servers: Vec::new(), router: None, is_forwarded: false, near: None, options }
    }

    /// Connects to one more server. This moves most keys, so add all servers before the first command.
    /// For a classic client, as for the original, a server on a datagram carrier may start later.
    pub fn add_shard(&mut self, endpoint: Endpoint) -> Result<()> {
        if let Some(near) = &mut self.near {
            require_stream(&endpoint)?;
            *near = Near::new(near.limits());
        }
        let may_be_absent = self.options.classic && !endpoint.carrier().is_stream();
        let connect_timeout = if may_be_absent { Duration::ZERO } else { self.options.connect_timeout };
        let is_absent = |cause: &io::Error| is_timeout(cause) || cause.kind() == io::ErrorKind::ConnectionRefused;
        let mut server = Server::new(vec![endpoint]);
        match server.connect(&Options { connect_timeout, ..self.options.clone() }) {
            Err(Error::Unreachable(failures)) if may_be_absent && is_absent(&failures[0].1) => {}
            connected => connected?,
        }
        if may_be_absent {
            // That link has no patience for sends either.
            server.disconnect();
        }
        self.servers.push(server);
        self.router = None;
        self.servers.sort_by_cached_key(|server| sharding::rank(server.endpoint()));
        Ok(())
    }

    /// Has [`get`](Self::get) keep what it reads, or with `None` no longer. It takes a second connection to each server.
    pub fn set_near_cache(&mut self, limits: Option<NearCache>) -> Result<()> {
        if limits.is_some() {
            self.endpoints().try_for_each(require_stream)?;
        }
        self.near = limits.map(Near::new);
        Ok(())
    }

    pub fn near_counts(&self) -> NearCounts {
        self.near.as_ref().map(Near::counts).unwrap_or_default()
    }

    /// `None` if the key is to be read in the usual way.
    #[inline]
    pub(crate) fn read_near(&mut self, key: &[u8]) -> Option<Option<Vec<u8>>> {
        self.near.as_mut()?.get(key).or_else(|| {
            let server = &self.servers[self.route(&Command::Get { key }).ok()?];
            let endpoint = self.router.as_ref().and_then(|router| router.primary_of(key));
            self.near.as_mut()?.fetch(key, endpoint.unwrap_or(server.endpoint()), &self.options)
        })
    }

    fn expect(&mut self, command: &Command<'_>) {
        self.near.iter_mut().for_each(|near| near.expect(command));
    }

    pub fn options(&self) -> &Options {
        &self.options
    }

    pub fn set_timeout(&mut self, timeout: Duration) {
        self.options.timeout = timeout;
    }

    /// For each shard, the endpoint in use.
    pub fn endpoints(&self) -> impl Iterator<Item = &Endpoint> {
        self.servers.iter().map(Server::endpoint)
    }

    /// Runs one command. A refusal is an error.
    pub fn execute(&mut self, command: Command<'_>, level: Level) -> Result<Answer> {
        self.expect(&command);
        self.find_cluster();
        if let Some(router) = self.router.as_mut().filter(|_| command.key().is_some()) {
            return only_answer(router.run(&[Operation { command, level }], &self.options)?);
        }
        let server = self.route(&command)?;
        self.servers[server].run_one(Operation { command, level }, &self.options)
    }

    /// Runs one command on every shard.
    pub fn broadcast(&mut self, command: Command<'_>) -> Result<Vec<Answer>> {
        if self.servers.is_empty() {
            return Err(no_server());
        }
        self.expect(&command);
        self.servers.iter_mut().map(|server| server.run_one(command.into(), &self.options)).collect()
    }

    /// Runs many operations without waiting for each reply, and returns their answers in order, refusals
    /// among them. After an error, any of the operations may have taken effect.
    pub fn pipeline(&mut self, operations: &[Operation<'_>]) -> Result<Vec<Answer>> {
        operations.iter().for_each(|operation| self.expect(&operation.command));
        self.find_cluster();
        if let Some(router) = &mut self.router {
            let has_key = |operation: &Operation<'_>| operation.command.key().is_some();
            let mut answers = Vec::with_capacity(operations.len());
            for run in operations.chunk_by(|one, next| has_key(one) == has_key(next)) {
                answers.extend(match has_key(&run[0]) {
                    true => router.run(run, &self.options)?,
                    false => self.servers[0].run(run, &self.options)?,
                });
            }
            return Ok(answers);
        }
        let mut shares = vec![Vec::new(); self.servers.len()];
        let routes = operations.iter().map(|operation| self.route(&operation.command)).collect::<Result<Vec<_>>>()?;
        routes.iter().zip(operations).for_each(|(&server, &operation)| shares[server].push(operation));
        let mut answers = Vec::new();
        for (server, share) in self.servers.iter_mut().zip(&shares) {
            answers.push(server.run(share, &self.options)?.into_iter());
        }
        routes.iter().map(|&server| answers[server].next().ok_or(Error::UnexpectedReply)).collect()
    }

    /// Switches the stream to a peer protocol. Returns it, and that protocol's bytes that have already arrived.
    pub fn into_link(mut self, protocol: &str) -> Result<(Link, Vec<u8>)> {
        let server = self.route(&Command::Link { protocol: protocol.as_bytes() })?;
        self.servers.swap_remove(server).into_link(protocol, &self.options)
    }

    /// In a cluster, each partition's primary as far as the client knows. Otherwise none.
    pub fn primaries(&self) -> Vec<Endpoint> {
        self.router.as_ref().map(Router::primaries).unwrap_or_default()
    }

    /// In a cluster, the primary that has this key as far as the client knows.
    pub fn primary_of(&self, key: &[u8]) -> Option<&Endpoint> {
        self.router.as_ref()?.primary_of(key)
    }

    pub(crate) fn has_stream_to_cluster(&self) -> bool {
        matches!(&self.servers[..], [server] if server.is_in_cluster() && server.endpoint().carrier().is_stream())
    }

    /// Asks for a newer slot map. Otherwise that happens only when a request for a key goes astray.
    pub(crate) fn renew_map(&mut self) {
        self.find_cluster();
        if let Some(router) = &mut self.router {
            router.renew_map(&self.options);
        }
    }

    fn find_cluster(&mut self) {
        if let (None, [server]) = (&self.router, &mut self.servers[..])
            && self.options.routes
            && server.is_in_cluster()
            && !self.is_forwarded
        {
            self.router = Router::new(server, &self.options);
            self.is_forwarded = self.router.is_none() && matches!(server.endpoint(), Endpoint::Tls { .. });
        }
    }

    fn route(&self, command: &Command<'_>) -> Result<usize> {
        match (self.servers.len(), command.key()) {
            (0, _) => Err(no_server()),
            (1, _) => Ok(0),
            (count, Some(key)) => Ok(sharding::checksum(key) as usize % count),
            (count, None) => Err(Error::Usage(format!("this command needs one server, but the client has {count}"))),
        }
    }
}

fn require_stream(endpoint: &Endpoint) -> Result<()> {
    let refusal =
        || Error::Usage(format!("a near cache needs a stream to each server, but {endpoint} takes datagrams"));
    endpoint.carrier().is_stream().then_some(()).ok_or_else(refusal)
}

fn no_server() -> Error {
    Error::Usage("the client has no server".into())
}
