//! The HTTP listener of `--metrics`: one request on each connection, on the event loop.
//!
//! Nothing here blocks, and its connections, their size and age, and the rate of answers are all
//! bounded, so no HTTP client can hold up the data.

mod access;
mod details;
mod history;
mod nodes;
mod prometheus;
mod site;

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use anyhow::Result;
use nmdb_transport::Endpoint;
use nmdb_transport::reactor::{Event, ListenerId, Reactor, StreamId};

pub use self::access::DataListeners;
use self::site::{Response, Site};
use crate::service::Context;
use crate::services::Services;

/// One more closes the oldest, so that idle clients can't lock a scraper out.
const CONNECTIONS_MAX: usize = 32;
/// A connection is closed at this age, whatever it is doing.
const LIFETIME: Duration = Duration::from_secs(10);
/// A request with a longer head, or more headers, is refused.
const HEAD_BYTES_MAX: usize = 8 << 10;
const HEADERS_MAX: usize = 64;
/// Further requests wait for the next tick.
const TICK_ANSWERS_MAX: usize = 2;

struct Connection {
    id: StreamId,
    peer: IpAddr,
    opened: Instant,
    has_ended: bool,
}

pub struct Http {
    listener: ListenerId,
    /// The oldest first.
    connections: VecDeque<Connection>,
    answers_left: usize,
    address: SocketAddr,
    site: Site,
}

impl Http {
    /// `peer_password` is what this server logs in to the other nodes with.
    pub fn listen(
        reactor: &mut Reactor,
        address: SocketAddr,
        data_listeners: DataListeners,
        peer_password: &[u8],
    ) -> Result<Self> {
        let listener = reactor.listen(&Endpoint::Tcp(address))?;
        let local = reactor.local_endpoint(listener);
        log::info!("listening for metrics on {local}");
        let mut http = Self {
            listener,
            connections: VecDeque::new(),
            answers_left: TICK_ANSWERS_MAX,
            address: if let Endpoint::Tcp(local) = local { local } else { address },
            site: Site::new(data_listeners),
        };
        http.set_peer_password(peer_password);
        Ok(http)
    }

    pub fn set_peer_password(&mut self, password: &[u8]) {
        self.site.nodes.password = password.into();
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn listener(&self) -> ListenerId {
        self.listener
    }

    /// Returns whether the event is for one of its connections.
    #[inline]
    pub fn handle(&mut self, cx: &mut Context<'_>, services: &Services, event: Event) -> bool {
        let (Event::Input(id) | Event::Drained(id) | Event::Ended(id) | Event::Closed(id)) = event else {
            return false;
        };
        let Some(index) = self.connections.iter().position(|connection| connection.id == id) else {
            let (now, has_ended) = (cx.core().now().instant, matches!(event, Event::Ended(_) | Event::Closed(_)));
            return self.site.nodes.handle(cx.reactor, now, id, has_ended);
        };
        if event == Event::Closed(id) {
            self.connections.remove(index);
        } else {
            self.connections[index].has_ended |= event == Event::Ended(id);
            self.serve(cx, services, index);
        }
        true
    }

    pub fn accept(&mut self, cx: &mut Context<'_>, id: StreamId, peer: IpAddr) {
        let (opened, reactor) = (cx.core().now().instant, &mut *cx.reactor);
        if self.connections.len() == CONNECTIONS_MAX {
            self.connections.pop_front().into_iter().for_each(|oldest| reactor.abort(oldest.id));
        }
        reactor.stream(id).into_iter().for_each(|stream| stream.set_input_limit(HEAD_BYTES_MAX));
        self.connections.push_back(Connection { id, peer, opened, has_ended: false });
    }

    fn serve(&mut self, cx: &mut Context<'_>, services: &Services, index: usize) {
        let (executor, reactor) = (&mut *cx.executor, &mut *cx.reactor);
        let Connection { id, peer, has_ended, .. } = self.connections[index];
        let Some(stream) = reactor.stream(id).filter(|_| self.answers_left > 0) else { return };
        let (input, output) = stream.buffers();
        let mut headers = [httparse::EMPTY_HEADER; HEADERS_MAX];
        let mut request = httparse::Request::new(&mut headers);
        let response = match request.parse(input) {
            Ok(httparse::Status::Complete(_)) if matches!(request.method, Some("GET" | "HEAD")) => {
                // One that is not ready is asked for again at the next tick.
                let Some(response) = self.site.answer(executor, services, &request, peer) else { return };
                response
            }
            Ok(httparse::Status::Complete(_)) => Response::text("405 Method Not Allowed", "this site is read-only"),
            Ok(httparse::Status::Partial) if input.len() >= HEAD_BYTES_MAX => {
                Response::text("431 Request Header Fields Too Large", "the request is too long")
            }
            Ok(httparse::Status::Partial) if has_ended => return reactor.abort(id),
            Ok(httparse::Status::Partial) => return,
            Err(error) => Response::text("400 Bad Request", &error.to_string()),
        };
        encode(&response, request.method != Some("HEAD"), output);
        self.answers_left -= 1;
        reactor.close(id);
    }

    pub fn tick(&mut self, cx: &mut Context<'_>, services: &Services) {
        let now = cx.core().now().instant;
        while let Some(old) = self.connections.pop_front_if(|oldest| now - oldest.opened >= LIFETIME) {
            cx.reactor.abort(old.id);
        }
        self.site.tick(cx, services);
        self.answers_left = TICK_ANSWERS_MAX;
        (0..self.connections.len()).for_each(|index| self.serve(cx, services, index));
    }
}

fn encode(Response { status, media_type, body }: &Response, has_body: bool, out: &mut Vec<u8>) {
    let head = format!(
        "HTTP/1.1 {status}\r\n\
         Content-Type: {media_type}; charset=utf-8\r\n\
         Content-Length: {}\r\n\
         Content-Security-Policy: default-src 'self'; img-src data:; form-action 'none'\r\n\
         X-Content-Type-Options: nosniff\r\n\
         Cache-Control: no-store\r\n\
         Allow: GET, HEAD\r\n\
         Connection: close\r\n\r\n",
        body.len()
    );
    out.extend_from_slice(head.as_bytes());
    out.extend_from_slice(if has_body { body.as_bytes() } else { &[] });
}
