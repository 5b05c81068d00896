//! Listing and counting the keys of a whole cluster, for clients that take it for one server.
//!
//! Such a listing goes by *positions*: a key's slot, and then its checksum. A position means the same on every node, so
//! a cursor holds while slots move and primaries change.

use std::rc::Rc;
use std::time::Duration;

use nmdb_backend::{Kind, Slot};
use nmdb_transport::{Refusal, RefusalKind};
use nmdb_view::{DATABASES, Filter, Halt, Query, View};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::client::Client;

pub const POSITION_END: u64 = (Slot::COUNT as u64) << 32;
/// Set in a cursor that holds a position. Any other cursor starts from the beginning.
const CURSOR_MARK: u64 = 3 << 51;
/// A report does not wait longer for a partition. It is a little more than one takes to estimate.
const ESTIMATE_PATIENCE: Duration = Duration::from_millis(1500);
const PAGE_KEYS: usize = 1024;

pub fn position_of(key: &[u8]) -> u64 {
    u64::from(Slot::of(key).0) << 32 | u64::from(crc32fast::hash(key))
}

/// Bytes as JSON text, with one character for each.
pub fn to_text(bytes: &[u8]) -> String {
    bytes.iter().copied().map(char::from).collect()
}

pub fn from_text(text: &str) -> Option<Vec<u8>> {
    text.chars().map(|character| character.try_into().ok()).collect()
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Extent {
    All,
    Stored,
    /// Any keys will do.
    Sample,
}

/// The keys from a position on. It ends once it has looked at about `count`.
#[derive(Clone, PartialEq)]
pub struct ListCluster {
    pub bucket: usize,
    pub database: u8,
    pub from: u64,
    pub count: usize,
    pub pattern: Option<Vec<u8>>,
    pub kind: Option<Kind>,
    pub extent: Extent,
}

pub struct ClusterPage {
    /// In the order of their positions.
    pub keys: Vec<Vec<u8>>,
    pub next: u64,
}

impl Query for ListCluster {
    type Answer = Result<Rc<ClusterPage>, Refusal>;
}

/// Sends an admin command to every partition.
pub struct AskPartitions {
    pub bucket: usize,
    pub json: String,
}

impl Query for AskPartitions {
    /// The answer of each that has slots, as this node knows them. The asker must check that they still had them.
    type Answer = Result<Vec<Vec<u8>>, Refusal>;
}

/// The keys under each `SELECT` number: exactly under one, or as an estimate under all.
#[derive(Clone, PartialEq)]
pub struct CountCluster {
    pub bucket: usize,
    pub exactly: Option<u8>,
}

impl Query for CountCluster {
    type Answer = Result<[u64; DATABASES], Refusal>;

    fn timeout(&self) -> Option<(Duration, Self::Answer)> {
        let late = || Refusal::new(RefusalKind::Unavailable, "a partition does not answer");
        self.exactly.is_none().then(|| (ESTIMATE_PATIENCE, Err(late())))
    }
}

/// Whether the client's listings must cover the cluster. One in a transaction or a script must be of one moment with its
/// other commands, and so works only where this server has all keys.
pub fn spans_cluster(view: &View<'_>, client: &Client, is_nested: bool) -> Result<bool, Halt> {
    if !view.is_in_cluster() || !client.is_unaware && !client.is_forwarded {
        return Ok(false);
    } else if is_nested && !view.serves_all_slots() {
        let message = "a transaction or script cannot list or count the keys of several partitions; do that outside it";
        return Err(Halt::refuse(RefusalKind::CrossSlot, message));
    }
    Ok(!is_nested)
}

fn list(
    view: &mut View<'_>,
    client: &Client,
    from: u64,
    count: usize,
    filter: &Filter<'_>,
    extent: Extent,
) -> Result<Rc<ClusterPage>, Halt> {
    view.admit_listing()?;
    let (bucket, database, pattern) = (client.bucket, view.database(), filter.pattern.map(<[u8]>::to_vec));
    Ok(view.wait_for(ListCluster { bucket, database, from, count, pattern, kind: filter.kind, extent })??)
}

/// As `View::scan`.
pub fn scan(
    view: &mut View<'_>,
    client: &Client,
    cursor: u64,
    count: usize,
    filter: &Filter<'_>,
) -> Result<(u64, Vec<Vec<u8>>), Halt> {
    let from = Some(cursor ^ CURSOR_MARK).filter(|&position| position < POSITION_END).unwrap_or(0);
    let page = list(view, client, from, count, filter, Extent::All)?;
    Ok((if page.next == POSITION_END { 0 } else { page.next | CURSOR_MARK }, page.keys.clone()))
}

pub fn count(view: &mut View<'_>, client: &Client) -> Result<u64, Halt> {
    let database = view.database();
    Ok(view.wait_for(CountCluster { bucket: client.bucket, exactly: Some(database) })??[usize::from(database)])
}

/// The keys under each `SELECT` number, for reports, or why they are not known.
pub fn count_roughly(view: &mut View<'_>, client: &Client) -> Result<Result<[u64; DATABASES], Refusal>, Halt> {
    if view.is_in_cluster() && client.is_unaware {
        return view.wait_for(CountCluster { bucket: client.bucket, exactly: None });
    }
    let mut counts = [0; DATABASES];
    for (count, number) in counts.iter_mut().zip(0..) {
        *count = view.count_roughly(number)?;
    }
    Ok(Ok(counts))
}

/// Some keys from a random slot on, or else from the first. There are none only if the cluster has none.
pub fn sample(view: &mut View<'_>, client: &Client, random: u32) -> Result<Vec<Vec<u8>>, Halt> {
    for mut from in [u64::from(random) % Slot::COUNT as u64 * (1 << 32), 0] {
        while from < POSITION_END {
            let page = list(view, client, from, 16, &Filter::default(), Extent::Sample)?;
            if !page.keys.is_empty() {
                return Ok(page.keys.clone());
            }
            from = page.next;
        }
    }
    Ok(Vec::new())
}

/// As `View::next_stored_key`.
pub fn next_stored_key(view: &mut View<'_>, client: &Client, after: Option<&[u8]>) -> Result<Option<Vec<u8>>, Halt> {
    let after = after.map(|key| (position_of(key), key));
    let mut from = after.map_or(0, |(position, _)| position);
    while from < POSITION_END {
        let page = list(view, client, from, 2, &Filter::default(), Extent::Stored)?;
        if let Some(next) = page.keys.iter().find(|key| Some((position_of(key), &key[..])) > after) {
            return Ok(Some(next.clone()));
        }
        from = page.next;
    }
    Ok(None)
}

/// The admin command `keys`: a step of a scan that covers the cluster, if there is one.
#[derive(Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub enum KeysRequest {
    Keys {
        #[serde(default)]
        cursor: u64,
        pattern: Option<String>,
    },
}

pub fn keys(
    view: &mut View<'_>,
    client: &Client,
    KeysRequest::Keys { cursor, pattern }: KeysRequest,
) -> Result<Value, Halt> {
    let garbled =
        || Halt::refuse(RefusalKind::Malformed, "the pattern must have one character below 256 for each byte");
    let pattern = pattern.map(|pattern| from_text(&pattern).ok_or_else(garbled)).transpose()?;
    let filter = Filter { pattern: pattern.as_deref(), kind: None };
    let (cursor, keys) = match view.is_in_cluster() {
        true => scan(view, client, cursor, PAGE_KEYS, &filter)?,
        false => view.scan(cursor, PAGE_KEYS, &filter)?,
    };
    Ok(json!({ "cursor": cursor, "keys": keys.iter().map(|key| to_text(key)).collect::<Vec<_>>() }))
}
