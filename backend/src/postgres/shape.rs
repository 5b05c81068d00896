//! What a table looks like.

use std::ops::RangeInclusive;

use super::connection::{Connection, column};
use super::key::Key;
use super::revision::Revision;
use super::{Failure, Fields, Outcome, Row, Settings};

/// A column's sequence is that of its identity, or of a default that is nothing but `nextval`.
/// Every transaction runs this first. Its parameters are in subqueries so that the server plans it once.
const DESCRIBE: &str = "
    SELECT a.attname::text, format_type(a.atttypid, a.atttypmod), a.attgenerated <> '', y.typcategory = 'N',
        a.attname = (SELECT ($3::text[])[1]) AND (c.relkind IN ('v', 'm') OR EXISTS (
            SELECT FROM pg_index i WHERE i.indrelid = a.attrelid AND i.indisunique AND i.indimmediate AND i.indpred IS NULL
            AND i.indnkeyatts = (SELECT cardinality($3::text[])) AND (SELECT $3::text[]) <@ ARRAY(
                SELECT attname::text FROM pg_attribute WHERE attrelid = i.indrelid
                AND attnum = ANY ((i.indkey::int2[])[0:i.indnkeyatts - 1])))),
        c.relkind IN ('v', 'm') OR
        EXISTS (SELECT FROM pg_trigger g WHERE g.tgrelid = a.attrelid AND g.tgname = (SELECT $2::text) AND g.tgenabled <> 'D'),
        (SELECT relnamespace::regnamespace::text FROM pg_class WHERE relname = 'nmdb_fence'
            AND relnamespace = (SELECT relnamespace FROM pg_class WHERE oid = (SELECT to_regclass($1::text)))),
        s.seqrelid, s.seqmin, s.seqmax, s.seqincrement > 0, has_sequence_privilege(s.seqrelid, 'USAGE')
            OR has_sequence_privilege(s.seqrelid, 'SELECT') AND has_sequence_privilege(s.seqrelid, 'UPDATE'),
        c.relkind IN ('v', 'm'), y.typcategory::text, format_type(coalesce(nullif(y.typbasetype, 0), y.oid), NULL)
    FROM pg_attribute a JOIN pg_type y ON y.oid = a.atttypid JOIN pg_class c ON c.oid = a.attrelid
    LEFT JOIN pg_sequence s ON NOT s.seqcycle AND s.seqrelid = CASE
        WHEN a.attidentity <> '' THEN (SELECT min(objid) FROM pg_depend WHERE refclassid = 'pg_class'::regclass
            AND refobjid = a.attrelid AND refobjsubid = a.attnum AND classid = refclassid AND deptype = 'i')
        WHEN a.atthasdef AND a.attgenerated = '' THEN (SELECT min(d.refobjid) FROM pg_attrdef f JOIN pg_depend d
                ON d.classid = 'pg_attrdef'::regclass AND d.objid = f.oid AND d.refclassid = 'pg_class'::regclass
            WHERE f.adrelid = a.attrelid AND f.adnum = a.attnum AND d.refobjid <> f.adrelid
            HAVING min(pg_get_expr(f.adbin, 0)) LIKE 'nextval(%::regclass)') END
    WHERE a.attrelid = (SELECT to_regclass($1::text)) AND a.attnum > 0 AND NOT a.attisdropped ORDER BY a.attnum";

pub fn quoted(identifier: &str) -> String {
    format!("\"{}\"", identifier.replace('"', "\"\""))
}

pub fn literal(text: &str) -> String {
    format!("E'{}'", text.replace('\\', "\\\\").replace('\'', "''"))
}

/// What a column holds, as far as queries and hash commands care.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ColumnKind {
    Integer,
    Decimal,
    Double,
    Real,
    Time,
    Text,
    Boolean,
    /// Its JSON may be an array or an object.
    Nested,
    Other,
}

