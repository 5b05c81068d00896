//! One connection: time limits, prepared statements, and telling a bad row from a bad moment.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::error::Error as _;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::TryStreamExt as _;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio::time::Instant;
use tokio_postgres::config::Host;
use tokio_postgres::error::Severity;
use tokio_postgres::tls::MakeTlsConnect;
use tokio_postgres::types::ToSql;
use tokio_postgres::{AsyncMessage, Client, Config, Error, NoTls, Notification, Socket, Statement};

use super::{Failure, Outcome, Settings, TextRows};

/// The settings on which a value's text depends. The trigger runs under them too.
pub const TEXT_FORMS: [&str; 5] = [
    "TimeZone = 'UTC'",
    "DateStyle = 'ISO, YMD'",
    "IntervalStyle = 'postgres'",
    "bytea_output = 'hex'",
    "extra_float_digits = 1",
];
/// The server gets this long to report its own time limit before the connection is given up.
const GRACE: Duration = Duration::from_secs(1);
/// At this many prepared statements, all are closed.
const STATEMENTS_MAX: usize = 256;
/// Notifications beyond this are dropped, and then every row counts as changed.
const NOTIFICATIONS_MAX: usize = 8192;
/// The server's warnings beyond this are dropped.
const WARNINGS_MAX: usize = 64;
/// The starts of those SQLSTATEs that tell of the server, the session or other transactions, and not of a row.
const PASSING_STATES: [&str; 14] =
    ["08", "25", "26", "28", "3D", "3F", "40", "53", "55006", "55P03", "57", "58", "XX001", "XX002"];
/// A commit must be on disk before it counts. The setting is pinned either way, as a reload could turn it off meanwhile.
const BEGIN: &str = "
    BEGIN; SELECT set_config('synchronous_commit', replace(current_setting('synchronous_commit'), 'off', 'on'), true)";
/// The server's time limit does not cover `COMMIT`, so deferred triggers run before it.
const COMMIT: &str = "SET CONSTRAINTS ALL IMMEDIATE; COMMIT";

pub type Parameters<'a> = [&'a (dyn ToSql + Sync)];

pub struct Connection {
    client: Client,
    driver: JoinHandle<()>,
    timeout: Duration,
    is_silent: Cell<bool>,
    answered_at: Cell<Instant>,
    statements: RefCell<HashMap<String, Statement>>,
    /// It closes with the connection.
    pub notifications: mpsc::Receiver<Notification>,
    has_overflowed: Arc<AtomicBool>,
    pub warnings: mpsc::Receiver<String>,
}

impl Connection {
    /// The config has one host.
    pub async fn open(config: &Config, settings: &Settings) -> Outcome<Self> {
        let tls = super::tls::connector(settings.ca_file.as_deref()).map_err(Failure::Unavailable)?;
        match (config.get_hosts(), config.get_hostaddrs()) {
            // A socket in the file system has no TLS, and no name to verify.
            ([Host::Unix(_)], []) => Self::open_with(config, NoTls, settings.timeout).await,
            _ => Self::open_with(config, tls, settings.timeout).await,
        }
    }

    async fn open_with<T>(config: &Config, tls: T, timeout: Duration) -> Outcome<Self>
    where
        T: MakeTlsConnect<Socket, Stream: Send + 'static>,
    {
        let connected = tokio::time::timeout(timeout, config.connect(tls)).await.map_err(|_| silence(timeout))?;
        let (client, mut socket) = connected.map_err(|error| Failure::Unavailable(describe(&error)))?;
        let (sender, notifications) = mpsc::channel(NOTIFICATIONS_MAX);
        let (warn, warnings) = mpsc::channel(WARNINGS_MAX);
        let has_overflowed = Arc::new(AtomicBool::new(false));
        let overflow = Arc::clone(&has_overflowed);
        let driver = tokio::spawn(async move {
            while let Some(Ok(message)) = std::future::poll_fn(|context| socket.poll_message(context)).await {
                match message {
                    AsyncMessage::Notification(notification) => {
                        overflow.fetch_or(sender.try_send(notification).is_err(), Ordering::Relaxed);
                    }
                    AsyncMessage::Notice(notice) if notice.parsed_severity() == Some(Severity::Warning) => {
                        drop(warn.try_send(notice.message().to_owned()));
                    }
                    _ => {}
                }
            }
        });
        let (is_silent, statements) = Default::default();
        let answered_at = Cell::new(Instant::now());
        let connection = Self {
            client,
            driver,
            timeout,
            is_silent,
            answered_at,
            statements,
            notifications,
            has_overflowed,
            warnings,
        };
        let limit_ms = timeout.as_millis();
        // A frozen daemon must not keep rows, or the fence, locked. No statement here is worth compiling.
        let limits = format!(
            "SET statement_timeout = {limit_ms}; SET idle_in_transaction_session_timeout = {};
             SET default_transaction_isolation = 'read committed'; SET jit = off",
            2 * limit_ms
        );
        connection.run(&format!("SET {}; {limits}", TEXT_FORMS.join("; SET "))).await?;
        Ok(connection)
    }

    pub fn is_silent(&self) -> bool {
        self.is_silent.get()
    }

    pub fn is_lost(&self) -> bool {
        self.is_silent.get() || self.client.is_closed()
    }

    pub fn take_overflow(&self) -> bool {
        self.has_overflowed.swap(false, Ordering::Relaxed)
    }

