//! Metrics, health, the status page and `nmdb-cli top`.

use std::fs;
use std::io::Write;
use std::process::Command;

use nix::sys::signal::Signal;
use nmdb_client::{Client, Level};
use nmdb_tests::mirrors::{await_mirrors, fill, mirror_of};
use nmdb_tests::raw::{connect, read_until_closed};
use nmdb_tests::redis::Redis;
use nmdb_tests::web::{exchange, get, page_text};
use nmdb_tests::{Daemon, repository, run, wait_for, wait_until};
use serde_json::{Value, json};

const ODD_NAME: &str = r#"<img src=x> "a\b""#;

/// A primary with a bucket of an odd name, and its mirror.
fn pair() -> [Daemon; 2] {
    let config = format!("[[bucket]]\nname = '{ODD_NAME}'\n");
    let primary = Daemon::builder().metrics().config(&config).start();
    let mirror = mirror_of(&primary).metrics().config(&config).start();
    await_mirrors(&primary, 1);
    [primary, mirror]
}

#[track_caller]
fn sample(metrics: &str, series: &str) -> f64 {
    let value = metrics.lines().find_map(|line| line.strip_prefix(series)?.strip_prefix(' ')?.parse().ok());
    value.unwrap_or_else(|| panic!("no {series} in:\n{metrics}"))
}

