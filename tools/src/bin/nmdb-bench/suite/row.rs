//! One case's results: samples for each server, and whether nmdb met its goals.

use serde::Serialize;
use serde_json::{Value, json};

use crate::load::Report;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Side {
    /// nmdb, held to the row's goals.
    Ours,
    /// Shown, but neither judged nor compared with.
    Reported,
    Peer,
    /// The fixed-reply server.
    Limit,
    /// nmdb itself, under easier conditions.
    Baseline,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Unit {
    PerSecond,
    Microseconds,
    Bytes,
    Count,
    Instructions,
    Percent,
    /// A difference of percentages.
    Points,
}

impl Unit {
    fn more_is_better(self) -> bool {
        matches!(self, Self::PerSecond | Self::Count | Self::Percent)
    }

    pub fn show(self, value: f64) -> String {
        let steps: &[(f64, &str)] = match self {
            Self::PerSecond => &[(1e6, "M/s"), (1e3, "k/s"), (1.0, "/s")],
            Self::Microseconds => &[(1e6, " s"), (1e3, " ms"), (1.0, " µs")],
            Self::Bytes => &[(1e9, " GB"), (1e6, " MB"), (1e3, " kB"), (1.0, " B")],
            Self::Count => &[(1e6, "M"), (1e3, "k"), (1.0, "")],
            Self::Instructions => &[(1.0, "")],
            Self::Percent => &[(1.0, "%")],
            Self::Points => &[(1.0, " points")],
        };
        let (scale, name) = steps.iter().find(|step| value >= step.0).unwrap_or(&steps[steps.len() - 1]);
        let value = value / scale;
        format!("{value:.*}{name}", usize::from(value < 100.0) + usize::from(value < 10.0))
    }
}

/// A bound on nmdb's median: a floor where more is better, else a ceiling.
#[derive(Clone, Copy, Debug)]
pub enum Goal {
    /// This many times the best of a side.
    Times(f64, Side),
    Absolute(f64),
}

#[derive(Clone, Debug, Serialize)]
pub struct Sample {
    pub value: f64,
    /// The run that the value comes from.
    pub run: Option<Report>,
}

impl Sample {
    pub fn of(value: f64) -> Self {
        Self { value, run: None }
    }

    pub fn throughput(run: Report) -> Self {
        Self::from_run(run, |run| run.requests_per_second)
    }

    pub fn from_run(run: Report, figure: impl Fn(&Report) -> f64) -> Self {
        Self { value: figure(&run), run: Some(run) }
    }
}

pub struct Entry {
    pub name: String,
    pub side: Side,
    pub samples: Vec<Sample>,
}

impl Entry {
    pub fn median(&self) -> f64 {
        median(self.samples.iter().map(|sample| sample.value)).unwrap_or(f64::NAN)
    }

    /// The lowest and the highest sample.
    pub fn range(&self) -> (f64, f64) {
        let values = self.samples.iter().map(|sample| sample.value);
        values.fold((f64::INFINITY, 0.0), |(low, high), value| (low.min(value), high.max(value)))
    }

    pub fn median_of_runs(&self, figure: impl Fn(&Report) -> Option<f64>) -> Option<f64> {
        median(self.samples.iter().filter_map(|sample| figure(sample.run.as_ref()?)))
    }
}

fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    Some((values.get(values.len() / 2)? + values[(values.len() - 1) / 2]) / 2.0)
}

#[derive(Serialize)]
pub struct Verdict {
    /// The median over the figure that the goal refers to.
    pub ratio: Option<f64>,
    pub against: Option<String>,
    pub goal: String,
    /// Only for nmdb's own entries.
    pub met: Option<bool>,
}

pub struct Row {
    pub case: String,
    pub unit: Unit,
    pub goals: Vec<Goal>,
    pub entries: Vec<Entry>,
}

impl Row {
    pub fn new(case: &str, unit: Unit, goals: &[Goal]) -> Self {
        Self { case: case.into(), unit, goals: goals.to_vec(), entries: Vec::new() }
    }

    pub fn verdicts(&self, entry: &Entry) -> Vec<Verdict> {
        if !matches!(entry.side, Side::Ours | Side::Reported) {
            return Vec::new();
        }
        let (sign, relation) = if self.unit.more_is_better() { (1.0, "≥") } else { (-1.0, "≤") };
        let met = |bound: f64| (entry.side == Side::Ours).then(|| sign * entry.median() >= sign * bound);
        let verdict = |goal: &Goal| match *goal {
            Goal::Absolute(bound) => {
                let goal = format!("{relation} {}", self.unit.show(bound));
                Some(Verdict { ratio: None, against: None, goal, met: met(bound) })
            }
            Goal::Times(factor, side) => {
                let others = self.entries.iter().filter(|other| other.side == side);
                let best = others.max_by(|a, b| (sign * a.median()).total_cmp(&(sign * b.median())))?;
                let (ratio, against) = (Some(entry.median() / best.median()), Some(best.name.clone()));
                Some(Verdict {
                    ratio,
                    against,
                    goal: format!("{relation} {factor}×"),
                    met: met(factor * best.median()),
                })
            }
        };
        self.goals.iter().filter_map(verdict).collect()
    }

    pub fn to_json(&self) -> Value {
        let entry = |entry: &Entry| {
            let Entry { name, side, samples } = entry;
            json!({ "name": name, "side": side, "median": entry.median(), "goals": self.verdicts(entry), "samples": samples })
        };
        json!({ "case": self.case, "unit": self.unit, "entries": self.entries.iter().map(entry).collect::<Vec<_>>() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_goal_is_judged_by_medians_against_the_better_peer() {
        let entry = |side, values: &[f64]| Entry {
            name: String::new(),
            side,
            samples: values.iter().copied().map(Sample::of).collect(),
        };
        let judge = |unit, factor| {
            let mut row = Row::new("", unit, &[Goal::Times(factor, Side::Peer)]);
            row.entries =
                vec![entry(Side::Ours, &[90.0, 1.0, 8.0]), entry(Side::Peer, &[1.0, 3.0]), entry(Side::Peer, &[4.0])];
            row.verdicts(&row.entries[0]).pop().map(|verdict| (verdict.ratio.unwrap(), verdict.met.unwrap()))
        };
        assert_eq!(judge(Unit::PerSecond, 2.0), Some((2.0, true)));
        assert_eq!(judge(Unit::PerSecond, 3.0), Some((2.0, false)));
        assert_eq!(judge(Unit::Microseconds, 3.0), Some((4.0, false)));
        assert_eq!(judge(Unit::Microseconds, 4.0), Some((4.0, true)));
    }
}
