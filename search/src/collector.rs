//! Keeping as much of the matches as a plan needs: their number, and either the leading rows or the groups.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::content::Pairs;
use crate::document::Document;
use crate::plan::{Column, Order, Plan, ROWS_MAX, Reducer, Step, Verb};
use crate::schema::Schema;
use crate::value::{Bytes, Number, Value};
use crate::{Result, check_bytes, collect_within, fail};

/// What a row or a group costs beside its values.
const OVERHEAD_BYTES: usize = 160;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Row {
    /// Empty for a group.
    pub key: Bytes,
    pub(crate) values: Vec<Value>,
    /// What is shown of it.
    pub content: Pairs,
    /// It has stopped matching. It keeps its place until the page is cut, so that no later row stands in for an earlier one.
    #[serde(default)]
    pub is_gone: bool,
}

/// All that a reducer needs of the numbers so far.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Tally {
    pub count: u64,
    pub sum: Number,
    pub min: Number,
    pub max: Number,
}

impl Tally {
    pub fn of(number: Option<Number>) -> Self {
        let or = |none| number.unwrap_or(Number::new(none));
        Self { count: number.is_some().into(), sum: or(0.0), min: or(f64::INFINITY), max: or(f64::NEG_INFINITY) }
    }

    fn add(&mut self, other: Self) {
        (self.count, self.sum) = (self.count + other.count, Number::new(self.sum.get() + other.sum.get()));
        (self.min, self.max) = (self.min.min(other.min), self.max.max(other.max));
    }

    fn result(self, reducer: Reducer) -> Value {
        match reducer {
            Reducer::Count => Value::number(self.count as f64),
            Reducer::Sum(_) => Value::Number(self.sum),
            _ if self.count == 0 => Value::Null,
            Reducer::Min(_) => Value::Number(self.min),
            Reducer::Max(_) => Value::Number(self.max),
            Reducer::Average(_) => Value::number(self.sum.get() / self.count as f64),
        }
    }
}

/// What one partition, or a table, has found.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Share {
    pub total: u64,
    /// In their order.
    pub rows: Vec<Row>,
    pub(crate) groups: Vec<(Vec<Value>, Vec<Tally>)>,
}

/// What the client gets.
#[derive(Clone, Debug, PartialEq)]
pub struct Results {
    /// The matches, or the groups of the last `GROUPBY`.
    pub total: u64,
    pub rows: Vec<Row>,
}

type Groups = BTreeMap<Vec<Value>, Vec<Tally>>;

pub struct Collector {
    total: u64,
    /// By bytes that sort as the rows do.
    rows: BTreeMap<Vec<u8>, Row>,
    groups: Groups,
    bytes: usize,
    bytes_max: usize,
    order: Vec<u8>,
}

fn values_bytes(values: &[Value]) -> usize {
    OVERHEAD_BYTES + values.iter().map(Value::held_bytes).sum::<usize>()
}

impl Row {
    pub fn held_bytes(&self) -> usize {
        let content = self.content.iter().map(|(name, value)| size_of::<[Bytes; 2]>() + name.0.len() + value.0.len());
        2 * (self.key.0.len() + values_bytes(&self.values)) + content.sum::<usize>()
    }
}

impl Share {
    pub fn held_bytes(&self) -> usize {
        let groups = self.groups.iter().map(|(by, tallies)| values_bytes(by) + size_of_val(&tallies[..]));
        self.rows.iter().map(Row::held_bytes).chain(groups).sum()
    }
}

fn put_order(order: &Order, values: &[Value], out: &mut Vec<u8>) {
    order.iter().for_each(|&(at, is_descending)| values.get(at).unwrap_or(&Value::Null).put_order(is_descending, out));
}

/// Returns by how many bytes the groups have grown.
fn add_to_group(groups: &mut Groups, by: Vec<Value>, tallies: impl Iterator<Item = Tally>) -> usize {
    if let Some(earlier) = groups.get_mut(&by) {
        earlier.iter_mut().zip(tallies).for_each(|(earlier, tally)| earlier.add(tally));
        return 0;
    }
    let bytes = values_bytes(&by);
    bytes + size_of_val(&groups.entry(by).or_insert(tallies.collect())[..])
}

fn group_row(
    groups: &mut Groups,
    (by, reducers): (&[usize], &[Reducer]),
    values: &[Value],
    bytes_max: usize,
) -> Result<usize> {
    let tally = |reducer: &Reducer| match reducer.column().map(|column| values.get(column)) {
        None => Tally::of(Some(Number::new(0.0))),
        Some(Some(Value::Number(number))) => Tally::of(Some(*number)),
        Some(_) => Tally::of(None),
    };
    let by = by.iter().map(|&column| values.get(column).cloned().unwrap_or(Value::Null));
    Ok(add_to_group(groups, collect_within(by, Value::held_bytes, bytes_max)?, reducers.iter().map(tally)))
}

impl Collector {
    pub fn new(bytes_max: usize) -> Self {
        Self { total: 0, rows: BTreeMap::new(), groups: Groups::new(), bytes: 0, bytes_max, order: Vec::new() }
    }

