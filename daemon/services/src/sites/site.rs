//! A server's part in its site, without sockets: which settings are in force, and the turn of its links.

use std::time::{Duration, Instant};

use nmdb_backend::Sequence;
use nmdb_backend::stamp::STAMPS_NUMBER;
use nmdb_core::{Core, Query, SiteRole, Ticket};
use nmdb_mirror::cluster::{Layout, PartitionId, Slots};
use nmdb_mirror::sites::{SiteOptions, SiteSettings};
use nmdb_view::Engine;

use super::channel::{LinkId, Network};
use super::feed::Feed;
use super::local::{self, Local};
use super::message::{Message, NodeAddress};
use super::notes::{self, Saved};
use super::primary::Primary;

/// Connections from other sites beyond this are refused.
const FEEDS_MAX: usize = 1024;

/// What a cluster's layout says of a node's site.
#[derive(Clone, Default, PartialEq)]
pub struct ClusterSite {
    pub settings: Option<SiteSettings>,
    /// `None` unless the node is to lead a partition.
    pub slots: Option<Slots>,
    pub partition: PartitionId,
    pub nodes: Vec<NodeAddress>,
}

impl Query for ClusterSite {
    type Answer = ();
}

impl ClusterSite {
    pub fn of(layout: &Layout, slots: Option<Slots>) -> Self {
        let members = layout.partitions.iter().flat_map(|partition| partition.nodes());
        let nodes = members
            .map(|member| NodeAddress { tcp: member.address.clone(), tls: member.tls_listener().map(str::to_owned) });
        let led = layout.partitions.iter().find(|partition| Some(&partition.slots) == slots.as_ref());
        Self { settings: layout.site.clone(), partition: led.map_or(0, |it| it.id), slots, nodes: nodes.collect() }
    }
}

/// Who says what the settings are to be.
pub enum Authority {
    Flags(Option<SiteOptions>),
    Cluster(ClusterSite),
}

pub struct Site {
    authority: Authority,
    /// The primary has yet to look at what the authority says.
    must_adopt: bool,
    /// Its epoch while this server is the primary, and the notes, as `local` was made from them.
    seen: (Option<u64>, [Option<Vec<u8>>; 2]),
    must_load: bool,
    /// Whether all keys had stamps when `local` was made.
    is_stamped: bool,
    pub local: Option<Local>,
    pub primary: Option<Primary>,
    pub feeds: Vec<Feed>,
    /// Writes of other sites that have lost to a later one.
    pub conflicts: u64,
    /// Why the settings are not in force.
    pub problem: Option<String>,
    /// Why a site was last turned away, and when.
    pub refusal: Option<(String, Instant)>,
}

impl Site {
    pub fn new(authority: Authority) -> Self {
        Self {
            authority,
            must_adopt: true,
            seen: Default::default(),
            must_load: true,
            is_stamped: false,
            local: None,
            primary: None,
            feeds: Vec::new(),
            conflicts: 0,
            problem: None,
            refusal: None,
        }
    }

    pub fn is_managed(&self) -> bool {
        matches!(self.authority, Authority::Cluster(_))
    }

    pub fn hear_cluster(&mut self, cluster: ClusterSite) {
        (self.authority, self.must_adopt, self.must_load) = (Authority::Cluster(cluster), true, true);
    }

    /// Whether there is neither a site, nor anyone who asks for one.
    #[inline]
    pub fn is_idle(&self) -> bool {
        self.local.is_none() && self.feeds.is_empty()
    }

    /// The slots that this server is the primary for.
    fn led_slots(&self) -> Option<Slots> {
        match &self.authority {
            Authority::Flags(_) => Some(Slots::share(0, 1)),
            Authority::Cluster(cluster) => cluster.slots.clone(),
        }
    }

