//! What a site keeps in the log's catalog, so that its mirrors have it too.

use nmdb_backend::entry::entries;
use nmdb_backend::stamp::{SiteId, Time};
use nmdb_backend::{Catalog, Change, Entry, Sequence};
use nmdb_core::{CLOCK_NOTE, Core};
use nmdb_mirror::cluster::Slots;
use nmdb_mirror::sites::{SiteOptions, SiteSettings};
use nmdb_transport::Level;
use nmdb_view::FLUSHED_NOTE;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::message::{NodeAddress, Offer, Position};

/// The most sites that data is known to come from.
const ORIGINS_MAX: usize = 4096;

pub const PREFIX: &str = "site/";
pub const SETTINGS: &str = "site/settings";
pub const KNOWN: &str = "site/known";
/// The slots that a move has last brought. What the log had of them before is not their whole story.
pub const ARRIVED: &str = "site/arrived";
/// Every follower has saved a position from this sequence on, so tombstones from before it may be gone.
pub const SETTLED: &str = "site/settled";
/// Followed by a library's own note.
pub const LIBRARY: &str = "site/stamp-of-";
/// Both are followed by a site's id and a log's history.
const PLACE: &str = "site/place/";
const COVERAGE: &str = "site/coverage/";

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Saved {
    pub settings: SiteSettings,
    /// Those that were last taken from the flags. They count again only when they change, so a promotion outlasts them.
    pub flags: Option<SiteOptions>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Peer {
    pub name: String,
    pub id: SiteId,
    pub follows_us: bool,
    /// Those of `--follow-site` at which it has answered.
    pub addresses: Vec<String>,
    pub nodes: Vec<NodeAddress>,
}

/// What a partition has learnt.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Known {
    pub peers: Vec<Peer>,
    /// The addresses that have ever answered.
    pub reached: Vec<String>,
    /// The other sites whose writes it may hold.
    pub origins: Vec<SiteId>,
    /// The buckets in which every key has a stamp.
    pub stamped: Vec<String>,
}

pub fn add<T: PartialEq>(list: &mut Vec<T>, more: impl IntoIterator<Item = T>) {
    for item in more {
        if !list.contains(&item) {
            list.push(item);
        }
    }
}

impl Known {
    /// It is added if need be.
    pub fn peer(&mut self, id: SiteId, name: &str) -> &mut Peer {
        let index = self.peers.iter().position(|peer| peer.id == id).unwrap_or_else(|| {
            self.peers.push(Peer { name: name.into(), id, ..Peer::default() });
            self.peers.len() - 1
        });
        &mut self.peers[index]
    }

    pub fn add_origins(&mut self, own: SiteId, origins: impl IntoIterator<Item = SiteId>) {
        add(&mut self.origins, origins.into_iter().filter(|&origin| origin != own).take(ORIGINS_MAX));
        self.origins.truncate(ORIGINS_MAX);
    }

    fn absorb(&mut self, other: Self) {
        for Peer { name, id, follows_us, addresses, nodes } in other.peers {
            let peer = self.peer(id, &name);
            peer.follows_us |= follows_us;
            add(&mut peer.addresses, addresses);
            add(&mut peer.nodes, nodes);
        }
        add(&mut self.reached, other.reached);
        add(&mut self.origins, other.origins);
        self.stamped.retain(|bucket| other.stamped.contains(bucket));
    }
}

pub fn read<T: DeserializeOwned>(catalog: &Catalog, name: &str) -> Option<T> {
    serde_json::from_slice(catalog.note(name)?).ok()
}

pub fn json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("a note has no map")
}

/// Logs those of the notes that differ, as one group.
pub fn write(core: &mut Core, notes: &[(impl AsRef<str>, Option<Vec<u8>>)]) {
    let all = notes.iter().map(|(name, value)| (name.as_ref(), value.as_deref()));
    let changed = all.filter(|&(name, value)| core.catalog().note(name) != value);
    let changes: Vec<_> = changed.map(|(name, value)| Change::Note { name, value }).collect();
    if !changes.is_empty() {
        // A library's stamp may have raised the clock.
        core.stage_site_clock();
        core.write(&changes, Level::Async);
    }
}

/// Removes the notes whose names start so.
pub fn remove(core: &mut Core, prefix: &str) {
    let notes: Vec<_> = core.catalog().notes(prefix).map(|(name, _)| (name.to_owned(), None)).collect();
    write(core, &notes);
}

/// The slots that a partition has of one log of another site.
#[derive(Serialize, Deserialize)]
struct Coverage {
    slots: Slots,
    buckets: Vec<String>,
}

