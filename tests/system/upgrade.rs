//! What earlier releases wrote must still open. `tests/data/releases` has a directory for each, which never changes.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use nmdb_client::Store;
use nmdb_tests::mirrors::operate;
use nmdb_tests::redis::Redis;
use nmdb_tests::{Builder, Daemon, repository, run, value, wait_for_within, wait_until};

const STORES: [&str; 2] = ["sled", "fjall"];
const PROFILES: usize = 3000;
const ELEMENTS: usize = 1000;
const GENES: usize = 500;
/// Several of sled's chunks, and too long to be compressed.
const LARGE_BYTES: usize = 70_000;
/// In the year 2200.
const EXPIRES_MS: &str = "7258118400000";

fn builder(store: &str) -> Builder {
    Daemon::builder().redis().args(["-b", store, "--journal-size", "256K", "--compress"])
}

fn profile(number: usize) -> String {
    format!(
        r#"{{"id":{number},"locale":"en-GB","newsletter":false,"theme":"as the system has it","roles":["reader"]}}"#
    )
}

/// Only zstd's entropy coding shrinks these, so the fixtures hold both formats of compression.
fn gene(number: usize) -> String {
    let next = |state: &u64| Some(state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1));
    let states = std::iter::successors(Some(number as u64), next).skip(1).take(400);
    states.map(|state| char::from(b"ACGT"[(state >> 62) as usize])).collect()
}

fn write_stored(daemon: &Daemon) {
    let (mut client, mut redis) = (daemon.client(), Redis::connect(daemon.redis()));
    let mut write_compressible = || {
        for number in 0..PROFILES {
            client.set(format!("profile:{number}"), profile(number)).unwrap();
            client.set(format!("gene:{}", number % GENES), gene(number % GENES)).unwrap();
        }
    };
    write_compressible();
    wait_for_within(Duration::from_secs(180), "there are two dictionaries", || {
        let classes = &daemon.status()["buckets"][0]["compression"];
        Some(()).filter(|()| classes[0]["dictionary"].as_u64().zip(classes[1]["dictionary"].as_u64()).is_some())
    });
    write_compressible();
    client.set("large", value("large", 1, LARGE_BYTES)).unwrap();
    let _ = client.store("flagged", "v", Store { flags: 0xdead_beef, ..Store::default() }).unwrap();
    let expiring = format!("SET expiring v PXAT {EXPIRES_MS}");
    let field = format!("HPEXPIREAT hash {EXPIRES_MS} FIELDS 1 b");
    for line in
        ["MSET plain v replaced old deleted v", "HSET hash a 1 b 2", &expiring, &field, "SELECT 3", "SET other v"]
    {
        assert!(!redis.ask(line).starts_with('-'), "{line}");
    }
}

/// What release 1.1.0 has added: collections in pages, functions and indexes.
fn write_collections(daemon: &Daemon) {
    let mut redis = Redis::connect(daemon.redis());
    let library = "#!lua name=kept\nredis.register_function('answer', function() return 42 end)";
    assert_eq!(redis.call(&["FUNCTION", "LOAD", library]).to_string(), "kept");
    let mut write = |line: &str| assert!(!redis.ask(line).starts_with('-'), "{line}");
    ["FT.CREATE shop PREFIX 1 item: SCHEMA price NUMERIC", "RPUSH short a b", "HSET item:1 price 5"]
        .into_iter()
        .for_each(&mut write);
    for n in 1..=ELEMENTS {
        write(&format!("RPUSH list element-{n}"));
        write(&format!("SADD set element-{n}"));
        write(&format!("ZADD ranking {n} element-{n}"));
        write(&format!("HSET fields element-{n} {n}"));
        write(&format!("XADD stream {n}-0 field {n}"));
    }
    ["XGROUP CREATE stream workers 0", "XREADGROUP GROUP workers one COUNT 2 STREAMS stream >"]
        .into_iter()
        .for_each(write);
}

#[track_caller]
fn assert_holds_collections(daemon: &Daemon) {
    let (mut redis, count) = (Redis::connect(daemon.redis()), ELEMENTS.to_string());
    let lengths = ["LLEN list", "SCARD set", "ZCARD ranking", "HLEN fields", "XLEN stream"];
    assert_eq!(redis.ask_all(&lengths), [&count[..]; 5]);
    for (line, reply) in [
        ("LRANGE short 0 -1", "[a b]"),
        ("LINDEX list 700", "element-701"),
        ("SISMEMBER set element-700", "1"),
        ("ZRANK ranking element-700", "699"),
        ("HGET fields element-700", "700"),
        ("XRANGE stream 700 700", "[[700-0 [field 700]]]"),
        ("XPENDING stream workers", "[2 1-0 2-0 [[one 2]]]"),
        ("FCALL answer 0", "42"),
        ("FT.SEARCH shop @price:[1,9] NOCONTENT TIMEOUT 30000", "[1 item:1]"),
    ] {
        let words: Vec<_> = line.split(' ').map(|word| word.replace(',', " ")).collect();
        assert_eq!(redis.call(&Vec::from_iter(words.iter().map(String::as_str))).to_string(), reply, "{line}");
    }
}

fn write_journaled(daemon: &Daemon) {
    let mut client = daemon.client();
    let _ = client.store("expired", "v", Store { ttl: Some(Duration::from_millis(1)), ..Store::default() }).unwrap();
    client.set(format!("profile:{PROFILES}"), profile(PROFILES)).unwrap();
    client.del("deleted").unwrap();
    client.set_sync("replaced", "new").unwrap();
}

