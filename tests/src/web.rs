//! A daemon's `--metrics` listener, as an HTTP client and a browser see it.

use std::io::Write;
use std::process::Command;

use serde_json::{Value, json};

use crate::peers::installed;
use crate::raw::{connect, read_until_closed};
use crate::{Builder, Daemon, repository, run};

impl Builder {
    pub fn metrics(self) -> Self {
        self.args(["--metrics", "127.0.0.1:0"])
    }
}

/// Sends these bytes, and returns the status code and the body.
#[track_caller]
pub fn exchange(daemon: &Daemon, request: &str) -> (u16, String) {
    let mut stream = connect(daemon.address("metrics", "tcp"));
    stream.write_all(request.as_bytes()).expect("the server reads");
    let response = String::from_utf8(read_until_closed(&mut stream)).expect("UTF-8");
    let (head, body) = response.split_once("\r\n\r\n").expect("a whole head");
    (head[9..12].parse().expect("a status code"), body.into())
}

#[track_caller]
pub fn get(daemon: &Daemon, path: &str) -> (u16, String) {
    exchange(daemon, &format!("GET {path} HTTP/1.1\r\nHost: nmdb\r\n\r\n"))
}

/// The body of a path that answers JSON.
#[track_caller]
pub fn get_json(daemon: &Daemon, path: &str) -> Value {
    serde_json::from_str(&get(daemon, path).1).expect("JSON")
}

pub fn page_url(daemon: &Daemon) -> String {
    format!("http://{}/", daemon.address("metrics", "tcp"))
}

/// What the first daemon's page shows in Chromium when it opens, and after each step; `status_page.js` has their form.
/// It must work without an error, fit its window, make no element of a name, and only read, from these daemons alone.
#[track_caller]
pub fn browse(daemons: &[&Daemon], steps: Value) -> Vec<Value> {
    let mut node = Command::new("node");
    node.env("NODE_PATH", installed("node/node_modules")).arg(repository("tests/clients/status_page.js"));
    let seen: Value = serde_json::from_str(&run(node.arg(page_url(daemons[0])).arg(steps.to_string()))).expect("JSON");
    let own: Vec<_> = daemons.iter().map(|daemon| format!("GET {}", page_url(daemon))).collect();
    let is_own = |request: &Value| own.iter().any(|start| request.as_str().is_some_and(|it| it.starts_with(start)));
    assert!(seen["requests"].as_array().expect("a list").iter().all(is_own), "{seen}");
    let views = seen["views"].as_array().expect("a list");
    assert!(seen["errors"] == json!([]) && views.iter().all(|it| it["images"] == 0 && it["overflow"] == 0), "{seen}");
    views.clone()
}

/// The status page's text.
#[track_caller]
pub fn page_text(daemon: &Daemon) -> String {
    browse(&[daemon], json!([]))[0]["text"].as_str().expect("text").into()
}
