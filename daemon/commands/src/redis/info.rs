//! `INFO` and `TIME`: the server and the client's own bucket, under Redis's names.

use std::fmt::{Display, Write};
use std::sync::LazyLock;
use std::time::SystemTime;

use nmdb_backend::cache::Policy;
use nmdb_transport::Level;
use nmdb_transport::wire::resp::Part;

use super::REDIS_VERSION;
use super::context::{Context, Outcome, Words};
use super::words::is;
use crate::figures::Figures;
use crate::hub::Card;
use crate::hub::channels::Family;
use crate::hub::statistics::Tally;
use nmdb_view::{BucketFigures, Expiries};

type Section = fn(&mut Context, &mut Lines) -> Outcome;

const SECTIONS: &[(&str, Section)] = &[
    ("Server", server),
    ("Clients", clients),
    ("Memory", memory),
    ("Persistence", persistence),
    ("Stats", stats),
    ("Replication", super::replication::info),
    ("CPU", cpu),
    ("Modules", |_, _| Ok(())),
    ("Commandstats", commandstats),
    ("Errorstats", errorstats),
    ("Latencystats", latencystats),
    ("Cluster", cluster),
    ("Keyspace", keyspace),
];

/// These are sent only if they are named, or all are asked for.
const LONG_SECTIONS: [&str; 2] = ["Commandstats", "Latencystats"];

pub struct Lines(String);

impl Lines {
    pub fn add(&mut self, fields: &[(&str, &dyn Display)]) -> Outcome {
        fields.iter().for_each(|(name, value)| _ = write!(self.0, "{name}:{value}\r\n"));
        Ok(())
    }
}

/// It is another after each start.
pub fn run_id() -> &'static str {
    static ID: LazyLock<String> = LazyLock::new(|| (0..40).map(|_| fastrand::digit(16)).collect());
    &ID
}

/// The one that the client has reached, or 0.
pub fn port(cx: &Context) -> u16 {
    cx.client.inbox().and_then(|inbox| inbox.local).map_or(0, |local| local.port())
}

fn server(cx: &mut Context, lines: &mut Lines) -> Outcome {
    let uptime_s = Figures::read(cx.view).uptime_s;
    lines.add(&[
        ("redis_version", &REDIS_VERSION),
        ("redis_mode", &super::cluster::mode(cx)),
        ("server_name", &"nmdb"),
        ("nmdb_version", &env!("CARGO_PKG_VERSION")),
        ("bucket", &cx.view.bucket_name().escape_debug()),
        ("os", &format!("Linux {}", std::env::consts::ARCH)),
        ("arch_bits", &usize::BITS),
        ("process_id", &std::process::id()),
        ("run_id", &run_id()),
        ("tcp_port", &port(cx)),
        ("server_time_usec", &(cx.view.now_ms() * 1000)),
        ("uptime_in_seconds", &uptime_s),
        ("uptime_in_days", &(uptime_s / 86400)),
    ])
}

fn clients(cx: &mut Context, lines: &mut Lines) -> Outcome {
    let (hub, now) = (&cx.connection.hub, cx.view.now());
    let count = |test: fn(&Card) -> bool| hub.cards.borrow().values().filter(|card| test(card)).count();
    let [awaited, awaited_even_gone] = cx.view.awaited_keys();
    let pause = hub.pause.get().filter(|_| hub.is_paused(now, true));
    let held = pause.map_or("none", |_| if hub.is_paused(now, false) { "all" } else { "write" });
    let pause_left =
        pause.map(|it| if held == "all" { it.all_until } else { it.writes_until } - now).unwrap_or_default();
    lines.add(&[
        ("connected_clients", &cx.view.connections()),
        ("maxclients", &cx.view.connections_max()),
        ("blocked_clients", &count(Card::is_blocked)),
        ("tracking_clients", &count(|card| card.tracking.borrow().is_some())),
        ("pubsub_clients", &count(Card::is_subscribed)),
        ("watching_clients", &count(|card| card.standing.get().watched > 0)),
        ("total_blocking_keys", &awaited),
        ("total_blocking_keys_on_nokey", &awaited_even_gone),
        ("paused_reason", &if pause.is_some() { "client_pause" } else { "none" }),
        ("paused_actions", &held),
        ("paused_timeout_milliseconds", &pause_left.as_millis()),
    ])
}

