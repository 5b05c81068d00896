    target regclass := to_regclass(table_name);
    home regnamespace := coalesce((SELECT relnamespace FROM pg_class WHERE oid = target), to_regnamespace(schema_name));
    -- The table, and those that inherit from it. A partition has its parent's row triggers by itself.
    family regclass[] := ARRAY(
        WITH RECURSIVE tables (oid) AS (
            SELECT target::oid UNION SELECT inhrelid FROM tables JOIN pg_inherits ON inhparent = oid
        ) SELECT oid FROM tables JOIN pg_class USING (oid) WHERE oid = target OR NOT relispartition);
    trigger_names text := '^nmdb_[0-9a-f]{16}(_truncate)?$';
    member regclass;
    item record;
