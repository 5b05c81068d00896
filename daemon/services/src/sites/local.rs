//! This partition as a part of its site: its settings, its buckets and slots, and whom it lets in.

use std::time::Duration;

use nmdb_backend::stamp::{STAMPS_NUMBER, SiteId};
use nmdb_backend::{Catalog, Change};
use nmdb_core::{Bucket, Core, SiteRole};
use nmdb_mirror::cluster::{PartitionId, Slots};
use nmdb_mirror::sites::{SITES_MAX, SiteOptions, SiteSettings};
use nmdb_transport::{Level, Scope};

use super::message::{Greeting, NodeAddress};
use super::notes::{self, Known, Peer, Saved};

/// Sites whose clocks differ by more have no link.
pub const SKEW_MAX: Duration = Duration::from_secs(60);

pub struct Local {
    pub settings: SiteSettings,
    pub known: Known,
    /// The indexes of the shared buckets.
    pub shared: Vec<usize>,
    /// `None` unless this server is the primary.
    pub slots: Option<Slots>,
    pub partition: PartitionId,
    /// Those of its cluster.
    pub nodes: Vec<NodeAddress>,
}

/// Why a bucket cannot be shared.
fn obstacle(bucket: &Bucket) -> Option<&'static str> {
    if bucket.settings().has_source {
        Some("its records are in PostgreSQL")
    } else if bucket.level(Scope::Bucket) == Level::Cache {
        Some("it stores nothing, and writes to the cache alone do not travel")
    } else {
        bucket.settings().evicts_stored.then_some("it evicts from the disk, which would delete at all sites")
    }
}

/// The buckets that the options choose.
pub fn chosen_buckets(core: &Core, options: &SiteOptions) -> Result<Vec<usize>, String> {
    let refusal =
        |bucket: &Bucket| Some(format!("a site cannot share the bucket {}: {}", bucket.name(), obstacle(bucket)?));
    let mut chosen = Vec::new();
    for name in &options.buckets {
        let index =
            core.bucket_named(name).ok_or_else(|| format!("--site-buckets: there is no bucket named {name:?}"))?;
        refusal(core.bucket(index)).map_or(Ok(()), Err)?;
        notes::add(&mut chosen, [index]);
    }
    if options.buckets.is_empty() {
        chosen.extend((0..core.buckets().len()).filter(|&index| obstacle(core.bucket(index)).is_none()));
    }
    let stamped = notes::read::<Known>(core.catalog(), notes::KNOWN).unwrap_or_default().stamped;
    if let Some(index) = stamped.iter().filter_map(|name| core.bucket_named(name)).find(|it| !chosen.contains(it)) {
        let name = core.bucket(index).name();
        let cause = || format!("the bucket {name} is shared, and stays so until `nmdb-cli site leave`");
        return Err(refusal(core.bucket(index)).unwrap_or_else(cause));
    }
    match chosen.len() {
        0 => Err(refusal(core.bucket(0)).unwrap_or_default()),
        1..=255 => Ok(chosen),
        _ => Err("a site shares 255 buckets at most; choose some with --site-buckets".into()),
    }
}

fn may_have_keys(core: &Core, index: usize) -> bool {
    let bucket = core.bucket(index);
    let mut keyspaces = bucket.keyspaces().chain(bucket.keyspace(STAMPS_NUMBER));
    keyspaces.any(|keyspace| bucket.may_store_more(keyspace) || bucket.tally(keyspace).stored > 0)
}

fn new_stamps(core: &mut Core, bucket: usize) {
    let (name, id) = (core.bucket(bucket).name().to_owned(), core.catalog().unused_keyspace());
    core.write(&[Change::Keyspace { bucket: &name, number: STAMPS_NUMBER, id }], Level::Async);
}

/// Puts settings in force, on a primary.
pub fn adopt(core: &mut Core, saved: &Saved) -> Result<(), String> {
    let (old, options) = (notes::read::<Saved>(core.catalog(), notes::SETTINGS), &saved.settings.options);
    let chosen = chosen_buckets(core, options)?;
    if old.as_ref().is_some_and(|old| old.settings.id != saved.settings.id) {
        leave(core);
        return adopt(core, saved);
    } else if options.is_standby()
        && !old.as_ref().is_some_and(|old| old.settings.options.is_standby())
        && chosen.iter().any(|&bucket| may_have_keys(core, bucket))
    {
        return Err(
            "a standby starts empty, and this server has data of its own; empty its directory, or keep the data \
                    with --site-mode active"
                .into(),
        );
    }
    if old.is_none() {
        // A collection's id is a version, and must be that of no collection of another site.
        let floor = core.catalog().highest_version().max((1 << 58) + (u64::from(saved.settings.id) << 29));
        notes::write(core, &[(Catalog::VERSION_NOTE, Some(floor.to_le_bytes().into()))]);
    }
    let lacking: Vec<_> = chosen.into_iter().filter(|&it| core.bucket(it).keyspace(STAMPS_NUMBER).is_none()).collect();
    lacking.into_iter().for_each(|bucket| new_stamps(core, bucket));
    let mut known = notes::read::<Known>(core.catalog(), notes::KNOWN).unwrap_or_default();
    for peer in known.peers.extract_if(.., |peer| saved.settings.forgotten.contains(&peer.id)) {
        notes::remove_positions(core, peer.id);
    }
    known.reached.retain(|address| options.follows.contains(address));
    known.peers.iter_mut().for_each(|peer| peer.addresses.retain(|address| options.follows.contains(address)));
    notes::write(core, &[(notes::KNOWN, Some(notes::json(&known))), (notes::SETTINGS, Some(notes::json(saved)))]);
    Ok(())
}

