//! The guides in `docs/guides/`. Each one's tested blocks are typed, in order, into one shell in an empty folder.
//!
//! A guide starts its own servers on `127.0.0.N`. The test moves those addresses to a loopback network of its own, so
//! the ports stay as written. In a `console` block a command must print the lines below it, where `...` stands for any
//! text. One with a comment that starts `# repeat` is run until it does.

use std::fs;
use std::io::Write;
use std::process::{Child, Command, Stdio};
use std::time::Instant;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use nmdb_tests::peers::installed;
use nmdb_tests::postgres::{PROGRAMS, Postgres};
use nmdb_tests::{PATIENCE, artifact, repository, wait_for};
use regex_lite::Regex;
use tempfile::TempDir;

use crate::examples::{blocks, steps};

/// Dropping it ends every process that was started from it.
struct Terminal {
    shell: Child,
    folder: TempDir,
    outputs: TempDir,
    count: usize,
}

#[derive(Debug)]
struct Outcome {
    is_success: bool,
    printed: String,
    complaints: String,
}

impl Terminal {
    fn open() -> Self {
        let [folder, outputs] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        let programs = [artifact("nmdb").with_file_name(""), PROGRAMS.clone()];
        let usual = std::env::var_os("PATH").unwrap();
        let path = std::env::join_paths(
            programs.into_iter().chain(std::env::split_paths(&usual)).chain([installed("valkey/bin")]),
        )
        .unwrap();
        let mut bash = Command::new("bash");
        bash.args(["-o", "pipefail"]).current_dir(&folder).env("PATH", path).env("no_proxy", "*");
        Self { shell: bash.stdin(Stdio::piped()).spawn().unwrap(), folder, outputs, count: 0 }
    }

    /// It succeeds only if each of the commands does.
    fn run(&mut self, commands: &str) -> Outcome {
        self.count += 1;
        let stem = self.outputs.path().join(self.count.to_string()).display().to_string();
        let typed = format!(
            "failures=0; trap '((++failures))' ERR\n{{ {commands}\n}} </dev/null >{stem}.out 2>{stem}.err\n\
             echo $failures >{stem}.failures\n"
        );
        self.shell.stdin.as_mut().unwrap().write_all(typed.as_bytes()).unwrap();
        let read = |ending: &str| fs::read_to_string(format!("{stem}.{ending}")).unwrap_or_default();
        let failures = wait_for(&format!("this ends: {commands}"), || read("failures").trim().parse::<u32>().ok());
        Outcome { is_success: failures == 0, printed: read("out"), complaints: read("err") }
    }

    fn expect(&mut self, command: &str, expected: &str) {
        let parts: Vec<_> = expected.trim_end().split("...").map(regex_lite::escape).collect();
        let (pattern, start) = (Regex::new(&format!("(?s)^{}$", parts.join(".*"))).unwrap(), Instant::now());
        wait_for(command, || {
            let Outcome { is_success, printed, complaints } = self.run(command);
            let is_right = is_success && pattern.is_match(printed.trim_end());
            let may_repeat = command.contains("# repeat") && start.elapsed() < PATIENCE / 2;
            assert!(is_right || may_repeat, "$ {command}\n{printed}{complaints}\nshould succeed and print\n{expected}");
            is_right.then_some(())
        });
    }
}

impl Drop for Terminal {
    /// Daemons have left the shell's process group, but not its folder.
    fn drop(&mut self) {
        let _ = self.shell.kill();
        let _ = self.shell.wait();
        let folder = self.folder.path().canonicalize().unwrap();
        for process in fs::read_dir("/proc").unwrap().flatten() {
            if fs::read_link(process.path().join("cwd")).is_ok_and(|place| place.starts_with(&folder))
                && let Ok(pid) = process.file_name().to_string_lossy().parse()
            {
                let _ = kill(Pid::from_raw(pid), Signal::SIGKILL);
            }
        }
    }
}

fn read(name: &str) -> String {
    let network = format!("127.{}.{}.", fastrand::u8(1..255), fastrand::u8(..));
    fs::read_to_string(repository(&format!("docs/guides/{name}.md"))).unwrap().replace("127.0.0.", &network)
}

fn follow(guide: &str) {
    let (mut terminal, blocks) = (Terminal::open(), blocks(guide));
    assert!(blocks.iter().any(|block| block.starts_with("console")), "the guide shows no result");
    for block in blocks {
        if let Some(commands) = block.strip_prefix("sh\n") {
            let outcome = terminal.run(commands);
            assert!(outcome.is_success, "{commands}\n{outcome:?}");
        } else {
            steps(block).for_each(|(command, expected)| terminal.expect(command, expected));
        }
    }
}

#[test]
fn a_failure_in_the_middle_of_a_block_is_noticed() {
    let mut terminal = Terminal::open();
    assert!(!terminal.run("for n in 1 2; do test $n = 2; done\ntrue").is_success);
    assert!(!terminal.run("false | cat").is_success);
    assert!(terminal.run("true").is_success);
}

#[test]
fn redis_is_replaced_under_a_job_queue() {
    follow(&read("replace-redis"));
}

#[test]
fn the_data_outgrows_the_memory() {
    follow(&read("larger-than-memory"));
}

#[test]
fn a_mirrored_pair_loses_its_primary() {
    follow(&read("mirrored-pair"));
}

#[test]
fn a_cluster_is_made_with_tls() {
    follow(&read("cluster-with-tls"));
}

#[test]
fn a_second_site_takes_over() {
    follow(&read("second-site"));
}

#[test]
fn a_cache_is_put_before_postgresql() {
    let postgres = Postgres::start("CREATE DATABASE shop");
    follow(&read("postgres-cache").replace("localhost/shop", &format!("{}/shop", postgres.address)));
}

#[test]
fn a_backup_is_taken_and_restored() {
    follow(&read("back-up-and-restore"));
}

#[test]
fn a_pair_is_upgraded_one_server_at_a_time() {
    follow(&read("upgrade"));
}