impl ColumnKind {
    fn of(category: &str, base_type: &str) -> Self {
        match (category, base_type) {
            (_, "smallint" | "integer" | "bigint") => Self::Integer,
            (_, "numeric") => Self::Decimal,
            (_, "double precision") => Self::Double,
            (_, "real") => Self::Real,
            (_, "date" | "timestamp with time zone" | "timestamp without time zone") => Self::Time,
            ("A" | "C", _) | (_, "json" | "jsonb" | "hstore") => Self::Nested,
            ("S" | "E", _) => Self::Text,
            ("B", _) => Self::Boolean,
            _ => Self::Other,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Column {
    pub name: String,
    kind: ColumnKind,
    /// As the server spells it, quoted where that is needed.
    pub sql_type: String,
    pub is_generated: bool,
    pub is_number: bool,
    sequence: Option<Sequence>,
}

/// What gives a column its values when an insert leaves it out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Sequence {
    pub oid: u32,
    pub range: RangeInclusive<i64>,
    pub ascends: bool,
    /// Whether this role may read and advance it.
    pub is_usable: bool,
}

impl Sequence {
    fn described_in(row: &tokio_postgres::Row) -> Outcome<Option<Self>> {
        let Some(oid) = column(row, 7)? else { return Ok(None) };
        let range = column(row, 8)?..=column(row, 9)?;
        Ok(Some(Self { oid, range, ascends: column(row, 10)?, is_usable: column(row, 11)? }))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shape {
    pub(super) relation: String,
    pub(super) key: Key,
    /// Those that clients see, and whether the table has no others.
    pub(super) columns: Vec<Column>,
    is_whole: bool,
    pub is_view: bool,
    /// Whether changes that are made in SQL are told of.
    pub has_trigger: bool,
    /// The table's schema, if nmdb's own tables lie there. Else the search path finds them.
    own_schema: Option<String>,
    /// Only the reader looks this up.
    pub(super) revision: Revision,
}

impl Shape {
    pub(super) async fn read(connection: &Connection, settings: &Settings) -> Outcome<Self> {
        let relation = settings.relation();
        let (mut columns, mut own_schema) = (Vec::new(), None);
        let (mut is_unique, mut has_trigger, mut is_view) = (false, false, false);
        for row in connection.query(DESCRIBE, &[&relation, &settings.channel(), &settings.key]).await? {
            columns.push(Column {
                name: column(&row, 0)?,
                kind: ColumnKind::of(column(&row, 13)?, column(&row, 14)?),
                sql_type: column(&row, 1)?,
                is_generated: column(&row, 2)?,
                is_number: column(&row, 3)?,
                sequence: Sequence::described_in(&row)?,
            });
            is_unique |= column::<bool>(&row, 4)?;
            (has_trigger, own_schema, is_view) = (column(&row, 5)?, column(&row, 6)?, column(&row, 12)?);
        }
        if columns.is_empty() {
            return Err(Failure::Unavailable(format!("there is no table {relation}")));
        }
        let is_hidden = |it: &mut Column| settings.columns.as_ref().is_some_and(|shown| !shown.contains(&it.name));
        columns.retain_mut(|it| !is_hidden(it) || settings.is_in_key(&it.name));
        // Even a list of all columns must keep out one that is added later.
        let is_whole = settings.columns.is_none();
        let find = |name: &String| columns.iter().find(|column| column.name == *name);
        let key = settings.key.iter().map(|name| find(name).cloned()).collect::<Option<_>>().filter(|_| is_unique);
        Err(Failure::Unavailable(match (key, settings.named_columns().find(|name| find(name).is_none())) {
            (Some(key), None) => {
                let (key, revision) = (Key { prefix: settings.prefix.clone(), columns: key }, Revision::default());
                return Ok(Self { relation, key, columns, is_whole, is_view, has_trigger, own_schema, revision });
            }
            (None, _) => {
                format!("{:?} is not the primary key, or a unique column, of {relation}", settings.key.join(", "))
            }
            (_, Some(name)) => format!("{relation} has no column {name:?}, which the config names"),
        }))
    }

    /// The table's name for SQL.
    pub fn relation(&self) -> &str {
        &self.relation
    }

    pub fn prefix(&self) -> &str {
        &self.key.prefix
    }

    /// This and the next two are SQL about the row `t`.
    pub fn key_text(&self) -> String {
        self.key.text()
    }

    pub fn row_json(&self) -> String {
        if self.is_whole {
            return "to_json(t.*)::text".into();
        }
        let shown: Vec<_> = self.columns.iter().map(|column| format!("t.{}", quoted(&column.name))).collect();
        format!("(SELECT to_json(shown.*)::text FROM (SELECT {}) shown)", shown.join(", "))
    }

    pub fn readable(&self, name: &str) -> Outcome<(String, ColumnKind)> {
        self.column(name).map(|column| (format!("t.{}", quoted(&column.name)), column.kind))
    }

    pub(super) fn column(&self, name: &str) -> Outcome<&Column> {
        let found = self.columns.iter().find(|column| column.name == name);
        found.ok_or_else(|| Failure::Rejected(format!("the table {} has no column {name:?}", self.relation)))
    }

    /// The columns that have sequences.
    pub(super) fn sequences(&self) -> impl Iterator<Item = (&str, &Sequence)> {
        self.columns.iter().filter_map(|column| Some((column.name.as_str(), column.sequence.as_ref()?)))
    }

    /// What an operator should know of each sequence that writes leave behind.
    pub(super) fn sequence_warnings(&self) -> impl Iterator<Item = String> {
        self.sequences().filter(|(_, sequence)| !sequence.is_usable).map(|(name, _)| {
            format!(
                "this role may not advance the sequence of the column {name:?} of {}, so later inserts in SQL may \
                 collide with rows that nmdb inserts; grant USAGE and UPDATE on the sequence",
                self.relation
            )
        })
    }

    /// The name for SQL of `nmdb_fence` or `nmdb_conflicts`.
    pub(super) fn own_table(&self, name: &str) -> String {
        self.own_schema.as_ref().map_or_else(|| name.into(), |schema| format!("{schema}.{name}"))
    }

    /// What a statement takes for an admitted key.
    pub(super) fn key_parts(&self, key: &str) -> Vec<String> {
        self.key.parts(key).unwrap_or_default()
    }

    /// Fails if the key is generated, and a write has left a row with another.
    pub(super) fn check_generated_key(&self, key: &str, row: &Row) -> Outcome<()> {
        let Some(row) = row.as_ref().filter(|_| self.key.columns.iter().any(|it| it.is_generated)) else {
            return Ok(());
        };
        let row = Fields::parse(row)?;
        self.key.columns.iter().zip(self.key_parts(key)).try_for_each(|(Column { name, .. }, part)| {
            row.check_key(name, &part).map_err(|_| {
                let made = row.get(name).unwrap_or_default();
                Failure::Rejected(format!("the column {name:?} is generated as {made}, which is not the key {key:?}"))
            })
        })
    }

    pub fn check_columns(&self, fields: &Fields) -> Outcome<()> {
        fields.names().try_for_each(|name| self.column(name).map(drop))
    }

    /// Whether the fields leave nothing of a row that they are laid over.
    pub fn is_covered_by(&self, fields: &Fields) -> bool {
        self.columns.iter().all(|column| fields.get(&column.name).is_some())
    }

    /// A column's value as JSON, from its text in a key or a hash.
    pub fn as_json(&self, name: &str, text: &str) -> String {
        let is_bare = self.column(name).is_ok_and(|column| match column.kind {
            ColumnKind::Boolean => ["true", "false"].contains(&text),
            ColumnKind::Nested => serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok(),
            _ => column.is_number && serde_json::from_str::<serde_json::Number>(text).is_ok(),
        });
        if is_bare { text.trim_ascii().into() } else { serde_json::Value::from(text).to_string() }
    }

    /// Whether a row can have this key, spelt as the row's JSON spells it. `None` if only the server can tell.
    pub fn admits(&self, key: &str) -> Option<bool> {
        self.key.admits(key)
    }

    pub fn bad_key(&self, key: &str) -> Failure {
        let columns =
            self.key.list(", and after a ':' of ", |it, _| format!("the column {:?} ({})", it.name, it.sql_type));
        let prefix = if self.prefix().is_empty() { String::new() } else { format!("{:?} and ", self.prefix()) };
        Failure::Rejected(format!("{key:?} is not {prefix}a value of {columns} as PostgreSQL spells it"))
    }
}
