//! Metrics, health, the status page and `nmdb-cli top`.

use std::fs;
use std::io::Write;
use std::process::Command;

use nix::sys::signal::Signal;
use nmdb_client::{Client, Level};
use nmdb_tests::mirrors::{await_mirrors, fill, mirror_of};
use nmdb_tests::raw::{connect, read_until_closed};
use nmdb_tests::redis::{Redis, latin1};
use nmdb_tests::web::{browse, exchange, get, get_json, page_url};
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
fn promtool_accepts_the_metrics_and_the_figures_are_right() {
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
}

/// The daemons' metrics as series for `promtool test rules`, which stand still for 20 minutes.
fn scrape(daemons: &[(&str, &Daemon)]) -> Vec<Value> {
    let mut series = Vec::new();
    for (instance, daemon) in daemons {
        let (metrics, file) = (get(daemon, "/metrics").1, daemon.scratch("metrics"));
        fs::write(&file, &metrics).unwrap();
        run(Command::new("promtool").args(["check", "metrics"]).stdin(fs::File::open(file).unwrap()));
        for line in metrics.lines().filter(|line| !line.starts_with('#')).chain(["up 1"]) {
            let (name, value) = line.rsplit_once(' ').unwrap();
            let (name, labels) = name.split_once('{').unwrap_or((name, "}"));
            let name = format!(r#"{name}{{job="nmdb",instance="{instance}",{labels}"#);
            series.push(json!({ "series": name, "values": format!("{value}+0x20") }));
        }
    }
    series
}

#[test]
fn every_panel_of_the_dashboard_has_data_and_the_alerts_fire_on_real_metrics() {
    let east = Daemon::builder().metrics().redis().args(["--site", "east"]).start();
    let mut west = Daemon::builder().args(["--site", "west", "--follow-site", &east.endpoint("tcp")]).start();
    let (mut mirror, unmanaged) = (mirror_of(&east).start(), Daemon::builder().metrics().arg("--managed").start());
    await_mirrors(&east, 1);
    Redis::connect(east.redis()).ask_all(&["SET k v", "LPOP k"]);
    wait_until("the sites are linked", || east.status()["site"]["links"][0]["state"] == "in_sync");
    let healthy = scrape(&[("east", &east), ("node", &unmanaged)]);
    [&mut west, &mut mirror].into_iter().for_each(Daemon::kill);
    wait_until("both are missed", || {
        Some(east.status()).is_some_and(|it| it["site"]["links"][0]["up"] == false && it["mirrors_in_sync"] == 0)
    });

    let rules = repository("packaging/alerts.yml");
    for name in regex_lite::Regex::new(r"nmdb_\w+").unwrap().find_iter(&fs::read_to_string(&rules).unwrap()) {
        let start = format!("{}{{", name.as_str());
        let is_served = healthy.iter().any(|it| it["series"].as_str().unwrap().starts_with(&start));
        assert!(is_served || start.contains("postgres"), "a rule uses {}, which is not served", name.as_str());
    }
    let check = |query: &str, labels: &[String]| {
        let samples: Value = labels.iter().map(|labels| json!({ "labels": labels, "value": 1 })).collect();
        json!({ "expr": query, "eval_time": "15m", "exp_samples": samples })
    };
    let firing = |instance: &str, names: &[&str]| {
        let labels: Vec<_> = names.iter().map(|name| format!(r#"{{alertname="{name}"}}"#)).collect();
        check(&format!(r#"count by (alertname) (ALERTS{{alertstate="firing", instance="{instance}"}})"#), &labels)
    };
    let dashboard: Value = serde_json::from_slice(&fs::read(repository("packaging/grafana.json")).unwrap()).unwrap();
    let targets = dashboard["panels"].as_array().unwrap().iter().flat_map(|it| it["targets"].as_array().unwrap());
    let has_data = |target: &Value| {
        let query = target["expr"].as_str().unwrap().replace("$job", "nmdb").replace("$instance", ".*");
        check(&format!("group({})", query.replace("$__rate_interval", "5m")), &["{}".into()])
    };
    let checks: Value =
        targets.map(has_data).chain([firing("east", &[]), firing("node", &["NmdbUnhealthy"])]).collect();
    let after_loss = [firing("east", &["NmdbMirrorMissing", "NmdbSiteLinkDown"])];
    let tests = json!([
        { "interval": "1m", "input_series": healthy, "promql_expr_test": checks },
        { "interval": "1m", "input_series": scrape(&[("east", &east)]), "promql_expr_test": after_loss },
    ]);
    let file = east.scratch("real.yml");
    fs::write(&file, json!({ "rule_files": [rules], "tests": tests }).to_string()).unwrap();
    run(Command::new("promtool").args(["test", "rules"]).arg(file).arg(repository("tests/data/alerts-test.yml")));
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
fn the_status_page_opens_filled_links_its_nodes_and_marks_a_dead_mirror_wide_and_narrow() {
    let [primary, mirror] = pair();
    let mut dead = mirror_of(&primary).config(format!("[[bucket]]\nname = '{ODD_NAME}'\n")).start();
    await_mirrors(&primary, 2);
    let [own, live, lost] = [&primary, &mirror, &dead].map(|daemon| daemon.tcp().to_string());
    dead.kill();
    fill(&mut primary.client(), "key", 122, b"v", Level::Async);
    primary.client().set(format!("{ODD_NAME}{}", "w".repeat(150)), "long").unwrap();
    wait_until("it has a history", || get_json(&primary, "/history.json")["age_ms"][2].is_number());
    let down = format!("The mirror {lost} is down");
    let steps = json!([
        { "await": [down, format!("{live}\tin sync"), "default\t123\t", format!("{ODD_NAME}\t0"), format!("{ODD_NAME}www")] },
        { "width": 360, "await": [format!("{live}\nmirror")] },
        { "click": live, "await": [format!("mirror of {own}"), format!("{own}\nprimary")] },
    ]);
    let [opened, wide, narrow, linked] = browse(&[&primary, &mirror], steps).try_into().unwrap();
    assert!(opened["points"].as_u64() >= Some(3), "{opened}");
    assert_eq!((&narrow["links"], &linked["links"]), (&json!([page_url(&mirror)]), &json!([page_url(&primary)])));
    for view in [wide, narrow] {
        // A notice, the node's tile, and its row among the mirrors.
        let (alarms, title) = (view["alarms"].as_array().unwrap(), view["title"].as_str().unwrap());
        assert!(alarms.len() == 3 && alarms.iter().all(|it| it.to_string().contains(&lost)), "{view}");
        assert!(title.starts_with('⚠') && title.contains(&own), "{title}");
    }
}

#[test]
fn the_status_page_shows_names_for_the_password_and_as_text() {
    let daemon = Daemon::builder().metrics().redis().password("sésame").start();
    let _mirror = mirror_of(&daemon).password("sésame").start();
    wait_until("it logs in to its mirror", || get_json(&daemon, "/details.json")["nodes"][0]["role"] == "mirror");
    let mut redis = Redis::connect(daemon.redis());
    redis.call(&["AUTH", &latin1("sésame".as_bytes())]);
    redis.ask_all(&["CLIENT SETNAME <img/src=secret>", "CONFIG SET slowlog-log-slower-than 0", "LPOP"]);
    redis.call(&["SET", "<img src=secret>\n", "private-value"]);
    redis.call(&[vec!["RPUSH", "secret-list"], vec!["private-element"; 4000]].concat());
    redis.call(&["EVAL", "return {err = KEYS[1]}", "1", "secret-list"]);
    let mut public = String::new();
    wait_until("the lists are filled", || {
        redis.ask("LLEN secret-list");
        let details = get_json(&daemon, "/details.json");
        let bucket = &details["buckets"][0];
        public = details.to_string();
        let has_llen = bucket["commands"].as_array().unwrap().iter().any(|it| it["command"] == "llen");
        has_llen && bucket["hottest"][0]["type"] == "list" && bucket["largest"][0]["bytes"].as_u64() > Some(60_000)
    });
    public.extend(["/status.json", "/history.json", "/metrics"].map(|path| get(&daemon, path).1));
    assert!(!public.contains("secret") && !public.contains("private"), "{public}");
    assert!(public.contains("nmdb_redis_commands_total{bucket=\"default\",command=\"rpush\"} 1\n"), "{public}");

    let string = r"<img src=secret>\u{a}";
    let steps = json!([
        { "width": 360, "await": ["need the server's password", "(hidden)\t0\tlist", "ERR\t1"] },
        { "password": "sesame", "await": ["not the server's password"] },
        { "password": "sésame", "await": [format!("{string}\t0\tstring"), "secret-list\t0\tlist", "<img/src=secret> 127"] },
        { "type": "string", "await": ["Slow log", "llen\tsecret-list\t<img/src=secret>"] },
    ]);
    let texts: Vec<_> =
        browse(&[&daemon], steps).iter().map(|view| view["text"].as_str().unwrap().to_owned()).collect();
    assert!(texts[..3].iter().all(|text| !text.contains("secret")) && !texts.concat().contains("private"), "{texts:?}");
    assert!(texts[4].contains(string) && !texts[4].contains("\t0\tlist"), "{}", texts[4]);
    assert_eq!(daemon.status()["counters"]["logins_failed"], 1);
}

#[test]
fn top_says_when_its_list_of_the_largest_keys_is_partial() {
    let daemon = Daemon::builder().args(["--memory", "32M"]).start();
    let mut client = daemon.client();
    let why = || daemon.client().admin(&json!({ "command": "top" })).unwrap()["buckets"][0]["largest_partial"].take();
    let screen = || run(daemon.cli().args(["top", "--interval", "1ms"]));
    client.set("k", "v").unwrap();
    assert_eq!(why(), "searching");
    wait_until("it has seen every key", || why().is_null());
    assert!(!screen().contains("partial"));
    fill(&mut client, "key", 400, &[b'v'; 100_000], Level::Async);
    wait_until("it says why", || screen().contains("keys is partial for the bucket default: it has only cached keys"));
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
    assert_eq!(top["largest"][0], json!({ "key": "large\x1b[2J", "database": 0, "type": "string", "bytes": 100_000 }));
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
