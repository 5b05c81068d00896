//! Routing in a cluster: each request goes straight to the primary that has its key's slot.
//!
//! A request is sent again, by a fresh map, only after a refusal or a failure that changed nothing.

mod lookout;
mod map;

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use lookout::{FailoverLookout, WITNESSES_MAX};
use map::Map;
use nmdb_transport::Carrier;

use crate::server::Server;
use crate::{Answer, Command, Endpoint, Error, Operation, Options, RefusalKind, Result};

/// How long a request is tried while its partition does not serve, unless the client's timeout is shorter.
const PATIENCE: Duration = Duration::from_secs(10);
/// A node that takes longer to greet is passed over for now.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
const PAUSE_MAX: Duration = Duration::from_millis(50);

pub struct Router {
    /// The endpoint that the client was given. Other nodes are reached on the same carrier.
    seed: Endpoint,
    map: Map,
    servers: HashMap<Endpoint, Server>,
    /// Counts the questions for a map, so that they go round the nodes.
    asked: usize,
}

fn hasty(options: &Options) -> Options {
    Options { connect_timeout: options.connect_timeout.min(CONNECT_TIMEOUT), ..options.clone() }
}

fn is_passing(answer: &Answer) -> bool {
    use RefusalKind::{Moved, NotPrimary, Unavailable};
    matches!(answer, Answer::Refused(refusal) if matches!(refusal.kind, Moved | NotPrimary | Unavailable))
}

impl Router {
    /// `None` if the node belongs to no cluster yet.
    pub fn new(seed: &mut Server, options: &Options) -> Option<Self> {
        let endpoint = seed.endpoint().clone();
        let map = Map::fetch(seed, &endpoint, options).filter(|map| !map.partitions.is_empty())?;
        Some(Self { seed: endpoint, map, servers: HashMap::new(), asked: 0 })
    }

    pub fn primaries(&self) -> Vec<Endpoint> {
        self.map.partitions.iter().map(|partition| partition.primary.clone()).collect()
    }

    pub fn primary_of(&self, key: &[u8]) -> Option<&Endpoint> {
        Some(&self.map.partitions[self.map.owner(key)?].primary)
    }

    pub fn renew_map(&mut self, options: &Options) {
        self.refresh(0, true, options);
    }

