    IF target IS NULL THEN
        RAISE WARNING 'there is no table %', table_name;
    END IF;
    FOR item IN
        SELECT tgname, tgrelid::regclass FROM pg_trigger WHERE tgname ~ trigger_names AND tgparentid = 0
        AND (tgrelid = target AND tgnargs > 1 OR starts_with(tgname, channel) AND tgrelid = ANY (family))
    LOOP
        EXECUTE format('DROP TRIGGER %I ON %s', item.tgname, item.tgrelid);
    END LOOP;

    -- What tables share goes with the last of them.
    FOR item IN
        SELECT p.oid::regprocedure AS name FROM pg_proc p
        WHERE proname = 'nmdb_notify' AND (pronamespace = home OR pg_function_is_visible(p.oid))
        AND pg_has_role(proowner, 'USAGE') AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgfoid = p.oid)
    LOOP
        EXECUTE format('DROP FUNCTION %s', item.name);
    END LOOP;

    SELECT oid::regclass AS fence, relnamespace AS namespace,
        to_regclass(relnamespace::regnamespace || '.nmdb_conflicts') AS conflicts
    INTO item FROM pg_class
    WHERE oid = coalesce(to_regclass(home || '.nmdb_fence'), to_regclass('nmdb_fence')) AND pg_has_role(relowner, 'USAGE');
    IF item.conflicts IS NOT NULL THEN
        DECLARE
            own bigint;
            parked bigint;
        BEGIN
            EXECUTE format('LOCK %s, %s', item.fence, item.conflicts);
            EXECUTE format('SELECT count(*) FILTER (WHERE relation = $1), count(*) FROM %s', item.conflicts)
                INTO own, parked USING table_name;
            IF own > 0 THEN
                RAISE EXCEPTION '% writes to % are parked in %; resolve them with `nmdb-cli conflicts`, or delete them',
                    own, table_name, item.conflicts;
            ELSIF EXISTS (
                -- A table uses the fence in its schema, and may use this one if there is none.
                SELECT FROM pg_trigger JOIN pg_class t ON t.oid = tgrelid WHERE tgname ~ trigger_names AND NOT EXISTS (
                    SELECT FROM pg_class f WHERE f.relname = 'nmdb_fence' AND f.relnamespace = t.relnamespace
                    AND f.oid <> item.fence)
            ) THEN
                RETURN;
            ELSIF parked > 0 THEN
                RAISE WARNING '% and % stay, since writes to other tables are parked there', item.fence, item.conflicts;
            ELSE
                EXECUTE format('DROP TABLE %s, %s', item.fence, item.conflicts);
            END IF;
        END;
    END IF;