    pub fn held_bytes(&self) -> usize {
        self.bytes
    }

    /// Fails if it holds too much, with this much more that its query holds elsewhere.
    pub fn check(&self, more_bytes: usize) -> Result<()> {
        if self.rows.len().max(self.groups.len()) > ROWS_MAX {
            fail(format!("the query has more than {ROWS_MAX} rows or groups; narrow it, or give it a LIMIT"))
        } else {
            check_bytes(self.bytes + more_bytes, self.bytes_max)
        }
    }

    /// A row that is too large shows in the next [`check`](Self::check).
    pub fn add_match(&mut self, schema: &Schema, plan: &Plan, key: &[u8], document: &Document<'_>) {
        self.total += 1;
        let values = plan.columns.iter().map(|column| match *column {
            Column::Key => Value::Text(key.into()),
            Column::Field(field) => document.first_value(schema, field),
        });
        if self.add_values(plan, key, values).is_err() {
            self.bytes += self.bytes_max + 1;
        }
    }

    fn add_values(&mut self, plan: &Plan, key: &[u8], values: impl Iterator<Item = Value>) -> Result<()> {
        let values = collect_within(values, Value::held_bytes, self.bytes_max)?;
        match plan.steps.first() {
            Some(Step::Group { by, reducers }) => {
                self.bytes += group_row(&mut self.groups, (by, reducers), &values, self.bytes_max)?;
            }
            _ => self.add_row(plan, key, values, Pairs::new()),
        }
        Ok(())
    }

    pub(crate) fn add_row(&mut self, plan: &Plan, key: &[u8], values: Vec<Value>, content: Pairs) {
        self.place(plan, key, values, content, false);
    }

    fn place(&mut self, plan: &Plan, key: &[u8], values: Vec<Value>, content: Pairs, is_gone: bool) {
        let (order, most) = plan.leading_rows();
        self.order.clear();
        put_order(order, &values, &mut self.order);
        self.order.extend_from_slice(key);
        if self.rows.len() >= most {
            let Some(last) = self.rows.last_entry().filter(|last| *last.key() > self.order) else { return };
            self.bytes -= last.remove().held_bytes();
        }
        let row = Row { key: key.into(), values, content, is_gone };
        self.bytes += row.held_bytes();
        self.bytes -= self.rows.insert(self.order.clone(), row).map_or(0, |same| same.held_bytes());
    }

    pub fn add_share(&mut self, plan: &Plan, Share { total, rows, groups }: Share) -> Result<()> {
        self.total += total;
        rows.into_iter().for_each(|row| self.place(plan, &row.key.0, row.values, row.content, row.is_gone));
        for (by, tallies) in groups {
            self.bytes += add_to_group(&mut self.groups, by, tallies.into_iter());
        }
        self.check(0)
    }

    pub fn into_share(self) -> Share {
        Share { total: self.total, rows: self.rows.into_values().collect(), groups: self.groups.into_iter().collect() }
    }
}

impl Share {
    /// What all partitions together have found.
    pub fn joined(mut shares: Vec<Self>, plan: &Plan, bytes_max: usize) -> Result<Self> {
        if shares.len() == 1 {
            return Ok(shares.remove(0));
        }
        let mut all = Collector::new(bytes_max);
        shares.into_iter().try_for_each(|share| all.add_share(plan, share)).map(|()| all.into_share())
    }

    /// Runs the plan's steps.
    pub fn into_results(self, plan: &Plan, bytes_max: usize) -> Result<Results> {
        let Self { mut total, mut rows, groups } = self;
        let mut groups: Groups = groups.into_iter().collect();
        for step in &plan.steps {
            match step {
                Step::Group { by, reducers } => {
                    let mut bytes = 0;
                    for row in &rows {
                        bytes += group_row(&mut groups, (by, reducers), &row.values, bytes_max)?;
                        check_bytes(bytes, bytes_max)?;
                    }
                    let as_row = |(mut values, tallies): (Vec<_>, Vec<Tally>)| {
                        values.extend(tallies.into_iter().zip(reducers).map(|(tally, &it)| tally.result(it)));
                        Row { values, ..Row::default() }
                    };
                    rows = std::mem::take(&mut groups).into_iter().map(as_row).collect();
                    total = rows.len() as u64;
                }
                Step::Sort(order) => rows.sort_by_cached_key(|row| {
                    let mut bytes = Vec::new();
                    put_order(order, &row.values, &mut bytes);
                    bytes
                }),
                Step::Limit { offset, count } => rows = rows.into_iter().skip(*offset).take(*count).collect(),
            }
        }
        rows.retain(|row| !row.is_gone);
        let mut bytes = 0;
        for row in rows.iter_mut().filter(|_| plan.verb == Verb::Aggregate) {
            let named = plan.names.iter().zip(&row.values);
            row.content = named.filter_map(|((name, _), value)| Some((name.into(), value.to_text()?))).collect();
            bytes += row.content.iter().map(|(name, value)| name.0.len() + value.0.len()).sum::<usize>();
            check_bytes(bytes, bytes_max)?;
        }
        Ok(Results { total, rows })
    }
}