    fn adopt(&self, core: &mut Core) -> Result<(), String> {
        let saved = notes::read::<Saved>(core.catalog(), notes::SETTINGS);
        let wanted = match &self.authority {
            Authority::Flags(Some(flags)) if saved.as_ref().is_none_or(|it| it.flags.as_ref() != Some(flags)) => {
                let old = saved.as_ref().map(|saved| &saved.settings);
                let settings = SiteSettings::with_options(old, flags.clone(), fastrand::u32(1..))?;
                Some(Saved { settings, flags: Some(flags.clone()) })
            }
            Authority::Cluster(ClusterSite { settings: Some(settings), .. })
                if saved.as_ref().is_some_and(|saved| saved.settings.revision > settings.revision) =>
            {
                saved
            }
            Authority::Cluster(ClusterSite { settings: Some(settings), .. }) if settings.has_left() => {
                saved.into_iter().for_each(|_| local::leave(core));
                None
            }
            Authority::Cluster(ClusterSite { settings: Some(settings), .. }) => {
                Some(Saved { settings: settings.clone(), flags: None })
            }
            _ => saved,
        };
        wanted.map_or(Ok(()), |wanted| local::adopt(core, &wanted))
    }

    /// Brings all in line with the role, the authority and the log's notes. It comes before any command of a turn.
    #[inline]
    pub fn refresh(&mut self, core: &mut Core, network: &mut dyn Network) {
        let leads = core.admission().is_primary()
            && !matches!(self.authority, Authority::Cluster(ClusterSite { slots: None, .. }));
        let epoch = core.catalog().epochs().last().filter(|_| leads).map(|epoch| epoch.id);
        let has_new_role = std::mem::replace(&mut self.seen.0, epoch) != epoch;
        self.must_adopt |= has_new_role;
        if self.must_adopt && leads && core.admission().role_admits_writes() {
            let problem = self.adopt(core).err();
            problem.iter().filter(|&it| self.problem.as_ref() != Some(it)).for_each(|it| log::error!("{it}"));
            (self.problem, self.must_adopt, self.must_load) = (problem, false, true);
        }
        let settings = core.catalog().note(notes::SETTINGS);
        let notes = [settings, settings.and_then(|_| core.catalog().note(notes::KNOWN))];
        if has_new_role || self.must_load || notes != self.seen.1.each_ref().map(Option::as_deref) {
            (self.seen.1, self.must_load) = (notes.map(|note| note.map(<[u8]>::to_vec)), false);
            self.load(core, network, leads, has_new_role);
        }
    }

    #[cold]
    fn load(&mut self, core: &mut Core, network: &mut dyn Network, leads: bool, has_new_role: bool) {
        let cluster = if let Authority::Cluster(cluster) = &self.authority { cluster } else { &ClusterSite::default() };
        // A spare node has no note, and still tells other sites where the primaries are.
        let announced = cluster.settings.clone().filter(|settings| !leads && !settings.has_left());
        let settings = announced.or_else(|| Some(notes::read::<Saved>(core.catalog(), notes::SETTINGS)?.settings));
        let local = settings.map(|settings| {
            let known: notes::Known = notes::read(core.catalog(), notes::KNOWN).unwrap_or_default();
            let stamped = || known.stamped.iter().filter_map(|name| core.bucket_named(name)).collect();
            let mut shared: Vec<_> = local::chosen_buckets(core, &settings.options).unwrap_or_else(|_| stamped());
            shared.retain(|&bucket| !leads || core.bucket(bucket).keyspace(STAMPS_NUMBER).is_some());
            Local {
                settings,
                known,
                shared,
                slots: self.led_slots().filter(|_| leads),
                partition: cluster.partition,
                nodes: cluster.nodes.clone(),
            }
        });
        let footing = |local: &Local| (local.settings.clone(), local.shared.clone(), local.slots.clone());
        let old = std::mem::replace(&mut self.local, local);
        let is_stamped = self.local.as_ref().is_some_and(|local| local.unstamped(core).is_none());
        let was_stamped = std::mem::replace(&mut self.is_stamped, is_stamped);
        if has_new_role || old.as_ref().map(footing) != self.local.as_ref().map(footing) || was_stamped != is_stamped {
            self.primary.take().into_iter().for_each(|primary| primary.end(core, network));
            self.feeds.drain(..).for_each(|feed| network.close(feed.channel.link));
        }
        core.set_at_sites(None, false);
        let Some(local) = &self.local else { return core.set_site(SiteRole::default(), &[]) };
        core.set_site(local.role(), &local.shared);
        if local.slots.is_some() && self.primary.is_none() {
            core.raise_site_clock(core.noted_site_clock());
            self.primary = Some(Primary::new(core));
        }
        if let Some(primary) = &mut self.primary {
            primary.follow(core, local, network);
            primary.tell_core(core, local, &self.feeds);
        }
    }