/// `None` unless it covers all the offer's buckets.
pub fn position(catalog: &Catalog, site: SiteId, offer: &Offer) -> Option<Position> {
    let Coverage { slots, buckets } = read(catalog, &format!("{COVERAGE}{site}/{}", offer.history))?;
    let (epoch, through) = read(catalog, &format!("{PLACE}{site}/{}", offer.history))?;
    let has_all = offer.buckets.iter().all(|bucket| buckets.contains(bucket));
    Some(Position { epoch, through, covered: if has_all { slots } else { Slots::default() } })
}

/// Slots that are `covered` by this log are no longer covered by the site's others, whose old entries could otherwise
/// bring deleted keys back.
pub fn save_position(core: &mut Core, site: SiteId, offer: &Offer, place: (u64, u64), covered: Option<&Slots>) {
    let mut notes = vec![(format!("{PLACE}{site}/{}", offer.history), Some(json(&place)))];
    if let Some(slots) = covered {
        let name = format!("{COVERAGE}{site}/{}", offer.history);
        notes.extend(
            uncovering(core.catalog(), &format!("{COVERAGE}{site}/"), slots).filter(|(other, _)| *other != name),
        );
        notes.push((name, Some(json(&Coverage { slots: slots.clone(), buckets: offer.buckets.clone() }))));
    }
    write(core, &notes);
}

fn coverages<'a>(catalog: &'a Catalog, prefix: &'a str) -> impl Iterator<Item = (&'a str, Coverage)> {
    catalog.notes(prefix).filter_map(|(name, value)| Some((name, serde_json::from_slice(value).ok()?)))
}

fn uncovering<'a>(
    catalog: &'a Catalog,
    prefix: &'a str,
    gone: &'a Slots,
) -> impl Iterator<Item = (String, Option<Vec<u8>>)> {
    let changed = coverages(catalog, prefix).filter(|(_, it)| it.slots.overlaps(gone));
    changed.map(|(name, it)| (name.into(), Some(json(&Coverage { slots: it.slots.without(gone), ..it }))))
}

/// The slots that have been copied from a site.
pub fn covered(catalog: &Catalog, site: SiteId) -> Slots {
    coverages(catalog, &format!("{COVERAGE}{site}/")).fold(Slots::default(), |all, (_, it)| all.union(&it.slots))
}

pub fn remove_positions(core: &mut Core, site: SiteId) {
    [PLACE, COVERAGE].into_iter().for_each(|prefix| remove(core, &format!("{prefix}{site}/")));
}

/// Appends the entries that go with slots to another partition. A server that is no site has none.
pub fn carry(core: &Core, run: &mut Vec<u8>) {
    let (catalog, clock) = (core.catalog(), core.site_clock().0.to_le_bytes());
    if catalog.note(SETTINGS).is_some() {
        let single = [KNOWN, FLUSHED_NOTE].into_iter().filter_map(|name| Some((name, catalog.note(name)?)));
        for (name, value) in single.chain([(CLOCK_NOTE, &clock[..])]).chain(catalog.notes(LIBRARY)) {
            Entry { sequence: Sequence(0), change: Change::Note { name, value: Some(value) } }.encode(run);
        }
    }
}

pub fn is_carried(name: &str) -> bool {
    name.starts_with(PREFIX)
}

/// Takes in what [`carry`] has made for these slots. Libraries come only with a partition's first.
pub fn take_carried(core: &mut Core, run: &[u8], slots: &Slots, are_first: bool) {
    if core.catalog().note(SETTINGS).is_none() {
        return;
    }
    let mut notes: Vec<_> = uncovering(core.catalog(), COVERAGE, slots).collect();
    let (mut known, mut theirs) = (read::<Known>(core.catalog(), KNOWN).unwrap_or_default(), Known::default());
    for (entry, _) in entries(run) {
        let Change::Note { name, value: Some(value) } = entry.change else { continue };
        match name {
            KNOWN => theirs = serde_json::from_slice(value).unwrap_or_default(),
            CLOCK_NOTE => core.raise_site_clock(Time::of_note(Some(value))),
            // Its value must change, or a pass that is under way would remove it.
            FLUSHED_NOTE => notes.push((name.into(), Some(json(&core.sequence().0)))),
            _ if are_first && name.starts_with(LIBRARY) => notes.push((name.into(), Some(value.into()))),
            _ => {}
        }
    }
    if are_first {
        known.stamped.clone_from(&theirs.stamped);
    }
    known.absorb(theirs);
    notes.push((KNOWN.into(), Some(json(&known))));
    write(core, &notes);
    core.stage_site_clock();
    core.write(&[Change::Note { name: ARRIVED, value: Some(&json(slots)) }], Level::Async);
}