#[track_caller]
fn assert_holds_strings_and_hashes(daemon: &Daemon) {
    let (mut client, mut redis) = (daemon.client(), Redis::connect(daemon.redis()));
    for number in (0..=PROFILES).step_by(50) {
        assert_eq!(client.get(format!("profile:{number}")).unwrap(), Some(profile(number).into()));
        assert_eq!(client.get(format!("gene:{}", number % GENES)).unwrap(), Some(gene(number % GENES).into()));
    }
    assert_eq!(client.keys("profile:*").count(), PROFILES + 1);
    assert_eq!(client.get("large").unwrap(), Some(value("large", 1, LARGE_BYTES)));
    assert_eq!(client.fetch("flagged").unwrap().unwrap().flags, 0xdead_beef);
    for (line, reply) in [
        ("MGET plain replaced deleted expired other", "[v new nil nil nil]"),
        ("HMGET hash a b", "[1 2]"),
        ("PEXPIRETIME expiring", EXPIRES_MS),
        ("HPEXPIRETIME hash FIELDS 2 a b", &format!("[-1 {EXPIRES_MS}]")),
        ("SELECT 3", "OK"),
        ("GET other", "v"),
    ] {
        assert_eq!(redis.ask(line), reply, "{line}");
    }
}

fn site(name: &str) -> Builder {
    builder(STORES[1]).args(["--site", name])
}

fn standby(source: &Daemon) -> Builder {
    site("west").args(["--follow-site", &source.endpoint("tcp")])
}

fn pack(daemon: &Daemon, file: &Path) {
    let mut tar = Command::new("tar");
    tar.args(["--sparse", "--owner=0", "--group=0", "-czf"]).arg(file);
    run(tar.arg("database").current_dir(daemon.scratch("")));
}

fn start_unpacked(builder: Builder, file: &Path) -> Daemon {
    run(Command::new("tar").arg("-xf").arg(file).current_dir(builder.scratch("")));
    builder.start()
}

/// A site, and its standby, which has yet to hear of a deletion and an increment.
fn write_sites(release: &Path) {
    let mut east = site("east").start();
    let (mut west, mut redis) = (standby(&east).start(), Redis::connect(east.redis()));
    redis.ask_all(&["SET deleted 1", &format!("RPUSH list{}", " element".repeat(ELEMENTS)), "INCR counter"]);
    wait_until("the standby has it all", || Redis::connect(west.redis()).ask("GET counter") == "1");
    west.stop();
    assert_eq!(redis.ask_all(&["DEL deleted", "INCR counter"]), ["1", "2"]);
    east.stop();
    [(east, "east"), (west, "west")].iter().for_each(|(it, name)| pack(it, &release.join(format!("{name}.tar.gz"))));
}

fn assert_sites_go_on(release: &Path) {
    let east = start_unpacked(site("east"), &release.join("east.tar.gz"));
    let west = start_unpacked(standby(&east), &release.join("west.tar.gz"));
    assert_eq!(Redis::connect(east.redis()).ask_all(&["RPUSH list last", "INCR counter"]), ["1001", "3"]);
    let mut redis = Redis::connect(west.redis());
    wait_until("the standby has caught up", || redis.ask("GET counter") == "3");
    assert_eq!(redis.ask_all(&["EXISTS deleted", "LINDEX list 0", "LINDEX list 1000"]), ["0", "element", "last"]);
}

fn assert_opens(release: &Path) {
    let assert_holds_everything = |daemon: &Daemon| {
        assert_holds_strings_and_hashes(daemon);
        if !release.ends_with("1.0.0") {
            assert_holds_collections(daemon);
        }
    };
    for store in STORES {
        let mut daemon = start_unpacked(builder(store), &release.join(format!("{store}.tar.gz")));
        assert_holds_everything(&daemon);
        daemon.client().set_sync("later", "v").unwrap();
        daemon.stop();
        daemon.restart();
        assert_holds_everything(&daemon);
    }
    let daemon = Daemon::builder().redis().start();
    operate(&daemon, &["restore", release.join("backup.nmdb").to_str().unwrap()]);
    assert_holds_everything(&daemon);
    if !release.ends_with("1.0.0") {
        assert_sites_go_on(release);
    }
}

#[test]
fn the_databases_and_the_backup_of_every_release_open() {
    let releases = repository("tests/data/releases");
    assert!(releases.join(env!("CARGO_PKG_VERSION")).exists(), "this release has none; run `make fixtures`");
    fs::read_dir(releases).unwrap().for_each(|release| assert_opens(&release.unwrap().path()));
}

#[test]
#[ignore = "`make fixtures` runs it, and keeps the files in NMDB_FIXTURES"]
fn fresh_fixtures_open() {
    let scratch = tempfile::tempdir().unwrap();
    let release = std::env::var_os("NMDB_FIXTURES").map_or_else(|| scratch.path().join("release"), Into::into);
    fs::create_dir(&release).expect("a release's fixtures are written only once");
    for store in STORES {
        let mut daemon = builder(store).start();
        write_stored(&daemon);
        write_collections(&daemon);
        daemon.stop();
        daemon.restart();
        let stopped_at = fs::read(daemon.directory().join("checkpoint")).unwrap()[..8].to_vec();
        write_journaled(&daemon);
        daemon.kill();
        let applied = fs::read(daemon.directory().join("checkpoint")).unwrap()[..8].to_vec();
        assert_eq!(applied, stopped_at, "the last writes were to stay in the journal; try again on a quieter machine");
        pack(&daemon, &release.join(format!("{store}.tar.gz")));
        if store == STORES[0] {
            daemon.restart();
            operate(&daemon, &["backup", release.join("backup.nmdb").to_str().unwrap()]);
        }
    }
    write_sites(&release);
    assert_opens(&release);
}
