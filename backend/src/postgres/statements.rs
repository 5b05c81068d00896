//! The statements that read and write a table's rows by their keys.

use super::connection::{Connection, column};
use super::key::Key;
use super::shape::{Column, Shape, quoted};
use super::{Failure, Fields, Outcome, Rows};

impl Shape {
    /// The keys that a row can have. Call it outside a transaction, which a bad key would end.
    pub(super) async fn admitted<'k>(&self, connection: &Connection, keys: &[&'k str]) -> Outcome<Vec<&'k str>> {
        let is_spelt =
            |it: &Column, place| format!("to_json({}) #>> '{{}}' = ($1::text[])[{place}]", Key::part(it, place));
        let sql = format!("SELECT {}", self.key.list(" AND ", is_spelt));
        let mut statement = None;
        if keys.iter().any(|key| self.admits(key).is_none()) {
            statement = Some(connection.prepare(&sql).await?);
        }
        let check = async |key: &'k str| match (self.admits(key), &statement) {
            (None, Some(statement)) => match connection.execute(statement, &[&self.key_parts(key)]).await {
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
        let names = self.key.list(", ", |column, _| format!("t.{}", quoted(&column.name)));
        let lists = self.key.list(", ", |column, place| format!("${place}::text[]::{}[]", column.sql_type));
        let among = if self.key.columns.len() == 1 { "= ANY (" } else { "IN (SELECT * FROM unnest(" };
        let sql = format!(
            "SELECT {}, {} FROM {} t WHERE ({names}) {among}{lists}{} {}",
            self.key_text(),
            self.row_json(),
            self.relation,
            ")".repeat(among.matches('(').count()),
            if locks { format!("ORDER BY {names} FOR NO KEY UPDATE") } else { String::new() }
        );
        let mut lists = vec![Vec::new(); self.key.columns.len()];
        keys.iter().for_each(|key| lists.iter_mut().zip(self.key_parts(key)).for_each(|(list, part)| list.push(part)));
        let mut rows: Rows = keys.iter().map(|&key| (key.into(), None)).collect();
        for row in connection.query(&sql, &lists.iter().map(|list| list as _).collect::<Vec<_>>()).await? {
            let key = column::<&str>(&row, 0)?;
            if let Some(slot) = rows.get_mut(key)
                && std::mem::replace(slot, column(&row, 1)?).is_some()
                && self.is_view
            {
                return Err(Failure::Rejected(format!("{} has several rows with the key {key:?}", self.relation)));
            }
        }
        Ok(rows)
    }

    /// The fields that a statement may set. The key is set apart, and generated columns follow by themselves.
    pub(super) fn settable(&self, fields: &Fields) -> Outcome<Fields> {
        self.check_columns(fields)?;
        Ok(fields.only(|name, _| !self.key.has(name) && self.column(name).is_ok_and(|column| !column.is_generated)))
    }

    /// `r`, a record of these columns from the JSON in `$2`. The key makes it one even if there are no others.
    fn record<'n>(&self, names: impl Iterator<Item = &'n str> + Clone) -> String {
        let named = self.columns.iter().filter(|column| names.clone().any(|name| name == column.name));
        let list: String = named.map(|column| format!(", {} {}", quoted(&column.name), column.sql_type)).collect();
        format!("json_to_record($2::text::json) AS r({} text{list})", quoted(&self.key.columns[0].name))
    }

    fn key_matches(&self) -> String {
        self.key.list(" AND ", |column, place| format!("t.{} = {}", quoted(&column.name), Key::part(column, place)))
    }

    /// This and the next three take the key's parts and the fields, and return the row as it is then.
    pub(super) fn insert(&self, fields: &Fields) -> String {
        let keyed = self.key.columns.iter().zip(1..).filter(|(column, _)| !column.is_generated);
        let keyed = keyed.map(|(column, place)| (quoted(&column.name), Key::part(column, place)));
        let named = fields.names().map(|name| (quoted(name), format!("r.{}", quoted(name))));
        let (names, values): (Vec<_>, Vec<_>) = keyed.chain(named).unzip();
        let conflict = format!("ON CONFLICT ({}) DO NOTHING", self.key.list(", ", |column, _| quoted(&column.name)));
        format!(
            "INSERT INTO {} AS t {} OVERRIDING SYSTEM VALUE SELECT {} FROM {} WHERE $1::text[] IS NOT NULL {} RETURNING {}",
            self.relation,
            if names.is_empty() { String::new() } else { format!("({})", names.join(", ")) },
            values.join(", "),
            self.record(fields.names()),
            if self.key.columns.iter().any(|column| column.is_generated) { "" } else { &conflict },
            self.row_json()
        )
    }

    pub(super) fn update(&self, fields: &Fields) -> String {
        let list: Vec<_> = fields.names().map(|name| format!("{0} = r.{0}", quoted(name))).collect();
        format!(
            "UPDATE {} t SET {} FROM {} WHERE {} RETURNING {}",
            self.relation,
            list.join(", "),
            self.record(fields.names()),
            self.key_matches(),
            self.row_json()
        )
    }

    pub(super) fn delete(&self) -> String {
        format!("DELETE FROM {} t WHERE {} RETURNING NULL::text, $2::text", self.relation, self.key_matches())
    }

    pub(super) fn select_one(&self) -> String {
        format!("SELECT {}, $2::text FROM {} t WHERE {}", self.row_json(), self.relation, self.key_matches())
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
