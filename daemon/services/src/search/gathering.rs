//! Asking every partition of a cluster for its part of an order.

use std::time::{Duration, Instant};

use nmdb_backend::Slot;
use nmdb_commands::listing::AskPartitions;
use nmdb_core::{Core, Pending, Query};
use nmdb_mirror::cluster::Slots;
use nmdb_search::{Bytes, Schema};
use nmdb_transport::{Refusal, RefusalKind};
use serde_json::{Value, json};

use super::aside::{Aside, Helper};
use super::order::{Order, SHARE_COMMAND, malformed};
use super::part::{Finding, POLL, Progress, Stepped, UNTIL_WOKEN};

const RETRY: Duration = Duration::from_millis(20);

enum Stage {
    DueAt(Instant),
    Asking(Pending<<AskPartitions as Query>::Answer>),
    Decoding(Aside<serde_json::Result<Vec<(Slots, Finding)>>>),
}

pub struct Gathering {
    bucket: usize,
    json: String,
    began: Instant,
    stage: Stage,
    /// Some partition has defined or dropped the index, if only in a round that did not count.
    pub has_changed: bool,
}

pub fn checksum(schema: &Schema) -> u32 {
    crc32fast::hash(&schema.encode())
}

/// A partition's answer. It is one string, which the loop sends without walking a tree of values.
pub fn encode(slots: &Slots, finding: &Finding) -> Value {
    serde_json::to_string(&(slots, finding)).expect("a finding's maps have names for keys").into()
}

fn decode(reply: &[u8]) -> serde_json::Result<(Slots, Finding)> {
    serde_json::from_str(&serde_json::from_slice::<String>(reply)?)
}

impl Gathering {
    /// Without an order it asks for the indexes.
    pub fn new(bucket: usize, order: Option<&Order>, words: &[Bytes], began: Instant) -> Self {
        let words = if order.is_some() { json!(words) } else { json!(["FT._LIST"]) };
        let checksum = order.and_then(Order::schema).map(|schema| checksum(schema));
        let json = json!({ "command": SHARE_COMMAND, "words": words, "checksum": checksum }).to_string();
        Self { bucket, json, began, stage: Stage::DueAt(began), has_changed: false }
    }

    pub fn step(&mut self, core: &mut Core, helper: &mut Helper) -> Stepped<Vec<Finding>> {
        let pause = match &self.stage {
            Stage::DueAt(at) => {
                if core.now().instant >= *at {
                    self.stage =
                        Stage::Asking(core.send(AskPartitions { bucket: self.bucket, json: self.json.clone() }));
                }
                RETRY
            }
            Stage::Asking(replies) => {
                let Some(replies) = replies.take().transpose()? else { return Ok(Progress::Again(UNTIL_WOKEN)) };
                let bytes = replies.iter().map(Vec::len).sum();
                self.stage = Stage::Decoding(helper.run(bytes, move || replies.iter().map(|it| decode(it)).collect()));
                Duration::ZERO
            }
            Stage::Decoding(parts) => match parts.take() {
                Some(parts) => return self.judge(core, parts.map_err(malformed)?),
                None => POLL,
            },
        };
        Ok(Progress::Again(pause))
    }

    /// The findings count only if their slots are all slots, each once. So a move or a failover never hides a key.
    fn judge(&mut self, core: &Core, parts: Vec<(Slots, Finding)>) -> Stepped<Vec<Finding>> {
        let (mut covered, mut findings, now) = (Some(Slots::default()), Vec::new(), core.now().instant);
        for (slots, finding) in parts {
            self.has_changed |= matches!(finding, Finding::Defined { has_changed: true });
            covered = covered.filter(|covered| !covered.overlaps(&slots)).map(|covered| covered.union(&slots));
            findings.extend((!slots.is_empty()).then_some(finding));
        }
        if covered.is_some_and(|covered| covered.len() == Slot::COUNT) {
            return Ok(Progress::Done(findings));
        } else if now - self.began > core.write_timeout() {
            return Err(Refusal::new(RefusalKind::Unavailable, "some slots are not served at the moment; try again"));
        }
        self.stage = Stage::DueAt(now + RETRY);
        Ok(Progress::Again(RETRY))
    }
}
