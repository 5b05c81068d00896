//! Comparing two sites, a range of slots at a time. Either may be a cluster.
//!
//! They have no common log, so a slot that differs is looked at again a few times, while writes get across.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::{Result, ensure};
use nmdb_backend::page::PAGES_NUMBER;
use nmdb_client::Client;
use nmdb_mirror::cluster::Slots;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::session::Session;
use crate::{Exit, output};

const RANGES: usize = 64;
const TRIES: usize = 4;
const PAUSE: Duration = Duration::from_millis(400);
/// The keys of more slots than this are not named.
const NAMED_SLOTS_MAX: usize = 256;

#[derive(Default, Deserialize)]
struct Digest {
    slots: Slots,
    records: u64,
    sums: Vec<(u16, u64)>,
    keys: Option<Vec<(u8, String, u32)>>,
}

/// A site's primaries.
struct Site(Vec<Client>);

impl Site {
    fn connect(session: &Session, server: &str, status: &Value) -> Result<Self> {
        let Some(partitions) = status["cluster"]["partitions"].as_array() else {
            return Ok(Self(vec![session.connect(status["primary"].as_str().unwrap_or(server))?]));
        };
        // A cluster with TLS between its nodes names their listeners for that.
        let query = server.strip_prefix("tls://").map(|rest| rest.find('?').map_or("", |at| &rest[at..]));
        let map = session.connect(server)?.admin(&json!({ "command": "slots" }))?;
        let connect = |(index, partition): (usize, &Value)| match map["partitions"][index]["tls"][0].as_str().zip(query)
        {
            Some((address, query)) => session.connect(&format!("tls://{address}{query}")),
            None => session.connect(partition["primary"].as_str().unwrap_or_default()),
        };
        partitions.iter().enumerate().map(connect).collect::<Result<_>>().map(Self)
    }

    fn digest(&mut self, bucket: &str, slots: &Slots, with_keys: bool) -> Result<Digest> {
        let request = json!({ "command": "site_digest", "bucket": bucket, "slots": slots, "with_keys": with_keys });
        let mut all = Digest { keys: Some(Vec::new()), ..Digest::default() };
        for client in &mut self.0 {
            let Digest { slots, records, sums, keys } = serde_json::from_value(client.admin(&request)?)?;
            ensure!(!all.slots.overlaps(&slots), "slots have moved meanwhile; try again");
            (all.slots, all.records) = (all.slots.union(&slots), all.records + records);
            all.sums.extend(sums);
            all.keys = all.keys.zip(keys).map(|(earlier, keys)| [earlier, keys].concat());
        }
        ensure!(all.slots == *slots, "slots have moved meanwhile; try again");
        Ok(all)
    }
}

/// Whether these are the statuses of two different sites.
pub fn are_two_sites(statuses: &[Value; 2]) -> bool {
    statuses.iter().all(|status| status["site"]["id"].is_number())
        && statuses[0]["site"]["id"] != statuses[1]["site"]["id"]
}

fn differing<T: Ord>([ours, theirs]: [Vec<T>; 2]) -> BTreeSet<T> {
    let (mut ours, theirs) = (BTreeSet::from_iter(ours), BTreeSet::from_iter(theirs));
    for item in theirs {
        if !ours.remove(&item) {
            ours.insert(item);
        }
    }
    ours
}

/// The slots among these that differ, and how many records the first site has in all of them.
fn compare(sites: &mut [Site; 2], bucket: &str, slots: &Slots) -> Result<(Slots, u64)> {
    let (mut different, mut records) = (Slots::default(), 0);
    for range in (0..RANGES).map(|index| Slots::share(index, RANGES)).filter(|range| range.overlaps(slots)) {
        let part = slots.without(&slots.without(&range));
        let [ours, theirs] = [sites[0].digest(bucket, &part, false)?, sites[1].digest(bucket, &part, false)?];
        records += ours.records;
        differing([ours.sums, theirs.sums])
            .into_iter()
            .for_each(|(slot, _)| different.insert(nmdb_backend::Slot(slot)));
    }
    Ok((different, records))
}

pub fn run(session: &Session, servers: [&str; 2], statuses: &[Value; 2]) -> Result<Exit> {
    let mut sites =
        [Site::connect(session, servers[0], &statuses[0])?, Site::connect(session, servers[1], &statuses[1])?];
    let [ours, theirs] =
        statuses.each_ref().map(|it| serde_json::from_value::<Vec<String>>(it["site"]["buckets"].clone()));
    let (ours, theirs, mut compared, mut slot_count, mut named) = (ours?, theirs?, 0, 0, Vec::new());
    ensure!(
        ours.iter().any(|bucket| theirs.contains(bucket)),
        "the two sites share no bucket; check their buckets' names and --site-buckets"
    );
    for bucket in ours.iter().filter(|bucket| theirs.contains(bucket)) {
        let (mut slots, records) = compare(&mut sites, bucket, &Slots::share(0, 1))?;
        for _ in 1..TRIES {
            if !slots.is_empty() {
                std::thread::sleep(PAUSE);
                slots = compare(&mut sites, bucket, &slots)?.0;
            }
        }
        (compared, slot_count) = (compared + records, slot_count + slots.len());
        for slot in slots.iter().take(NAMED_SLOTS_MAX) {
            let one = Slots::from_iter([slot]);
            let both = sites[0].digest(bucket, &one, true)?.keys.zip(sites[1].digest(bucket, &one, true)?.keys);
            let keys = both.map(|(ours, theirs)| differing([ours, theirs])).unwrap_or_default();
            let keys: BTreeMap<_, _> = keys.into_iter().map(|(number, key, _)| ((number, key), bucket)).collect();
            named.extend(keys.into_iter().filter(|((number, _), _)| *number < PAGES_NUMBER));
        }
    }
    if session.settings.json {
        let keys =
            named.iter().map(|((number, key), bucket)| json!({ "bucket": bucket, "database": number, "key": key }));
        session
            .print(&json!({ "compared": compared, "differing_slots": slot_count, "keys": keys.collect::<Value>() }))?;
    } else {
        for ((number, key), bucket) in &named {
            output::line(format!(
                "{key}\tdiffers (bucket {}, database {number})",
                output::printable(bucket.as_bytes())
            ))?;
        }
        output::line(format!("{compared} keys and pages compared, {slot_count} slots differ"))?;
    }
    Ok(if slot_count == 0 { Exit::Done } else { Exit::No })
}
