//! What a running server has to tell: the Redis commands that its clients have missed, and whether its store suits its data.

use indicatif::BinaryBytes;
use serde_json::Value;

use super::{Finding, Level, site};
use crate::session::Session;

/// Up to this many times the memory, sled keeps up well enough.
const SLED_TIMES_MEMORY_MAX: u64 = 2;

/// The doctor is also asked before the first start, so a server that does not answer is no finding.
pub fn check(session: &Session) -> Vec<Finding> {
    let status =
        session.connect(&session.settings.server).ok().and_then(|mut client| client.status().ok()).unwrap_or_default();
    let missed = |bucket: &Value| {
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
    let missed = status["buckets"].as_array().into_iter().flatten().filter_map(missed);
    missed.chain(outgrown(&status)).chain(site::check(&status["site"])).collect()
}

fn outgrown(status: &Value) -> Option<Finding> {
    let (stored, memory) = (status["store"]["bytes"].as_u64()?, status["memory"]["limit_bytes"].as_u64()?);
    let text = format!(
        "sled holds {} with {} of memory, and is several times slower than fjall on that much data",
        BinaryBytes(stored),
        BinaryBytes(memory)
    );
    let remedy = "stop nmdb, run `nmdb --convert-to fjall` with its `-d` or `--config`, and set `backend = \"fjall\"`";
    (status["store"]["name"] == "sled" && stored > SLED_TIMES_MEMORY_MAX * memory)
        .then(|| Finding::bad("store", Level::Note, text, remedy))
}
