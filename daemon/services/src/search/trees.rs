//! The trees that this partition has for a bucket's indexes. Each has a note in the catalog, and its pages in a hidden
//! keyspace. A tree is made from the keys alone, so one that is out of date or damaged is simply given up for a new one.

use std::rc::Rc;

use nmdb_backend::database::page_range;
use nmdb_backend::page::{Home, INDEXES_NUMBER, MARKS_NUMBER};
use nmdb_backend::{Change, KeyspaceId, Slot, Watermarks};
use nmdb_core::{Core, Halt, Pace, Part, Purpose, Step, Ticket, Values, Walk};
use nmdb_search::{Index, Schema};
use nmdb_transport::Level;
use nmdb_view::halt;
use serde::{Deserialize, Serialize};

use super::loading::Pages;
use super::order::{Schemas, require_stored};

const PACE: Pace = Pace { records: 256, bytes: 64 << 10 };

#[derive(Serialize, Deserialize)]
struct Note {
    id: u64,
    name: String,
    /// `None` once the tree is given up.
    schema: Option<Schema>,
    keyspace: u32,
    built_slots: u16,
    epoch: [u64; 2],
}

pub struct IndexTree {
    pub home: Home,
    pub name: String,
    pub schema: Rc<Schema>,
    /// That of the keys which it is about.
    pub keyspace: KeyspaceId,
    /// The keys in the slots below this are in it.
    pub built_slots: u16,
    /// The number and the id of the epoch in which it was made. A repair that loses records changes the ids.
    epoch: [u64; 2],
    pub is_damaged: bool,
}

impl IndexTree {
    pub fn is_built(&self) -> bool {
        usize::from(self.built_slots) == Slot::COUNT
    }
}

pub struct Trees {
    bucket: usize,
    pub live: Vec<IndexTree>,
    /// The last one's pages are being deleted.
    dead: Vec<(Home, Option<Walk>)>,
}

fn home(id: u64) -> Home {
    Home { id, slot: Slot(0), is_stored: true }
}

impl Trees {
    pub fn none(bucket: usize) -> Self {
        Self { bucket, live: Vec::new(), dead: Vec::new() }
    }

    fn note_name(&self, core: &Core, id: impl std::fmt::Display) -> String {
        format!("tree/{}\0{id}", core.bucket(self.bucket).name())
    }

    /// As the catalog has them.
    pub fn read(core: &Core, bucket: usize) -> Self {
        let mut trees = Self::none(bucket);
        let prefix = trees.note_name(core, "");
        for note in core.catalog().notes(&prefix).filter_map(|(_, json)| serde_json::from_slice(json).ok()) {
            let Note { id, name, schema, keyspace, built_slots, epoch } = note;
            let made_in = core.catalog().epochs().iter().rfind(|it| it.number == epoch[0]);
            let is_damaged = made_in.is_none_or(|it| it.id != epoch[1]);
            if is_damaged && schema.is_some() {
                log::warn!(
                    "the index {name:?} is built anew, since the log is not known to be whole since it was made"
                );
            }
            let (home, keyspace) = (home(id), KeyspaceId(keyspace));
            match schema.map(Rc::new) {
                Some(schema) => {
                    trees.live.push(IndexTree { home, name, schema, keyspace, built_slots, epoch, is_damaged })
                }
                None => trees.dead.push((home, None)),
            }
        }
        trees
    }

    fn stage_note(&self, core: &mut Core, tree: &IndexTree, is_live: bool) {
        let (id, name, schema) = (tree.home.id, tree.name.clone(), is_live.then(|| Schema::clone(&tree.schema)));
        let json = serde_json::json!(Note {
            id,
            name,
            schema,
            keyspace: tree.keyspace.0,
            built_slots: tree.built_slots,
            epoch: tree.epoch
        });
        core.stage_note(&self.note_name(core, id), Some(json.to_string().as_bytes()));
    }

