//! `INFO`, `CONFIG GET` and `TIME`: the server and the client's own bucket, under Redis's names.

use std::fmt::{Display, Write};
use std::time::SystemTime;

use nmdb_backend::cache::Policy;
use nmdb_backend::glob;
use nmdb_transport::Level;
use nmdb_transport::wire::resp::Part;

use super::REDIS_VERSION;
use super::context::{Context, Outcome, Words};
use super::words::is;
use crate::figures::Figures;
use nmdb_view::{BucketFigures, DATABASES, Expiries};

type Section = fn(&mut Context, &mut Lines) -> Outcome;

const SECTIONS: &[(&str, Section)] = &[
    ("Server", server),
    ("Clients", clients),
    ("Memory", memory),
    ("Persistence", persistence),
    ("Stats", stats),
    ("Replication", super::replication::info),
    ("CPU", cpu),
    ("Cluster", cluster),
    ("Keyspace", keyspace),
];

pub struct Lines(String);

impl Lines {
    pub fn add(&mut self, fields: &[(&str, &dyn Display)]) -> Outcome {
        fields.iter().for_each(|(name, value)| _ = write!(self.0, "{name}:{value}\r\n"));
        Ok(())
    }
}

fn server(cx: &mut Context, lines: &mut Lines) -> Outcome {
    let uptime_s = Figures::read(cx.view).uptime_s;
    lines.add(&[
        ("redis_version", &REDIS_VERSION),
        ("redis_mode", &super::cluster::mode(cx)),
        ("server_name", &"nmdb"),
        ("nmdb_version", &env!("CARGO_PKG_VERSION")),
        ("bucket", &cx.view.bucket_name().escape_debug()),
        ("arch_bits", &usize::BITS),
        ("process_id", &std::process::id()),
        ("uptime_in_seconds", &uptime_s),
        ("uptime_in_days", &(uptime_s / 86400)),
    ])
}

fn clients(cx: &mut Context, lines: &mut Lines) -> Outcome {
    lines.add(&[("connected_clients", &Figures::read(cx.view).connections), ("blocked_clients", &0)])
}

/// Redis's name for what becomes of keys when memory is full. Stored ones are never lost.
fn memory_policy(cx: &mut Context) -> &'static str {
    let is_stored = cx.view.durability() > Level::Cache;
    match cx.view.eviction() {
        _ if is_stored => "noeviction",
        Policy::None => "noeviction",
        Policy::Lru => "allkeys-lru",
        _ => "allkeys-lfu",
    }
}

fn memory(cx: &mut Context, lines: &mut Lines) -> Outcome {
    let BucketFigures { cache_bytes, memory_bytes, .. } = cx.view.bucket_figures();
    lines.add(&[
        ("used_memory", &cache_bytes),
        ("used_memory_human", &format!("{:.2}M", cache_bytes as f64 / f64::from(1 << 20))),
        ("maxmemory", &memory_bytes),
        ("maxmemory_policy", &memory_policy(cx)),
    ])
}

fn persistence(cx: &mut Context, lines: &mut Lines) -> Outcome {
    lines.add(&[("loading", &0), ("aof_enabled", &u8::from(cx.view.durability() > Level::Cache))])
}

fn stats(cx: &mut Context, lines: &mut Lines) -> Outcome {
    let figures = Figures::read(cx.view);
    lines.add(&[
        ("total_connections_received", &figures.connections_accepted),
        ("total_commands_processed", &figures.requests),
        ("rejected_connections", &figures.connections_refused),
        ("expired_keys", &figures.bucket.expired),
        ("evicted_keys", &figures.bucket.evicted),
        ("keyspace_hits", &figures.bucket.hits),
        ("keyspace_misses", &figures.bucket.misses),
    ])
}

fn cpu(cx: &mut Context, lines: &mut Lines) -> Outcome {
    let Figures { system_time, user_time, .. } = Figures::read(cx.view);
    lines.add(&[("used_cpu_sys", &system_time), ("used_cpu_user", &user_time)])
}

fn cluster(cx: &mut Context, lines: &mut Lines) -> Outcome {
    lines.add(&[("cluster_enabled", &u8::from(super::cluster::is_enabled(cx)))])
}

fn keyspace(cx: &mut Context, lines: &mut Lines) -> Outcome {
    for number in 0..DATABASES as u8 {
        let keys = cx.view.count_roughly(number)?;
        if keys > 0 {
            let Expiries { keys: expires, mean_ttl_ms } = cx.view.expiries(number, keys);
            lines.add(&[(&format!("db{number}"), &format!("keys={keys},expires={expires},avg_ttl={mean_ttl_ms}"))])?;
        }
    }
    Ok(())
}

pub fn info(cx: &mut Context, words: Words) -> Outcome {
    let is_named = |name| words[1..].iter().any(|word| is(word, name));
    let wants_all = words.len() == 1 || ["all", "default", "everything"].into_iter().any(is_named);
    let mut lines = Lines(String::new());
    for (title, section) in SECTIONS.iter().filter(|(title, _)| wants_all || is_named(title)) {
        lines.0 += &format!("{}# {title}\r\n", if lines.0.is_empty() { "" } else { "\r\n" });
        section(cx, &mut lines)?;
    }
    cx.out.part(Part::Text(lines.0.as_bytes()))
}

pub fn config_get(cx: &mut Context, words: Words) -> Outcome {
    let level = cx.view.durability();
    let mut settings = vec![
        ("appendfsync", if level == Level::Sync { "always" } else { "everysec" }.into()),
        ("appendonly", if level > Level::Cache { "yes" } else { "no" }.into()),
        ("databases", DATABASES.to_string()),
        ("maxmemory", cx.view.bucket_figures().memory_bytes.to_string()),
        ("maxmemory-policy", memory_policy(cx).into()),
        ("notify-keyspace-events", String::new()),
        ("proto-max-bulk-len", cx.view.budget().value_bytes_max.to_string()),
        ("save", String::new()),
        ("timeout", "0".into()),
    ];
    let patterns: Vec<_> = words[2..].iter().map(|pattern| pattern.to_ascii_lowercase()).collect();
    settings.retain(|(name, _)| patterns.iter().any(|pattern| glob::matches(pattern, name.as_bytes())));
    cx.out.part(Part::Map(settings.len()))?;
    settings.iter().try_for_each(|(name, value)| cx.out.bulk(name).and_then(|()| cx.out.bulk(value)))
}

pub fn time(cx: &mut Context, _: Words) -> Outcome {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    cx.out.bulks(&[now.as_secs().to_string(), now.subsec_micros().to_string()])
}
