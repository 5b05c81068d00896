    target regclass := to_regclass(table_name);
    home regnamespace := coalesce((SELECT relnamespace FROM pg_class WHERE oid = target), to_regnamespace(schema_name));
    is_view boolean := (SELECT relkind IN ('v', 'm') FROM pg_class WHERE oid = target);
    -- The table or the tables under the view, and those that inherit. A partition has its parent's row triggers by itself.
    family regclass[] := ARRAY(
        WITH RECURSIVE tables (oid, is_named) AS (
            SELECT target::oid, true UNION SELECT b.* FROM tables t, LATERAL (
                SELECT inhrelid, false FROM pg_inherits WHERE inhparent = t.oid
                UNION SELECT d.refobjid, true FROM pg_rewrite w JOIN pg_class v ON v.oid = w.ev_class AND v.relkind = 'v'
                    JOIN pg_depend d ON d.classid = 'pg_rewrite'::regclass AND d.objid = w.oid
                WHERE w.ev_class = t.oid AND d.refclassid = 'pg_class'::regclass) b
        ) SELECT oid FROM tables JOIN pg_class USING (oid) WHERE relkind IN ('r', 'p') OR oid = target AND NOT is_view
            OR relkind = 'f' AND NOT is_named
        GROUP BY oid, relispartition HAVING bool_and(is_named) OR NOT relispartition);
    trigger_names text := '^nmdb_[0-9a-f]{16}(_truncate)?$';
    member regclass;
    item record;
