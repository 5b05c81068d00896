//! A pass over a bucket's stored collections. Each has an owner record, which names the key that its head is under.

use std::time::Duration;

use nmdb_backend::collection::Collection;
use nmdb_backend::database::{Database, page_range};
use nmdb_backend::page::{PAGES_NUMBER, PageKey};
use nmdb_backend::{KeyspaceId, Record};
use nmdb_core::{Answer, Core, DATABASES, Pace, Part, Step, Values, Walk};

use super::fields::Purges;
use super::{Findings, delete, may_reap};

const OWNERS_PACE: Pace = Pace { records: 32, bytes: 64 << 10 };
const PAGES_PACE: Pace = Pace { records: 256, bytes: 64 << 10 };
/// For each collection that is alive.
const REST: Duration = Duration::from_micros(500);

struct Owner {
    name: PageKey,
    version: u64,
    key: Vec<u8>,
    /// The site that it has come from, or 0.
    home: u32,
    /// Its pages come before its head, which may be on its way from another site.
    may_be_arriving: bool,
}

/// The encoded heads under an owner's key, with their `SELECT` numbers. `None` if the owner has changed meanwhile.
type Heads = Option<Vec<(u8, Vec<u8>)>>;
type Owners = Vec<(Owner, Heads)>;

pub struct StoredPass {
    bucket: usize,
    pages: KeyspaceId,
    owners: KeyspaceId,
    walk: Walk,
    asked: Option<Answer<Result<Owners, String>>>,
    /// When the heads in hand were read. One that has expired since then may have been given more time meanwhile.
    read_at_ms: u64,
    /// The last one's pages are being deleted.
    dead: Vec<(PageKey, Walk)>,
}

/// All of this is read at one position of the log, so a key that is being renamed is not missed.
fn heads(database: &Database, bucket: &str, owners: KeyspaceId, owner: &Owner) -> nmdb_backend::Result<Heads> {
    let current = database.load(owners, &owner.name.encode())?;
    if current.as_deref().and_then(Record::decode).is_none_or(|record| record.version != owner.version) {
        return Ok(None);
    }
    let mut heads = Vec::new();
    for (_, number, keyspace) in
        database.catalog().keyspaces().filter(|(name, number, _)| *name == bucket && *number < PAGES_NUMBER)
    {
        let record = database.load(keyspace, &owner.key)?;
        heads.extend(
            record
                .filter(|bytes| Record::decode(bytes).is_none_or(|it| it.kind.is_collection()))
                .map(|it| (number, it)),
        );
    }
    Ok(Some(heads))
}

impl StoredPass {
    pub fn new(bucket: usize, pages: KeyspaceId, owners: KeyspaceId) -> Self {
        let walk = Walk::new([Part::stored(owners)], OWNERS_PACE, Values::Decompressed);
        Self { bucket, pages, owners, walk, asked: None, read_at_ms: 0, dead: Vec::new() }
    }

    pub fn advance(&mut self, core: &mut Core, findings: &mut Findings, purges: &mut Purges) -> Result<Step, String> {
        if let Some((owner, walk)) = self.dead.last_mut() {
            let mut keys = Vec::new();
            let (step, is_allowed) = (walk.advance(core, |page| keys.push(page.key.to_vec()))?, may_reap(core, *owner));
            if is_allowed {
                delete(core, self.pages, &keys, true);
                delete(core, self.owners, &[owner.encode()][..(step == Step::Done).into()], true);
            }
            self.dead.pop_if(|_| step == Step::Done || !is_allowed);
            return Ok(if step == Step::Waiting { step } else { Step::More });
        } else if let Some(asked) = &self.asked {
            let Some(answer) = asked.take() else { return Ok(Step::Waiting) };
            self.asked = None;
            for (owner, heads) in answer? {
                let has_no_head = heads.is_some_and(|heads| !self.is_alive(core, &owner, heads, findings, purges));
                if has_no_head && owner.may_be_arriving {
                    core.await_settling(owner.version);
                    findings.due_ms = 0;
                } else if has_no_head {
                    let keys = page_range(self.pages, owner.name);
                    let part = Part::Stored { from: keys.start, until: keys.end };
                    self.dead.push((owner.name, Walk::new([part], PAGES_PACE, Values::Unwanted)));
                }
            }
            return Ok(Step::More);
        } else if self.walk.is_done() {
            return Ok(Step::Done);
        }
        let mut found = Vec::new();
        let step = self.walk.advance(core, |it| {
            found.extend(PageKey::decode(it.key).map(|name| Owner {
                name,
                version: it.record.version,
                key: it.record.value.into(),
                home: it.record.flags,
                may_be_arriving: true,
            }));
        })?;
        found.retain(|owner| core.is_home_of(self.bucket, owner.home));
        found.iter_mut().for_each(|it| it.may_be_arriving = core.may_be_arriving(self.bucket, it.home, it.version));
        if found.extract_if(.., |owner| !may_reap(core, owner.name)).count() > 0 {
            findings.due_ms = 0;
        }
        self.read_at_ms = core.now().unix_ms;
        found.retain(|owner| !self.is_alive(core, owner, self.cached_heads(core, owner), findings, purges));
        if !found.is_empty() {
            let (bucket, owners) = (core.bucket(self.bucket).name().to_owned(), self.owners);
            self.asked = Some(core.ask(move |database| {
                let look_up =
                    |owner| Ok((heads(database, &bucket, owners, &owner).map_err(|error| error.to_string())?, owner));
                found.into_iter().map(look_up).map(|both| both.map(|(heads, owner)| (owner, heads))).collect()
            }));
        }
        Ok(if step == Step::Waiting { step } else { Step::More })
    }

    fn cached_heads(&self, core: &Core, owner: &Owner) -> Vec<(u8, Vec<u8>)> {
        let bucket = core.bucket(self.bucket);
        let head = |number| {
            Some(bucket.cached(core.key(bucket.keyspace(number)?, &owner.key))?.record)
                .filter(|it| it.kind.is_collection())
        };
        (0..DATABASES as u8).filter_map(|number| Some((number, head(number)?.to_vec()))).collect()
    }

    /// Whether one of these is the owner's head. One that cannot be read may be.
    fn is_alive(
        &self,
        core: &mut Core,
        owner: &Owner,
        heads: Vec<(u8, Vec<u8>)>,
        findings: &mut Findings,
        purges: &mut Purges,
    ) -> bool {
        let now_ms = self.read_at_ms;
        heads.into_iter().any(|(number, bytes)| {
            let Some(record) = Record::decode(&bytes).and_then(|record| core.decompress(record).ok()) else {
                return true;
            };
            let Some(head) = Collection::decode(&record) else { return true };
            if head.home().id != owner.name.collection || record.is_expired(now_ms) {
                return false;
            }
            let times_ms = [record.expires_ms, head.first_field_expiry_ms()].into_iter().filter(|&at_ms| at_ms != 0);
            (findings.due_ms, findings.rest) = (times_ms.fold(findings.due_ms, u64::min), findings.rest + REST);
            if (1..=now_ms).contains(&head.first_field_expiry_ms()) {
                purges.add(self.bucket, number, &owner.key);
            }
            true
        })
    }
}
