//! Unmodified clients, and the tests of one of them.

use std::process::Command;

use nmdb_tests::peers::installed;
use nmdb_tests::{repository, run};

use super::*;

/// They skip in silence if the server seems to have no queries, so those that pass are counted.
#[test]
fn the_tests_of_redis_om_for_hash_models_pass_but_for_vectors() {
    let daemon = server().start();
    let mut pytest = Command::new(installed("python/bin/python"));
    pytest.current_dir(installed("redis-om")).arg("-B").arg(repository("tests/clients/redis_om_tests.py"));
    pytest.args(["-p", "no:cacheprovider", "-q", "-rf"]);
    pytest.env("REDIS_OM_URL", format!("redis://{}?decode_responses=True", daemon.redis()));
    let output = pytest.args(["-k", "not vector", "tests_sync/test_hash_model.py"]).output().unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && report.contains("\n63 passed, 1 deselected"), "{report}");
}

#[test]
fn redis_py_creates_searches_aggregates_and_drops() {
    let (daemon, mut python) = (server().start(), Command::new(installed("python/bin/python")));
    run(python.arg(repository("tests/clients/redis_py_queries.py")).arg(daemon.redis().port().to_string()));
}
