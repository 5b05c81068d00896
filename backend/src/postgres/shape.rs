//! What a table looks like, and the statements that follow from that.

use std::ops::RangeInclusive;

use super::connection::{Connection, column};
use super::revision::Revision;
use super::{Failure, Fields, Outcome, Row, Rows, Settings};

/// A column's sequence is that of its identity, or of a default that is nothing but `nextval`.
/// Every transaction runs this first. Its parameters are in subqueries so that the server plans it once.
const DESCRIBE: &str = "
    SELECT a.attname::text, format_type(a.atttypid, a.atttypmod), a.attgenerated <> '', y.typcategory = 'N',
        EXISTS (SELECT FROM pg_index i WHERE i.indrelid = a.attrelid AND i.indisunique AND i.indimmediate
            AND i.indnkeyatts = 1 AND i.indkey[0] = a.attnum AND i.indpred IS NULL),
        EXISTS (SELECT FROM pg_trigger g WHERE g.tgrelid = a.attrelid AND g.tgname = (SELECT $2::text) AND g.tgenabled <> 'D'),
        (SELECT relnamespace::regnamespace::text FROM pg_class WHERE relname = 'nmdb_fence'
            AND relnamespace = (SELECT relnamespace FROM pg_class WHERE oid = (SELECT to_regclass($1::text)))),
        s.seqrelid, s.seqmin, s.seqmax, s.seqincrement > 0, has_sequence_privilege(s.seqrelid, 'USAGE')
            OR has_sequence_privilege(s.seqrelid, 'SELECT') AND has_sequence_privilege(s.seqrelid, 'UPDATE')
    FROM pg_attribute a JOIN pg_type y ON y.oid = a.atttypid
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

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Column {
    name: String,
    /// As the server spells it, quoted where that is needed.
    pub sql_type: String,
    is_generated: bool,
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
    relation: String,
    key: Column,
    columns: Vec<Column>,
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
        let (mut columns, mut key, mut has_trigger, mut own_schema) = (Vec::new(), None, false, None);
        for row in connection.query(DESCRIBE, &[&relation, &settings.channel()]).await? {
            let (name, sql_type) = (column(&row, 0)?, column(&row, 1)?);
            let sequence = Sequence::described_in(&row)?;
            let found =
                Column { name, sql_type, is_generated: column(&row, 2)?, is_number: column(&row, 3)?, sequence };
            if found.name == settings.key && column(&row, 4)? {
                key = Some(found.clone());
            }
            (has_trigger, own_schema) = (column(&row, 5)?, column(&row, 6)?);
            columns.push(found);
        }
        let missing = settings.named_columns().find(|&name| columns.iter().all(|column| column.name != *name));
        Err(Failure::Unavailable(match (key, missing) {
            (Some(key), None) => {
                return Ok(Self { relation, key, columns, has_trigger, own_schema, revision: Revision::default() });
            }
            _ if columns.is_empty() => format!("there is no table {relation}"),
            (None, _) => format!("{:?} is not the primary key, or a unique column, of {relation}", settings.key),
            (_, Some(name)) => format!("{relation} has no column {name:?}, which the config names"),
        }))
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

    /// Fails if the key is generated, and a write has left a row with another.
    pub(super) fn check_generated_key(&self, key: &str, row: &Row) -> Outcome<()> {
        let Some(row) = row.as_ref().filter(|_| self.key.is_generated) else { return Ok(()) };
        let (row, name) = (Fields::parse(row)?, &self.key.name);
        row.check_key(name, key).map_err(|_| {
            let made = row.get(name).unwrap_or_default();
            Failure::Rejected(format!("the column {name:?} is generated as {made}, which is not the key {key:?}"))
        })
    }

    pub fn check_columns(&self, fields: &Fields) -> Outcome<()> {
        fields.names().try_for_each(|name| self.column(name).map(drop))
    }

    /// Whether the fields leave nothing of a row that they are laid over.
    pub fn is_covered_by(&self, fields: &Fields) -> bool {
        self.columns.iter().all(|column| fields.get(&column.name).is_some())
    }

    /// The key as its column's JSON value.
    pub fn key_as_json(&self, key: &str) -> String {
        let is_bare = self.key.is_number && serde_json::from_str::<serde_json::Number>(key).is_ok();
        if is_bare { key.into() } else { serde_json::Value::from(key).to_string() }
    }

    /// Whether a row can have this key, spelt as the row's JSON spells it. `None` if only the server can tell.
    pub fn admits(&self, key: &str) -> Option<bool> {
        fn spells<T: std::str::FromStr>(key: &str) -> bool {
            matches!(key.as_bytes(), [b'0'] | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..]) && key.parse::<T>().is_ok()
        }
        let is_uuid_byte = |(at, byte): (usize, u8)| match at {
            8 | 13 | 18 | 23 => byte == b'-',
            _ => matches!(byte, b'0'..=b'9' | b'a'..=b'f'),
        };
        match self.key.sql_type.as_str() {
            "smallint" => Some(spells::<i16>(key)),
            "integer" => Some(spells::<i32>(key)),
            "bigint" => Some(spells::<i64>(key)),
            "uuid" => Some(key.len() == 36 && key.bytes().enumerate().all(is_uuid_byte)),
            // The database's encoding may lack other characters.
            "text" | "character varying" if key.is_ascii() => Some(true),
            _ => None,
        }
    }

    pub fn bad_key(&self, key: &str) -> Failure {
        let Column { name, sql_type, .. } = &self.key;
        Failure::Rejected(format!("{key:?} is not a value of the column {name:?} ({sql_type}) as PostgreSQL spells it"))
    }

    /// The keys that a row can have. Call it outside a transaction, which a bad key would end.
    pub(super) async fn admitted<'k>(&self, connection: &Connection, keys: &[&'k str]) -> Outcome<Vec<&'k str>> {
        let sql = format!("SELECT to_json($1::text::{}) #>> '{{}}' = $1::text", self.key.sql_type);
        let mut statement = None;
        if keys.iter().any(|key| self.admits(key).is_none()) {
            statement = Some(connection.prepare(&sql).await?);
        }
        let check = async |key: &'k str| match (self.admits(key), &statement) {
            (None, Some(statement)) => match connection.execute(statement, &[&key]).await {
                Ok(rows) => Ok(rows.iter().any(|row| column(row, 0) == Ok(true)).then_some(key)),
                Err(Failure::Rejected(_)) => Ok(None),
                Err(failure) => Err(failure),
            },
            (verdict, _) => Ok((verdict == Some(true)).then_some(key)),
        };
        let checked = futures_util::future::join_all(keys.iter().map(|key| check(key))).await;
        checked.into_iter().filter_map(Result::transpose).collect()
    }

    /// The row under each of these admitted keys. Locks are taken in the keys' order, against deadlocks.
    pub(super) async fn select(&self, connection: &Connection, keys: &[&str], locks: bool) -> Outcome<Rows> {
        let (key, Self { relation, .. }) = (quoted(&self.key.name), self);
        let sql = format!(
            "SELECT to_json(t.{key}) #>> '{{}}', to_json(t.*)::text FROM {relation} t
             WHERE t.{key} = ANY ($1::text[]::{}[]) {}",
            self.key.sql_type,
            if locks { format!("ORDER BY t.{key} FOR NO KEY UPDATE") } else { String::new() }
        );
        let mut rows: Rows = keys.iter().map(|&key| (key.into(), None)).collect();
        for row in connection.query(&sql, &[&keys]).await? {
            if let Some(slot) = rows.get_mut(column::<&str>(&row, 0)?) {
                *slot = column(&row, 1)?;
            }
        }
        Ok(rows)
    }

    /// The fields that a statement may set. The key is set apart, and generated columns follow by themselves.
    pub(super) fn settable(&self, fields: &Fields) -> Outcome<Fields> {
        self.check_columns(fields)?;
        Ok(fields.only(|name, _| name != self.key.name && self.column(name).is_ok_and(|column| !column.is_generated)))
    }

    /// `r`, a record of these columns from the JSON in `$2`. The key makes it one even if there are no others.
    fn record<'n>(&self, names: impl Iterator<Item = &'n str> + Clone) -> String {
        let named = self.columns.iter().filter(|column| names.clone().any(|name| name == column.name));
        let list: String = named.map(|column| format!(", {} {}", quoted(&column.name), column.sql_type)).collect();
        format!("json_to_record($2::text::json) AS r({} text{list})", quoted(&self.key.name))
    }

    fn key_matches(&self) -> String {
        format!("t.{} = $1::text::{}", quoted(&self.key.name), self.key.sql_type)
    }

    /// This and the next three take the key and the fields, and return the row as it is then.
    pub(super) fn insert(&self, fields: &Fields) -> String {
        let (key, key_type) = (quoted(&self.key.name), &self.key.sql_type);
        let list = |prefix: &str| fields.names().map(|name| format!(", {prefix}{}", quoted(name))).collect::<String>();
        if self.key.is_generated {
            let names = list("").strip_prefix(", ").map_or_else(String::new, |names| format!("({names})"));
            return format!(
                "INSERT INTO {} AS t {names} OVERRIDING SYSTEM VALUE SELECT {} FROM {} WHERE $1::text IS NOT NULL
                 RETURNING to_json(t.*)::text",
                self.relation,
                list("r.").trim_start_matches(','),
                self.record(fields.names())
            );
        }
        format!(
            "INSERT INTO {} AS t ({key}{}) OVERRIDING SYSTEM VALUE SELECT $1::text::{key_type}{} FROM {}
             ON CONFLICT ({key}) DO NOTHING RETURNING to_json(t.*)::text",
            self.relation,
            list(""),
            list("r."),
            self.record(fields.names())
        )
    }

    pub(super) fn update(&self, fields: &Fields) -> String {
        let list: Vec<_> = fields.names().map(|name| format!("{0} = r.{0}", quoted(name))).collect();
        format!(
            "UPDATE {} t SET {} FROM {} WHERE {} RETURNING to_json(t.*)::text",
            self.relation,
            list.join(", "),
            self.record(fields.names()),
            self.key_matches()
        )
    }

    pub(super) fn delete(&self) -> String {
        format!("DELETE FROM {} t WHERE {} RETURNING NULL::text, $2::text", self.relation, self.key_matches())
    }

    pub(super) fn select_one(&self) -> String {
        format!("SELECT to_json(t.*)::text, $2::text FROM {} t WHERE {}", self.relation, self.key_matches())
    }

    /// Takes the key and the fields, and tells whether their `name` is no older than the row's.
    pub(super) fn compare(&self, name: &str) -> String {
        format!(
            "SELECT coalesce(r.{0} >= t.{0}, t.{0} IS NULL) FROM {1} t, {2} WHERE {3}",
            quoted(name),
            self.relation,
            self.record([name].into_iter()),
            self.key_matches()
        )
    }
}