    /// A statement's time begins when the one before it has been answered.
    async fn limited<T>(&self, call: impl Future<Output = Result<T, Error>>) -> Outcome<Result<T, Error>> {
        if self.is_silent.get() {
            return Err(silence(self.timeout));
        }
        let (mut call, mut began) = (std::pin::pin!(call), Instant::now());
        loop {
            if let Ok(answer) = tokio::time::timeout_at(began + self.timeout + GRACE, &mut call).await {
                self.answered_at.set(Instant::now());
                return Ok(answer);
            } else if self.answered_at.get() <= began {
                self.is_silent.set(true);
                return Err(silence(self.timeout));
            }
            began = self.answered_at.get();
        }
    }

    /// Runs statements that have no parameters.
    pub async fn run(&self, sql: &str) -> Outcome<()> {
        self.limited(self.client.batch_execute(sql)).await?.map_err(classify)
    }

    pub async fn prepare(&self, sql: &str) -> Outcome<Statement> {
        if let Some(statement) = self.statements.borrow().get(sql) {
            return Ok(statement.clone());
        }
        let statement = self.limited(self.client.prepare(sql)).await?.map_err(classify)?;
        let mut statements = self.statements.borrow_mut();
        if statements.len() == STATEMENTS_MAX {
            statements.clear();
        }
        statements.insert(sql.into(), statement.clone());
        Ok(statement)
    }

    /// The request leaves when the future is first polled, so several can be under way, in order.
    pub async fn execute(&self, statement: &Statement, with: &Parameters<'_>) -> Outcome<Vec<tokio_postgres::Row>> {
        self.limited(self.client.query(statement, with)).await?.map_err(classify)
    }

    pub async fn query(&self, sql: &str, with: &Parameters<'_>) -> Outcome<Vec<tokio_postgres::Row>> {
        self.execute(&self.prepare(sql).await?, with).await
    }

    pub async fn query_one(&self, sql: &str, with: &Parameters<'_>) -> Outcome<tokio_postgres::Row> {
        self.query(sql, with).await?.pop().ok_or_else(|| Failure::Unavailable("a statement gave no row".into()))
    }

    /// Runs a client's query, on a connection that is used for nothing else. It is given up if the rows are too large.
    pub async fn select(&self, sql: &super::Statement, time: Duration, bytes_max: usize) -> Outcome<TextRows> {
        let limit = format!("SET statement_timeout = {}", time.min(self.timeout).as_millis().max(1));
        let (limited, statement) = futures_util::future::join(self.run(&limit), self.prepare(&sql.text)).await;
        let (statement, mut rows, mut bytes) = (limited.and(statement)?, TextRows::new(), 0);
        let read = async {
            let mut stream = std::pin::pin!(self.client.query_raw(&statement, &sql.parameters).await?);
            while let Some(row) = stream.try_next().await?.filter(|_| bytes <= bytes_max) {
                bytes += row.raw_size_bytes() + row.len() * size_of::<String>();
                rows.push((0..row.len()).map(|index| row.try_get(index)).collect::<Result<_, _>>()?);
            }
            Ok(())
        };
        self.limited(read).await?.map_err(classify)?;
        if bytes > bytes_max {
            self.is_silent.set(true);
            return Err(Failure::Rejected(format!(
                "the result exceeds {bytes_max} bytes; narrow it or raise --memory"
            )));
        }
        Ok(rows)
    }

    /// Runs `work` between `BEGIN` and `COMMIT`, and rolls back if it fails.
    pub async fn transaction<T>(&self, work: impl Future<Output = Outcome<T>>) -> Outcome<T> {
        let whole = async {
            self.run(BEGIN).await?;
            let result = work.await?;
            self.commit().await.map(|()| result)
        };
        let result = whole.await;
        if result.is_err() {
            self.is_silent.set(self.run("ROLLBACK").await.is_err());
        }
        result
    }

    async fn commit(&self) -> Outcome<()> {
        match self.limited(self.client.batch_execute(COMMIT)).await {
            Ok(Ok(())) => Ok(()),
            // After a mere ERROR nothing is committed. Anything else may have come after the commit.
            Ok(Err(error)) if error.as_db_error().and_then(|e| e.parsed_severity()) == Some(Severity::Error) => {
                Err(classify(error))
            }
            Ok(Err(error)) => Err(Failure::Unknown(describe(&error))),
            Err(_) => Err(Failure::Unknown(format!("no answer in {:?}", self.timeout))),
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

fn silence(timeout: Duration) -> Failure {
    Failure::Unavailable(format!("no answer in {timeout:?}"))
}

fn classify(error: Error) -> Failure {
    match error.code() {
        Some(state) if !PASSING_STATES.iter().any(|start| state.code().starts_with(start)) => {
            Failure::Rejected(format!("PostgreSQL rejects it: {}", describe(&error)))
        }
        _ => Failure::Unavailable(describe(&error)),
    }
}

pub fn describe(error: &Error) -> String {
    match (error.as_db_error(), error.source()) {
        (Some(error), _) => format!("{} (SQLSTATE {})", error.message(), error.code().code()),
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
    }
}

/// A column of a result. It fails, and does not panic, if someone has altered one of nmdb's tables.
pub fn column<'a, T: tokio_postgres::types::FromSql<'a>>(row: &'a tokio_postgres::Row, index: usize) -> Outcome<T> {
    row.try_get(index).map_err(classify)
}
