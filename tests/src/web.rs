//! A daemon's `--metrics` listener, as an HTTP client and a browser see it.

use std::io::Write;
use std::process::Command;

use serde_json::Value;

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

/// The status page's text in Chromium, once its charts move. It must load without an error, and from the daemon alone.
#[track_caller]
pub fn page_text(daemon: &Daemon) -> String {
    let url = format!("http://{}/", daemon.address("metrics", "tcp"));
    let mut node = Command::new("node");
    node.env("NODE_PATH", installed("node/node_modules")).arg(repository("tests/clients/status_page.js")).arg(&url);
    let seen: Value = serde_json::from_str(&run(&mut node)).expect("JSON");
    let is_own = |request: &Value| request.as_str().is_some_and(|request| request.starts_with(&url));
    assert!(seen["requests"].as_array().expect("a list").iter().all(is_own), "{seen}");
    assert!(seen["errors"] == serde_json::json!([]) && seen["images"] == 0, "{seen}");
    seen["text"].as_str().expect("text").into()
}
