//! What nmdb needs in a database: the triggers that tell of changes, and the tables for lazy writes.

use super::connection::{Connection, TEXT_FORMS};
use super::shape::quoted;
use super::{Failure, Settings, Shape, Strategy};

/// A notification is `k` and a key, or `*` for all rows. The arguments are the channel and the key's column.
const FUNCTION: &str = "AS $nmdb$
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
";

const LAZY_TABLES: &str = "CREATE TABLE IF NOT EXISTS nmdb_fence (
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
";

/// The SQL for one bucket. Running it again changes nothing.
pub fn script(settings: &Settings) -> String {
    let (relation, channel) = (settings.relation(), settings.channel());
    let forms = TEXT_FORMS.join("\nSET ");
    let mut sql = format!("CREATE OR REPLACE FUNCTION nmdb_notify() RETURNS trigger LANGUAGE plpgsql\nSET {forms}\n");
    sql += FUNCTION;
    let triggers = [("", "INSERT OR UPDATE OR DELETE", "ROW"), ("_truncate", "TRUNCATE", "STATEMENT")];
    for (suffix, events, each) in triggers {
        // A quoted identifier as a trigger's argument reaches the function as a string.
        sql += &format!(
            "CREATE OR REPLACE TRIGGER {channel}{suffix} AFTER {events} ON {relation}
    FOR EACH {each} EXECUTE FUNCTION nmdb_notify({channel}, {});
ALTER TABLE {relation} ENABLE ALWAYS TRIGGER {channel}{suffix};\n",
            quoted(&settings.key)
        );
    }
    if settings.write == Strategy::Lazy { sql + LAZY_TABLES } else { sql }
}

/// Checks the table against the settings, and runs the script as one transaction.
pub fn install(settings: &Settings) -> Result<(), Failure> {
    let runtime = super::thread::runtime().map_err(|error| Failure::Unavailable(error.to_string()))?;
    runtime.block_on(async {
        let connection = Connection::open(settings).await?;
        Shape::read(&connection, settings).await?;
        connection.transaction(connection.run(&script(settings))).await
    })
}
