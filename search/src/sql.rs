//! A plan as one statement for PostgreSQL. Its text holds only names from the table's shape and numbers of this code's
//! own. All that a client has written is bound as parameters.

use nmdb_backend::postgres::{ColumnKind, Shape, Statement, TextRows};

use crate::collector::{Collector, Share, Tally};
use crate::content::Content;
use crate::document::Source;
use crate::filter::{Bound, Filter, Term};
use crate::geo::EARTH_RADIUS_M;
use crate::json::Segment;
use crate::plan::{Column, Plan, ROWS_MAX, Step};
use crate::schema::{FieldKind, Schema};
use crate::text::{Pattern, STEMMED_BYTES_MAX};
use crate::value::{Number, Value, parse_number};
use crate::{Error, Result, fail};

/// What lies between two words, and what a word is made of, for regular expressions.
const GAP: &str = r"[\x01-\x2f\x3a-\x40\x5b-\x5e\x60\x7b-\x7f]";
const LETTER: &str = r"[^\x01-\x2f\x3a-\x40\x5b-\x5e\x60\x7b-\x7f]";

/// A field's values in the row `t`.
struct Values {
    /// If it may have several: what they are selected from.
    from: Option<String>,
    /// As text, or for a `NUMERIC` field as a number.
    value: String,
    kind: ColumnKind,
}

struct Writer<'a> {
    schema: &'a Schema,
    shape: &'a Shape,
    parameters: Vec<String>,
}

/// No row has text that is not UTF-8, or has a NUL.
fn as_text(bytes: &[u8]) -> Option<&str> {
    str::from_utf8(bytes).ok().filter(|text| !text.contains('\0'))
}

fn either(parts: Vec<String>, operator: &str, none: &str) -> String {
    if parts.is_empty() { none.into() } else { format!("({})", parts.join(operator)) }
}

