//! The HTTP listener: one request on each connection, on the event loop.
//!
//! Nothing here blocks, and its connections, their size and age, and the rate of answers are all
//! bounded, so no HTTP client can hold up the data.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::Result;
use nmdb_transport::Endpoint;
use nmdb_transport::reactor::{Event, ListenerId, Reactor, StreamId};

use super::site::{self, Response};
use crate::engine::Engine;

/// One more closes the oldest, so that idle clients can't lock a scraper out.
const CONNECTIONS_MAX: usize = 32;
/// A connection is closed at this age, whatever it is doing.
const LIFETIME: Duration = Duration::from_secs(10);
/// A request with a longer head, or more headers, is refused.
const HEAD_BYTES_MAX: usize = 8 << 10;
const HEADERS_MAX: usize = 64;
/// Further requests wait for the next tick.
const TICK_ANSWERS_MAX: usize = 2;
/// The store is asked for its census this often.
const CENSUS_PERIOD: Duration = Duration::from_secs(5);

struct Connection {
    id: StreamId,
    opened: Instant,
    has_ended: bool,
}

pub struct Http {
    listener: ListenerId,
    /// The oldest first.
    connections: VecDeque<Connection>,
    answers_left: usize,
}

impl Http {
    pub fn listen(reactor: &mut Reactor, address: SocketAddr) -> Result<Self> {
        let listener = reactor.listen(&Endpoint::Tcp(address))?;
        log::info!("listening for metrics on {}", reactor.local_endpoint(listener));
        Ok(Self { listener, connections: VecDeque::new(), answers_left: TICK_ANSWERS_MAX })
    }

    /// Returns whether the event is dealt with.
    #[inline]
    pub fn handle(&mut self, event: Event, engine: &mut Engine, reactor: &mut Reactor) -> bool {
        let id = match event {
            Event::Accepted { stream, listener, peer } if listener == self.listener => {
                self.accept(stream, peer, engine, reactor);
                return true;
            }
            Event::Input(id) | Event::Drained(id) | Event::Ended(id) | Event::Closed(id) => id,
            _ => return false,
        };
        let Some(index) = self.connections.iter().position(|connection| connection.id == id) else { return false };
        if event == Event::Closed(id) {
            self.connections.remove(index);
        } else {
            self.connections[index].has_ended |= event == Event::Ended(id);
            self.serve(index, engine, reactor);
        }
        true
    }

    fn accept(&mut self, id: StreamId, peer: Option<SocketAddr>, engine: &mut Engine, reactor: &mut Reactor) {
        if !peer.is_some_and(|peer| engine.buckets[0].config.admits(peer.ip())) {
            engine.counters.connections_refused += 1;
            return reactor.abort(id);
        }
        if self.connections.len() == CONNECTIONS_MAX {
            self.connections.pop_front().into_iter().for_each(|oldest| reactor.abort(oldest.id));
        }
        reactor.stream(id).into_iter().for_each(|stream| stream.set_input_limit(HEAD_BYTES_MAX));
        self.connections.push_back(Connection { id, opened: engine.now.instant, has_ended: false });
    }

    fn serve(&mut self, index: usize, engine: &mut Engine, reactor: &mut Reactor) {
        let Connection { id, has_ended, .. } = self.connections[index];
        let Some(stream) = reactor.stream(id).filter(|_| self.answers_left > 0) else { return };
        let (input, output) = stream.buffers();
        let mut headers = [httparse::EMPTY_HEADER; HEADERS_MAX];
        let mut request = httparse::Request::new(&mut headers);
        let response = match request.parse(input) {
            Ok(httparse::Status::Complete(_)) if matches!(request.method, Some("GET" | "HEAD")) => {
                site::answer(engine, request.path.and_then(|path| path.split('?').next()).unwrap_or_default())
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

    pub fn tick(&mut self, engine: &mut Engine, reactor: &mut Reactor) {
        let now = engine.now.instant;
        while let Some(old) = self.connections.pop_front_if(|oldest| now - oldest.opened >= LIFETIME) {
            reactor.abort(old.id);
        }
        self.answers_left = TICK_ANSWERS_MAX;
        (0..self.connections.len()).for_each(|index| self.serve(index, engine, reactor));
        // One question at a time, however long the disk takes.
        if engine.monitor.census_at.take_if(|at| now >= *at).is_some() {
            engine.ask(
                |database| database.counted_keys(),
                |engine, keys| {
                    engine.monitor.stored_keys = keys;
                    engine.monitor.census_at = Some(engine.now.instant + CENSUS_PERIOD);
                },
            );
        }
    }
}

fn encode(Response { status, media_type, body }: &Response, has_body: bool, out: &mut Vec<u8>) {
    let head = format!(
        "HTTP/1.1 {status}\r\n\
         Content-Type: {media_type}; charset=utf-8\r\n\
         Content-Length: {}\r\n\
         Content-Security-Policy: default-src 'self'; img-src data:\r\n\
         X-Content-Type-Options: nosniff\r\n\
         Cache-Control: no-store\r\n\
         Allow: GET, HEAD\r\n\
         Connection: close\r\n\r\n",
        body.len()
    );
    out.extend_from_slice(head.as_bytes());
    out.extend_from_slice(if has_body { body.as_bytes() } else { &[] });
}
