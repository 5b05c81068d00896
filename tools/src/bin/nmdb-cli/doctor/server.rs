//! What a running server has to tell: the Redis commands that its clients have missed.

use super::{Finding, Level};
use crate::session::Session;

/// The doctor is also asked before the first start, so a server that does not answer is no finding.
pub fn check(session: &Session) -> Vec<Finding> {
    let status =
        session.connect(&session.settings.server).ok().and_then(|mut client| client.status().ok()).unwrap_or_default();
    let missed = |bucket: &serde_json::Value| {
        let names = bucket["unknown_commands"].as_object().filter(|names| !names.is_empty())?;
        let list: Vec<_> = names.iter().map(|(name, count)| format!("{name} ({count})")).collect();
        let text =
            format!("clients of the bucket {} have sent commands that nmdb lacks: {}", bucket["name"], list.join(", "));
        Some(Finding::bad(
            "commands",
            Level::Note,
            text,
            "check that they do without; docs/redis.md lists what there is",
        ))
    };
    status["buckets"].as_array().into_iter().flatten().filter_map(missed).collect()
}
