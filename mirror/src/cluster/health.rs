//! What an operator is told of a cluster's health.

use std::collections::BTreeSet;

use super::{Member, Partition, Stage, State};

/// The records, and what a look at the nodes has added to them.
pub struct Health {
    /// Without the registrations of nodes that are down, which outlive a dead manager for a while.
    pub state: State,
    pub down: BTreeSet<String>,
}

pub struct Problem {
    pub text: String,
    pub remedy: &'static str,
}

impl Health {
    /// `listens` says whether a node takes connections, if that is known.
    pub fn new(mut state: State, listens: impl Fn(&str) -> Option<bool>) -> Self {
        let is_down = |address: &&str| !listens(address).unwrap_or(state.nodes.contains_key(*address));
        let down: BTreeSet<_> = state.addresses().into_iter().filter(is_down).map(str::to_owned).collect();
        state.nodes.retain(|address, _| !down.contains(address));
        Self { state, down }
    }

    /// Whether this life of the node is known to be over.
    pub fn is_gone(&self, node: &Member) -> bool {
        self.down.contains(&node.address) || self.state.nodes.get(&node.address).is_some_and(|it| it.node.id != node.id)
    }

    /// Why the partition answers no request.
    pub fn outage(&self, partition: &Partition) -> Option<&'static str> {
        let mut awaited = partition.mirrors.iter().filter(|mirror| mirror.stage >= Stage::Awaited);
        match self.state.registration(&partition.primary) {
            _ if self.state.is_in_doubt(partition) && !self.state.is_serving(partition) => Some("in doubt"),
            _ if self.down.contains(&partition.primary.address) => Some("its primary is down"),
            None => Some("no word from the primary"),
            Some(_) if !self.state.is_serving(partition) => Some("starting"),
            Some(_) => awaited.any(|mirror| self.is_gone(&mirror.node)).then_some("waiting for a lost mirror"),
        }
    }

    /// Why the partition takes no writes.
    pub fn fault(&self, partition: &Partition) -> Option<&'static str> {
        let lacks_mirrors = partition.in_sync().count() < partition.minimum;
        let mut members = partition.members();
        let has_bad_disk = members.any(|member| self.state.cannot_write(member));
        self.outage(partition)
            .or(lacks_mirrors.then_some("too few mirrors to write"))
            .or(has_bad_disk.then_some("a member cannot write to its disk"))
    }

    pub fn problems(&self) -> Vec<Problem> {
        const RECOVER: &str = "start all nodes and their managers, and run `nmdb-cli cluster recover`";
        let (state, mut problems) = (&self.state, Vec::new());
        let mut add = |text, remedy| problems.push(Problem { text, remedy });
        if let Some(rollback) = &state.rollback {
            let nodes = rollback.nodes.keys().map(String::as_str).collect::<Vec<_>>().join(", ");
            add(format!("etcd's records are older than what {nodes} acted on, as after a restore"), RECOVER);
        }
        let orphans = state.nodes.values().filter(|node| node.cluster.is_some() && node.has_data).count();
        if state.settings.is_none() && orphans > 0 {
            add(format!("etcd has no records of the cluster, and {orphans} nodes hold data of one"), RECOVER);
        }
        for partition in state.partitions.values() {
            if let Some(fault) = self.fault(partition) {
                add(format!("partition {}: {fault}", partition.id), "see to its nodes, their managers and etcd");
            }
            for Member { address, .. } in partition.nodes() {
                let text = |what| format!("{address} of partition {} {what}", partition.id);
                match state.nodes.get(address) {
                    _ if self.down.contains(address) => add(text("is down"), "start it, or add a spare"),
                    None => add(text("is not registered"), "start its nmdb-manager, and see that its daemon answers"),
                    Some(node) if state.is_foreign(node) && *address != partition.primary.address => {
                        add(text("holds other data"), "empty its directory, or add a spare");
                    }
                    Some(node) if node.is_in_conflict => add(
                        text("does not follow its primary, as one of them has lost writes"),
                        "see `mirror_problem` in its status; take a backup of it before `nmdb-cli follow --force`",
                    ),
                    Some(node) if node.is_damaged => add(
                        text("has a damaged store"),
                        "switch over if it is the primary, and then run `nmdb-cli follow --force` on it",
                    ),
                    Some(node) if node.cannot_write => add(
                        text("has a full or failing disk"),
                        "see `journal.failure` in its status; make room or mend the disk, or add a spare",
                    ),
                    Some(_) => {}
                }
            }
        }
        problems
    }
}
