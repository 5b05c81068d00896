//! The connections that run clients' queries, so that a slow one holds up no load, no write and few other queries.

use std::cell::RefCell;
use std::time::Instant;

use futures_util::StreamExt as _;
use tokio::sync::mpsc::Receiver;

use super::hosts::{HostConnection, Hosts};
use super::thread::{Outbox, TableEvent};
use super::{Failure, Outcome};

/// They are opened as they are needed. Further queries wait.
const CONNECTIONS_MAX: usize = 4;

/// All its parameters, and all the columns of its result, are text.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Statement {
    pub text: String,
    pub parameters: Vec<String>,
}

pub type TextRows = Vec<Vec<Option<String>>>;

/// `id` comes back with its event.
pub struct Selection {
    pub id: u64,
    pub statement: Statement,
    /// The server cancels it then.
    pub deadline: Instant,
    pub bytes_max: usize,
}

pub async fn run(hosts: &Hosts<'_>, mut selections: Receiver<(usize, Selection)>, outbox: &Outbox) {
    let idle = RefCell::new(Vec::new());
    let serve = async |(table, selection): (usize, Selection)| {
        let rows = select(hosts, &idle, &selection).await;
        outbox.tell(table, TableEvent::Selected { id: selection.id, rows }).await;
    };
    let all = futures_util::stream::poll_fn(|context| selections.poll_recv(context));
    all.for_each_concurrent(CONNECTIONS_MAX, serve).await;
}

async fn select(hosts: &Hosts<'_>, idle: &RefCell<Vec<HostConnection>>, selection: &Selection) -> Outcome<TextRows> {
    let kept = idle.borrow_mut().pop().filter(|held| !held.connection.is_lost());
    let held = match kept {
        Some(held) if hosts.check(&held).await.is_ok() => held,
        _ => hosts.connect().await?,
    };
    let rows = match selection.deadline.checked_duration_since(Instant::now()) {
        Some(time) => held.connection.select(&selection.statement, time, selection.bytes_max).await,
        None => Err(Failure::Unavailable("earlier queries took too long, so this one was not begun".into())),
    };
    idle.borrow_mut().push(held);
    rows
}
