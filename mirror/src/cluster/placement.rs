//! Which nodes make up a partition.

use std::cmp::Reverse;

use super::{Member, Mirror, Partition, Proposal, Registration, Rejected, Settings, Slots, Stage, State};

/// The most partitions that are formed at once, since etcd takes 128 operations in a transaction.
const FORMED_MAX: usize = 120;

/// Prefers a host that has none of `beside`, then the host with the most spares left, then the largest node.
pub(super) fn take_spare<'a>(spares: &mut Vec<&'a Registration>, beside: &[&Member]) -> Option<&'a Registration> {
    let best = (0..spares.len()).min_by_key(|&index| {
        let host = &spares[index].node.host;
        let shared = beside.iter().filter(|node| node.host == *host).count();
        let left = spares.iter().filter(|spare| spare.node.host == *host).count();
        (shared, Reverse(left), Reverse(spares[index].load.capacity_bytes.checked_ilog2()))
    });
    Some(spares.remove(best?))
}

/// Makes partitions without slots of the spares. The first is led by `first`, if that is given.
pub(super) fn form(state: &State, settings: &Settings, mut first: Option<&Registration>) -> Vec<Partition> {
    let (mut spares, mut formed) = (state.spares(), Vec::<Partition>::new());
    let usable = (spares.len() + usize::from(first.is_some())).saturating_sub(settings.spares);
    let ids = (0..).filter(|id| !state.partitions.contains_key(id));
    for id in ids.take((usable / (settings.mirrors + 1)).min(FORMED_MAX)) {
        let has_data = first.is_some();
        let mut nodes = Vec::from_iter(first.take());
        while nodes.len() <= settings.mirrors {
            let beside: Vec<_> = nodes.iter().map(|node| &node.node).collect();
            nodes.push(take_spare(&mut spares, &beside).expect("the spares were counted"));
        }
        if !has_data {
            let all = || state.partitions.values().chain(&formed);
            nodes.sort_by_key(|node| all().filter(|other| other.primary.host == node.node.host).count());
        }
        let mirrors = nodes[1..].iter().map(|node| Mirror { node: node.node.clone(), stage: Stage::Assigned });
        formed.push(Partition {
            id,
            epoch: nodes[0].epoch + 1,
            primary: nodes[0].node.clone(),
            mirrors: mirrors.collect(),
            minimum: settings.minimum,
            slots: Slots::default(),
            outgoing: None,
            successor: None,
        });
    }
    formed
}

/// Forms a cluster of the registered nodes. One of them may hold data, and then starts with all slots.
pub fn create(state: &State, settings: &Settings) -> Result<Proposal, Rejected> {
    let with_data: Vec<_> = state.nodes.values().filter(|node| node.has_data).collect();
    if state.settings.is_some() {
        return Err(Rejected("the cluster exists already; `nmdb-cli cluster rebalance` takes in new nodes".into()));
    } else if settings.minimum > settings.mirrors {
        return Err(Rejected("--min-mirrors is above --mirrors, so no write could be acknowledged".into()));
    } else if with_data.len() > 1 && with_data.iter().any(|node| node.cluster.is_some()) {
        return Err(Rejected(
            "the nodes hold a cluster's data; `nmdb-cli cluster recover` rebuilds its records".into(),
        ));
    } else if let [one, other, ..] = with_data[..] {
        let (one, other) = (&one.node.address, &other.node.address);
        return Err(Rejected(format!("both {one} and {other} hold data, and only one node may; empty the others")));
    }
    let mut partitions = form(state, settings, with_data.first().copied());
    if partitions.is_empty() {
        let (needed, found) = (settings.mirrors + 1 + settings.spares, state.nodes.len());
        return Err(Rejected(format!("{needed} nodes are needed, and {found} are registered; start their managers")));
    }
    let sharing = if with_data.is_empty() { partitions.len() } else { 1 };
    for (index, partition) in partitions.iter_mut().take(sharing).enumerate() {
        partition.slots = Slots::share(index, sharing);
    }
    let proposal = Proposal::telling(format!("created the cluster with {} partitions", partitions.len()));
    Ok(partitions.iter().fold(proposal.settings(settings), Proposal::partition))
}

/// Whether the partition has to go: a node of it is drained, and no other can take its place.
pub(super) fn must_retire(state: &State, settings: &Settings, partition: &Partition) -> bool {
    let staying = partition.nodes().filter(|node| !settings.is_drained(&node.address)).count();
    staying < partition.nodes().count() && staying <= settings.mirrors && state.spares().is_empty()
}

/// Marks a node as one to take out of service, or takes that back.
pub fn drain(state: &State, address: &str, drained: bool) -> Result<Proposal, Rejected> {
    let mut settings = state.created()?.clone();
    if !state.nodes.contains_key(address) && state.partition_of(address).is_none() && drained {
        return Err(Rejected(format!("{address} is not a node of this cluster")));
    }
    settings.nodes.entry(address.into()).or_default().drained = drained;
    settings.nodes.retain(|_, node| *node != Default::default());
    if drained && state.partitions.values().all(|partition| must_retire(state, &settings, partition)) {
        return Err(Rejected(format!("no node or partition could take the data of {address}; add a node first")));
    }
    let what = if drained { "is being drained" } else { "is back in service" };
    Ok(Proposal::telling(format!("{address} {what}")).settings(&settings))
}
