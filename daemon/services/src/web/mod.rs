//! The HTTP listener of `--metrics`: one request on each connection, on the event loop.
//!
//! Nothing here blocks, and its connections, their size and age, and the rate of answers are all
//! bounded, so no HTTP client can hold up the data.

mod prometheus;
mod site;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::Result;
use nmdb_commands::queries::Asker;
use nmdb_core::{Answer, Counted};
use nmdb_transport::reactor::{Event, ListenerId, Reactor, StreamId};
use nmdb_transport::{Carrier, Endpoint};

use self::site::Response;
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
    /// The store's census as last heard, since no report here waits for a count.
    census: Option<Counted>,
    /// One question at a time, however long the disk takes, and when the last was answered.
    next_census: Option<Answer<Counted>>,
    census_at: Option<Instant>,
}

impl Http {
    pub fn listen(reactor: &mut Reactor, address: SocketAddr) -> Result<Self> {
        let listener = reactor.listen(&Endpoint::Tcp(address))?;
        log::info!("listening for metrics on {}", reactor.local_endpoint(listener));
        Ok(Self {
            listener,
            connections: VecDeque::new(),
            answers_left: TICK_ANSWERS_MAX,
            census: None,
            next_census: None,
            census_at: None,
        })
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
        let Some(index) = self.connections.iter().position(|connection| connection.id == id) else { return false };
        if event == Event::Closed(id) {
            self.connections.remove(index);
        } else {
            self.connections[index].has_ended |= event == Event::Ended(id);
            self.serve(cx, services, index);
        }
        true
    }

    pub fn accept(&mut self, cx: &mut Context<'_>, id: StreamId) {
        let (opened, reactor) = (cx.core().now().instant, &mut *cx.reactor);
        if self.connections.len() == CONNECTIONS_MAX {
            self.connections.pop_front().into_iter().for_each(|oldest| reactor.abort(oldest.id));
        }
        reactor.stream(id).into_iter().for_each(|stream| stream.set_input_limit(HEAD_BYTES_MAX));
        self.connections.push_back(Connection { id, opened, has_ended: false });
    }

    fn serve(&mut self, cx: &mut Context<'_>, services: &Services, index: usize) {
        let (executor, reactor) = (&*cx.executor, &mut *cx.reactor);
        let Connection { id, has_ended, .. } = self.connections[index];
        let Some(stream) = reactor.stream(id).filter(|_| self.answers_left > 0) else { return };
        let (input, output) = stream.buffers();
        let mut headers = [httparse::EMPTY_HEADER; HEADERS_MAX];
        let mut request = httparse::Request::new(&mut headers);
        let response = match request.parse(input) {
            Ok(httparse::Status::Complete(_)) if matches!(request.method, Some("GET" | "HEAD")) => {
                let report =
                    || services.status(executor, Asker { bucket: 0, carrier: Carrier::Tcp }, self.census.as_ref());
                site::answer(executor, report, request.path.and_then(|path| path.split('?').next()).unwrap_or_default())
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
        self.answers_left = TICK_ANSWERS_MAX;
        (0..self.connections.len()).for_each(|index| self.serve(cx, services, index));
        if let Some(census) = self.next_census.as_ref().and_then(Answer::take) {
            (self.census, self.next_census, self.census_at) = (Some(census), None, Some(now));
        }
        if self.next_census.is_none() && self.census_at.is_none_or(|at| now >= at + CENSUS_PERIOD) {
            self.next_census =
                Some(cx.core().ask(|database| Counted { keys: database.counted_keys(), is_exact: false }));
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
