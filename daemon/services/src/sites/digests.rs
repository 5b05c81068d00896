//! Checksums of the shared records, by which `nmdb-cli verify` compares two sites.

use std::collections::BTreeMap;

use nmdb_backend::page::PAGES_NUMBER;
use nmdb_backend::stamp::checksum;
use nmdb_backend::{KeyspaceId, Slot, StoredKey};
use nmdb_core::{Core, Pace, Part, Step, Values, Walk};
use nmdb_mirror::cluster::Slots;
use nmdb_transport::{Refusal, RefusalKind};
use serde::Deserialize;
use serde_json::{Value, json};

use super::local::Local;
use crate::service::AdminResponder;

const PACE: Pace = Pace { records: 512, bytes: 256 << 10 };
/// A request that asks for the keys of more is told only of the slots.
const KEYS_MAX: usize = 10_000;
const RUNNING_MAX: usize = 8;

#[derive(Deserialize)]
pub struct Request {
    bucket: String,
    slots: Slots,
    #[serde(default)]
    with_keys: bool,
}

struct Digest {
    walk: Walk,
    numbers: Vec<(KeyspaceId, u8)>,
    /// Those of the request that this server is the primary for.
    slots: Slots,
    records: u64,
    sums: BTreeMap<u16, u64>,
    keys: Option<Vec<Value>>,
    responder: AdminResponder,
}

#[derive(Default)]
pub struct Digests(Vec<Digest>);

impl Digests {
    pub fn add(
        &mut self,
        core: &Core,
        local: &Local,
        request: Request,
        responder: AdminResponder,
    ) -> Result<(), Refusal> {
        let own =
            local.slots.as_ref().ok_or_else(|| Refusal::new(RefusalKind::NotPrimary, "this server is no primary"))?;
        let bucket = core.bucket_named(&request.bucket).filter(|bucket| local.shared.contains(bucket));
        let bucket =
            core.bucket(bucket.ok_or_else(|| Refusal::new(RefusalKind::Malformed, "that bucket is not shared"))?);
        if self.0.len() >= RUNNING_MAX {
            return Err(Refusal::new(RefusalKind::Busy, "too many comparisons are under way"));
        }
        let slots = request.slots.without(&request.slots.without(own));
        let numbers: Vec<_> =
            (0..=PAGES_NUMBER).filter_map(|number| Some((bucket.keyspace(number)?, number))).collect();
        let parts = numbers.iter().flat_map(|&(keyspace, _)| {
            let start = move |slot| StoredKey::in_slot(keyspace, Slot(slot), &[]);
            slots
                .ranges()
                .into_iter()
                .map(move |[first, last]| Part::Stored { from: start(first), until: start(last + 1) })
        });
        let (walk, keys) = (Walk::new(parts, PACE, Values::Decompressed), request.with_keys.then(Vec::new));
        self.0.push(Digest { walk, numbers, slots, records: 0, sums: BTreeMap::new(), keys, responder });
        Ok(())
    }

    /// Returns whether there is more to do at once.
    pub fn advance(&mut self, core: &mut Core) -> bool {
        let mut has_more = false;
        self.0.retain_mut(|digest| {
            let step = digest.advance(core).map_err(|cause| Refusal::new(RefusalKind::Store, cause));
            has_more |= step == Ok(Step::More);
            if let Ok(Step::Done) | Err(_) = step {
                let Digest { slots, records, sums, keys, .. } = digest;
                let sums: Vec<_> = sums.iter().collect();
                digest
                    .responder
                    .answer(step.map(|_| json!({ "slots": slots, "records": records, "sums": sums, "keys": keys })));
            }
            digest.responder.is_awaited()
        });
        has_more
    }
}

impl Digest {
    fn advance(&mut self, core: &mut Core) -> Result<Step, String> {
        self.walk.advance(core, |visit| {
            let (number, record) =
                (self.numbers.iter().find(|(id, _)| *id == visit.keyspace).map_or(0, |it| it.1), visit.record);
            let about =
                [u64::from(number), record.kind as u64, record.flags.into(), record.expires_ms, visit.key.len() as u64];
            let sum = checksum(&[about.map(u64::to_le_bytes).as_flattened(), visit.key, record.value]);
            let total = self.sums.entry(Slot::of(visit.key).0).or_default();
            (*total, self.records) = (total.wrapping_add(sum.into()), self.records + 1);
            self.keys.iter_mut().for_each(|keys| keys.push(json!([number, visit.key.escape_ascii().to_string(), sum])));
            self.keys.take_if(|keys| keys.len() > KEYS_MAX);
        })
    }
}
