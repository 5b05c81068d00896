//! `FT.SEARCH` and `FT.AGGREGATE` in one form: a filter, the columns taken from each match, and steps over those rows.

use std::time::Duration;

use crate::content::Content;
use crate::filter::Filter;
use crate::parser::{self, Parameters};
use crate::schema::{FIELDS_MAX, FieldKind, Schema};
use crate::words::{Words, refuse};
use crate::{Error, Result, fail, shown};

/// The rows or groups that a query may keep.
pub const ROWS_MAX: usize = 100_000;
const STEPS_MAX: usize = 16;
const PARAMETERS_MAX: usize = 1024;
const TIMEOUT: Duration = Duration::from_secs(2);
const TIMEOUT_MAX: Duration = Duration::from_secs(60);
const KEY_COLUMN: &[u8] = b"__key";
const LEFT_OUT: &str = "APPLY FILTER WITHCURSOR WITHSCORES ADDSCORES WITHPAYLOADS WITHSORTKEYS INKEYS INFIELDS \
    SUMMARIZE HIGHLIGHT SLOP INORDER LANGUAGE EXPANDER SCORER EXPLAINSCORE PAYLOAD";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verb {
    Search,
    Aggregate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Column {
    Key,
    Field(usize),
}

/// A number is that of a column.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reducer {
    Count,
    Sum(usize),
    Min(usize),
    Max(usize),
    Average(usize),
}

impl Reducer {
    pub fn column(self) -> Option<usize> {
        match self {
            Self::Count => None,
            Self::Sum(column) | Self::Min(column) | Self::Max(column) | Self::Average(column) => Some(column),
        }
    }
}

/// Columns, each with whether it descends.
pub type Order = [(usize, bool)];

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    /// The columns are then those that are grouped by, and one for each reducer.
    Group {
        by: Vec<usize>,
        reducers: Vec<Reducer>,
    },
    Sort(Vec<(usize, bool)>),
    Limit {
        offset: usize,
        count: usize,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    pub verb: Verb,
    pub filter: Filter,
    /// How many the filter has.
    pub(crate) conditions: usize,
    pub(crate) columns: Vec<Column>,
    pub(crate) steps: Vec<Step>,
    /// The columns after the last step, each with whether it holds numbers.
    pub(crate) names: Vec<(Vec<u8>, bool)>,
    pub content: Content,
    pub timeout: Duration,
}

