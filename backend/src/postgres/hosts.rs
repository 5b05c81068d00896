//! Choosing among the hosts of a URL.
//!
//! A thread's connections keep to one host, or changes would be heard from one server and made on another.

use std::cell::Cell;

use tokio_postgres::Config;
use tokio_postgres::config::{Host, TargetSessionAttrs};

use super::connection::{Connection, column};
use super::{Failure, Outcome, Settings};

/// A role or a URL that asks for read-only transactions says nothing about the server.
const IS_READ_ONLY: &str = "
    SELECT CASE WHEN current_setting('transaction_read_only') = 'off' THEN false ELSE pg_is_in_recovery() OR $1
        OR (SELECT source NOT IN ('user', 'database user', 'client') FROM pg_settings
            WHERE name = 'default_transaction_read_only') END";

pub struct Hosts<'a> {
    settings: &'a Settings,
    /// The index of the host that is in use, or is to be tried first.
    current: Cell<usize>,
}

/// A connection, and the host that it leads to.
pub struct HostConnection {
    pub connection: Connection,
    index: usize,
    host_count: usize,
    wanted: TargetSessionAttrs,
}

impl<'a> Hosts<'a> {
    pub fn new(settings: &'a Settings) -> Self {
        Self { settings, current: Cell::new(0) }
    }

    /// Tries the current host and then the others. Each has the whole timeout.
    pub async fn connect(&self) -> Outcome<HostConnection> {
        let config = self.settings.connection_config().map_err(Failure::Unavailable)?;
        let (host_count, first) = (config.get_hosts().len().max(config.get_hostaddrs().len()), self.current.get());
        let mut causes = vec![String::new(); host_count];
        for index in (first..first + host_count).map(|index| index % host_count) {
            let tried = async {
                let connection = Connection::open(&one_host(&config, index), self.settings).await?;
                let made = HostConnection { connection, index, host_count, wanted: config.get_target_session_attrs() };
                made.check_writable().await.map(|()| made)
            };
            causes[index] = match tried.await {
                Ok(made) => {
                    self.current.set(index);
                    return Ok(made);
                }
                Err(failure) if host_count == 1 => return Err(failure),
                Err(Failure::Unavailable(cause)) => format!("host {}: {cause}", index + 1),
                Err(failure) => format!("host {}: {failure}", index + 1),
            };
        }
        Err(Failure::Unavailable(causes.join("; ")))
    }

    /// Fails if the connection's host is no longer the one to use.
    pub async fn check(&self, held: &HostConnection) -> Outcome<()> {
        if held.index != self.current.get() {
            return Err(Failure::Unavailable("another host of the url has taken over".into()));
        }
        held.check_writable().await
    }

    /// Has the next host tried first if this one has gone silent, unless another is in use already.
    pub fn leave(&self, held: &HostConnection) {
        if held.connection.is_silent() && held.index == self.current.get() {
            self.current.set((held.index + 1) % held.host_count);
        }
    }
}

impl HostConnection {
    /// Where there is a choice, a server that takes no writes may have been replaced, and its rows be old.
    async fn check_writable(&self) -> Outcome<()> {
        let is_demanded = self.wanted == TargetSessionAttrs::ReadWrite;
        if is_demanded || self.host_count > 1 && self.wanted == TargetSessionAttrs::Any {
            let rows = self.connection.query(IS_READ_ONLY, &[&is_demanded]).await?;
            if rows.iter().any(|row| column(row, 0) == Ok(true)) {
                return Err(Failure::Unavailable("the server is read-only".into()));
            }
        }
        Ok(())
    }
}

/// The config with only one of its hosts. A `Config` cannot give up a host, so all else is copied.
fn one_host(all: &Config, index: usize) -> Config {
    let mut one = Config::new();
    match all.get_hosts().get(index) {
        Some(Host::Tcp(name)) => _ = one.host(name),
        Some(Host::Unix(path)) => _ = one.host_path(path),
        // TLS needs a name.
        None => _ = one.host(all.get_hostaddrs()[index].to_string()),
    }
    macro_rules! copy {
        ($($setter:ident: $value:expr,)*) => { $(if let Some(value) = $value { one.$setter(value); })* };
    }
    copy! {
        hostaddr: all.get_hostaddrs().get(index).copied(),
        port: all.get_ports().get(index).or(all.get_ports().first()).copied(),
        user: all.get_user(),
        password: all.get_password(),
        dbname: all.get_dbname(),
        options: all.get_options(),
        application_name: all.get_application_name(),
        connect_timeout: all.get_connect_timeout().copied(),
        tcp_user_timeout: all.get_tcp_user_timeout().copied(),
        keepalives_interval: all.get_keepalives_interval(),
        keepalives_retries: all.get_keepalives_retries(),
    }
    one.ssl_mode(all.get_ssl_mode()).ssl_negotiation(all.get_ssl_negotiation());
    one.keepalives(all.get_keepalives()).keepalives_idle(all.get_keepalives_idle());
    one.target_session_attrs(all.get_target_session_attrs()).channel_binding(all.get_channel_binding());
    one.load_balance_hosts(all.get_load_balance_hosts());
    one
}

#[cfg(test)]
mod tests {
    use super::{Config, one_host};

    #[test]
    fn a_host_keeps_every_other_setting() {
        let rest = "user=u password=p dbname=d options=o application_name=n connect_timeout=1 tcp_user_timeout=2 \
                    keepalives=0 keepalives_idle=3 keepalives_interval=4 keepalives_retries=5 sslmode=require \
                    sslnegotiation=direct target_session_attrs=read-write channel_binding=require \
                    load_balance_hosts=random";
        let config = |hosts: &str| format!("{hosts} {rest}").parse::<Config>().unwrap();
        let all = config("host=/a,b hostaddr=127.0.0.1,127.0.0.2 port=1,2");
        assert_eq!(one_host(&all, 0), config("host=/a hostaddr=127.0.0.1 port=1"));
        assert_eq!(one_host(&all, 1), config("host=b hostaddr=127.0.0.2 port=2"));
        assert_eq!(one_host(&config("host=a,b port=7"), 1), config("host=b port=7"));
    }
}
