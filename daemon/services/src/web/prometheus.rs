//! The status report, the counters and the histograms in Prometheus's text format.
//!
//! The metrics' names and labels are a promise to programs that read them.

use nmdb_commands::overview;
use nmdb_requests::Executor;
use serde_json::Value;

use crate::monitor::{LATENCIES, latencies};

/// A metric's name, where a report has it, and its description. A name that ends in `_total` is a
/// counter's. Text counts as 1 and null as 0, and a field that the report lacks gives no sample.
type Field = (&'static str, &'static str, &'static str);

const SERVER: &[Field] = &[
    ("uptime_seconds", "/uptime_s", "The time since the start."),
    ("unhealthy", "/trouble", "Whether /healthz fails."),
    ("read_only", "/read_only", "Whether all writes are refused."),
    ("reload_failed", "/reload_failure", "Whether the latest reload was refused."),
    ("requests_total", "/requests", "Requests over all carriers."),
    ("connections", "/connections", "Open connections of clients."),
    ("datagram_drops_total", "/datagram_drops", "Datagrams that the kernel dropped before they were read."),
    ("datagram_send_drops_total", "/datagram_send_drops", "Datagrams that could not be sent."),
    ("passive_drops_total", "/passive_drops", "Datagrams that were dropped while the server was passive."),
    ("rdma_connections", "/rdma/connections", "RDMA connections."),
    ("rdma_registered_bytes", "/rdma/registered_bytes", "Memory that is pinned for RDMA."),
    ("memory_limit_bytes", "/memory/limit_bytes", "The --memory setting."),
    ("memory_cache_bytes", "/memory/cache_bytes", "Memory in all caches."),
    ("memory_buffer_bytes", "/memory/buffer_bytes", "Memory in the connections' buffers."),
    (
        "memory_uncounted_bytes",
        "/memory/uncounted_bytes",
        "Memory that no part counts, such as Lua's. The caches make room for it.",
    ),
    ("memory_load_bytes", "/memory/load_bytes", "Memory in records that are held for suspended commands."),
    ("journal_bytes", "/journal/bytes", "Entries in the journal."),
    ("journal_queued_bytes", "/journal/queued_bytes", "Entries that wait for a sync."),
    ("journal_failing", "/journal/failure", "Whether the disk is full or failing."),
    ("store_bytes", "/store/bytes", "Keys and records in the store."),
    ("disk_bytes", "/store/disk_bytes", "What the database directory takes on the disk."),
    ("disk_limit_bytes", "/store/disk_limit_bytes", "The --disk setting, or 0."),
    ("store_reads_total", "/store/reads", "Reads of the store for keys that were not in memory."),
    ("store_pending_bytes", "/store/pending_bytes", "Entries that wait for the store."),
    ("store_rounds_total", "/store/rounds", "Rounds that brought the store up to date."),
    ("store_damaged", "/store/damage", "Whether damage has been found in the store."),
    ("store_scrubs_total", "/store/scrubs", "Times that the store was read through and found whole."),
    ("epoch", "/epoch", "The log's epoch."),
    ("sequence", "/sequence", "The end of the log."),
    ("mirrors_in_sync", "/mirrors_in_sync", "Mirrors of this server that are in sync."),
    ("lag", "/lag", "Writes that this mirror is behind its primary."),
    ("multicast_repairs_total", "/repairs", "Gaps in multicast that this mirror had repaired."),
    ("cluster_slots", "/cluster/slots", "Slots of this node's partition."),
    ("cluster_frozen_slots", "/cluster/frozen_slots", "Slots that wait for a hand-over."),
    (
        "transactions_committed_total",
        "/cluster/transactions/committed",
        "Transactions across partitions that committed.",
    ),
    ("transactions_retried_total", "/cluster/transactions/retried", "Times that one of those had to run again."),
    ("transactions_failed_total", "/cluster/transactions/failed", "Transactions across partitions that failed."),
    ("transactions_prepared", "/cluster/transactions/prepared", "Transactions that are prepared here, and hold locks."),
    ("transactions_in_doubt", "/cluster/transactions/in_doubt_count", "Those of them whose outcome is overdue."),
    ("site_problem", "/site/problem", "Whether this site has a problem other than a link's."),
    ("site_conflicts_total", "/site/conflicts", "Writes of other sites that have lost to a later one."),
    ("site_tombstones", "/site/tombstones", "Deleted keys that are remembered until all sites know of them."),
];

const BUCKET: &[Field] = &[
    ("bucket_keys", "/keys", "Keys; an estimate where the cache does not hold all."),
    ("bucket_cached_items", "/cached_items", "Items in the cache."),
    ("bucket_cache_bytes", "/cache_bytes", "Memory in the cache."),
    ("bucket_cache_limit_bytes", "/cache_limit_bytes", "What the cache may hold at the moment."),
    ("bucket_hits_total", "/hits", "Reads that found their key."),
    ("bucket_misses_total", "/misses", "Reads that did not."),
    ("bucket_evicted_total", "/evicted", "Items evicted from the cache."),
    ("bucket_stored_bytes", "/stored_bytes", "Keys and records in the store."),
    ("bucket_disk_limit_bytes", "/disk_limit_bytes", "The quota for those, or 0."),
    ("bucket_evicted_from_disk_total", "/evicted_from_disk", "Keys evicted from the disk."),
    ("bucket_expired_total", "/expired", "Items that expired in the cache."),
    ("bucket_postgres_failing", "/postgres/failure", "Whether PostgreSQL is unreachable or refuses writes."),
    ("bucket_postgres_pending_writes", "/postgres/pending_writes", "Lazy writes that wait for PostgreSQL."),
];

const MIRROR: &[Field] = &[("mirror_lag", "/lag", "Writes that a mirror of this server is behind.")];

const SITE_LINK: &[Field] = &[
    ("site_link_up", "/up", "Whether a link with another site works."),
    ("site_link_lag_seconds", "/lag_seconds", "How long its oldest write has been on its way."),
    ("site_link_lag_bytes", "/lag_bytes", "The source's log that the follower lacks."),
    ("site_link_raw_bytes_total", "/raw_bytes", "What it has carried, before compression."),
    ("site_link_wire_bytes_total", "/wire_bytes", "The same after compression."),
];

#[derive(Default)]
struct Text(String);

impl Text {
    /// `samples` are what follows the name, and the value. A family without any is left out.
    fn family(&mut self, name: &str, kind: &str, help: &str, samples: impl IntoIterator<Item = (String, f64)>) {
        let lines: String = samples.into_iter().map(|(rest, value)| format!("{name}{rest} {value}\n")).collect();
        if !lines.is_empty() {
            self.0 += &format!("# HELP {name} {help}\n# TYPE {name} {kind}\n{lines}");
        }
    }

    fn fields(&mut self, fields: &[Field], reports: &[(String, &Value)]) {
        for (name, pointer, help) in fields {
            let sample = |(labels, report): &(String, &Value)| Some((labels.clone(), number(report.pointer(pointer)?)));
            let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
            self.family(&format!("nmdb_{name}"), kind, help, reports.iter().filter_map(sample));
        }
    }
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| value.as_bool().unwrap_or(!value.is_null()).into())
}

