//! Unmodified clients, frameworks and tools of Redis and memcached do their ordinary work.

use std::net::SocketAddr;
use std::process::Command;

use nmdb_tests::peers::installed;
use nmdb_tests::{Daemon, repository, run};

const PASSWORD: &str = "open-sesame";

fn python(client: &str, server: SocketAddr) {
    let mut python = Command::new(installed("python/bin/python"));
    python.arg(repository("tests/clients/python_clients.py"));
    run(python.args([client, &server.port().to_string(), PASSWORD]));
}

fn on_port(program: &str, server: SocketAddr) -> Command {
    let mut command = Command::new(program);
    command.args(["-h", "127.0.0.1", "-p", &server.port().to_string()]);
    command
}

#[test]
fn redis_py_and_django_work_over_redis() {
    let daemon = Daemon::builder().redis().password(PASSWORD).start();
    ["redis-py", "django-redis"].into_iter().for_each(|client| python(client, daemon.redis()));
}

#[test]
fn pymemcache_pylibmc_and_django_work_over_memcached() {
    let daemon = Daemon::builder().memcached().start();
    for client in ["pymemcache", "pylibmc", "django-pymemcache", "django-pylibmc"] {
        python(client, daemon.memcached());
    }
}

#[test]
fn node_redis_and_ioredis_work() {
    let daemon = Daemon::builder().redis().password(PASSWORD).start();
    let mut node = Command::new("node");
    node.env("NODE_PATH", installed("node/node_modules")).arg(repository("tests/clients/node_clients.js"));
    run(node.args([&daemon.redis().port().to_string(), PASSWORD]));
}

#[test]
fn all_of_memccapable_passes() {
    let daemon = Daemon::builder().memcached().start();
    let report = run(on_port("memccapable", daemon.memcached()).args(["-t", "30"]));
    assert!(report.contains("All tests passed"), "{report}");
}

#[test]
fn redis_cli_and_redis_benchmark_run_cleanly() {
    let daemon = Daemon::builder().redis().start();
    let mut benchmark = on_port("redis-benchmark", daemon.redis());
    let output = benchmark.args("-q -n 500 -c 5 -t set,get,incr,mset,hset".split(' ')).output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    assert_eq!(report.matches("requests per second").count(), 5, "{report}");
    assert_eq!(run(on_port("redis-cli", daemon.redis()).args(["get", "counter:__rand_int__"])), "500\n");
    assert_eq!(run(on_port("redis-cli", daemon.redis()).arg("--scan")).lines().count(), 3);
}

/// Runs a program of `tests/clients/applications`, none of whose commands may be unknown to the server.
fn application(interpreter: impl AsRef<std::ffi::OsStr>, name: &str) {
    let daemon = Daemon::builder().redis().password(PASSWORD).start();
    let mut program = Command::new(interpreter);
    program.arg(repository(&format!("tests/clients/applications/{name}")));
    program.env("NODE_PATH", installed("node/node_modules")).env("PYTHONDONTWRITEBYTECODE", "1");
    run(program.env("REDIS_URL", format!("redis://:{PASSWORD}@{}", daemon.redis())));
    assert_eq!(daemon.status()["buckets"][0]["unknown_commands"], serde_json::json!({}));
}

#[test]
fn celery_does_its_tasks() {
    application(installed("python/bin/python"), "celery_jobs.py");
}

#[test]
fn rq_does_its_jobs() {
    application(installed("python/bin/python"), "rq_jobs.py");
}

#[test]
fn redis_py_caches_on_its_side_and_finds_the_primary_through_sentinel() {
    application(installed("python/bin/python"), "redis_py_features.py");
}

#[test]
fn sidekiq_does_its_jobs() {
    application("ruby", "sidekiq_jobs.rb");
}

#[test]
fn bullmq_does_its_jobs() {
    application("node", "bullmq_jobs.js");
}

#[test]
fn socket_io_servers_share_their_rooms() {
    application("node", "socket_io_rooms.js");
}

#[test]
fn laravel_and_symfony_drop_cached_entries_by_tag() {
    application("php", "tagged_caches.php");
}

#[test]
fn redis_cli_finds_the_biggest_and_the_hottest_keys() {
    let daemon = Daemon::builder().redis().start();
    let cli = |words: &str| run(on_port("redis-cli", daemon.redis()).args(words.split(' ')));
    cli("mset hot 1 cold 2");
    run(on_port("redis-cli", daemon.redis()).args([
        "eval",
        "for n = 1, 5000 do redis.call('rpush', 'long', n) end",
        "0",
    ]));
    assert!(cli("--bigkeys").contains("found '\"long\"' has 5000 items"));
    let sizes = cli("--memkeys");
    let bytes = sizes.split("found '\"long\"' has ").nth(1).and_then(|rest| rest.split(' ').next()?.parse().ok());
    assert!(bytes.is_some_and(|bytes: u32| (18_000..100_000).contains(&bytes)), "{sizes}");
    cli("-r 2000 get hot");
    let report = cli("--hotkeys");
    assert!(report.lines().find(|line| line.starts_with("hot key found")).unwrap().ends_with("\"hot\""), "{report}");
}