/// Redis's name for what becomes of keys when memory is full. Stored ones are lost only to a limit on the disk.
pub fn memory_policy(cx: &mut Context) -> &'static str {
    let is_stored = cx.view.durability() > Level::Cache;
    match cx.view.eviction() {
        _ if is_stored && cx.view.evicts_stored() => "allkeys-lru",
        _ if is_stored => "noeviction",
        Policy::None => "noeviction",
        Policy::Lru => "allkeys-lru",
        _ => "allkeys-lfu",
    }
}

fn human(bytes: usize) -> String {
    let step = (bytes.max(1).ilog2() / 10).min(4);
    match b"BKMGT"[step as usize] {
        b'B' => format!("{bytes}B"),
        unit => format!("{:.2}{}", bytes as f64 / (1u64 << (10 * step)) as f64, char::from(unit)),
    }
}

fn memory(cx: &mut Context, lines: &mut Lines) -> Outcome {
    let BucketFigures { cache_bytes, memory_bytes, .. } = cx.view.bucket_figures();
    let (peak_bytes, resident_bytes) = (cx.connection.hub.peak_bytes.get().max(cache_bytes), cx.view.resident_bytes());
    let sizes = [
        ("used_memory", cache_bytes),
        ("used_memory_rss", resident_bytes),
        ("used_memory_peak", peak_bytes),
        ("maxmemory", memory_bytes),
    ];
    sizes
        .iter()
        .try_for_each(|(name, bytes)| lines.add(&[(name, bytes), (&format!("{name}_human"), &human(*bytes))]))?;
    lines.add(&[("maxmemory_policy", &memory_policy(cx)), ("lazyfree_pending_objects", &0)])
}

fn persistence(cx: &mut Context, lines: &mut Lines) -> Outcome {
    let health = if cx.view.has_disk_failure() { "err" } else { "ok" };
    lines.add(&[
        ("loading", &0),
        ("async_loading", &0),
        ("rdb_changes_since_last_save", &cx.view.unsynced_writes()),
        ("rdb_bgsave_in_progress", &0),
        ("rdb_last_save_time", &cx.view.synced_at_s()),
        ("rdb_last_bgsave_status", &health),
        ("aof_enabled", &u8::from(cx.view.durability() > Level::Cache)),
        ("aof_rewrite_in_progress", &0),
        ("aof_rewrite_scheduled", &0),
        ("aof_last_write_status", &health),
    ])
}

