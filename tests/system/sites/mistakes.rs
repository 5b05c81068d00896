//! Mistakes in setting sites up. Each is named, and damages nothing.

use std::io::Write;
use std::process::Command;

use nmdb_client::Level;
use nmdb_tests::mirrors::{fill, operate};
use nmdb_tests::raw::{connect, read_until_closed};
use nmdb_tests::{repository, run};

use super::*;

fn source_with_a_key() -> Daemon {
    let source = site("east").start();
    assert_eq!(redis(&source).ask("SET key 1"), "OK");
    source
}

#[test]
fn flags_that_cannot_work_stop_the_start() {
    let cases: [(&[&str], &str); 8] = [
        (&["--follow-site", "127.0.0.1:1"], "need --site NAME"),
        (&["--site", "a b"], "letters, digits"),
        (&["--site", "a", "--follow-site", "udp://127.0.0.1:1"], "HOST:PORT or tls://"),
        (&["--site", "a", "--managed"], "cluster set --site"),
        (&["--site", "a", "--durability", "cache"], "it stores nothing"),
        (&["--site", "a", "-b", "null"], "it stores nothing"),
        (&["--site", "a", "--disk", "1G", "--when-disk-full", "evict"], "it evicts from the disk"),
        (&["--site", "a", "--site-buckets", "other"], "no bucket named \"other\""),
    ];
    for (flags, expected) in cases {
        let said = Daemon::builder().args(flags).refused();
        assert!(said.contains(expected), "{flags:?}: {said}");
    }
    let mut old = source_with_a_key();
    old.stop();
    assert!(site("other").directory(old.directory()).refused().contains("cannot be renamed"));
    assert!(standby("east", &old).directory(old.directory()).refused().contains("a standby starts empty"));
    old.restart();
    assert_eq!(operate(&old, &["site", "leave"])["site"], Value::Null);
    old.set_flag("--site", Some("other"));
    old.restart();
    await_reply(&standby("west", &old).start(), "GET key", "1");
}

#[test]
fn a_site_with_the_same_name_or_that_follows_itself_or_no_site_gets_nothing() {
    let mut source = source_with_a_key();
    let twin = standby("east", &source).start();
    [&twin, &source].iter().for_each(|daemon| await_problem(daemon, "two sites are named east"));
    assert_eq!(redis(&twin).ask("DBSIZE"), "0");
    let plain = Daemon::start();
    await_problem(&standby("west", &plain).start(), "this server is no site");
    source.set_flag("--site-mode", Some("active"));
    source.set_flag("--follow-site", Some(&source.endpoint("tcp")));
    source.restart();
    await_problem(&source, "the site east follows itself");
    assert_eq!(redis(&source).ask_all(&["INCR key", "DBSIZE"]), ["2", "1"]);
}

#[test]
fn a_source_that_was_wiped_or_set_back_is_not_followed() {
    let mut source = source_with_a_key();
    let mut follower = standby("west", &source).start();
    await_links(&follower);
    let (directory, backup) = (source.directory().to_owned(), source.scratch("backup"));
    source.stop();
    run(Command::new("cp").arg("-a").arg(&directory).arg(&backup));
    source.restart();
    redis(&source).ask("SET key 2");
    await_reply(&follower, "GET key", "2");
    source.kill();
    std::fs::remove_dir_all(&directory).unwrap();
    source.restart();
    redis(&source).ask("SET key 3");
    await_problem(&follower, "knows another site named east");
    source.kill();
    std::fs::remove_dir_all(&directory).unwrap();
    std::fs::rename(&backup, &directory).unwrap();
    source.restart();
    await_problem(&follower, "the site east has lost writes that the site west has");
    assert_eq!(redis(&follower).ask("GET key"), "2");

    follower.kill();
    assert!(site("west").directory(follower.directory()).refused().contains("only with `nmdb-cli site promote`"));
    std::fs::remove_dir_all(follower.directory()).unwrap();
    follower.restart();
    await_problem(&follower, "run `nmdb-cli site forget west` at east");
    operate(&source, &["site", "forget", "west"]);
    await_reply(&follower, "GET key", "1");
}

