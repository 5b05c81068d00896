//! The results as a Markdown table.

use super::row::{Entry, Row, Verdict};

const HEAD: &str = "\
| case | server | median | range | server CPU per request | generator's core | ratio | target |
|---|---|--:|--:|--:|--:|---|---|
";

pub fn markdown(rows: &[Row]) -> String {
    let lines = rows.iter().flat_map(|row| row.entries.iter().enumerate().map(|(at, entry)| line(row, at == 0, entry)));
    HEAD.to_owned() + &lines.collect::<String>()
}

fn line(row: &Row, first: bool, entry: &Entry) -> String {
    let verdicts = row.verdicts(entry);
    let joined = |cell: fn(&Verdict) -> Option<String>| verdicts.iter().filter_map(cell).collect::<Vec<_>>().join("; ");
    let (low, high) = entry.range();
    let cells = [
        first.then(|| row.case.clone()),
        Some(entry.name.clone()),
        Some(row.unit.show(entry.median())),
        (entry.samples.len() > 1).then(|| format!("{} to {}", row.unit.show(low), row.unit.show(high))),
        entry.median_of_runs(|run| run.server_cpu_us_per_request).map(|cpu| format!("{cpu:.2} µs")),
        entry.median_of_runs(|run| Some(run.generator_load)).map(|load| format!("{:.0}%", 100.0 * load)),
        Some(joined(|verdict| Some(format!("{:.2}× {}", verdict.ratio?, verdict.against.as_ref()?)))),
        Some(joined(|verdict| Some(format!("{} {}", verdict.goal, if verdict.met? { "met" } else { "**missed**" })))),
    ];
    format!("| {} |\n", cells.map(Option::unwrap_or_default).join(" | "))
}