/// Those that `CONFIG RESETSTAT` starts again, as they stand since the server's start.
pub fn counters(cx: &mut Context) -> [(&'static str, u64); 9] {
    let figures = Figures::read(cx.view);
    [
        ("total_connections_received", figures.connections_accepted),
        ("total_commands_processed", figures.requests),
        ("rejected_connections", figures.connections_refused),
        ("expired_keys", figures.bucket.expired),
        ("evicted_keys", figures.bucket.evicted),
        ("keyspace_hits", figures.bucket.hits),
        ("keyspace_misses", figures.bucket.misses),
        ("client_output_buffer_limit_disconnections", cx.view.counters().connections_dropped),
        ("acl_access_denied_auth", figures.logins_failed),
    ]
}

fn stats(cx: &mut Context, lines: &mut Lines) -> Outcome {
    let (counters, hub) = (counters(cx), &cx.connection.hub);
    let (statistics, channels) = (hub.statistics.borrow(), hub.channels.borrow());
    for (name, count) in counters {
        lines.add(&[(name, &count.saturating_sub(statistics.base.get(name).copied().unwrap_or(0)))])?;
    }
    let [_, keys, pairs, prefixes] = hub.with_tracker(|tracker| tracker.counts()).unwrap_or_default();
    lines.add(&[
        ("expired_fields", &statistics.expired_fields),
        ("instantaneous_ops_per_sec", &cx.view.requests_per_second()),
        ("pubsub_channels", &channels.names(Family::Channels).len()),
        ("pubsub_patterns", &channels.names(Family::Patterns).len()),
        ("pubsubshard_channels", &channels.names(Family::Shards).len()),
        ("tracking_total_keys", &keys),
        ("tracking_total_items", &pairs),
        ("tracking_total_prefixes", &prefixes),
        ("total_error_replies", &statistics.errors.values().sum::<u64>()),
    ])
}

fn commandstats(cx: &mut Context, lines: &mut Lines) -> Outcome {
    cx.connection.hub.tallies().into_iter().try_for_each(|(name, Tally { calls, failed, rejected, nanos, .. })| {
        let (usec, mean) = (nanos / 1000, nanos as f64 / 1000.0 / calls.max(1) as f64);
        let value = format!(
            "calls={calls},usec={usec},usec_per_call={mean:.2},rejected_calls={rejected},failed_calls={failed}"
        );
        lines.add(&[(&format!("cmdstat_{name}"), &value)])
    })
}

fn errorstats(cx: &mut Context, lines: &mut Lines) -> Outcome {
    let errors = &cx.connection.hub.statistics.borrow().errors;
    errors.iter().try_for_each(|(code, count)| lines.add(&[(&format!("errorstat_{code}"), &format!("count={count}"))]))
}

fn latencystats(cx: &mut Context, lines: &mut Lines) -> Outcome {
    cx.connection.hub.tallies().into_iter().filter(|(_, tally)| tally.nanos > 0).try_for_each(|(name, tally)| {
        let [p50, p99, p999] = [0.5, 0.99, 0.999].map(|share| tally.quantile(share));
        lines.add(&[(
            &format!("latency_percentiles_usec_{name}"),
            &format!("p50={p50}.000,p99={p99}.000,p99.9={p999}.000"),
        )])
    })
}

fn cpu(cx: &mut Context, lines: &mut Lines) -> Outcome {
    let Figures { system_time, user_time, .. } = Figures::read(cx.view);
    lines.add(&[("used_cpu_sys", &system_time), ("used_cpu_user", &user_time)])
}

fn cluster(cx: &mut Context, lines: &mut Lines) -> Outcome {
    lines.add(&[("cluster_enabled", &u8::from(super::cluster::is_enabled(cx)))])
}

fn keyspace(cx: &mut Context, lines: &mut Lines) -> Outcome {
    let counts = match crate::listing::count_roughly(cx.view, cx.client)? {
        Ok(counts) => counts,
        Err(refusal) => return lines.add(&[("keyspace_error", &refusal.message)]),
    };
    for (keys, number) in counts.into_iter().zip(0..) {
        if keys > 0 {
            let Expiries { keys: expires, mean_ttl_ms } = cx.view.expiries(number, keys);
            let hashes = cx.view.hashes_with_expiring_fields(number, keys);
            let value =
                format!("keys={keys},expires={expires},avg_ttl={mean_ttl_ms},keys_with_volatile_items={hashes}");
            lines.add(&[(&format!("db{number}"), &value)])?;
        }
    }
    Ok(())
}

pub fn info(cx: &mut Context, words: Words) -> Outcome {
    let is_named = |name| words[1..].iter().any(|word| is(word, name));
    let (wants_all, wants_usual) = (is_named("all") || is_named("everything"), words.len() == 1 || is_named("default"));
    let is_wanted = |title| wants_all || is_named(title) || wants_usual && !LONG_SECTIONS.contains(&title);
    let mut lines = Lines(String::new());
    for (title, section) in SECTIONS.iter().filter(|(title, _)| is_wanted(title)) {
        lines.0 += &format!("{}# {title}\r\n", if lines.0.is_empty() { "" } else { "\r\n" });
        section(cx, &mut lines)?;
    }
    cx.out.part(Part::Text(lines.0.as_bytes()))
}

pub fn time(cx: &mut Context, _: Words) -> Outcome {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    cx.out.bulks(&[now.as_secs().to_string(), now.subsec_micros().to_string()])
}

pub fn lolwut(cx: &mut Context, _: Words) -> Outcome {
    let text = format!("nmdb ver. {}, which speaks as Redis ver. {REDIS_VERSION}\n", env!("CARGO_PKG_VERSION"));
    cx.out.part(Part::Text(text.as_bytes()))
}
