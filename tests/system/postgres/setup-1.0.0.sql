-- What release 1.0.0's `nmdb-cli postgres setup --print` gives for a lazy bucket in front of shop.users.
CREATE OR REPLACE FUNCTION nmdb_notify() RETURNS trigger LANGUAGE plpgsql
SET TimeZone = 'UTC'
SET DateStyle = 'ISO, YMD'
SET IntervalStyle = 'postgres'
SET bytea_output = 'hex'
SET extra_float_digits = 1
AS $nmdb$
DECLARE
    query text := format('SELECT to_json(($1).%I) #>> ''{}''', TG_ARGV[1]);
    old_key text;
    new_key text;
BEGIN
    IF TG_OP IN ('UPDATE', 'DELETE') THEN EXECUTE query INTO old_key USING OLD; END IF;
    IF TG_OP IN ('UPDATE', 'INSERT') THEN EXECUTE query INTO new_key USING NEW; END IF;
    IF TG_OP = 'TRUNCATE' OR octet_length(old_key) > 7000 OR octet_length(new_key) > 7000 THEN
        PERFORM pg_notify(TG_ARGV[0], '*');
    ELSE
        PERFORM pg_notify(TG_ARGV[0], 'k' || key) FROM unnest(ARRAY[old_key, new_key]) key WHERE key IS NOT NULL;
    END IF;
    RETURN NULL;
END
$nmdb$;
CREATE OR REPLACE TRIGGER nmdb_259d908fe8f4fe4c AFTER INSERT OR UPDATE OR DELETE ON "shop"."users"
    FOR EACH ROW EXECUTE FUNCTION nmdb_notify(nmdb_259d908fe8f4fe4c, "id");
ALTER TABLE "shop"."users" ENABLE ALWAYS TRIGGER nmdb_259d908fe8f4fe4c;
CREATE OR REPLACE TRIGGER nmdb_259d908fe8f4fe4c_truncate AFTER TRUNCATE ON "shop"."users"
    FOR EACH STATEMENT EXECUTE FUNCTION nmdb_notify(nmdb_259d908fe8f4fe4c, "id");
ALTER TABLE "shop"."users" ENABLE ALWAYS TRIGGER nmdb_259d908fe8f4fe4c_truncate;
CREATE TABLE IF NOT EXISTS nmdb_fence (
    history bigint NOT NULL,
    bucket text NOT NULL,
    epoch bigint NOT NULL,
    epoch_id bigint NOT NULL,
    position_epoch bigint NOT NULL DEFAULT 0,
    position bigint NOT NULL DEFAULT 0,
    carried text NOT NULL DEFAULT '{}',
    PRIMARY KEY (history, bucket)
);
CREATE TABLE IF NOT EXISTS nmdb_conflicts (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    bucket text NOT NULL,
    relation text NOT NULL,
    reason text NOT NULL,
    detail text NOT NULL,
    writes text NOT NULL,
    parked_at timestamptz NOT NULL DEFAULT now()
);
