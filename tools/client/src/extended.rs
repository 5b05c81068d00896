//! Operations beyond the original's: expiry, versions, scans and operators' commands.

use std::time::Duration;

use serde_json::{Value, json};

use crate::classic::{bytes, found, unmet};
use crate::{Answer, Client, Command, Condition, Endpoint, Error, Fetched, Level, Options, Outcome, Result};

/// How many keys [`Client::keys`] asks for at a time.
const KEYS_PER_SCAN: u32 = 512;

/// How [`Client::store`] writes. By default it is like [`Client::set`].
#[derive(Clone, Copy, Debug)]
pub struct Store {
    pub level: Level,
    pub ttl: Option<Duration>,
    /// Kept with the value; memcached clients see them.
    pub flags: u32,
    pub condition: Condition,
}

impl Default for Store {
    fn default() -> Self {
        Self { level: Level::Async, ttl: None, flags: 0, condition: Condition::Always }
    }
}

impl Client {
    /// The value with its version, flags and time to live.
    pub fn fetch(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Fetched>> {
        self.fetch_at(Level::Async, key.as_ref())
    }

    pub fn fetch_at(&mut self, level: Level, key: &[u8]) -> Result<Option<Fetched>> {
        match self.execute(Command::Fetch { key }, level)? {
            Answer::Fetched(fetched) => Ok(Some(fetched)),
            Answer::NotFound => Ok(None),
            _ => Err(Error::UnexpectedReply),
        }
    }

    /// Writes a value if the condition holds, and returns its new version.
    pub fn store(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>, how: Store) -> Result<Outcome<u64>> {
        let Store { level, ttl, flags, condition } = how;
        let command =
            Command::Store { key: key.as_ref(), value: value.as_ref(), flags, ttl_ms: millis(ttl), condition };
        match self.execute(command, level)? {
            Answer::Stored { version } => Ok(Outcome::Done(version)),
            other => unmet(other),
        }
    }

    /// Sets or removes a key's expiry. False if there is no such key.
    pub fn touch(&mut self, key: impl AsRef<[u8]>, ttl: Option<Duration>) -> Result<bool> {
        self.touch_at(Level::Async, key.as_ref(), ttl)
    }

    pub fn touch_at(&mut self, level: Level, key: &[u8], ttl: Option<Duration>) -> Result<bool> {
        found(self.execute(Command::Touch { key, ttl_ms: millis(ttl) }, level)?)
    }

    /// The next cursor, and about `count` keys that match a glob. Cursor 0 starts and ends a scan.
    pub fn scan(&mut self, cursor: u64, count: u32, pattern: impl AsRef<[u8]>) -> Result<(u64, Vec<Vec<u8>>)> {
        match self.execute(Command::Scan { cursor, count, pattern: pattern.as_ref() }, Level::Async)? {
            Answer::Keys { cursor, keys } => Ok((cursor, keys)),
            _ => Err(Error::UnexpectedReply),
        }
    }

    /// The pattern and the keys have one character for each byte.
    fn scan_cluster(&mut self, cursor: u64, pattern: &[u8]) -> Result<(u64, Vec<Vec<u8>>)> {
        let pattern = (!pattern.is_empty()).then(|| pattern.iter().copied().map(char::from).collect::<String>());
        let page = self.admin(&json!({ "command": "keys", "cursor": cursor, "pattern": pattern }))?;
        let bytes = |key: &Value| key.as_str()?.chars().map(|character| character.try_into().ok()).collect();
        let keys = page["keys"].as_array().and_then(|keys| keys.iter().map(bytes).collect());
        page["cursor"].as_u64().zip(keys).ok_or(Error::UnexpectedReply)
    }

    /// All keys that match a glob, by one whole scan. In a cluster it has every key that is there throughout. Only
    /// over datagrams, where it asks one partition after the other, may it miss keys whose slots move.
    pub fn keys(&mut self, pattern: impl AsRef<[u8]>) -> Keys<'_> {
        let (is_gathered, page) = (self.has_stream_to_cluster(), Vec::new().into_iter());
        if !is_gathered {
            self.renew_map();
        }
        let partitions = if is_gathered { Vec::new() } else { self.primaries() };
        let cursor = partitions.is_empty().then_some(0);
        Keys {
            client: self,
            is_gathered,
            partitions,
            partition: None,
            pattern: pattern.as_ref().to_vec(),
            cursor,
            page,
        }
    }

    /// Sends an operator's command, such as `{"command": "status"}`.
    pub fn admin(&mut self, request: &Value) -> Result<Value> {
        let reply = bytes(self.execute(Command::Admin { json: request.to_string().as_bytes() }, Level::Async)?)?;
        reply.and_then(|json| serde_json::from_slice(&json).ok()).ok_or(Error::UnexpectedReply)
    }

    pub fn status(&mut self) -> Result<Value> {
        self.admin(&json!({ "command": "status" }))
    }
}

/// The protocol reads 0 as "for ever", so the shortest life is a millisecond.
pub fn millis(ttl: Option<Duration>) -> u64 {
    ttl.map_or(0, |ttl| u64::try_from(ttl.as_millis()).unwrap_or(u64::MAX).max(1))
}

/// Ends after the first error.
pub struct Keys<'a> {
    client: &'a mut Client,
    /// The server gathers the keys of its whole cluster.
    is_gathered: bool,
    /// The primaries that are still to be scanned, and the one that is being scanned.
    partitions: Vec<Endpoint>,
    partition: Option<Client>,
    pattern: Vec<u8>,
    cursor: Option<u64>,
    page: std::vec::IntoIter<Vec<u8>>,
}

impl Keys<'_> {
    /// False at the end.
    fn read_page(&mut self) -> Result<bool> {
        if self.cursor.is_none() {
            let Some(primary) = self.partitions.pop() else { return Ok(false) };
            let options = Options { routes: false, ..self.client.options().clone() };
            self.partition = Some(Client::with_fallbacks(vec![primary], options)?);
        }
        let client = self.partition.as_mut().unwrap_or(self.client);
        let cursor = self.cursor.take().unwrap_or(0);
        let (cursor, keys) = match self.is_gathered {
            true => client.scan_cluster(cursor, &self.pattern)?,
            false => client.scan(cursor, KEYS_PER_SCAN, &self.pattern)?,
        };
        (self.cursor, self.page) = ((cursor != 0).then_some(cursor), keys.into_iter());
        Ok(true)
    }
}

impl Iterator for Keys<'_> {
    type Item = Result<Vec<u8>>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(key) = self.page.next() {
                return Some(Ok(key));
            }
            match self.read_page() {
                Ok(true) => {}
                Ok(false) => return None,
                Err(error) => {
                    self.partitions.clear();
                    return Some(Err(error));
                }
            }
        }
    }
}
