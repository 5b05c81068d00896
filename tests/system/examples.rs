//! The examples in the README and the docs that follow the line `<!-- tested -->`.
//!
//! A page's examples run in order against one fresh daemon, whose addresses replace the usual ones. In a `console`
//! block, each command must print the lines below it.

use std::fs;
use std::path::Path;
use std::process::Command;

use nmdb_tests::peers::Peer;
use nmdb_tests::{Daemon, artifact, repository, run};

const MARK: &str = "<!-- tested -->\n```";

/// Each starts with its language.
pub fn blocks(page: &str) -> Vec<&str> {
    page.split(MARK).skip(1).map(|rest| rest.split_once("```").unwrap().0).collect()
}

/// The commands of a `console` block, each with what it prints.
pub fn steps(block: &str) -> impl Iterator<Item = (&str, &str)> {
    let session = block.strip_prefix("console").expect("a block of sh or console");
    session.split("\n$ ").skip(1).map(|step| step.split_once('\n').unwrap_or((step, "")))
}

fn try_page(page: &Path) -> usize {
    let text = fs::read_to_string(page).unwrap();
    if !text.contains(MARK) {
        return 0;
    }
    let daemon = Daemon::builder().redis().memcached().metrics().start();
    let (valkey, memcached) = (Peer::valkey(), Peer::memcached());
    let addresses = [
        ("127.0.0.1:26010", daemon.tcp()),
        ("127.0.0.1:9260", daemon.address("metrics", "tcp")),
        ("cache1:6379", valkey.address),
        ("cache1:11211", memcached.address),
    ];
    let text = addresses.iter().fold(text, |text, (usual, real)| text.replace(usual, &real.to_string()));
    let text = text.replace("redis-cli ", &format!("redis-cli -p {} ", daemon.redis().port()));
    let path = format!("{}:{}", artifact("nmdb").parent().unwrap().display(), std::env::var("PATH").unwrap());
    let shell = |script: &str| {
        let mut bash = Command::new("bash");
        bash.args(["-e", "-c", script]).current_dir(daemon.scratch(""));
        run(bash.env("PATH", &path).env("NMDB_SERVER", daemon.endpoint("tcp")).env("no_proxy", "127.0.0.1"))
    };
    let blocks = blocks(&text);
    for block in &blocks {
        if let Some(script) = block.strip_prefix("sh\n") {
            shell(script);
            continue;
        }
        for (command, expected) in steps(block) {
            assert_eq!(shell(command).trim_end(), expected.trim_end(), "{}: {command}", page.display());
        }
    }
    blocks.len()
}

#[test]
fn the_examples_in_the_docs_work() {
    let pages = fs::read_dir(repository("docs")).unwrap().map(|entry| entry.unwrap().path());
    let pages = pages.chain([repository("README.md")]).filter(|page| page.exists());
    let tried: usize = pages.filter(|page| page.extension().is_some_and(|it| it == "md")).map(|it| try_page(&it)).sum();
    assert!(tried > 0);
}
