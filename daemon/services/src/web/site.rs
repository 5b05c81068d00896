//! What each HTTP path answers. No value is ever shown, and names of keys and clients only in `details.json`.

use std::borrow::Cow;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use nmdb_commands::queries::Asker;
use nmdb_core::{Answer, Counted};
use nmdb_requests::Executor;
use nmdb_transport::Carrier;
use serde_json::{Value, json};

use super::access::{DataListeners, Names};
use super::details::Details;
use super::history::History;
use super::nodes::Nodes;
use super::prometheus;
use crate::service::Context;
use crate::services::Services;

/// The reports are of all buckets.
pub const OPERATOR: Asker = Asker { bucket: 0, carrier: Carrier::Tcp };
/// The store is asked for its census this often.
const CENSUS_PERIOD: Duration = Duration::from_secs(5);

pub struct Response {
    pub status: &'static str,
    pub media_type: &'static str,
    pub body: Cow<'static, str>,
}

impl Response {
    pub fn text(status: &'static str, line: &str) -> Self {
        Self { status, media_type: "text/plain", body: format!("{line}\n").into() }
    }
}

pub struct Site {
    pub nodes: Nodes,
    history: History,
    details: Details,
    data_listeners: DataListeners,
    host: Option<String>,
    /// The store's census as last heard, since no report here waits for a count.
    census: Option<Counted>,
    /// One question at a time, however long the disk takes, and when the last was answered.
    next_census: Option<Answer<Counted>>,
    census_at: Option<Instant>,
}

impl Site {
    pub fn new(data_listeners: DataListeners) -> Self {
        Self {
            nodes: Nodes::default(),
            history: History::default(),
            details: Details::default(),
            data_listeners,
            host: std::fs::read_to_string("/proc/sys/kernel/hostname").ok().map(|name| name.trim().into()),
            census: None,
            next_census: None,
            census_at: None,
        }
    }

    /// `None` if the answer is not ready.
    pub fn answer(
        &mut self,
        executor: &mut Executor,
        services: &Services,
        request: &httparse::Request<'_, '_>,
        peer: IpAddr,
    ) -> Option<Response> {
        let now = executor.core().now().instant;
        let report = || public_status(services.status(executor, OPERATOR, self.census.as_ref()));
        let (media_type, body) = match request.path.and_then(|path| path.split('?').next()).unwrap_or_default() {
            "/" => ("text/html", include_str!("page/index.html").into()),
            "/page.css" => ("text/css", include_str!("page/page.css").into()),
            "/page.js" => ("text/javascript", include_str!("page/page.js").into()),
            "/draw.js" => ("text/javascript", include_str!("page/draw.js").into()),
            "/charts.js" => ("text/javascript", include_str!("page/charts.js").into()),
            "/nodes.js" => ("text/javascript", include_str!("page/nodes.js").into()),
            "/activity.js" => ("text/javascript", include_str!("page/activity.js").into()),
            "/status.json" => ("application/json", report().to_string().into()),
            "/history.json" => ("application/json", self.history.report(now).to_string().into()),
            "/details.json" => ("application/json", self.details(executor, request, peer)?.to_string().into()),
            "/metrics" => ("text/plain; version=0.0.4", prometheus::render(&report(), executor).into()),
            "/healthz" => {
                return Some(match report()["trouble"].as_str() {
                    Some(trouble) => Response::text("503 Service Unavailable", trouble),
                    None => Response::text("200 OK", "ok"),
                });
            }
            _ => {
                let paths = "try /, /metrics, /healthz, /status.json, /history.json or /details.json";
                return Some(Response::text("404 Not Found", paths));
            }
        };
        Some(Response { status: "200 OK", media_type, body })
    }

    fn details(&mut self, executor: &mut Executor, request: &httparse::Request<'_, '_>, peer: IpAddr) -> Option<Value> {
        let names = self.data_listeners.judge(executor.tenants()[0].password.borrow().as_ref(), peer, request.headers);
        let nodes = self.nodes.ask(executor.core().now().instant);
        let buckets = self.details.buckets(executor, names == Names::Shown)?;
        executor.core().counters_mut().logins_failed += u64::from(names == Names::WrongPassword);
        let unix_s = executor.core().now().unix_ms / 1000;
        Some(json!({ "host": self.host, "unix_s": unix_s, "names": names, "nodes": nodes, "buckets": buckets }))
    }

    pub fn tick(&mut self, cx: &mut Context<'_>, services: &Services) {
        let now = cx.core().now().instant;
        if let Some(census) = self.next_census.as_ref().and_then(Answer::take) {
            (self.census, self.next_census, self.census_at) = (Some(census), None, Some(now));
        }
        if self.next_census.is_none() && self.census_at.is_none_or(|at| now >= at + CENSUS_PERIOD) {
            self.next_census =
                Some(cx.core().ask(|database| Counted { keys: database.counted_keys(), is_exact: false }));
        }
        if self.history.is_due(now) {
            let status = services.status(cx.executor, OPERATOR, self.census.as_ref());
            self.history.add(now, &status);
            self.nodes.follow(cx.reactor, &status);
        }
        self.nodes.tick(cx.reactor, now);
        self.details.tick(cx.executor, now);
    }
}

/// The `status` report, with its `trouble`, and without what could quote data.
fn public_status(mut status: Value) -> Value {
    for bucket in status["buckets"].as_array_mut().into_iter().flatten() {
        // Classes are learned from keys, and PostgreSQL's errors can quote a row.
        bucket["compression"].take();
        if let Some(Value::String(failure)) = bucket.pointer_mut("/postgres/failure") {
            *failure = "`nmdb-cli status` has the cause".into();
        }
    }
    status["trouble"] = trouble(&status).into();
    status
}

/// What keeps a server from doing its job, if anything does.
pub fn trouble(status: &Value) -> Option<String> {
    let journal = status["journal"]["failure"].as_str().map(|cause| format!("the journal takes no writes: {cause}"));
    let is_cut_off = status["mirror_state"] == "disconnected" && status["primary"].is_string();
    let problem = status["mirror_problem"].as_str().or(is_cut_off.then_some("it has no link"));
    let problem = problem.map(|cause| format!("this mirror does not follow its primary: {cause}"));
    let is_adrift = status["role"] == "mirror" && status["primary"].is_null() && status["managed"] == false;
    let adrift = is_adrift.then_some("this mirror has no primary; promote it, or give it one to follow");
    let of_role = status["primary_problem"].as_str().or(adrift).map(str::to_owned).or(problem);
    let of_cluster = status["cluster"]["trouble"].as_str().map(str::to_owned);
    journal.or(of_role).or(of_cluster)
}
