
    -- Tables that the search path finds may be in use, so they are not hidden by new ones.
    IF to_regclass(home || '.nmdb_fence') IS NULL AND has_table_privilege(to_regclass('nmdb_fence'), 'UPDATE') THEN
        SELECT relnamespace INTO home FROM pg_class WHERE oid = to_regclass('nmdb_fence');
    END IF;
    IF to_regclass(home || '.nmdb_fence') IS NULL THEN
        EXECUTE format($create$ CREATE TABLE %s.nmdb_fence (
            history bigint NOT NULL,
            bucket text NOT NULL,
            epoch bigint NOT NULL,
            epoch_id bigint NOT NULL,
            position_epoch bigint NOT NULL DEFAULT 0,
            position bigint NOT NULL DEFAULT 0,
            carried text NOT NULL DEFAULT '{}',
            PRIMARY KEY (history, bucket)
        ) $create$, home);
    END IF;
    IF to_regclass(home || '.nmdb_conflicts') IS NULL THEN
        EXECUTE format($create$ CREATE TABLE %s.nmdb_conflicts (
            id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
            bucket text NOT NULL,
            relation text NOT NULL,
            reason text NOT NULL,
            detail text NOT NULL,
            writes text NOT NULL,
            parked_at timestamptz NOT NULL DEFAULT now()
        ) $create$, home);
    END IF;