    /// Has the core mark the keys that the live trees are about, from the staged group on.
    fn commit(&self, core: &mut Core) {
        let prefixes = self.live.iter().flat_map(|tree| &tree.schema.prefixes).map(String::as_bytes);
        core.stage_marking(self.bucket, self.live.first().map(|tree| tree.keyspace), prefixes);
        core.commit_staged(self.bucket, Level::Async, Watermarks::default());
    }

    pub fn note_built(&mut self, core: &mut Core, index: usize, slots: u16) {
        self.live[index].built_slots = slots;
        self.stage_note(core, &self.live[index], true);
        core.commit_staged(self.bucket, Level::Async, Watermarks::default());
    }

    /// Whether it is the tree that queries of its index must use.
    pub fn is_current(&self, core: &Core, schemas: &Schemas, tree: &IndexTree) -> bool {
        !tree.is_damaged
            && core.bucket(self.bucket).keyspace(0) == Some(tree.keyspace)
            && schemas.get(&tree.name) == Some(&tree.schema)
    }

    /// Gives up the trees that are out of date.
    pub fn retire(&mut self, core: &mut Core, schemas: &Schemas) {
        while let Some(index) = self.live.iter().position(|tree| !self.is_current(core, schemas, tree)) {
            let tree = self.live.remove(index);
            self.stage_note(core, &tree, false);
            self.dead.insert(0, (tree.home, None));
            self.commit(core);
        }
    }

    /// Makes an empty tree for each index that has none.
    pub fn create(&mut self, core: &mut Core, ticket: &mut Option<Ticket>, schemas: &Schemas) -> Result<(), Halt> {
        for (name, schema) in schemas.iter().filter(|(_, schema)| schema.table.is_none()) {
            if self.live.iter().any(|tree| tree.name == *name) || require_stored(core, self.bucket).is_err() {
                continue;
            }
            core.require_newest_format(ticket).and_then(|()| core.admit_to_journal(Purpose::Write))?;
            let (bucket, home) = (self.bucket, home(core.catalog().highest_version() + 1));
            core.use_version(home.id);
            let [keyspace, ..] = [0, INDEXES_NUMBER, MARKS_NUMBER].map(|number| {
                core.staged_keyspace(bucket, number).unwrap_or_else(|| core.stage_keyspace(bucket, number))
            });
            Index::create(schema, home, &mut Pages::open(core, ticket, bucket, INDEXES_NUMBER).map_err(halt)?)
                .map_err(halt)?;
            let epoch = core.catalog().epochs().last().map_or([0; 2], |epoch| [epoch.number, epoch.id]);
            let (name, schema) = (name.clone(), Rc::clone(schema));
            let tree = IndexTree { home, name, schema, keyspace, built_slots: 0, epoch, is_damaged: false };
            self.stage_note(core, &tree, true);
            self.live.push(tree);
            self.commit(core);
        }
        Ok(())
    }

    /// Deletes a slice of the pages of a tree that was given up. Returns whether it has more to do at once.
    pub fn reclaim(&mut self, core: &mut Core) -> bool {
        let keyspace = core.bucket(self.bucket).keyspace(INDEXES_NUMBER);
        let (Some((home, walk)), Some(keyspace)) = (self.dead.last_mut(), keyspace) else { return false };
        let (pages, mut keys, id) = (page_range(keyspace, home.owner()), Vec::new(), home.id);
        let all = || Walk::new([Part::Stored { from: pages.start, until: pages.end }], PACE, Values::Unwanted);
        // A store that fails has said so itself.
        let step = walk.get_or_insert_with(all).advance(core, |page| keys.push(page.key.to_vec()));
        let name = self.note_name(core, id);
        let deletions = keys.iter().map(|key| Change::Stored { keyspace, key, record: None });
        let ending = self.dead.pop_if(|_| step == Ok(Step::Done)).map(|_| Change::Note { name: &name, value: None });
        let changes: Vec<_> = deletions.chain(ending).collect();
        if !changes.is_empty() {
            core.write(&changes, Level::Async);
            core.counters_mut().pages_reclaimed += keys.len() as u64;
        }
        matches!(step, Ok(Step::More | Step::Done))
    }
}