    /// Every operation has a key.
    pub fn run(&mut self, operations: &[Operation<'_>], options: &Options) -> Result<Vec<Answer>> {
        let (start, mut pause) = (Instant::now(), Duration::ZERO);
        let mut answers = vec![None; operations.len()];
        let mut open: Vec<_> = (0..operations.len()).collect();
        loop {
            let mut shares = BTreeMap::<_, Vec<_>>::new();
            for &index in &open {
                let owner = operations[index].command.key().and_then(|key| self.map.owner(key));
                shares.entry(owner.unwrap_or(0)).or_default().push(index);
            }
            let mut unreachable = None;
            for (&partition, share) in &shares {
                let may_be_stale = options.stale_reads && pause.is_zero();
                match self.run_share(partition, share, operations, &mut answers, may_be_stale, options) {
                    Err(error @ Error::Unreachable(_)) => unreachable = Some(error),
                    Err(error @ Error::Unconfirmed { .. }) => {
                        // The next request need not wait for a primary that is gone.
                        self.refresh(partition, false, options);
                        return Err(error);
                    }
                    other => other?,
                }
            }
            open = still_open(&open, operations, &answers);
            let Some(&first) = open.first().filter(|_| start.elapsed() < options.timeout.min(PATIENCE)) else {
                let answers: Option<_> = answers.into_iter().collect();
                return answers.ok_or(unreachable.unwrap_or(Error::UnexpectedReply));
            };
            std::thread::sleep(pause);
            pause = (2 * pause).clamp(Duration::from_millis(1), PAUSE_MAX);
            let partition = operations[first].command.key().and_then(|key| self.map.owner(key)).unwrap_or(0);
            self.refresh(partition, answers[first].is_some(), options);
            open.iter().for_each(|&index| answers[index] = None);
        }
    }

    fn run_share(
        &mut self,
        partition: usize,
        mut share: &[usize],
        operations: &[Operation<'_>],
        answers: &mut [Option<Answer>],
        may_be_stale: bool,
        options: &Options,
    ) -> Result<()> {
        let all: Vec<_> = share.iter().map(|&index| operations[index]).collect();
        let only_fetches = all.iter().all(|operation| matches!(operation.command, Command::Fetch { .. }));
        let to_seed = may_be_stale && only_fetches && self.map.partitions[partition].mirrors.contains(&self.seed);
        let server = self.server(partition, to_seed, options);
        while !share.is_empty() {
            for answer in server.run_batch(&all[all.len() - share.len()..], &hasty(options))? {
                answers[*share.split_off_first().ok_or(Error::UnexpectedReply)?] = Some(answer);
            }
        }
        Ok(())
    }

    fn server(&mut self, index: usize, to_seed: bool, options: &Options) -> &mut Server {
        let partition = &self.map.partitions[index];
        let endpoint = if to_seed { &self.seed } else { &partition.primary };
        self.servers.entry(endpoint.clone()).or_insert_with(|| {
            // A TIPC instance passes to the successor, so it can be its own witness.
            let others = self.map.nodes(index).into_iter().filter(|at| at != endpoint || at.carrier() == Carrier::Tipc);
            let witnesses = others.take(WITNESSES_MAX).collect();
            let lookout =
                FailoverLookout { partition: partition.id, epoch: partition.epoch, witnesses, options: hasty(options) };
            Server::in_cluster(endpoint.clone(), Box::new(lookout))
        })
    }

    /// Asks for a newer map: the partition's primary if that has just answered, and then one other node.
    fn refresh(&mut self, partition: usize, has_answered: bool, options: &Options) {
        let (seed, carrier, revision, options) =
            (self.seed.clone(), self.seed.carrier(), self.map.revision, &hasty(options));
        let fetch = |server: &mut Server| {
            Map::fetch(server, &seed, options).filter(|map| map.revision > revision && !map.partitions.is_empty())
        };
        let mut newer = has_answered.then(|| fetch(self.server(partition, false, options))).flatten();
        if newer.is_none() {
            let mut nodes = self.map.nodes(partition);
            nodes.retain(|node| *node != self.map.partitions[partition].primary || carrier == Carrier::Tipc);
            newer =
                nodes.get(self.asked % nodes.len().max(1)).and_then(|node| fetch(&mut Server::new(vec![node.clone()])));
            self.asked += 1;
        }
        let Some(newer) = newer else { return };
        let old = std::mem::replace(&mut self.map, newer);
        let is_unchanged = |endpoint: &Endpoint| {
            let term = |map: &Map| map.partitions.iter().find(|it| it.primary == *endpoint).map(|it| (it.id, it.epoch));
            term(&self.map).is_some_and(|now| Some(now) == term(&old))
        };
        self.servers.retain(|endpoint, _| is_unchanged(endpoint));
        self.asked = 0;
    }
}

/// The operations to try again. One that a later operation on its key has overtaken keeps its refusal.
fn still_open(open: &[usize], operations: &[Operation<'_>], answers: &[Option<Answer>]) -> Vec<usize> {
    let is_open = |index: usize| answers[index].as_ref().is_none_or(is_passing);
    let key = |index: usize| operations[index].command.key();
    let Some(first) = open.iter().position(|&index| is_open(index)) else { return Vec::new() };
    let last_done: HashMap<_, _> =
        open[first..].iter().filter(|&&index| !is_open(index)).map(|&at| (key(at), at)).collect();
    let is_overtaken = |index: usize| last_done.get(&key(index)).is_some_and(|&done| done > index);
    open[first..].iter().copied().filter(|&index| is_open(index) && !is_overtaken(index)).collect()
}
