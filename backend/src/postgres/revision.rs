//! Noticing the changes to a table's rows that fire no trigger, by their traces in the catalog.

use super::connection::{Connection, column};
use super::{Outcome, Settings};

/// It reads only the catalog, so no lock on the table holds it up. A catalog row's `xmin` changes
/// with each update, and so also tells of a change that was undone before this looked.
/// The parameters are in subqueries so that the server plans it once.
const READ: &str = "
    WITH RECURSIVE tables (oid) AS (
        SELECT (SELECT to_regclass($1::text))::oid
        UNION SELECT below FROM tables t, LATERAL (
            SELECT inhrelid FROM pg_inherits WHERE inhparent = t.oid
            UNION SELECT d.refobjid FROM pg_rewrite w JOIN pg_class v ON v.oid = w.ev_class AND v.relkind = 'v'
                JOIN pg_depend d ON d.classid = 'pg_rewrite'::regclass AND d.objid = w.oid
            WHERE w.ev_class = t.oid AND d.refclassid = 'pg_class'::regclass) b (below)
    ), types (oid) AS (
        SELECT atttypid FROM pg_attribute WHERE attrelid = (SELECT to_regclass($1::text)) AND attnum > 0
        UNION SELECT part FROM types t JOIN pg_type y USING (oid), unnest(ARRAY[y.typelem, y.typbasetype]
            || ARRAY(SELECT atttypid FROM pg_attribute WHERE attrelid = y.typrelid)
            || ARRAY(SELECT rngsubtype FROM pg_range WHERE y.oid IN (rngtypid, rngmultitypid))) part
    ), traces (trace) AS (
        SELECT concat_ws(' ', c.oid, c.relfilenode, c.relrowsecurity, c.relforcerowsecurity,
            ARRAY(SELECT xmin FROM pg_inherits WHERE inhrelid = c.oid ORDER BY inhseqno),
            ARRAY(SELECT xmin FROM pg_trigger WHERE tgrelid = c.oid AND tgname = (SELECT $2::text::name)),
            ARRAY(SELECT xmin FROM pg_rewrite WHERE ev_class = c.oid ORDER BY rulename),
            ARRAY(SELECT xmin FROM pg_policy WHERE polrelid = c.oid ORDER BY polname))
        FROM tables JOIN pg_class c USING (oid)
        UNION ALL SELECT concat_ws(' ', attrelid, attnum, xmin) FROM pg_attribute WHERE attnum > 0 AND attrelid = ANY (
            (SELECT to_regclass($1::text))::oid || ARRAY(SELECT typrelid FROM types JOIN pg_type USING (oid)))
        UNION ALL SELECT concat_ws(' ', oid, xmin) FROM pg_enum WHERE enumtypid = ANY (ARRAY(TABLE types))
    )
    SELECT (SELECT sha256(convert_to(string_agg(trace, ',' ORDER BY trace), 'UTF8')) FROM traces),
        EXISTS (SELECT FROM tables t JOIN pg_class c USING (oid) WHERE c.relkind <> 'v' AND NOT EXISTS (
            SELECT FROM pg_trigger WHERE tgrelid = t.oid AND tgname = (SELECT $2::text::name) AND tgenabled IN ('O', 'A')))";

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Revision {
    /// It changes when the table, a partition, an inheriting table or a table under a view is made,
    /// dropped, attached, detached,
    /// truncated or rewritten, and when a column, its type, a row policy or nmdb's trigger is altered.
    digest: Option<Vec<u8>>,
    /// One of those tables has no trigger that fires.
    pub lacks_trigger: bool,
}

impl Revision {
    pub async fn read(connection: &Connection, settings: &Settings) -> Outcome<Self> {
        let row = connection.query_one(READ, &[&settings.relation(), &settings.channel()]).await?;
        Ok(Self { digest: column(&row, 0)?, lacks_trigger: column(&row, 1)? })
    }
}