/// Makes a primary an ordinary server again. It keeps its keys.
pub fn leave(core: &mut Core) {
    notes::remove(core, notes::PREFIX);
    core.set_site(SiteRole::default(), &[]);
    let stamped: Vec<_> =
        (0..core.buckets().len()).filter(|&it| core.bucket(it).keyspace(STAMPS_NUMBER).is_some()).collect();
    stamped.into_iter().for_each(|bucket| new_stamps(core, bucket));
}

impl Local {
    pub fn role(&self) -> SiteRole {
        SiteRole {
            id: self.settings.id,
            name: self.settings.options.name.clone(),
            is_standby: self.is_standby(),
            inherited: self.settings.inherited.clone(),
            names: self.peers().map(|peer| (peer.id, peer.name.clone())).collect(),
        }
    }

    pub fn is_standby(&self) -> bool {
        self.settings.options.is_standby()
    }

    pub fn peers(&self) -> impl Iterator<Item = &Peer> {
        self.known.peers.iter().filter(|peer| !self.settings.forgotten.contains(&peer.id))
    }

    /// The sites that this one pulls from.
    pub fn sources(&self) -> impl Iterator<Item = &Peer> {
        self.peers().filter(|peer| peer.addresses.iter().any(|it| self.settings.options.follows.contains(it)))
    }

    /// The sites that must have a deletion before its tombstone goes. Active sites follow each other.
    pub fn followers(&self) -> impl Iterator<Item = &Peer> {
        self.peers().filter(|peer| peer.follows_us || !self.is_standby() && self.sources().any(|it| it.id == peer.id))
    }

    pub fn bucket_names(&self, core: &Core) -> Vec<String> {
        self.shared.iter().map(|&bucket| core.bucket(bucket).name().into()).collect()
    }

    /// A bucket that still has keys without stamps. Until there is none, no link carries anything.
    pub fn unstamped(&self, core: &Core) -> Option<usize> {
        self.shared.iter().copied().find(|&it| !self.known.stamped.iter().any(|name| name == core.bucket(it).name()))
    }

    /// The slots that links may carry now.
    pub fn linked_slots(&self, core: &Core) -> Option<&Slots> {
        self.slots.as_ref().filter(|slots| !slots.is_empty() && self.unstamped(core).is_none())
    }

    /// Every address to pull from: those that were given, and the other nodes of their clusters.
    pub fn addresses(&self) -> Vec<String> {
        let mut all = self.settings.options.follows.clone();
        for peer in self.sources() {
            let tls = peer.addresses.iter().find(|address| address.starts_with("tls://"));
            let query = tls.map(|address| address.find('?').map_or("", |at| &address[at..]));
            let reach = |node: &NodeAddress| match query {
                Some(query) => Some(format!("tls://{}{query}", node.tls.as_ref()?)),
                None => Some(node.tcp.clone()),
            };
            notes::add(&mut all, peer.nodes.iter().filter_map(reach));
        }
        all
    }

    pub fn greeting(&self, core: &Core) -> Greeting {
        let (name, id) = (self.settings.options.name.clone(), self.settings.id);
        Greeting { name, id, now_ms: core.now().unix_ms, buckets: self.bucket_names(core) }
    }

    /// The sites whose writes this one may hold.
    pub fn origins(&self) -> Vec<SiteId> {
        let mut origins = self.known.origins.clone();
        notes::add(&mut origins, self.settings.inherited.iter().copied());
        origins
    }

    /// Whether there may be a link with that site.
    pub fn admit(&self, core: &Core, other: &Greeting) -> Result<(), String> {
        let (own, Greeting { name, id, .. }) = (&self.settings.options.name, other);
        let skew = Duration::from_millis(other.now_ms.abs_diff(core.now().unix_ms));
        SiteOptions { name: name.clone(), ..SiteOptions::default() }.check()?;
        Err(if *id == self.settings.id {
            format!(
                "the site {own} follows itself, or a copy of its directory; give --follow-site another site's address"
            )
        } else if name == own {
            format!("two sites are named {own}; give each its own --site")
        } else if self.settings.forgotten.contains(id) {
            format!(
                "the site {own} has forgotten or replaced the site {name}, which can only join again with an empty directory"
            )
        } else if self.peers().any(|peer| peer.name == *name && peer.id != *id) {
            format!(
                "the site {own} knows another site named {name}, so that was wiped, or two sites have this name; if the \
                 old one is gone for good, run `nmdb-cli site forget {name}` at {own}"
            )
        } else if skew > SKEW_MAX {
            format!(
                "the clocks of the sites {own} and {name} are {} s apart, and may be {SKEW_MAX:?} at most; set them",
                skew.as_secs()
            )
        } else if self.peers().filter(|peer| peer.id != *id).count() >= SITES_MAX {
            format!("the site {own} knows {SITES_MAX} sites already; forget one")
        } else if !self.bucket_names(core).iter().any(|bucket| other.buckets.contains(bucket)) {
            format!("the sites {own} and {name} share no bucket of the same name")
        } else {
            return Ok(());
        })
    }

    /// Changes what is known, and logs it.
    pub fn learn(&mut self, core: &mut Core, change: impl FnOnce(&mut Known)) {
        // A slot move may have added to it in this turn.
        self.known = notes::read(core.catalog(), notes::KNOWN).unwrap_or_default();
        change(&mut self.known);
        notes::write(core, &[(notes::KNOWN, Some(notes::json(&self.known)))]);
    }
}