impl Writer<'_> {
    fn bind(&mut self, value: impl ToString) -> String {
        self.parameters.push(value.to_string());
        format!("${}::text", self.parameters.len())
    }

    fn values(&mut self, field: usize) -> Result<Values> {
        let field = &self.schema.fields[field];
        let [Segment::Member(name), inside @ ..] = &field.path[..] else {
            return fail(format!("the path '{}' does not start with a column", field.identifier));
        };
        let (column, kind) = self.shape.readable(name).map_err(|failure| Error(failure.to_string()))?;
        let is_numeric = field.kind == FieldKind::Numeric;
        if kind == ColumnKind::Nested || !inside.is_empty() {
            let steps = inside.iter().map(|segment| match segment {
                Segment::Member(name) => format!(".{}", serde_json::Value::from(name.as_str())),
                Segment::Element(at) => format!("[{at}]"),
                Segment::EachElement => "[*]".into(),
            });
            let wanted = if is_numeric { r#"== "number""# } else { r#"!= "null""# };
            let path = self.bind(format!("${}[*] ? (@.type() {wanted})", steps.collect::<String>()));
            let from = Some(format!("jsonb_path_query(to_jsonb({column}), {path}::jsonpath) v"));
            let value = if is_numeric { "v::numeric" } else { "(v #>> '{}')" };
            return Ok(Values { from, value: value.into(), kind: ColumnKind::Decimal });
        }
        let value = match kind {
            ColumnKind::Text if !is_numeric => format!("{column}::text"),
            _ if !is_numeric => format!("(to_json({column}) #>> '{{}}')"),
            ColumnKind::Integer | ColumnKind::Decimal | ColumnKind::Double => column,
            ColumnKind::Real => format!("{column}::text::numeric"),
            ColumnKind::Time => format!("extract(epoch FROM {column})"),
            _ => return fail(format!("the column {name:?} holds neither numbers nor times, so it cannot be NUMERIC")),
        };
        Ok(Values { from: None, value, kind })
    }

    /// Whether any of the field's values passes a test. That may be NULL for no.
    fn any(&mut self, field: usize, test: impl FnOnce(&mut Self, &Values) -> String) -> Result<String> {
        let values = self.values(field)?;
        let test = test(self, &values);
        Ok(values.from.map_or_else(|| format!("({test})"), |from| format!("EXISTS (SELECT FROM {from} WHERE {test})")))
    }

    fn filter(&mut self, filter: &Filter) -> Result<String> {
        let mut each = |parts: &[Filter]| parts.iter().map(|part| self.filter(part)).collect::<Result<Vec<_>>>();
        match *filter {
            Filter::And(ref parts) => Ok(either(each(parts)?, " AND ", "true")),
            Filter::Or(ref parts) => Ok(either(each(parts)?, " OR ", "false")),
            Filter::Not(ref part) => Ok(format!("({} IS NOT TRUE)", self.filter(part)?)),
            Filter::Missing { field } => {
                Ok(format!("(NOT {})", self.any(field, |_, it| format!("{} IS NOT NULL", it.value))?))
            }
            Filter::Tag { field, ref any_of } => self.any(field, |sql, it| sql.tags(field, &it.value, any_of)),
            Filter::Range { field, low, high } => self.any(field, |sql, it| {
                format!("{} AND {}", sql.comparison(it, low, true), sql.comparison(it, high, false))
            }),
            Filter::Text { field, ref term } => self.any(field, |sql, it| sql.term(field, &it.value, term)),
            Filter::Near { field, centre, radius_m } => self.any(field, |sql, it| {
                let [x, y, radius] = [centre.longitude, centre.latitude, radius_m].map(|it| sql.bind(it) + "::float8");
                let [own_x, own_y] = [0, 1].map(|at| format!("({}::point)[{at}]", it.value));
                format!(
                    "2 * {EARTH_RADIUS_M} * asin(sqrt(least(1, sind(({own_y} - {y}) / 2) ^ 2 \
                     + cosd({own_y}) * cosd({y}) * sind(({own_x} - {x}) / 2) ^ 2))) <= {radius} AND {own_x} IS NOT NULL"
                )
            }),
        }
    }

    /// The bound gets the column's own type, so that an index on the column is of use.
    fn comparison(&mut self, Values { value, kind, .. }: &Values, bound: Bound, is_low: bool) -> String {
        let Bound { number, is_exclusive } = bound;
        let operator = [["<=", "<"], [">=", ">"]][usize::from(is_low)][usize::from(is_exclusive)];
        match kind {
            ColumnKind::Integer if number.abs() < 2f64.powi(62) => {
                let whole = if is_low == is_exclusive { number.floor() } else { number.ceil() };
                format!("{value} {operator} {}::int8", self.bind(whole as i64))
            }
            ColumnKind::Integer if is_low == (number < 0.0) && number.is_infinite() => format!("{value} IS NOT NULL"),
            ColumnKind::Double => format!("{value} {operator} {}::float8", self.bind(format_args!("{number:e}"))),
            _ => format!("{value} {operator} {}::numeric", self.bind(format_args!("{number:e}"))),
        }
    }

    fn tags(&mut self, field: usize, value: &str, any_of: &[Pattern]) -> String {
        let field = &self.schema.fields[field];
        let tag = if field.separator.is_some() { r"btrim(tag, E' \t\n\f\r')" } else { value };
        let tag = if field.is_case_sensitive { tag.into() } else { format!("lower({tag})") };
        let (mut tests, mut exact) = (Vec::new(), Vec::new());
        for (pattern, text) in any_of.iter().filter_map(|pattern| Some((pattern, as_text(&pattern.text)?))) {
            if pattern.has_open_start || pattern.has_open_end {
                let [start, end] = [pattern.has_open_start, pattern.has_open_end].map(|it| if it { "%" } else { "" });
                let text = text.replace('\\', r"\\").replace('%', r"\%").replace('_', r"\_");
                tests.push(format!("{tag} LIKE {}", self.bind(format_args!("{start}{text}{end}"))));
            } else {
                exact.push(self.bind(text));
            }
        }
        tests.extend((!exact.is_empty()).then(|| format!("{tag} IN ({})", exact.join(", "))));
        let test = either(tests, " OR ", "false");
        let Some(separator) = field.separator else { return test };
        // The space keeps an empty value from having no tag at all.
        let separator = self.bind(char::from(separator));
        format!(
            "EXISTS (SELECT FROM string_to_table(coalesce(nullif({value}, ''), {value} || ' '), {separator}) tag WHERE {test})"
        )
    }

    /// A word has no character that means anything to a regular expression.
    fn term(&mut self, field: usize, value: &str, term: &Term) -> String {
        let (pattern, stem) = match term {
            Term::Stemmed { word, stem } => {
                (word.clone(), as_text(stem).filter(|_| self.schema.fields[field].has_stems))
            }
            Term::Phrase(words) => (words.join(format!("{GAP}+").as_bytes()), None),
            Term::Pattern(Pattern { text, has_open_start, has_open_end }) => {
                let any = |is_open: &bool| if *is_open { format!("{LETTER}*") } else { String::new() };
                ([any(has_open_start).as_bytes(), text, any(has_open_end).as_bytes()].concat(), None)
            }
        };
        let Some(pattern) = as_text(&pattern) else { return "false".into() };
        let test = format!("lower({value}) ~ {}", self.bind(format_args!("(^|{GAP}){pattern}($|{GAP})")));
        let Some(stem) = stem else { return test };
        let (gap, stem) = (self.bind(GAP), self.bind(stem));
        format!(
            "{test} OR EXISTS (SELECT FROM regexp_split_to_table(lower({value}), {gap}) w WHERE left(w, 1) = left({stem}, 1) \
             AND octet_length(w) <= {STEMMED_BYTES_MAX} AND coalesce((ts_lexize('english_stem', w))[1], w) = {stem})"
        )
    }

    fn condition(&mut self, plan: &Plan) -> Result<String> {
        let (shape, prefixes) = (self.shape, &self.schema.prefixes);
        if prefixes.iter().any(|prefix| shape.prefix().starts_with(prefix.as_str())) {
            return self.filter(&plan.filter);
        }
        let starts = prefixes.iter().map(|prefix| format!("starts_with({}, {})", shape.key_text(), self.bind(prefix)));
        Ok(format!("{} AND {}", either(starts.collect(), " OR ", "false"), self.filter(&plan.filter)?))
    }

    fn column(&mut self, column: Column) -> Result<String> {
        let Column::Field(field) = column else { return Ok(self.shape.key_text()) };
        let Values { from, value, .. } = self.values(field)?;
        Ok(from.map_or_else(|| value.clone(), |from| format!("(SELECT {value} FROM {from} LIMIT 1)")))
    }
}