#[test]
fn promtool_accepts_the_metrics_and_the_rules_and_the_figures_are_right() {
    let [primary, mirror] = pair();
    let mut client = primary.client();
    client.set_sync("k", "v").unwrap();
    let _ = ["k", "k", "absent"].map(|key| client.get(key).unwrap());
    await_mirrors(&primary, 1);
    let [metrics, _] = [&primary, &mirror].map(|daemon| {
        let (metrics, file) = (get(daemon, "/metrics").1, daemon.scratch("metrics"));
        fs::write(&file, &metrics).unwrap();
        run(Command::new("promtool").args(["check", "metrics"]).stdin(fs::File::open(file).unwrap()));
        metrics
    });
    for (series, value) in [
        (r#"nmdb_bucket_hits_total{bucket="default"}"#, 2.0),
        (r#"nmdb_bucket_misses_total{bucket="default"}"#, 1.0),
        (r#"nmdb_bucket_keys{bucket="default"}"#, 1.0),
        (r#"nmdb_bucket_keys{bucket="<img src=x> \"a\\b\""}"#, 0.0),
        (&format!("nmdb_mirror_lag{{mirror=\"{}\"}}", mirror.endpoint("tcp")), 0.0),
        ("nmdb_db_set_total", 1.0),
        ("nmdb_mirrors_in_sync", 1.0),
        ("nmdb_journal_failing", 0.0),
    ] {
        assert_eq!(sample(&metrics, series), value, "{series}");
    }
    for name in ["request", "turn", "hold", "sync"] {
        assert!(sample(&metrics, &format!("nmdb_{name}_duration_seconds_sum")) > 0.0, "{name}");
    }

    run(Command::new("promtool").args(["test", "rules"]).arg(repository("tests/data/alerts-test.yml")));
    let rules = fs::read_to_string(repository("packaging/alerts.yml")).unwrap();
    for name in regex_lite::Regex::new(r"nmdb_\w+").unwrap().find_iter(&rules).map(|found| found.as_str()) {
        let is_served = metrics.lines().any(|line| line.split([' ', '{']).next() == Some(name));
        assert!(is_served || name.contains("postgres"), "a rule uses {name}, which is not served");
    }
}

#[test]
fn a_mirror_is_unhealthy_while_its_primary_is_away() {
    let [mut primary, mirror] = pair();
    assert_eq!(get(&mirror, "/healthz"), (200, "ok\n".into()));
    primary.kill();
    let unhealthy = (503, "this mirror does not follow its primary: it cannot be reached\n".into());
    wait_until("it says why", || get(&mirror, "/healthz") == unhealthy);
    primary.restart();
    wait_until("it is healthy again", || get(&mirror, "/healthz").0 == 200);
}

#[test]
fn a_primary_is_unhealthy_without_the_mirror_that_it_needs_and_once_it_is_demoted() {
    let primary = Daemon::builder().metrics().args(["--min-mirrors", "1"]).start();
    let says = |code, words| Some(get(&primary, "/healthz")).is_some_and(|it| it.0 == code && it.1.contains(words));
    wait_until("it lacks a mirror", || says(503, "0 mirrors are in sync and a write needs 1"));
    let _mirror = mirror_of(&primary).start();
    wait_until("it is healthy", || says(200, "ok"));
    primary.signal(Signal::SIGUSR2);
    wait_until("it follows nobody", || says(503, "this mirror has no primary"));
}

#[test]
fn bad_and_idle_http_clients_hold_nobody_up() {
    let daemon = Daemon::builder().metrics().start();
    let mut idle: Vec<_> = (0..50).map(|_| connect(daemon.address("metrics", "tcp"))).collect();
    idle.last_mut().unwrap().write_all(b"GET /met").unwrap();
    daemon.client().set("k", "v").unwrap();
    assert_eq!(get(&daemon, "/healthz?probe").0, 200);
    assert_eq!(get(&daemon, "/etc/passwd").0, 404);
    assert_eq!(exchange(&daemon, "HEAD /metrics HTTP/1.1\r\n\r\n"), (200, String::new()));
    assert_eq!(exchange(&daemon, "DELETE / HTTP/1.1\r\n\r\n").0, 405);
    assert_eq!(exchange(&daemon, "\x01\x02\r\n").0, 400);
    assert_eq!(exchange(&daemon, &format!("GET /{}", "a".repeat((8 << 10) - 5))).0, 431);
    assert!(idle.iter_mut().all(|stream| read_until_closed(stream).is_empty()));
}

#[test]
fn the_metrics_listener_keeps_to_the_allowed_addresses() {
    let daemon = Daemon::builder().metrics().args(["--allow", "192.0.2.0/24"]).start();
    let mut stream = connect(daemon.address("metrics", "tcp"));
    let _ = stream.write_all(b"GET /healthz HTTP/1.1\r\n\r\n");
    assert_eq!(read_until_closed(&mut stream), b"");
}

#[test]
fn the_status_page_draws_charts_and_shows_names_as_text() {
    let [primary, mirror] = pair();
    fill(&mut primary.client(), "key", 123, b"v", Level::Async);
    let text = page_text(&primary);
    for part in ["primary", "Requests a second", "default\t123\t", ODD_NAME, &format!("{}\tin sync", mirror.tcp())] {
        assert!(text.contains(part), "no {part:?} in:\n{text}");
    }
}

#[test]
fn top_names_the_hottest_largest_and_slowest_keys_as_text_and_no_password() {
    let daemon = Daemon::builder().redis().password("open-sesame").start();
    let mut client = daemon.client();
    fill(&mut client, "key", 300, b"v", Level::Async);
    client.set("large\x1b[2J", vec![b'x'; 100_000]).unwrap();
    let mut redis = Redis::connect(daemon.redis());
    assert_eq!(redis.ask("AUTH open-sesame"), "OK");
    let [top, slowest] = wait_for("the samples tell", || {
        (0..100).for_each(|_| drop(redis.ask("HGET hot field")));
        redis.call(&["EVAL", "for i = 1, 200000 do end", "1", "slow"]);
        let top = client.admin(&json!({ "command": "top" })).unwrap()["buckets"][0].take();
        let slowest = top["slowest"].as_array().unwrap().iter().find(|entry| entry["key"] == "slow").cloned()?;
        (top["hottest"][0]["key"] == "hot" && top["largest"][0].is_object()).then_some([top, slowest])
    });
    assert_eq!(top["largest"][0], json!({ "key": "large\x1b[2J", "database": 0, "bytes": 100_000 }));
    assert_eq!(slowest["command"], "eval");
    assert!(!top.to_string().contains("sesame"), "{top}");
    let mut cli = daemon.cli();
    let screen = run(cli.args(["top", "--interval", "100ms", "--password-file"]).arg(daemon.scratch("password")));
    assert!(screen.contains(r"large\x1b[2J") && screen.contains("HOTTEST") && !screen.contains('\x1b'), "{screen}");
}

#[test]
fn a_tenant_sees_only_its_own_bucket_in_top() {
    let daemon = Daemon::builder().config("[[bucket]]\nname = 'tenant'\nnmdb = '127.0.0.1:0'\n").start();
    let mut tenant = Client::connect(daemon.endpoints("nmdb").last().unwrap()).unwrap();
    daemon.client().set("private", "v").unwrap();
    tenant.set("own", "v").unwrap();
    let names = |client: &mut Client| -> Value {
        let top = client.admin(&json!({ "command": "top" })).unwrap();
        top["buckets"].as_array().unwrap().iter().map(|it| json!([it["name"], it["hottest"][0]["key"]])).collect()
    };
    wait_until("both keys are sampled", || {
        let _ = (daemon.client().get("private"), tenant.get("own"));
        names(&mut daemon.client()) == json!([["default", "private"], ["tenant", "own"]])
    });
    tenant.get("own").unwrap();
    assert_eq!(names(&mut tenant), json!([["tenant", "own"]]));
}