    pub fn accept(&mut self, link: LinkId, address: String, now: Instant, network: &mut dyn Network) {
        let mut feed = Feed::new(link, address, now);
        if self.feeds.len() < FEEDS_MAX {
            return self.feeds.push(feed);
        }
        feed.channel.send(network, now, &Message::Refuse(format!("it has {FEEDS_MAX} links already")));
        network.close(link);
    }

    pub fn wake(&mut self, ticket: Ticket) {
        self.primary.iter_mut().for_each(|primary| primary.wake(ticket));
    }

    /// Returns how soon the next turn must come.
    pub fn serve(&mut self, engine: &mut Engine, network: &mut dyn Network) -> Option<Duration> {
        self.refresh(&mut engine.core, network);
        self.for_each_feed(&mut engine.core, network, |site, feed, core, network| {
            feed.listen(core, site.local.as_mut(), network).map(|()| false)
        });
        let (mut has_more, mut sync_in) = (false, None);
        if let Some((primary, local)) = self.primary.as_mut().zip(self.local.as_mut()) {
            has_more = primary.write(engine, local, network, (&self.feeds, &mut self.conflicts));
            sync_in = primary.read_log(&mut engine.core, local, &self.feeds);
            primary.tell_core(&mut engine.core, local, &self.feeds);
        }
        has_more |= self.for_each_feed(&mut engine.core, network, |site, feed, core, network| {
            let backlog = site.primary.as_ref().and_then(|primary| primary.backlog.as_ref());
            let save_from = site.primary.as_ref().map(|primary| primary.settling.awaited()).unwrap_or_default();
            site.local.as_ref().map_or(Ok(false), |local| feed.send(core, local, (backlog, save_from), network))
        });
        if has_more { Some(Duration::ZERO) } else { sync_in }
    }

    /// Ends the links for which `work` fails. Returns whether it has said true of any.
    fn for_each_feed(
        &mut self,
        core: &mut Core,
        network: &mut dyn Network,
        work: impl Fn(&mut Self, &mut Feed, &mut Core, &mut dyn Network) -> Result<bool, String>,
    ) -> bool {
        let (mut feeds, mut is_any) = (std::mem::take(&mut self.feeds), false);
        feeds.retain_mut(|feed| {
            let outcome = work(self, feed, core, network).map(|is_true| is_any |= is_true);
            outcome.map_err(|cause| self.end_feed(core, network, feed, cause)).is_ok()
        });
        self.feeds = feeds;
        is_any
    }

    fn end_feed(&mut self, core: &Core, network: &mut dyn Network, feed: &Feed, cause: String) {
        network.close(feed.channel.link);
        if let (Some(follower), Some(_), Some(primary)) = (&feed.follower, &feed.sender, &mut self.primary) {
            log::info!("the link to the site {} at {} has ended: {cause}", follower.name, feed.address);
            primary.last_applied.insert(follower.id, Sequence(feed.ack.applied));
        } else if feed.has_refused {
            if self.refusal.as_ref().is_none_or(|(last, _)| *last != cause) {
                log::warn!("a site at {} is turned away: {cause}", feed.address);
            }
            self.refusal = Some((cause, core.now().instant));
        }
    }

    pub fn memory_bytes(&self) -> usize {
        let feed = |feed: &Feed| feed.channel.memory_bytes() + feed.sender.as_ref().map_or(0, |it| it.memory_bytes());
        self.primary.as_ref().map_or(0, Primary::memory_bytes) + self.feeds.iter().map(feed).sum::<usize>()
    }
}
