//! Buckets in front of a real PostgreSQL.

mod altering;
mod columns;
mod hosts;
mod lazy;
mod ordering;
mod racing;
mod reading;
mod rules;
mod setting_up;
mod shapes;
mod stuck;
mod through;

use nmdb_tests::postgres::{Postgres, Session, redis, set_up};
use nmdb_tests::redis::Redis;
use nmdb_tests::{Daemon, tool, wait_until};

const USERS: &str = "
    CREATE TABLE users (id int PRIMARY KEY, name text NOT NULL DEFAULT '', n bigint NOT NULL DEFAULT 0 CHECK (n >= 0));
    INSERT INTO users VALUES (1, 'ann', 10), (2, 'bob', 20), (3, 'cy', 30);";
const ALL_USERS: &str = "SELECT * FROM users ORDER BY id";
/// Adds its argument to the `n` of its key.
const ADD: &str = "local n = cjson.decode(redis.call('GET', KEYS[1])).n + ARGV[1]
                   redis.call('SET', KEYS[1], '{\"n\":' .. n .. '}') return n";

/// One bucket in front of the table `users`.
struct Shop {
    daemon: Daemon,
    cache: Redis,
    sql: Session,
    postgres: Postgres,
}

impl Shop {
    fn new(settings: &str) -> Self {
        Self::with_schema(USERS, settings)
    }

    fn with_schema(schema: &str, settings: &str) -> Self {
        let postgres = Postgres::start(schema);
        let daemon = set_up(Daemon::builder(), &postgres.bucket("users", "users", settings));
        Self { cache: redis(&daemon, 0), sql: postgres.session(), daemon, postgres }
    }

    /// Runs `nmdb-cli postgres COMMAND` with the daemon's config, and returns its warnings or its error.
    fn prepare(&self, command: &str) -> Result<String, String> {
        let config = self.daemon.scratch("nmdb.toml");
        let output = tool("nmdb-cli").args(["postgres", command, "--config"]).arg(config).output().unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        if output.status.success() { Ok(said) } else { Err(said) }
    }

    /// A session in an open transaction that has run `sql`.
    fn begin(&self, sql: &str) -> Session {
        let mut session = self.postgres.session();
        session.run(&format!("BEGIN; {sql}"));
        session
    }

    /// Sends commands while a SQL transaction has made a change that it commits only once the
    /// daemon waits for it. Returns the last reply.
    fn race(&mut self, sql: &str, commands: &[&[&str]]) -> String {
        let mut rival = self.begin(sql);
        commands.iter().for_each(|words| self.cache.send(words));
        self.sql.await_blocked_daemon();
        rival.run("COMMIT");
        commands.iter().map(|_| self.cache.read().to_string()).collect::<Vec<_>>().pop().unwrap()
    }
}

/// The table `users`, with functions that are called in the COMMIT of each such change.
fn during_commit(change: &str, calls: &str) -> String {
    format!(
        "{USERS} CREATE FUNCTION late() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM {calls}; RETURN NULL; END';
         CREATE CONSTRAINT TRIGGER late AFTER {change} ON users INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION late()"
    )
}

fn user(id: i32, name: &str, n: i64) -> String {
    format!(r#"{{"id":{id},"name":"{name}","n":{n}}}"#)
}

#[track_caller]
fn await_reply(cache: &mut Redis, command: &str, reply: &str) {
    wait_until(&format!("{command} gives {reply}"), || cache.ask(command) == reply);
}

#[track_caller]
fn assert_error(reply: &str, cause: &str) {
    assert!(reply.starts_with('-') && reply.contains(cause), "{reply:?} is no error about {cause:?}");
}