fn has_numbers(schema: &Schema, column: Column) -> bool {
    matches!(column, Column::Field(field) if schema.fields[field].kind == FieldKind::Numeric)
}

/// Fails unless the table has a fitting column for each field.
pub fn check(schema: &Schema, shape: &Shape) -> Result<()> {
    let mut sql = Writer { schema, shape, parameters: Vec::new() };
    (0..schema.fields.len()).try_for_each(|field| sql.values(field).map(drop))
}

/// Each row of its result starts with a count. Then come a group's values and tallies, or a key, the plan's columns and,
/// `with_rows`, the row.
pub fn statement(schema: &Schema, plan: &Plan, shape: &Shape, with_rows: bool) -> Result<Statement> {
    let mut sql = Writer { schema, shape, parameters: Vec::new() };
    let columns = plan.columns.iter().map(|&column| sql.column(column)).collect::<Result<Vec<_>>>()?;
    let (matches, key) = (format!("{} t WHERE {}", shape.relation(), sql.condition(plan)?), shape.key_text());
    if let Some(Step::Group { by, reducers }) = plan.steps.first() {
        let inner: String = columns.iter().enumerate().map(|(at, column)| format!(", {column} AS c{at}")).collect();
        let by: Vec<_> = by.iter().map(|at| format!("c{at}")).collect();
        let tallies = reducers.iter().map(|it| it.column().map_or_else(|| "0".into(), |at| format!("c{at}")));
        let tallies = tallies.flat_map(|it| ["count", "sum", "min", "max"].map(|function| format!("{function}({it})")));
        let shown: String = by.iter().cloned().chain(tallies).map(|it| format!(", {it}::text")).collect();
        let text = format!(
            "SELECT count(*)::text{shown} FROM (SELECT 1{inner} FROM {matches}) m GROUP BY ({}) HAVING count(*) > 0 LIMIT {}",
            by.join(", "),
            ROWS_MAX + 1
        );
        return Ok(Statement { text, parameters: sql.parameters });
    }
    let (order, most) = plan.leading_rows();
    let order = order.iter().map(|&(at, is_descending)| {
        let (column, is_number) = (&columns[at], has_numbers(schema, plan.columns[at]));
        let column = if is_number { column.clone() } else { format!("lower({column} COLLATE \"C\")") };
        format!("{column} {} NULLS LAST, ", if is_descending { "DESC" } else { "ASC" })
    });
    let shown = columns.iter().cloned().chain(with_rows.then(|| shape.row_json()));
    let text = format!(
        "SELECT n::text, r.* FROM (SELECT count(*) n FROM {matches}) c LEFT JOIN \
         (SELECT {key}{} FROM {matches} ORDER BY {}{key} COLLATE \"C\" LIMIT {}::int8) r ON true",
        shown.map(|it| format!(", ({it})::text AS c")).collect::<String>(),
        order.collect::<String>(),
        sql.bind(most.min(ROWS_MAX + 1))
    );
    Ok(Statement { text, parameters: sql.parameters })
}

