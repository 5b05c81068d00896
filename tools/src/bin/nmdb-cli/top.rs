//! `top`: a server's load and its notable keys, drawn again at an interval.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use anyhow::Result;
use indicatif::{BinaryBytes, HumanCount};
use serde_json::{Value, json};

use crate::session::{Session, parse_duration};
use crate::{Exit, output};

const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(clap::Args)]
pub struct Arguments {
    /// The time between readings
    #[arg(long, default_value = "1s", value_parser = parse_duration, value_name = "TIME")]
    interval: Duration,
    /// Stop after this many readings [default: never on a terminal, else 1]
    #[arg(short = 'n', long, value_name = "N")]
    count: Option<u64>,
    /// The length of each list, up to 10
    #[arg(long, default_value_t = 5, value_name = "N")]
    rows: usize,
}

struct Reading {
    status: Value,
    top: Value,
    at: Instant,
}

fn read(session: &mut Session) -> Result<Reading> {
    let client = session.client()?;
    Ok(Reading { top: client.admin(&json!({ "command": "top" }))?, status: client.status()?, at: Instant::now() })
}

pub fn run(arguments: &Arguments, session: &mut Session) -> Result<Exit> {
    let is_live = std::io::stdout().is_terminal() && !session.settings.json;
    let mut earlier = read(session)?;
    for _ in 0..arguments.count.unwrap_or(if is_live { u64::MAX } else { 1 }) {
        std::thread::sleep(arguments.interval);
        let reading = read(session)?;
        if session.settings.json {
            session.print(&json!({ "status": reading.status, "buckets": reading.top["buckets"] }))?;
        } else {
            let screen = [summary(&reading, &earlier), lists(&reading.top, arguments.rows)].concat().join("\n\n");
            output::line(if is_live { format!("{CLEAR_SCREEN}{screen}") } else { screen })?;
        }
        earlier = reading;
    }
    Ok(Exit::Done)
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn text(value: &Value) -> String {
    output::outline(value)
}

fn size(value: &Value) -> String {
    value.as_u64().map_or("-".into(), |bytes| BinaryBytes(bytes).to_string())
}

fn time(value: &Value) -> String {
    let duration = value.as_f64().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    duration.map_or("-".into(), |duration| format!("{duration:.0?}"))
}

/// Nothing without rows.
fn table<const N: usize>(heading: [&str; N], rows: impl Iterator<Item = [String; N]>) -> Option<String> {
    let mut rows = rows.peekable();
    rows.peek().is_some().then(|| output::table(heading, rows))
}

fn summary(Reading { status, at, .. }: &Reading, earlier: &Reading) -> Vec<String> {
    let rate = |pointer: &str| {
        let [new, old] = [status, &earlier.status].map(|it| it.pointer(pointer).and_then(Value::as_u64).unwrap_or(0));
        HumanCount((new.saturating_sub(old) as f64 / (*at - earlier.at).as_secs_f64()).round() as u64).to_string()
    };
    let (memory, journal) = (&status["memory"], &status["journal"]);
    let [version, role, epoch, connections] = ["version", "role", "epoch", "connections"].map(|it| text(&status[it]));
    let p99 = ["request", "turn", "hold", "sync"].map(|it| format!("{it} {}", time(&status["latency"][it]["p99_s"])));
    let mut head = vec![
        format!("nmdb {version}, {role}, epoch {epoch}, {connections} connections"),
        format!("requests/s {}, datagram drops/s {}", rate("/requests"), rate("/datagram_drops")),
        format!("p99: {}", p99.join(", ")),
        format!(
            "cache {} of {}, waiting for a sync {}",
            size(&memory["cache_bytes"]),
            size(&memory["limit_bytes"]),
            size(&journal["queued_bytes"])
        ),
    ];
    let failure = Some(&journal["failure"]).filter(|failure| failure.is_string());
    head.extend(failure.map(|failure| format!("THE JOURNAL TAKES NO WRITES: {}", text(failure))));
    head.extend(status.get("lag").map(|lag| format!("{}, {lag} writes behind", text(&status["mirror_state"]))));
    let buckets = items(&status["buckets"]).iter().enumerate().map(|(index, bucket)| {
        let [hits, misses, evicted] = ["hits", "misses", "evicted"].map(|it| rate(&format!("/buckets/{index}/{it}")));
        [text(&bucket["name"]), text(&bucket["keys"]), size(&bucket["cache_bytes"]), hits, misses, evicted]
    });
    let plain = |list, heading: [&str; 3], fields: [&str; 3]| {
        table(heading, items(list).iter().map(|item| fields.map(|field| text(&item[field]))))
    };
    let parts = [
        Some(head.join("\n")),
        table(["BUCKET", "KEYS", "CACHE", "HITS/S", "MISSES/S", "EVICTED/S"], buckets),
        plain(&status["mirrors"], ["MIRROR", "STATE", "LAG"], ["address", "state", "lag"]),
        plain(&status["cluster"]["partitions"], ["PARTITION", "PRIMARY", "SLOTS"], ["id", "primary", "slots"]),
        plain(&status["cluster"]["moves"], ["MOVE FROM", "TO", "SLOTS"], ["from", "to", "slots"]),
    ];
    parts.into_iter().flatten().collect()
}

/// Says where the list of the largest keys may lack some.
fn partial_notes(top: &Value) -> Option<String> {
    let note = |bucket: &Value| {
        let cause = match bucket["largest_partial"].as_str()? {
            "searching" => "the server is still looking through its cache; let top run longer",
            _ => "it has only cached keys, and others may be on the disk; `redis-cli --memkeys` reads them all",
        };
        Some(format!("The list of the largest keys is partial for the bucket {}: {cause}.", text(&bucket["name"])))
    };
    items(&top["buckets"]).iter().filter_map(note).reduce(|notes, note| format!("{notes}\n{note}"))
}

fn lists(top: &Value, rows: usize) -> Vec<String> {
    let list = |name: &str, field: &str, figure: fn(&Value) -> String| {
        let of_bucket =
            |bucket| items(Value::get(bucket, name).unwrap_or(&Value::Null)).iter().map(move |it| (bucket, it));
        let mut entries: Vec<_> = items(&top["buckets"]).iter().flat_map(of_bucket).collect();
        let rank = |entry: &Value| entry[field].as_f64().unwrap_or(0.0);
        entries.sort_by(|(_, one), (_, other)| rank(other).total_cmp(&rank(one)));
        let cells = |(bucket, entry): (&Value, &Value)| {
            [figure(entry), text(&bucket["name"]), text(&entry["database"]), text(&entry["key"])]
        };
        table([&name.to_uppercase(), "BUCKET", "DB", "KEY"], entries.into_iter().take(rows).map(cells))
    };
    let lists = [
        list("hottest", "share", |entry| format!("{:.1}%", entry["share"].as_f64().unwrap_or(0.0) * 100.0)),
        list("largest", "bytes", |entry| size(&entry["bytes"])),
        partial_notes(top),
        list("slowest", "seconds", |entry| format!("{} {}", time(&entry["seconds"]), text(&entry["command"]))),
    ];
    lists.into_iter().flatten().collect()
}