fn label(name: &str, value: &Value) -> String {
    let text = value.as_str().unwrap_or_default();
    format!("{name}=\"{}\"", text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n"))
}

/// The reports in a list, each with the label that one of its fields gives. Of two with one label, the last counts.
fn labelled<'a>(list: &'a Value, name: &str, field: &str) -> Vec<(String, &'a Value)> {
    let reports = list.as_array().into_iter().flatten();
    let labelled = reports.map(|report| (format!("{{{}}}", label(name, &report[field])), report));
    labelled.collect::<std::collections::BTreeMap<_, _>>().into_iter().collect()
}

fn resident_bytes() -> Option<f64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kilobytes = status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB"))?;
    kilobytes.trim().parse().ok().map(|kilobytes: f64| kilobytes * 1024.0)
}

fn redis_families(text: &mut Text, executor: &Executor) {
    let (mut calls, mut errors) = (Vec::new(), Vec::new());
    for tenant in executor.tenants() {
        let bucket = label("bucket", &executor.engine.core.bucket(tenant.bucket).name().into());
        let sample =
            |name, text: &str, count: u64| (format!("{{{bucket},{}}}", label(name, &text.into())), count as f64);
        calls.extend(overview::command_calls(&tenant.hub).map(|(command, count)| sample("command", command, count)));
        errors.extend(overview::error_replies(&tenant.hub).iter().map(|(code, count)| sample("code", code, *count)));
    }
    text.family("nmdb_redis_commands_total", "counter", "Calls of each Redis command.", calls);
    text.family("nmdb_redis_errors_total", "counter", "Error replies to Redis clients, by their first word.", errors);
}

pub fn render(status: &Value, executor: &Executor) -> String {
    let mut text = Text::default();
    let plain = |value: f64| (String::new(), value);
    let info = [("version", &status["version"]), ("role", &status["role"]), ("store", &status["store"]["name"])];
    let info = format!("{{{}}}", info.map(|(name, value)| label(name, value)).join(","));
    text.family("nmdb_info", "gauge", "The version, the role and the store.", [(info, 1.0)]);
    let waiting = plain(status["restart_needed"].as_array().map_or(0, Vec::len) as f64);
    text.family("nmdb_restart_needed", "gauge", "Changed settings that need a restart.", [waiting]);
    let peers = plain(status["peers"].as_array().map_or(0, Vec::len) as f64);
    text.family("nmdb_peers", "gauge", "The other servers that are known to hold this data.", [peers]);
    text.fields(SERVER, &[(String::new(), status)]);
    text.fields(BUCKET, &labelled(&status["buckets"], "bucket", "name"));
    text.fields(MIRROR, &labelled(&status["mirrors"], "mirror", "address"));
    text.fields(SITE_LINK, &labelled(&status["site"]["links"], "link", "name"));
    redis_families(&mut text, executor);
    for (name, help, value) in executor.engine.core.counters().all() {
        text.family(&format!("nmdb_{name}_total"), "counter", help, [plain(value as f64)]);
    }
    for (histogram, (name, help)) in latencies(executor).into_iter().zip(LATENCIES) {
        let bins = histogram.cumulative().map(|(bound, count)| (format!("_bucket{{le=\"{bound}\"}}"), count as f64));
        let (count, sum) = (histogram.count() as f64, histogram.sum.as_secs_f64());
        let totals = [("_bucket{le=\"+Inf\"}".into(), count), ("_sum".into(), sum), ("_count".into(), count)];
        text.family(&format!("nmdb_{name}_duration_seconds"), "histogram", help, bins.chain(totals));
    }
    text.family("process_resident_memory_bytes", "gauge", "Resident memory.", resident_bytes().map(plain));
    let cpu = nix::time::ClockId::CLOCK_PROCESS_CPUTIME_ID.now().ok().map(std::time::Duration::from);
    text.family("process_cpu_seconds_total", "counter", "Processor time.", cpu.map(|time| plain(time.as_secs_f64())));
    text.0
}
