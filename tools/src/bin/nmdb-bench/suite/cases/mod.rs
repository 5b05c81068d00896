//! The groups of cases, in the order in which they run.

mod cluster;
mod cold;
mod collections;
mod durable;
mod hits;
mod hot_keys;
mod instructions;
mod latency;
mod limit;
mod memory;
mod messages;
mod mirrors;
mod outside;
mod postgres;
mod queries;
mod records;
mod scale;
mod sites;
mod speed;
mod stored;
mod threads;
mod transfers;

use anyhow::Result;

use super::Suite;

pub struct Group {
    pub name: &'static str,
    pub about: &'static str,
    pub run: fn(&mut Suite) -> Result<()>,
}

pub const GROUPS: &[Group] = &[
    Group { name: "instructions", about: "instructions per request, against their bounds", run: instructions::run },
    Group { name: "standard", about: "GET and cache-only SET at depths 32 and 1", run: speed::standard },
    Group { name: "threads", about: "the loop's CPU and all CPU for a GET, with I/O threads", run: threads::run },
    Group { name: "sync", about: "sync SET at depths 32 and 1", run: durable::sync },
    Group { name: "async", about: "a minute of async SET, and all-new keys", run: durable::sustained },
    Group { name: "values", about: "4 KiB and 1 MiB values", run: speed::large_values },
    Group { name: "latency", about: "p99.9 in an open loop, also while the table grows", run: latency::run },
    Group {
        name: "mirrors",
        about: "SET with an acknowledging mirror, at depths 32 and 1",
        run: mirrors::acknowledged,
    },
    Group { name: "copies", about: "p99.9 during a backup and a full copy to a mirror", run: mirrors::copies },
    Group { name: "cluster", about: "the cached slot map against a random node, at 2 and 3 nodes", run: cluster::run },
    Group {
        name: "sites",
        about: "a standby site at 100 ms: the link's bytes, the lag, the source's rate",
        run: sites::run,
    },
    Group { name: "hot-keys", about: "the near cache, and copies at the nodes that forward", run: hot_keys::run },
    Group { name: "transfers", about: "transactions across two partitions, beside PostgreSQL", run: transfers::run },
    Group { name: "scale", about: "CPU per request with 10 million keys and 10,000 connections", run: scale::run },
    Group { name: "outside", about: "CPU per request under valkey-benchmark", run: outside::run },
    Group { name: "postgres", about: "cached reads by primary key, beside pgbench", run: postgres::run },
    Group { name: "queries", about: "FT.SEARCH beside PostgreSQL, and HSET with an index", run: queries::run },
    Group { name: "item-size", about: "RSS per cached item", run: memory::run },
    Group { name: "records", about: "items per GB and GET with --compress, on real records", run: records::run },
    Group { name: "hits", about: "hit ratios at equal RSS", run: hits::run },
    Group { name: "limit", about: "peak RSS and disk use with each store", run: limit::run },
    Group {
        name: "stored",
        about: "restarts, and hits beside disk reads, with 10 million stored keys",
        run: stored::run,
    },
    Group { name: "cold", about: "data ten times the memory, beside Kvrocks and fio", run: cold::small },
    Group { name: "colder", about: "the same with data a hundred times the memory", run: cold::large },
    Group {
        name: "collections",
        about: "speed and memory of one large and many small collections",
        run: collections::run,
    },
    Group { name: "messages", about: "PUBLISH, waking blocked clients, and idle listeners", run: messages::run },
    Group {
        name: "large-collections",
        about: "collections far beyond memory: RSS, cold reads, DEL and others' p99",
        run: collections::large::run,
    },
];