#[test]
fn a_standby_that_was_set_back_before_a_forgotten_deletion_gets_no_copy() {
    let source = site("east").args(["--memory", "16M", "--journal-size", "4M"]).start();
    redis(&source).ask("SET key 1");
    let mut follower = standby("west", &source).start();
    await_links(&follower);
    follower.stop();
    let backup = follower.scratch("backup");
    run(Command::new("cp").arg("-a").arg(follower.directory()).arg(&backup));
    follower.restart();
    fill(&mut source.client(), "large", 600, &[7; 20_000], Level::Async);
    follower.kill();
    redis(&source).ask("DEL key");
    await_site(&source, "the tombstone is kept", |site| site["tombstones"] == 1);
    follower.restart();
    await_no_tombstones(&source);
    follower.kill();
    await_problem(&standby("west", &source).directory(backup).start(), "has lost writes that it had acknowledged");
}

#[test]
fn two_sites_that_began_with_the_same_large_collection_do_not_mix_its_pages() {
    let mut old = Daemon::builder().redis().start();
    redis(&old).ask(&long_list("list"));
    old.stop();
    let copy = old.scratch("copy");
    run(Command::new("cp").arg("-a").arg(old.directory()).arg(&copy));
    let mut links = [Link::near(), Link::near()];
    let active =
        |name, link: &Link| site(name).args(["--site-mode", "active", "--follow-site", &link.address.to_string()]);
    let sites =
        [active("a", &links[0]).directory(old.directory()).start(), active("b", &links[1]).directory(copy).start()];
    assert_eq!(redis(&sites[0]).ask("LTRIM list 500 -1"), "OK");
    assert_eq!(redis(&sites[1]).ask("LSET list 600 changed"), "OK");
    links[0].connect(&sites[1]);
    links[1].connect(&sites[0]);
    sites.iter().for_each(|site| await_problem(site, "two sites are the home of one large collection"));
    assert_eq!(redis(&sites[0]).ask_all(&["LLEN list", "LINDEX list 100"]), ["1500", "element-600"]);
    assert_eq!(
        redis(&sites[1]).ask_all(&["LLEN list", "LINDEX list 0", "LINDEX list 600"]),
        ["2000", "element-0", "changed"]
    );
}

#[test]
fn garbage_on_a_link_ends_only_that_link() {
    let source = source_with_a_key();
    let frames: [(u8, &[u8]); 5] =
        [(1, b"\x0e{\"start\":null}"), (1, b"\x0d{\"barrier\":1}"), (1, b"\xff"), (2, b"no zstd"), (9, b"")];
    for (kind, payload) in frames {
        let (mut stream, mut bytes) = (connect(source.tcp()), Vec::new());
        nmdb_client::Command::Link { protocol: b"site/1" }.encode_frame(1, 0, &mut bytes);
        bytes.extend([&(payload.len() as u32).to_be_bytes()[..], &[kind], payload].concat());
        stream.write_all(&bytes).unwrap();
        read_until_closed(&mut stream);
    }
    await_reply(&standby("west", &source).start(), "GET key", "1");
    assert_eq!(source.status()["site"]["peers"].as_array().unwrap().len(), 1);
}

#[test]
fn the_writes_of_a_clock_that_is_hours_ahead_are_not_taken() {
    let (builder, mut link) = (site("fast").args(["--site-mode", "active"]), Link::near());
    let right = site("right").args(["--site-mode", "active", "--follow-site", &link.address.to_string()]).start();
    let shim = builder.scratch("shim.so");
    let flags = ["-shared", "-fPIC", "-Wall", "-Wextra", "-Werror", "-ldl", "-o"];
    run(Command::new("cc").arg(repository("tests/c/shifted_clock.c")).args(flags).arg(&shim));
    // A wrong clock under which nothing was written leaves no trace.
    let mut idle = site("idle").env("LD_PRELOAD", &shim).env("CLOCK_SHIFT", "10800").start();
    await_site(&idle, "it is a site", |site| site["name"] == "idle");
    idle.stop();
    let set_right = site("idle").directory(idle.directory()).start();
    redis(&set_right).ask("SET key present");
    await_reply(&standby("behind", &set_right).start(), "GET key", "present");

    let mut fast = builder.env("LD_PRELOAD", shim).env("CLOCK_SHIFT", "10800").start();
    redis(&fast).ask("SET key future");
    redis(&right).ask("SET key present");
    link.connect(&fast);
    await_problem(&right, "the clocks of the sites fast and right are 10");
    fast.stop();
    let mended = site("fast").args(["--site-mode", "active"]).directory(fast.directory()).start();
    link.cut();
    link.connect(&mended);
    await_problem(&right, "s in the future");
    assert_eq!(redis(&right).ask("GET key"), "present");
}
