//! The slot map, as a node's `slots` command tells it.

use std::net::SocketAddr;

use nmdb_transport::Carrier;
use serde_json::Value;

use crate::server::Server;
use crate::{Answer, Command, Endpoint, Options};

const SLOTS: usize = 16384;

/// CRC16 of the key, or of its `{hash tag}`, as in Redis Cluster.
fn slot(key: &[u8]) -> usize {
    let mut parts = key.splitn(2, |&byte| byte == b'{').skip(1);
    let tag = parts.next().and_then(|rest| Some(&rest[..rest.iter().position(|&byte| byte == b'}')?]));
    usize::from(crc16::State::<crc16::XMODEM>::calculate(tag.filter(|tag| !tag.is_empty()).unwrap_or(key))) % SLOTS
}

pub struct Partition {
    pub id: u64,
    pub epoch: u64,
    pub primary: Endpoint,
    pub mirrors: Vec<Endpoint>,
}

#[derive(Default)]
pub struct Map {
    pub revision: u64,
    pub partitions: Vec<Partition>,
    /// For each slot, an index into `partitions`.
    owners: Vec<Option<u16>>,
}

impl Map {
    /// Of each node's listeners it keeps the one that is like `seed`, or else the one on TCP. With TLS no other will do.
    pub fn fetch(server: &mut Server, seed: &Endpoint, options: &Options) -> Option<Self> {
        let options = Options { timeout: options.connect_timeout, ..options.clone() };
        let question = Command::Admin { json: br#"{"command":"slots"}"# };
        let Answer::Bytes(json) = server.run_one(question.into(), &options).ok()? else { return None };
        Self::parse(&serde_json::from_slice(&json).ok()?, seed)
    }

    fn parse(json: &Value, seed: &Endpoint) -> Option<Self> {
        let carrier = seed.carrier();
        let endpoint = |listeners: &Value| {
            let all = listeners.as_array()?.iter().filter_map(|text| text.as_str()?.parse::<Endpoint>().ok());
            all.filter(|at| [carrier, Carrier::Tcp].contains(&at.carrier())).min_by_key(|at| at.carrier() != carrier)
        };
        let mut map = Self { revision: json["revision"].as_u64()?, partitions: Vec::new(), owners: vec![None; SLOTS] };
        for (partition, index) in json["partitions"].as_array()?.iter().zip(0..u16::MAX) {
            for range in partition["slots"].as_array()? {
                map.owners.get_mut(range[0].as_u64()? as usize..=range[1].as_u64()? as usize)?.fill(Some(index));
            }
            let (primary, mirrors) = if let Endpoint::Tls { ca, .. } = seed {
                let secure = |at: &Value| {
                    let address: SocketAddr = at.as_str()?.parse().ok()?;
                    Some(Endpoint::Tls { address, host: address.ip().to_string(), ca: ca.clone() })
                };
                let (primary, mirrors) = partition["tls"].as_array()?.split_first()?;
                (secure(primary)?, mirrors.iter().filter_map(secure).collect())
            } else {
                (
                    endpoint(&partition["primary"])?,
                    partition["mirrors"].as_array()?.iter().filter_map(endpoint).collect(),
                )
            };
            map.partitions.push(Partition {
                id: partition["id"].as_u64()?,
                epoch: partition["epoch"].as_u64()?,
                primary,
                mirrors,
            });
        }
        Some(map)
    }

    pub fn owner(&self, key: &[u8]) -> Option<usize> {
        self.owners.get(slot(key)).copied()?.map(usize::from)
    }

    /// Every node, from the mirrors of the partition at `first` on: they are the first to know of its failover.
    pub fn nodes(&self, first: usize) -> Vec<Endpoint> {
        let from_first = self.partitions.iter().cycle().skip(first).take(self.partitions.len());
        from_first.flat_map(|partition| partition.mirrors.iter().chain([&partition.primary])).cloned().collect()
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn slots_are_those_of_redis_cluster() {
        let cases = [("123456789", 12739), ("foo", 12182), ("{foo}bar", 12182), ("a{foo}{b}", 12182), ("", 0)];
        for (key, slot) in cases {
            assert_eq!(super::slot(key.as_bytes()), slot, "{key}");
        }
        assert_ne!(super::slot(b"{}{foo}"), 12182);
    }
}
