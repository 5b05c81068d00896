//! `stats` and `version`, under memcached's names.

use std::fmt::Display;

use nmdb_backend::cache::Policy;
use nmdb_transport::wire::memcached::Part;
use nmdb_transport::{RefusalKind, Reply};

use crate::figures::Figures;
use crate::sink::Sink;
use nmdb_view::Halt;
use nmdb_view::View;

/// The release of memcached whose commands these are. Clients compare with it before they use them.
pub const VERSION: &str = "1.6.27";

pub fn send(view: &mut View<'_>, group: &[u8], out: &mut dyn Sink) -> Result<(), Halt> {
    let figures = Figures::read(view);
    let mut send = |stats: &[(&str, &dyn Display)]| {
        for (name, value) in stats {
            out.send(Reply::Memcached(Part::Stat { name, value: &value.to_string() }));
        }
    };
    match group {
        b"" => send(&[
            ("pid", &std::process::id()),
            ("uptime", &figures.uptime_s),
            ("time", &(view.now_ms() / 1000)),
            ("version", &VERSION),
            ("nmdb_version", &env!("CARGO_PKG_VERSION")),
            ("pointer_size", &usize::BITS),
            ("rusage_user", &figures.user_time),
            ("rusage_system", &figures.system_time),
            ("curr_connections", &figures.connections),
            ("total_connections", &figures.connections_accepted),
            ("rejected_connections", &figures.connections_refused),
            ("cmd_get", &(figures.bucket.hits + figures.bucket.misses)),
            ("get_hits", &figures.bucket.hits),
            ("get_misses", &figures.bucket.misses),
            ("limit_maxbytes", &figures.bucket.cache_bytes_max),
            ("threads", &1),
            ("bytes", &figures.bucket.cache_bytes),
            ("curr_items", &view.count_roughly(0)?),
            ("evictions", &figures.bucket.evicted),
            ("reclaimed", &figures.bucket.expired),
        ]),
        b"settings" => send(&[
            ("maxbytes", &figures.bucket.cache_bytes_max),
            ("evictions", &if view.eviction() == Policy::None { "off" } else { "on" }),
            ("num_threads", &1),
            ("cas_enabled", &"yes"),
            ("item_size_max", &view.budget().value_bytes_max),
        ]),
        // There are no slab classes to list, and the counters belong to all protocols and never go back.
        b"items" | b"slabs" | b"sizes" | b"reset" => {}
        _ => return Err(Halt::refuse(RefusalKind::UnknownCommand, "Not found")),
    }
    Ok(())
}
