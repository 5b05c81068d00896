//! `details.json`: each bucket's commands, errors, slow log, clients and notable keys.
//!
//! They are gathered once a second at most, however many ask.

use std::time::{Duration, Instant};

use nmdb_commands::overview;
use nmdb_commands::queries::Admin;
use nmdb_core::Pending;
use nmdb_requests::Executor;
use nmdb_transport::Refusal;
use serde_json::{Map, Value, json};

use super::site::OPERATOR;

const FRESH_FOR: Duration = Duration::from_secs(1);

/// The lists of a bucket, and the fields of their entries that anybody may see.
const LISTS: [(&str, &[&str]); 6] = [
    ("commands", &["command", "per_second", "mean_s", "p99_s"]),
    ("errors", &["code", "count"]),
    ("slow_log", &["unix_s", "seconds", "command"]),
    ("clients", &["id", "command", "requests", "idle_s", "blocked", "subscribed"]),
    ("hottest", &["type", "database", "share"]),
    ("largest", &["type", "database", "bytes"]),
];

#[derive(Default)]
pub struct Details {
    gathered: Option<(Instant, Vec<Value>)>,
    /// The monitor's answer to `top`.
    top: Option<Pending<Result<Value, Refusal>>>,
}

impl Details {
    /// `None` while they are being gathered, which takes a turn of the loop.
    pub fn buckets(&mut self, executor: &mut Executor, shows_names: bool) -> Option<Value> {
        let now = executor.core().now().instant;
        let (_, buckets) = self.gathered.as_ref().filter(|(at, _)| now - *at < FRESH_FOR).or_else(|| {
            let json = br#"{"command": "top"}"#[..].into();
            self.top.get_or_insert_with(|| executor.core().send(Admin { asker: OPERATOR, json }));
            None
        })?;
        Some(buckets.iter().cloned().map(|bucket| if shows_names { bucket } else { without_names(bucket) }).collect())
    }

    pub fn tick(&mut self, executor: &Executor, now: Instant) {
        self.gathered.take_if(|(at, _)| now - *at >= FRESH_FOR);
        let Some(top) = self.top.as_ref().and_then(Pending::take) else { return };
        let mut top = top.unwrap_or_default();
        let tops = top.get_mut("buckets").and_then(Value::as_array_mut).into_iter().flatten();
        let buckets = tops.zip(executor.tenants()).map(|(top, tenant)| {
            let (client_count, clients) = overview::clients(&tenant.hub, now);
            let errors = overview::error_replies(&tenant.hub).into_iter();
            json!({
                "name": top["name"],
                "commands": top["commands"],
                "errors": errors.map(|(code, count)| json!({ "code": code, "count": count })).collect::<Value>(),
                "slow_log": overview::slow_log(&tenant.hub),
                "client_count": client_count,
                "clients": clients,
                "hottest": top["hottest_by_type"],
                "largest": top["largest_by_type"],
                "largest_partial": top["largest_partial"],
            })
        });
        (self.gathered, self.top) = (Some((now, buckets.collect())), None);
    }
}

fn without_names(mut bucket: Value) -> Value {
    for (list, public) in LISTS {
        let entries = bucket[list].as_array_mut().into_iter().flatten().filter_map(Value::as_object_mut);
        entries.for_each(|entry: &mut Map<_, _>| entry.retain(|field, _| public.contains(&field.as_str())));
    }
    bucket
}
