//! Comparing two servers, a range of keys at a time.
//!
//! When both follow one log, its primary logs each request for a digest, and each server takes the
//! digest as it passes that entry. So they are compared at one position, while writes go on.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nmdb_backend::Slot;
use nmdb_client::Client;
use nmdb_mirror::verify::{Answer, Question};
use serde_json::{Value, json};

use crate::session::Session;
use crate::{Exit, output, sites};

/// More keys than this are counted, but not named.
const NAMED_MAX: usize = 10_000;

struct Comparison {
    servers: [Client; 2],
    /// The primary of both, if they have one.
    primary: Option<Client>,
    patience: Duration,
    compared: u64,
    differing: u64,
    named: Vec<Difference>,
}

struct Difference {
    bucket: String,
    number: u8,
    key: Vec<u8>,
    /// The index of the only server that has the key.
    only_on: Option<usize>,
}

pub fn run(session: &mut Session, other: &str) -> Result<Exit> {
    let names = [session.settings.server.as_str(), other];
    let mut servers = [session.connect(names[0])?, session.connect(names[1])?];
    let statuses = [servers[0].status()?, servers[1].status()?];
    if sites::verify::are_two_sites(&statuses) {
        return sites::verify::run(session, names, &statuses);
    }
    let primary = common_primary(&statuses).map(|index| statuses[index]["primary"].as_str().unwrap_or(names[index]));
    let primary = primary.map(|address| session.connect(address)).transpose()?;
    if primary.is_none() {
        eprintln!("nmdb-cli: the two do not follow one live log, so keys written meanwhile may seem to differ");
    }
    let mut keyspaces = BTreeSet::<(String, u8)>::new();
    for server in &mut servers {
        keyspaces.extend(serde_json::from_value::<Vec<_>>(server.admin(&json!({ "command": "keyspaces" }))?)?);
    }
    let patience = session.settings.timeout;
    let mut comparison = Comparison { servers, primary, patience, compared: 0, differing: 0, named: Vec::new() };
    for (bucket, number) in keyspaces {
        comparison.compare_keyspace(bucket, number)?;
    }

    let Comparison { compared, differing, named, .. } = comparison;
    if session.settings.json {
        let describe = |Difference { bucket, number, key, only_on }: &Difference| {
            let (key, only_on) = (output::json_bytes(key), only_on.map(|index| names[index]));
            json!({ "bucket": bucket, "database": number, "key": key, "only_on": only_on })
        };
        let keys: Vec<_> = named.iter().map(describe).collect();
        session.print(&json!({ "compared": compared, "differing": differing, "keys": keys }))?;
    } else {
        for Difference { bucket, number, key, only_on } in &named {
            let how = only_on.map_or("differs".into(), |index| format!("is only on {}", names[index]));
            let (key, bucket) = (output::printable(key), output::printable(bucket.as_bytes()));
            output::line(format!("{key}\t{how} (bucket {bucket}, database {number})"))?;
        }
        output::line(format!("{compared} keys compared, {differing} differ"))?;
    }
    Ok(if differing == 0 { Exit::Done } else { Exit::No })
}

/// If both are in one epoch, as its primary or as mirrors in sync, the better one to find the primary by.
fn common_primary(statuses: &[Value; 2]) -> Option<usize> {
    let is_live = |status: &Value| status["role"] == "primary" || status["mirror_state"] == "in_sync";
    let is_one_log = statuses[0]["epoch_id"] == statuses[1]["epoch_id"] && statuses.iter().all(is_live);
    is_one_log.then(|| usize::from(statuses[1]["role"] == "primary"))
}

impl Comparison {
    fn compare_keyspace(&mut self, bucket: String, number: u8) -> Result<()> {
        let with_versions = self.primary.is_some();
        let mut question = Question { id: 0, bucket, number, after: None, now_ms: 0, with_versions, with_rows: false };
        loop {
            let [ours, theirs] = self.ask(&mut question)?;
            let end = if question.with_rows {
                question.with_rows = false;
                self.compare_rows(&question, [ours, theirs])
            } else if ours.hash == theirs.hash {
                self.compared += ours.count;
                ours.next_after
            } else {
                question.with_rows = true;
                continue;
            };
            let Some(end) = end else { return Ok(()) };
            question.after = Some(end);
        }
    }

    /// Compares up to where the shorter answer ends, and returns that key.
    fn compare_rows(&mut self, question: &Question, answers: [Answer; 2]) -> Option<Vec<u8>> {
        let place = |key: Vec<u8>| (Slot::of(&key), key);
        let end = answers.iter().filter_map(|answer| answer.next_after.clone()).map(place).min();
        let mut hashes = BTreeMap::<_, [Option<u64>; 2]>::new();
        for (index, answer) in answers.into_iter().enumerate() {
            answer.rows.into_iter().for_each(|(key, hash)| hashes.entry(place(key)).or_default()[index] = Some(hash));
        }
        for ((_, key), both) in hashes.into_iter().take_while(|(at, _)| end.as_ref().is_none_or(|end| at <= end)) {
            self.compared += 1;
            self.differing += u64::from(both[0] != both[1]);
            if both[0] != both[1] && self.named.len() < NAMED_MAX {
                let only_on = both.iter().position(Option::is_none).map(|lacking| 1 - lacking);
                self.named.push(Difference { bucket: question.bucket.clone(), number: question.number, key, only_on });
            }
        }
        end.map(|(_, key)| key)
    }

    fn ask(&mut self, question: &mut Question) -> Result<[Answer; 2]> {
        question.renew(fastrand::u64(..), crate::transfer::now_ms());
        let begin = json!({ "command": "digest-begin", "question": question, "logged": self.primary.is_some() });
        match &mut self.primary {
            Some(primary) => drop(primary.admin(&begin)?),
            None => self.servers.iter_mut().try_for_each(|server| server.admin(&begin).map(drop))?,
        }
        let [ours, theirs] = self.servers.each_mut().map(|server| {
            let start = Instant::now();
            loop {
                let reply = server.admin(&json!({ "command": "digest-answer", "id": question.id }))?;
                if let Some(answer) = serde_json::from_value(reply).context("the server's digest is garbled")? {
                    return Ok(answer);
                }
                ensure!(start.elapsed() < self.patience, "a mirror did not reach the position to compare at in time");
                std::thread::sleep(Duration::from_millis(1));
            }
        });
        Ok([ours?, theirs?])
    }
}
