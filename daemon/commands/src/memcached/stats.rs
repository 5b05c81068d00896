//! `stats` and `version`, under memcached's names.

use std::any::Any;
use std::fmt::Display;

use nmdb_backend::cache::Policy;
use nmdb_transport::wire::memcached::Part;
use nmdb_transport::{Carrier, RefusalKind, Reply};

use crate::client::Client;
use crate::figures::Figures;
use crate::sink::Sink;
use nmdb_view::{BucketFigures, Effect, Halt, View};

/// The release of memcached whose commands these are. Clients compare with it before they use them.
pub const VERSION: &str = "1.6.27";

/// The figures that only rise. Other reports have them too, so a reset merely notes what to subtract.
fn counters(figures: &Figures) -> Vec<(&'static str, u64)> {
    let BucketFigures { hits, misses, evicted, expired, commands, .. } = figures.bucket;
    vec![
        ("total_connections", figures.connections_accepted),
        ("rejected_connections", figures.connections_refused),
        ("cmd_get", hits + misses),
        ("cmd_set", commands.sets),
        ("cmd_flush", commands.flushes),
        ("cmd_touch", commands.touches.hits + commands.touches.misses),
        ("get_hits", hits),
        ("get_misses", misses),
        ("delete_misses", commands.deletes.misses),
        ("delete_hits", commands.deletes.hits),
        ("incr_misses", commands.increments.misses),
        ("incr_hits", commands.increments.hits),
        ("decr_misses", commands.decrements.misses),
        ("decr_hits", commands.decrements.hits),
        ("cas_misses", commands.swaps.misses),
        ("cas_hits", commands.swaps.hits),
        ("cas_badval", commands.swaps_outdated),
        ("touch_hits", commands.touches.hits),
        ("touch_misses", commands.touches.misses),
        ("store_too_large", commands.sets_too_large),
        ("auth_errors", figures.logins_failed),
        ("total_items", commands.sets - commands.sets_unmet),
        ("evictions", evicted),
        ("reclaimed", expired),
    ]
}

struct Reset(Vec<u64>);

impl Effect for Reset {
    fn apply(self: Box<Self>, client: &mut dyn Any) {
        let tenant = &Client::of_effect(client).tenant;
        tenant.stats_base.replace(self.0);
        super::prefixes::clear(tenant);
    }
}

pub fn send(view: &mut View<'_>, client: &Client, group: &[u8], out: &mut dyn Sink) -> Result<(), Halt> {
    let (figures, tenant) = (Figures::read(view), &client.tenant);
    let mut send = |stats: &[(&str, &dyn Display)]| {
        for (name, value) in stats {
            out.send(Reply::Memcached(Part::Stat { name, value: &value.to_string() }));
        }
    };
    match group {
        b"" => {
            send(&[
                ("pid", &std::process::id()),
                ("uptime", &figures.uptime_s),
                ("time", &(view.now_ms() / 1000)),
                ("version", &VERSION),
                ("nmdb_version", &env!("CARGO_PKG_VERSION")),
                ("pointer_size", &usize::BITS),
                ("rusage_user", &figures.user_time),
                ("rusage_system", &figures.system_time),
                ("max_connections", &view.connections_max()),
                ("curr_connections", &figures.connections),
                ("accepting_conns", &u8::from(figures.connections < view.connections_max())),
                ("limit_maxbytes", &figures.bucket.memory_bytes),
                ("threads", &1),
                ("bytes", &figures.bucket.cache_bytes),
            ]);
            // A count that lacks a partition is left out.
            crate::listing::count_roughly(view, client)?.iter().for_each(|counts| send(&[("curr_items", &counts[0])]));
            let base = tenant.stats_base.borrow();
            for (index, (name, count)) in counters(&figures).into_iter().enumerate() {
                send(&[(name, &count.saturating_sub(base.get(index).copied().unwrap_or(0)))]);
            }
        }
        b"settings" => {
            send(&[
                ("maxbytes", &figures.bucket.memory_bytes),
                ("maxconns", &view.connections_max()),
                ("evictions", &if view.eviction() == Policy::None { "off" } else { "on" }),
                ("num_threads", &1),
                ("cas_enabled", &"yes"),
                ("auth_enabled_sasl", &if tenant.has_password() { "yes" } else { "no" }),
                ("auth_enabled_ascii", &if tenant.has_password() { "yes" } else { "no" }),
                ("shutdown_command", &"no"),
                ("flush_enabled", &"yes"),
                ("item_size_max", &view.budget().value_bytes_max),
                ("stat_key_prefix", &':'),
                ("detail_enabled", &if tenant.counts_prefixes.get() { "yes" } else { "no" }),
            ]);
            // memcached has either ports or such a socket, so this is what it tells any client of a port.
            if client.carrier != Carrier::Unix {
                send(&[("domain_socket", &"NULL")]);
            }
        }
        b"reset" => _ = view.effect_mut(|| Reset(counters(&figures).into_iter().map(|(_, count)| count).collect())),
        // There are no slab classes to list.
        b"items" | b"slabs" | b"sizes" => {}
        _ => return Err(Halt::refuse(RefusalKind::UnknownCommand, "Not found")),
    }
    Ok(())
}