/// Reads the result of a [`statement`].
pub fn share(schema: &Schema, plan: &Plan, rows: &TextRows, bytes_max: usize) -> Result<Share> {
    let number = |text: &Option<String>| parse_number(text.as_ref()?.as_bytes()).map(Number::new);
    let count = |text: &Option<String>| text.as_ref().and_then(|text| text.parse().ok()).unwrap_or(0);
    let value = |(column, text): (Column, &Option<String>)| match text {
        Some(_) if has_numbers(schema, column) => number(text).map_or(Value::Null, Value::Number),
        text => text.as_ref().map_or(Value::Null, |text| Value::Text(text.into())),
    };
    let (mut collector, mut share) = (Collector::new(bytes_max), Share::default());
    for (total, row) in rows.iter().filter_map(|row| row.split_first()) {
        if let Some(Step::Group { by, .. }) = plan.steps.first() {
            let tally = |[n, sum, min, max]: &[Option<String>; 4]| match [sum, min, max].map(number) {
                [Some(sum), Some(min), Some(max)] => Tally { count: count(n), sum, min, max },
                _ => Tally::of(None),
            };
            let tallies = row.get(by.len()..).unwrap_or_default().as_chunks().0.iter().map(tally).collect();
            share.groups.push((by.iter().map(|&at| plan.columns[at]).zip(row).map(value).collect(), tallies));
            share.total += count(total);
            continue;
        }
        share.total = count(total);
        let Some((Some(key), rest)) = row.split_first() else { continue };
        let json = rest.get(plan.columns.len()).and_then(Option::as_ref).filter(|_| plan.content != Content::Nothing);
        let content = json.map(|json| plan.content.of(schema, Source::Json(json.as_bytes()), bytes_max));
        let content = content.transpose()?.unwrap_or_default();
        collector.add_row(plan, key.as_bytes(), plan.columns.iter().copied().zip(rest).map(value).collect(), content);
        collector.check(0)?;
    }
    collector.add_share(plan, share).map(|()| collector.into_share())
}