impl Plan {
    /// Reads the words after the index's name. The first is the query.
    pub fn parse(schema: &Schema, verb: Verb, words: &[&[u8]]) -> Result<Self> {
        let (words, is_search) = (&mut Words(words), verb == Verb::Search);
        let (text, mut parameters): (_, Parameters<'_>) = (words.operand("the command")?, &[]);
        let (filter, content) = (Filter::And(Vec::new()), if is_search { Content::All } else { Content::Nothing });
        let mut plan = Self {
            verb,
            filter,
            conditions: 0,
            columns: vec![],
            steps: vec![],
            names: vec![],
            content,
            timeout: TIMEOUT,
        };
        let (mut is_verbatim, mut has_content, mut page) = (false, true, Step::Limit { offset: 0, count: 10 });
        let mut conditions = Vec::new();
        while let Some(option) = words.option() {
            match option.as_str() {
                "PARAMS" => match words.list("PARAMS", 2 * PARAMETERS_MAX)?.0.as_chunks() {
                    (pairs, []) => parameters = pairs,
                    _ => return fail("PARAMS needs pairs of name and value"),
                },
                "DIALECT" if (1..=4).contains(&words.count("DIALECT")?) => {}
                "DIALECT" => return fail("DIALECT is from 1 to 4"),
                "TIMEOUT" => {
                    let timeout = Duration::from_millis(words.count("TIMEOUT")? as u64);
                    plan.timeout = if timeout.is_zero() { TIMEOUT_MAX } else { timeout.min(TIMEOUT_MAX) };
                }
                "VERBATIM" => is_verbatim = true,
                "NOSTOPWORDS" | "WITHCOUNT" | "WITHOUTCOUNT" => {}
                "LIMIT" => {
                    let limit = Step::Limit { offset: words.count("LIMIT")?, count: words.count("LIMIT")? };
                    if is_search { page = limit } else { plan.steps.push(limit) }
                }
                "FILTER" if is_search => conditions.push(parser::parse_option(schema, words, 2)?),
                "GEOFILTER" if is_search => conditions.push(parser::parse_option(schema, words, 4)?),
                // Clients always name one, though no step here uses a score.
                "SCORER" if !is_search => drop(words.operand("SCORER")?),
                "NOCONTENT" if is_search => has_content = false,
                "RETURN" if is_search => plan.content = Content::parse(schema, words.list("RETURN", 3 * FIELDS_MAX)?)?,
                "SORTBY" if is_search => plan.steps = vec![Step::Sort(vec![plan.sort_key(schema, words)?])],
                "SORTBY" => plan.sort(schema, words)?,
                "LOAD" if !is_search => plan.load(schema, words)?,
                "GROUPBY" if !is_search => plan.group(schema, words)?,
                other => return refuse(other, LEFT_OUT),
            }
            if plan.steps.len() + conditions.len() > STEPS_MAX || plan.names.len() > 2 * FIELDS_MAX {
                return fail(format!("a query has at most {STEPS_MAX} steps and {} columns", 2 * FIELDS_MAX));
            }
        }
        plan.steps.extend(is_search.then_some(page));
        if is_search && plan.leading_rows().1 > ROWS_MAX {
            return fail(format!("LIMIT exceeds maximum of {ROWS_MAX}"));
        }
        plan.content = if has_content { plan.content } else { Content::Nothing };
        conditions.push(parser::parse(schema, text, parameters, is_verbatim)?);
        let filter = parser::joined(conditions, Filter::And);
        Ok(Self { conditions: filter.conditions(&|_| true), filter, ..plan })
    }

    /// The order in which matches are kept, and how many of the first are needed, if they are not grouped at once.
    pub(crate) fn leading_rows(&self) -> (&Order, usize) {
        let (order, rest): (&Order, _) = match &self.steps[..] {
            [Step::Sort(order), rest @ ..] => (order, rest),
            all => (&[], all),
        };
        match rest.first() {
            Some(Step::Limit { count: 0, .. }) => (order, 0),
            Some(Step::Limit { offset, count }) => (order, offset + count),
            _ => (order, usize::MAX),
        }
    }

    /// The rows before these are not shown.
    pub fn offset(&self) -> usize {
        if let Some(Step::Limit { offset, .. }) = self.steps.last() { *offset } else { 0 }
    }

    pub(crate) fn needs_text(&self, schema: &Schema) -> bool {
        let is_text = |field: usize| schema.fields[field].kind == FieldKind::Text;
        self.filter.conditions(&is_text) > 0
            || self.columns.iter().any(|it| matches!(*it, Column::Field(at) if is_text(at)))
    }

    fn is_grouped(&self) -> bool {
        self.steps.iter().any(|step| matches!(step, Step::Group { .. }))
    }

    fn add_column(&mut self, schema: &Schema, source: &[u8], name: &[u8]) -> Result<usize> {
        if self.is_grouped() {
            return fail(format!("Property '{}' is not among the columns that GROUPBY has left", shown(source)));
        }
        let by_identifier = || schema.fields.iter().position(|field| field.identifier.as_bytes() == source);
        let column = match schema.find(source).ok().or_else(by_identifier) {
            Some(field) => Column::Field(field),
            None if source == KEY_COLUMN => Column::Key,
            None => return fail(format!("Property '{}' is not in the schema", shown(source))),
        };
        let has_numbers = matches!(column, Column::Field(field) if schema.fields[field].kind == FieldKind::Numeric);
        self.columns.push(column);
        self.names.push((name.into(), has_numbers));
        Ok(self.names.len() - 1)
    }

    /// Before the first `GROUPBY`, any field of the schema becomes a column by being named.
    fn column(&mut self, schema: &Schema, word: &[u8]) -> Result<usize> {
        let name = word.strip_prefix(b"@").unwrap_or(word);
        let known = self.names.iter().position(|(other, _)| other == name);
        known.map_or_else(|| self.add_column(schema, name, name), Ok)
    }

    fn sort_key(&mut self, schema: &Schema, words: &mut Words<'_>) -> Result<(usize, bool)> {
        Ok((self.column(schema, words.operand("SORTBY")?)?, !words.skip("ASC") && words.skip("DESC")))
    }

    fn sort(&mut self, schema: &Schema, words: &mut Words<'_>) -> Result<()> {
        let (mut list, mut order) = (words.list("SORTBY", FIELDS_MAX)?, Vec::<(usize, bool)>::new());
        while !list.0.is_empty() {
            let key = self.sort_key(schema, &mut list)?;
            // A column that comes again can decide nothing.
            order.extend(order.iter().all(|(column, _)| *column != key.0).then_some(key));
        }
        self.steps.push(Step::Sort(order));
        let most = if words.skip("MAX") { words.count("MAX")? } else { 0 };
        self.steps.extend((most > 0).then_some(Step::Limit { offset: 0, count: most }));
        Ok(())
    }

    fn load(&mut self, schema: &Schema, words: &mut Words<'_>) -> Result<()> {
        if words.skip("*") {
            return fail("LOAD * is not supported; name fields of the schema, or use FT.SEARCH");
        }
        let mut list = words.list("LOAD", 3 * FIELDS_MAX)?;
        while let Some(&word) = list.0.split_off_first() {
            if list.skip("AS") {
                self.add_column(schema, word.strip_prefix(b"@").unwrap_or(word), list.alias()?)?;
            } else {
                self.column(schema, word)?;
            }
        }
        Ok(())
    }

    fn group(&mut self, schema: &Schema, words: &mut Words<'_>) -> Result<()> {
        let by = words.list("GROUPBY", FIELDS_MAX)?.0.iter().map(|word| self.column(schema, word));
        let (by, mut reducers): (Vec<_>, _) = (by.collect::<Result<_>>()?, Vec::new());
        let mut names: Vec<_> = by.iter().map(|&column| self.names[column].clone()).collect();
        while reducers.len() < FIELDS_MAX && words.skip("REDUCE") {
            let function = words.option().ok_or_else(|| Error("REDUCE needs a function".into()))?;
            let arguments = words.list("REDUCE", FIELDS_MAX)?.0;
            reducers.push(self.reducer(schema, &function, arguments)?);
            let subject = arguments.first().map_or_else(String::new, |word| shown(word).replace('@', ""));
            let generated = format!("__generated_alias{function}{subject}").to_lowercase();
            names.push((if words.skip("AS") { words.alias()?.into() } else { generated.into() }, true));
        }
        self.names = names;
        self.steps.push(Step::Group { by, reducers });
        Ok(())
    }

    fn reducer(&mut self, schema: &Schema, function: &str, arguments: &[&[u8]]) -> Result<Reducer> {
        let reducer = match function {
            "COUNT" if arguments.is_empty() => return Ok(Reducer::Count),
            "COUNT" => return fail("COUNT takes no arguments"),
            "SUM" => Reducer::Sum,
            "MIN" => Reducer::Min,
            "MAX" => Reducer::Max,
            "AVG" => Reducer::Average,
            _ => return fail(format!("the reducer {function} is not supported; use COUNT, SUM, MIN, MAX or AVG")),
        };
        let column = if let [word] = arguments { Some(self.column(schema, word)?) } else { None };
        let column = column.filter(|&column| self.names[column].1);
        column.map(reducer).ok_or_else(|| Error(format!("{function} takes one NUMERIC field")))
    }
}
