//! The near cache: values that the client keeps, until their server says that they have changed.
//!
//! It has no thread. A read first takes in the news that has arrived, unless that was done a moment ago. Each value that
//! a server gives also shows that no older news is on its way, and what came from that server is trusted for
//! `staleness` from then. Later, the next read is asked of the server, which renews the trust in all the others.

mod entries;
mod feed;

use std::time::{Duration, Instant};

use nmdb_transport::wire::nmdb::near::Message;

use self::entries::{Entries, Entry};
use self::feed::Feed;
use crate::{Command, Endpoint, Options};

/// Reads that follow each other this closely share one look for news, which takes a system call.
const POLL_PERIOD: Duration = Duration::from_micros(100);
/// A server that has failed is left to the usual connection for this long.
const REST: Duration = Duration::from_secs(1);
/// A longer key is never kept.
const KEY_BYTES_MAX: usize = 16 << 10;

#[derive(Clone, Copy, Debug)]
pub struct NearCache {
    /// Of keys and values, with 128 more for each. The least recently used ones make room.
    pub bytes_max: usize,
    /// No read returns a value that another client's write replaced longer ago than this, whatever fails.
    pub staleness: Duration,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct NearCounts {
    pub hits: u64,
    pub misses: u64,
    pub bytes: usize,
}

struct Source {
    endpoint: Endpoint,
    /// Without one, no entry is from this source.
    feed: Option<Feed>,
    rests_until: Instant,
}

pub struct Near {
    limits: NearCache,
    entries: Entries,
    sources: Vec<Source>,
    counts: NearCounts,
}

/// A read's result: `None` if the key does not exist.
type Read = Option<Vec<u8>>;

impl Near {
    pub fn new(limits: NearCache) -> Self {
        Self { limits, entries: Entries::default(), sources: Vec::new(), counts: NearCounts::default() }
    }

    pub fn limits(&self) -> NearCache {
        self.limits
    }

    pub fn counts(&self) -> NearCounts {
        NearCounts { bytes: self.entries.bytes(), ..self.counts }
    }

    #[inline]
    pub fn get(&mut self, key: &[u8]) -> Option<Read> {
        let (now, mut entry) = (Instant::now(), self.entries.get(key)?);
        let (index, feed) = (entry.source, self.sources[entry.source].feed.as_mut()?);
        if now - feed.confirmed_at? >= self.limits.staleness || entry.expires_at.is_some_and(|at| now >= at) {
            return None;
        } else if now - feed.polled_at >= POLL_PERIOD {
            feed.polled_at = now;
            if feed.poll(|news| take_news(&mut self.entries, index, news)).is_err() {
                self.lose(index);
            }
            entry = self.entries.get(key)?;
        }
        self.counts.hits += 1;
        Some(entry.value.clone())
    }

    /// `None` if the key is to be read in the usual way.
    pub fn fetch(&mut self, key: &[u8], endpoint: &Endpoint, options: &Options) -> Option<Read> {
        self.counts.misses += 1;
        self.forget(key);
        let index = self.connect(endpoint, options).filter(|_| key.len() <= KEY_BYTES_MAX)?;
        let (feed, now, mut answer) = (self.sources[index].feed.as_mut()?, Instant::now(), None);
        let asked = feed.ask(key, |message| match message {
            Message::Value { ttl_ms, value } => answer = Some((Some(value.to_vec()), ttl_ms)),
            Message::Absent => answer = Some((None, 0)),
            news => take_news(&mut self.entries, index, news),
        });
        if asked.is_err() {
            self.lose(index);
            return None;
        }
        let (value, ttl_ms) = answer?;
        (feed.confirmed_at, feed.polled_at) = (Some(now), now);
        let expires_at = now.checked_add(Duration::from_millis(ttl_ms)).filter(|_| ttl_ms != 0);
        self.entries.insert(key, Entry { value: value.clone(), expires_at, source: index });
        while self.entries.bytes() > self.limits.bytes_max {
            let Some((key, entry)) = self.entries.remove_oldest() else { break };
            self.sources[entry.source].feed.iter_mut().for_each(|feed| feed.forget(&key));
        }
        Some(value)
    }

    /// Call it before a command is sent, so that the client reads its own writes.
    pub fn expect(&mut self, command: &Command<'_>) {
        match command {
            Command::Get { .. } | Command::Fetch { .. } => {}
            Command::Commit(batch) => batch.steps().for_each(|step| self.forget(step.key())),
            _ if let Some(key) = command.key() => self.forget(key),
            Command::Admin { .. } => (0..self.sources.len()).for_each(|index| self.distrust(index)),
            _ => {}
        }
    }

    fn forget(&mut self, key: &[u8]) {
        let feed = self.entries.remove(key).and_then(|entry| self.sources[entry.source].feed.as_mut());
        feed.into_iter().for_each(|feed| feed.forget(key));
    }

    fn distrust(&mut self, index: usize) {
        self.sources[index].feed.iter_mut().for_each(|feed| feed.confirmed_at = None);
    }

    fn lose(&mut self, index: usize) {
        (self.sources[index].feed, self.sources[index].rests_until) = (None, Instant::now() + REST);
        self.entries.remove_source(index);
    }

    fn connect(&mut self, endpoint: &Endpoint, options: &Options) -> Option<usize> {
        let index = self.sources.iter().position(|source| source.endpoint == *endpoint).unwrap_or_else(|| {
            self.sources.push(Source { endpoint: endpoint.clone(), feed: None, rests_until: Instant::now() });
            self.sources.len() - 1
        });
        let source = &mut self.sources[index];
        if source.feed.is_none() && Instant::now() >= source.rests_until {
            (source.feed, source.rests_until) = (Feed::open(endpoint, options).ok(), Instant::now() + REST);
        }
        source.feed.as_ref().map(|_| index)
    }
}

fn take_news(entries: &mut Entries, source: usize, news: Message<'_>) {
    match news {
        Message::Changed(key) => _ = entries.remove(key),
        Message::AllChanged => entries.remove_source(source),
        _ => {}
    }
}
