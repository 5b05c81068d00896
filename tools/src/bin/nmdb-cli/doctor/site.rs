//! What a running server says of its site and its links.

use indicatif::BinaryBytes;
use serde_json::Value;

use super::{Finding, Level};

/// A link that is further behind is worth a note.
const LAG_S_MAX: f64 = 10.0;

fn check_link(link: &Value) -> Finding {
    let other = link["site"].as_str().or(link["address"].as_str()).unwrap_or_default();
    let way = if link["direction"] == "in" { "from" } else { "to" };
    let (lag_s, lag_bytes) = (link["lag_seconds"].as_f64().unwrap_or(0.0), link["lag_bytes"].as_u64().unwrap_or(0));
    let state = link["state"].as_str().unwrap_or_default().replace('_', " ");
    let ratio =
        link["compression"].as_f64().map(|ratio| format!(", and compresses {ratio:.1} times")).unwrap_or_default();
    let cause = link["problem"].as_str().map(|problem| format!(": {problem}")).unwrap_or_default();
    let text =
        format!("the link {way} {other} is {state}, {lag_s:.1} s and {} behind{ratio}{cause}", BinaryBytes(lag_bytes));
    match state.as_str() {
        "down" => Finding::bad(
            "site",
            Level::Problem,
            text,
            "mend the link; if that site is gone for good, `nmdb-cli site forget` it",
        ),
        _ => Finding::ok("site", text).unless(
            lag_s < LAG_S_MAX,
            Level::Note,
            "let it catch up, or give it more bandwidth",
        ),
    }
}

pub fn check(site: &Value) -> Vec<Finding> {
    let summary = site["name"].as_str().zip(site["mode"].as_str()).map(|(name, mode)| {
        let [conflicts, tombstones] = ["conflicts", "tombstones"].map(|field| site[field].as_u64().unwrap_or(0));
        Finding::ok(
            "site",
            format!("this is the {mode} site {name}, with {conflicts} conflicts and {tombstones} tombstones"),
        )
    });
    let problem =
        site["problem"].as_str().map(|problem| Finding::bad("site", Level::Problem, problem, "see docs/sites.md"));
    let links = site["links"].as_array().into_iter().flatten().filter(|link| link["state"] != "unused");
    summary.into_iter().chain(problem).chain(links.map(check_link)).collect()
}
