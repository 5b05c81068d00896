    -- nmdb's objects lie in the table's schema or, if this role may create nothing there, in its own.
    target := table_name::regclass;
    IF NOT has_schema_privilege(home, 'CREATE') AND current_schema() IS NOT NULL THEN
        home := quote_ident(current_schema())::regnamespace;
    END IF;

    -- A notification is `k` and a key, or `*` for all rows. The arguments are the channel and the key's columns.
    -- A table under a view has none of those, since any of the view's rows may change with it.
    EXECUTE format('CREATE OR REPLACE FUNCTION %s.nmdb_notify()', home) || $create$ RETURNS trigger LANGUAGE plpgsql
        SET {text_forms}
    AS $function$
    DECLARE
        query text := 'SELECT ';
        old_key text;
        new_key text;
        is_all boolean := TG_OP = 'TRUNCATE' OR TG_NARGS = 1;
    BEGIN
        FOR place IN 1 .. TG_NARGS - 1 LOOP
            query := query || format(CASE WHEN place = TG_NARGS - 1 THEN '%s'
                ELSE $part$replace(replace(%s, chr(92), chr(92) || chr(92)), ':', chr(92) || ':') || ':' || $part$ END,
                format('(to_json(($1).%I) #>> ''{}'')', TG_ARGV[place]));
        END LOOP;
        BEGIN
            IF TG_OP IN ('UPDATE', 'DELETE') AND NOT is_all THEN EXECUTE query INTO old_key USING OLD; END IF;
            IF TG_OP IN ('UPDATE', 'INSERT') AND NOT is_all THEN EXECUTE query INTO new_key USING NEW; END IF;
        EXCEPTION WHEN undefined_column THEN
            -- The key's column was renamed or dropped, which must not fail the statement.
            is_all := true;
        END;
        IF is_all OR octet_length(old_key) > 7000 OR octet_length(new_key) > 7000 THEN
            PERFORM pg_notify(TG_ARGV[0], '*');
        ELSE
            PERFORM pg_notify(TG_ARGV[0], 'k' || key) FROM unnest(ARRAY[old_key, new_key]) key WHERE key IS NOT NULL;
        END IF;
        RETURN NULL;
    END
    $function$ $create$;

    -- Triggers of an earlier setup go if their key's column is no longer there.
    FOR item IN
        SELECT tgname, tgrelid::regclass FROM pg_trigger
        WHERE tgrelid = ANY (family) AND tgname ~ trigger_names AND tgparentid = 0 AND tgnargs > 1 AND NOT EXISTS (
            SELECT FROM pg_attribute WHERE attrelid = tgrelid
            AND position(decode('00', 'hex') || convert_to(attname, getdatabaseencoding()) || decode('00', 'hex') IN tgargs) > 0)
    LOOP
        EXECUTE format('DROP TRIGGER %I ON %s', item.tgname, item.tgrelid);
    END LOOP;

    FOREACH member IN ARRAY family LOOP
        FOR item IN
            SELECT channel AS name, 'INSERT OR UPDATE OR DELETE' AS events, 'ROW' AS level
            UNION ALL SELECT channel || '_truncate', 'TRUNCATE', 'STATEMENT' WHERE member = target OR is_view
        LOOP
            EXECUTE format('CREATE OR REPLACE TRIGGER %I AFTER %s ON %s FOR EACH %s EXECUTE FUNCTION %s.nmdb_notify(%L%s)',
                item.name, item.events, member, item.level, home, channel,
                (SELECT string_agg(format(', %L', name), '') FROM unnest(key_names) name WHERE NOT is_view));
            EXECUTE format('ALTER TABLE %s ENABLE ALWAYS TRIGGER %I', member, item.name);
        END LOOP;
    END LOOP;

    IF current_setting('max_prepared_transactions') <> '0' THEN
        RAISE WARNING 'PREPARE TRANSACTION now fails in a transaction that has changed %, since the trigger notifies; '
            'if it is needed, run `nmdb-cli postgres teardown` and give the bucket read = "fresh"', target;
    END IF;
    IF current_setting('fsync') = 'off' OR (SELECT relpersistence = 'u' FROM pg_class WHERE oid = target) THEN
        RAISE WARNING 'a crash can lose acknowledged writes to %, since it is unlogged or the server has fsync off', target;
    END IF;
