//! What nmdb needs in a database: the triggers that tell of changes, and the tables for lazy writes.
//!
//! Each script is one PL/pgSQL block, so that it can be printed without a look at the database, and
//! takes effect whole or not at all. Names enter it only as the string constants at its head.

use super::connection::TEXT_FORMS;
use super::hosts::Hosts;
use super::shape::{literal, quoted};
use super::{Failure, Settings, Shape, Strategy};

/// The SQL that prepares one bucket's table. Running it again does no harm.
pub fn script(settings: &Settings) -> String {
    let triggers = include_str!("triggers.sql").replace("{text_forms}", &TEXT_FORMS.join("\n        SET "));
    let tables = if settings.write == Strategy::Lazy { include_str!("lazy_tables.sql") } else { "" };
    block(settings, &(triggers + tables))
}

/// The SQL that takes nmdb off one bucket's table.
pub fn teardown_script(settings: &Settings) -> String {
    block(settings, include_str!("teardown.sql"))
}

/// Checks the table against the settings, runs [`script`], and returns the warnings.
pub fn install(settings: &Settings) -> Result<Vec<String>, Failure> {
    run(settings, &script(settings), true)
}

/// Runs [`teardown_script`], and returns the warnings. The table may have changed or gone since its setup.
pub fn uninstall(settings: &Settings) -> Result<Vec<String>, Failure> {
    run(settings, &teardown_script(settings), false)
}

fn run(settings: &Settings, sql: &str, checks_table: bool) -> Result<Vec<String>, Failure> {
    let runtime = super::thread::runtime().map_err(|error| Failure::Unavailable(error.to_string()))?;
    runtime.block_on(async {
        let (mut connection, mut warnings) = (Hosts::new(settings).connect().await?.connection, Vec::new());
        if checks_table {
            warnings.extend(Shape::read(&connection, settings).await?.sequence_warnings());
        }
        connection.transaction(connection.run(sql)).await?;
        warnings.extend(std::iter::from_fn(|| connection.warnings.try_recv().ok()));
        Ok(warnings)
    })
}

fn block(settings: &Settings, statements: &str) -> String {
    let schema = settings.schema_and_table().map_or_else(|| "NULL".into(), |(schema, _)| literal(&quoted(schema)));
    let [table, channel] = [&settings.relation(), &settings.channel()].map(|name| literal(name));
    let key = settings.key.iter().map(|name| literal(name)).collect::<Vec<_>>().join(", ");
    let body = format!(
        "DECLARE
    table_name text := {table};
    schema_name text := {schema};
    key_names text[] := ARRAY[{key}];
    channel text := {channel};
{}BEGIN
    SET LOCAL client_min_messages = warning;
{statements}END",
        include_str!("variables.sql")
    );
    let mut tag = String::from("$nmdb");
    while body.contains(&tag) {
        tag.push('_');
    }
    format!("DO {tag}$\n{body}\n{tag}$;\n")
}
