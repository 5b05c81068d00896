//! What each HTTP path answers. There is no login, so no key or value is ever shown.

use std::borrow::Cow;

use nmdb_requests::Executor;
use serde_json::Value;

use super::prometheus;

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

/// `report` makes the `status` report.
pub fn answer(executor: &Executor, report: impl FnOnce() -> Value, path: &str) -> Response {
    let (media_type, body) = match path {
        "/" => ("text/html", include_str!("page/index.html").into()),
        "/page.css" => ("text/css", include_str!("page/page.css").into()),
        "/page.js" => ("text/javascript", include_str!("page/page.js").into()),
        "/status.json" => ("application/json", status(report()).to_string().into()),
        "/metrics" => ("text/plain; version=0.0.4", prometheus::render(&status(report()), executor).into()),
        "/healthz" => {
            return match status(report())["trouble"].as_str() {
                Some(trouble) => Response::text("503 Service Unavailable", trouble),
                None => Response::text("200 OK", "ok"),
            };
        }
        _ => return Response::text("404 Not Found", "try /, /metrics, /healthz or /status.json"),
    };
    Response { status: "200 OK", media_type, body }
}

/// The `status` report, with `trouble`: what keeps the server from doing its job, if anything does.
fn status(mut status: Value) -> Value {
    for bucket in status["buckets"].as_array_mut().into_iter().flatten() {
        // Classes are learned from keys, and PostgreSQL's errors can quote a row.
        bucket["compression"].take();
        if let Some(Value::String(failure)) = bucket.pointer_mut("/postgres/failure") {
            *failure = "`nmdb-cli status` has the cause".into();
        }
    }
    let journal = status["journal"]["failure"].as_str().map(|cause| format!("the journal takes no writes: {cause}"));
    let is_cut_off = status["mirror_state"] == "disconnected" && status["primary"].is_string();
    let problem = status["mirror_problem"].as_str().or(is_cut_off.then_some("it has no link"));
    let problem = problem.map(|cause| format!("this mirror does not follow its primary: {cause}"));
    let is_adrift = status["role"] == "mirror" && status["primary"].is_null() && status["managed"] == false;
    let adrift = is_adrift.then_some("this mirror has no primary; promote it, or give it one to follow");
    let of_role = status["primary_problem"].as_str().or(adrift).map(str::to_owned).or(problem);
    let of_cluster = status["cluster"]["trouble"].as_str().map(str::to_owned);
    status["trouble"] = journal.or(of_role).or(of_cluster).into();
    status
}
