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
