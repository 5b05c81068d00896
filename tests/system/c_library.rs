//! A C program against `libnmdb`, linked both ways, and the Python package on it.

use std::path::Path;
use std::process::Command;

use nmdb_tests::peers::installed;
use nmdb_tests::{Daemon, artifact, repository, run};

fn compiler(program: &Path) -> Command {
    let mut cc = Command::new("cc");
    cc.args(["-Wall", "-Wextra", "-Werror", "-I"]).arg(repository("tools/libnmdb"));
    cc.arg(repository("tests/c/client.c")).arg("-o").arg(program);
    cc
}

#[test]
fn a_c_program_runs_on_the_shared_library_over_tcp_udp_and_a_unix_socket() {
    let scratch = tempfile::tempdir().unwrap();
    let (program, library) = (scratch.path().join("client"), artifact("libnmdb.so"));
    let libraries = library.parent().unwrap();
    run(compiler(&program).arg("-L").arg(libraries).arg("-lnmdb"));
    for carrier in ["tcp", "udp", "unix"] {
        let daemon = Daemon::builder().unix().start();
        let place = match carrier {
            "unix" => daemon.scratch("nmdb.sock").display().to_string(),
            _ => daemon.address("nmdb", carrier).port().to_string(),
        };
        run(Command::new(&program).args([carrier, &place]).env("LD_LIBRARY_PATH", libraries));
    }
}

#[test]
fn the_static_library_links_with_what_pkg_config_names() {
    let daemon = Daemon::start();
    let template = std::fs::read_to_string(repository("tools/libnmdb/libnmdb.pc.in")).unwrap();
    let needed = template.lines().find_map(|line| line.strip_prefix("Libs.private:")).unwrap();
    run(compiler(&daemon.scratch("client")).arg(artifact("libnmdb.a")).args(needed.split_whitespace()));
    run(Command::new(daemon.scratch("client")).args(["tcp", &daemon.tcp().port().to_string()]));
}

#[test]
fn the_python_package_installs_with_pip_and_runs() {
    let daemon = Daemon::start();
    let (python, target) = (|| Command::new(installed("python/bin/python")), daemon.scratch("packages"));
    let mut pip = python();
    pip.args("-m pip install --no-index --no-build-isolation --target".split(' ')).arg(&target);
    run(pip.arg(repository("tools/python")).env("NMDB_LIBRARY", artifact("libnmdb.so")));
    assert!(target.join("nmdb/py.typed").exists());
    let mut program = python();
    program.arg(repository("tests/clients/nmdb_package.py")).arg(daemon.tcp().port().to_string());
    run(program.env("PYTHONPATH", target));
}
