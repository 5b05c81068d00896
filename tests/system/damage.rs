//! Disks that go back in time, lose files or flip bits: no server deletes the last copy, and none keeps quiet.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::sys::signal::Signal;
use nmdb_client::{Client, Level, Options};
use nmdb_tests::cluster::Cluster;
use nmdb_tests::mirrors::{
    assert_same_records, await_mirrors, count_filled, fill, mirror_of, operate, refusal, run_json,
};
use nmdb_tests::{Daemon, PATIENCE, Process, run, tool, wait_until};
use serde_json::Value;

const KEYS: usize = 2000;

fn pair(flags: &[&str]) -> (Daemon, Daemon) {
    let primary = Daemon::builder().args(flags).start();
    let mirror = mirror_of(&primary).args(flags).start();
    await_mirrors(&primary, 1);
    (primary, mirror)
}

fn stale_reader(mirror: &Daemon) -> Client {
    let options = Options { stale_reads: true, timeout: PATIENCE, ..Options::default() };
    Client::connect_with(&mirror.endpoint("tcp"), options).unwrap()
}

fn await_problem(mirror: &Daemon, words: &str) {
    wait_until("the mirror objects", || mirror.status()["mirror_problem"].to_string().contains(words));
}

/// Copies the directory of a frozen daemon, as a snapshot of its file system would.
fn snapshot(daemon: &mut Daemon) {
    daemon.process().freeze();
    run(Command::new("cp").arg("-a").arg(daemon.directory()).arg(daemon.scratch("snapshot")));
    daemon.signal(Signal::SIGCONT);
}

fn go_back_to_snapshot(daemon: &mut Daemon) {
    daemon.kill();
    fs::remove_dir_all(daemon.directory()).unwrap();
    fs::rename(daemon.scratch("snapshot"), daemon.directory()).unwrap();
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).unwrap().map(|file| file.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

/// Calls `spoil` on each file under `folder` that has `marker`, with its bytes from each place where it does.
fn spoil(folder: &Path, marker: &[u8], spoil: impl Fn(&mut [u8])) {
    let mut has_found = false;
    for file in files(folder) {
        let mut bytes = fs::read(&file).unwrap();
        let places: Vec<_> = memchr::memmem::find_iter(&bytes, marker).collect();
        if !places.is_empty() {
            places.into_iter().for_each(|place| spoil(&mut bytes[place..]));
            fs::write(&file, bytes).unwrap();
            has_found = true;
        }
    }
    assert!(has_found, "no file in {folder:?} has the marker");
}

fn salvage(daemon: &Daemon) -> String {
    run(tool("nmdb").args(["--salvage", "-d"]).arg(daemon.directory()))
}

/// The keys of the writes in a server's files of what it has cut.
fn keys_kept_aside(daemon: &Daemon) -> Vec<String> {
    let text: String =
        files(&daemon.directory().join("cut")).iter().map(|file| fs::read_to_string(file).unwrap()).collect();
    text.lines().filter_map(|line| line.parse::<Value>().unwrap()["key"].as_str().map(str::to_owned)).collect()
}

#[test]
fn a_primary_whose_disk_went_back_takes_its_writes_back_from_the_mirror() {
    for store in ["sled", "fjall"] {
        let (mut primary, mirror) = pair(&["--min-mirrors", "1", "-b", store]);
        fill(&mut primary.client(), "early", KEYS, b"v", Level::Sync);
        snapshot(&mut primary);
        fill(&mut primary.client(), "late", KEYS, b"v", Level::Sync);
        go_back_to_snapshot(&mut primary);
        primary.restart();
        await_mirrors(&primary, 1);
        assert_eq!(["early", "late"].map(|prefix| count_filled(&mut primary.client(), prefix, KEYS, b"v")), [KEYS; 2]);
        primary.client().set_sync("later", "v").unwrap();
        primary.restart();
        await_mirrors(&primary, 1);
        assert_same_records(&primary, &mirror);
        assert_eq!(mirror.status()["keys"], 2 * KEYS + 1);
        assert!(!mirror.directory().join("cut").join("000001.jsonl").exists());
    }
}

#[test]
fn a_primary_that_lost_the_end_of_its_journal_takes_it_back_from_a_mirror_that_returns_later() {
    let (mut primary, mut mirror) = pair(&["--min-mirrors", "1"]);
    // Without a pause in the writes, none of them reaches the store.
    primary.client().set_sync("first", "the end begins here").unwrap();
    fill(&mut primary.client(), "key", KEYS, b"v", Level::Sync);
    primary.kill();
    mirror.kill();
    spoil(&primary.directory().join("journal"), b"the end begins here", |rest| rest.fill(0));
    primary.restart();
    assert!(primary.client().set("refused", "v").is_err());
    mirror.restart();
    await_mirrors(&primary, 1);
    assert_eq!(count_filled(&mut primary.client(), "key", KEYS, b"v"), KEYS);
}

#[test]
fn a_mirror_keeps_what_its_primary_went_on_without_until_an_operator_decides_and_then_keeps_it_aside() {
    let (mut primary, mut mirror) = pair(&[]);
    primary.client().set_sync("early", "v").unwrap();
    snapshot(&mut primary);
    fill(&mut primary.client(), "late", KEYS, b"v", Level::Sync);
    await_mirrors(&primary, 1);
    mirror.stop();
    go_back_to_snapshot(&mut primary);
    primary.restart();
    primary.client().set_sync("other", "v").unwrap();
    mirror.restart();
    await_problem(&mirror, "has lost writes");
    assert_eq!(count_filled(&mut stale_reader(&mirror), "late", KEYS, b"v"), KEYS);

    operate(&mirror, &["follow", "--force", &primary.endpoint("tcp")]);
    await_mirrors(&primary, 1);
    assert_same_records(&primary, &mirror);
    assert_eq!(keys_kept_aside(&mirror), Vec::from_iter((0..KEYS).map(|number| format!("late{number}"))));
}

/// Returns a primary that went on from an earlier copy of its disk while its mirror was away, and that mirror.
fn cluster_in_conflict() -> (Cluster, usize, usize) {
    let mut cluster = Cluster::with_nodes(2, Daemon::builder);
    cluster.operate("create --mirrors 1");
    let (primary, mirror) = (cluster.primary(0), 1 - cluster.primary(0));
    cluster.client().set_sync("early", "v").unwrap();
    snapshot(&mut cluster.nodes[primary].daemon);
    cluster.wait_until_whole(1);
    fill(&mut cluster.client(), "late", KEYS, b"v", Level::Sync);
    cluster.nodes[mirror].daemon.kill();
    wait_until("the primary goes on alone", || cluster.nodes[primary].daemon.client().set_sync("alone", "v").is_ok());
    go_back_to_snapshot(&mut cluster.nodes[primary].daemon);
    cluster.nodes[primary].daemon.restart();
    wait_until("the primary serves again", || cluster.nodes[primary].daemon.client().set_sync("other", "v").is_ok());
    cluster.nodes[mirror].daemon.restart();
    await_problem(&cluster.nodes[mirror].daemon, "has lost writes");
    cluster.wait_for("the status says so", |status| status["problems"].to_string().contains("has lost writes"));
    (cluster, primary, mirror)
}

#[test]
fn a_node_of_a_cluster_keeps_the_writes_that_a_restarted_primary_has_lost() {
    let (cluster, primary, mirror) = cluster_in_conflict();
    let mirror = &cluster.nodes[mirror].daemon;
    assert_eq!(operate(mirror, &["backup", mirror.scratch("backup").to_str().unwrap()])["keys"], KEYS + 1);
    operate(mirror, &["follow", "--force", &cluster.nodes[primary].address]);
    cluster.wait_until_whole(1);
    assert_eq!(keys_kept_aside(mirror).len(), KEYS);
}

#[test]
fn an_operator_can_hand_a_partition_to_the_node_that_has_the_lost_writes() {
    let (mut cluster, primary, mirror) = cluster_in_conflict();
    let heir = cluster.nodes[mirror].address.clone();
    cluster.nodes[primary].daemon.kill();
    wait_until("the switchover is taken", || {
        cluster.cli(&format!("switchover {heir} --force")).output().unwrap().status.success()
    });
    assert_eq!(count_filled(&mut cluster.nodes[mirror].daemon.client(), "late", KEYS, b"v"), KEYS);
    cluster.nodes[primary].daemon.restart();
    await_problem(&cluster.nodes[primary].daemon, "has lost writes");
    operate(&cluster.nodes[primary].daemon, &["follow", "--force", &heir]);
    cluster.wait_until_whole(1);
    assert_eq!(keys_kept_aside(&cluster.nodes[primary].daemon), ["other"]);
}

#[test]
fn a_salvaged_server_is_not_in_sync_with_its_peer_and_is_repaired_from_it() {
    for is_primary in [true, false] {
        let (primary, mirror) = pair(&["--min-mirrors", "1"]);
        primary.client().set_sync("early", "v").unwrap();
        primary.client().set_sync("middle", "the damage is here").unwrap();
        fill(&mut primary.client(), "late", KEYS, b"v", Level::Sync);
        let (mut damaged, whole) = if is_primary { (primary, mirror) } else { (mirror, primary) };
        damaged.kill();
        spoil(&damaged.directory().join("journal"), b"the damage is here", |rest| rest[0] ^= 1);
        assert!(salvage(&damaged).contains("follow --force"));
        damaged.restart();
        if is_primary {
            await_problem(&whole, "has lost writes");
            assert_eq!(damaged.status()["mirrors_in_sync"], 0);
            let (_, compared) = run_json(damaged.cli().args(["verify", &whole.endpoint("tcp")]));
            assert_eq!(
                (&compared["differing"], &compared["keys"][0]["key"]),
                (&1.into(), &"middle".into()),
                "{compared}"
            );
            operate(&whole, &["promote", "--force"]);
        } else {
            await_problem(&damaged, "was salvaged");
        }
        operate(&damaged, &["follow", "--force", &whole.endpoint("tcp")]);
        await_mirrors(&whole, 1);
        assert_same_records(&whole, &damaged);
        assert_eq!(damaged.status()["keys"], KEYS + 2);
    }
}

#[test]
fn a_missing_newest_segment_stops_the_start_until_it_is_given_up() {
    let mut daemon = Daemon::start();
    fill(&mut daemon.client(), "key", KEYS, b"in the segment", Level::Sync);
    daemon.kill();
    let holds_writes = |file: &PathBuf| memchr::memmem::find(&fs::read(file).unwrap(), b"in the segment").is_some();
    let segment = files(&daemon.directory().join("journal")).into_iter().find(holds_writes).unwrap();
    fs::remove_file(&segment).unwrap();
    let message = Daemon::builder().directory(daemon.directory()).refused();
    assert!(message.contains("--salvage"), "{message}");
    assert!(salvage(&daemon).contains(segment.to_str().unwrap()));
    daemon.restart();
    daemon.client().set_sync("later", "v").unwrap();
}

#[test]
fn a_store_whose_largest_file_is_gone_or_cut_short_stops_the_daemon() {
    for (store, is_removed) in [("fjall", true), ("fjall", false), ("sled", true), ("sled", false)] {
        let mut daemon = Daemon::builder().args(["-b", store]).start();
        fill(&mut daemon.client(), "key", KEYS, &[b'v'; 300], Level::Async);
        daemon.stop();
        let used_bytes = |file: &PathBuf| fs::read(file).unwrap().iter().rposition(|byte| *byte != 0).unwrap_or(0);
        let largest = files(&daemon.directory().join("store-0")).into_iter().max_by_key(used_bytes).unwrap();
        let half = fs::read(&largest).unwrap()[..used_bytes(&largest) / 2].to_vec();
        if is_removed { fs::remove_file(&largest) } else { fs::write(&largest, half) }.unwrap();
        let builder = Daemon::builder().args(["-f", "-b", store]).directory(daemon.directory());
        let mut process = Process::spawn(&mut builder.command());
        assert_eq!(process.wait().code(), Some(1));
        assert!(process.output().contains("the store is damaged"), "{}", process.output());
    }
}

/// A value in whose middle a bit is to be flipped, among others.
fn fill_around_marker(daemon: &Daemon) {
    daemon.client().set("marked", "the damage is here").unwrap();
    fill(&mut daemon.client(), "key", KEYS, &[b'v'; 300], Level::Async);
}

fn flip_marker_in_store(daemon: &mut Daemon) {
    daemon.stop();
    let is_store = |path: &PathBuf| path.file_name().unwrap().to_string_lossy().starts_with("store-");
    let store = fs::read_dir(daemon.directory()).unwrap().map(|file| file.unwrap().path()).find(is_store).unwrap();
    spoil(&store, b"the damage is here", |rest| rest[0] ^= 1);
    daemon.restart();
    wait_until("the damage is found", || daemon.status()["store"]["damage"].is_string());
}

#[test]
fn a_flipped_bit_is_found_unasked_and_a_salvage_lets_the_rest_be_backed_up() {
    let mut daemon = Daemon::builder().config("journal-size = \"256K\"\n").start();
    fill_around_marker(&daemon);
    flip_marker_in_store(&mut daemon);
    let backup = daemon.scratch("backup");
    assert!(refusal(&daemon, &["backup", backup.to_str().unwrap()]).contains("--salvage"));
    daemon.stop();
    let report = salvage(&daemon);
    assert!(report.contains("lost the keys between") && report.contains(&format!("it had {}", KEYS + 1)), "{report}");
    daemon.restart();
    let kept = count_filled(&mut daemon.client(), "key", KEYS, &[b'v'; 300]);
    assert!(kept > KEYS - 200 && report.contains(&format!("with {kept} records")), "{kept}: {report}");
    assert_eq!(operate(&daemon, &["backup", backup.to_str().unwrap()])["keys"], kept);
    wait_until("a scrub finds nothing", || daemon.status()["store"]["scrubs"] == 1);
}

#[test]
fn a_primary_with_a_flipped_bit_is_repaired_from_its_mirror_while_it_runs() {
    let (mut damaged, whole) = pair(&["--journal-size", "256K"]);
    fill_around_marker(&damaged);
    await_mirrors(&damaged, 1);
    flip_marker_in_store(&mut damaged);
    await_mirrors(&damaged, 1);
    operate(&damaged, &["switchover"]);
    // The damaged page cannot take this, so the mirror's journal fills up behind it.
    fill_around_marker(&whole);
    wait_until("the mirror is stuck", || damaged.status()["journal"]["failure"].is_string());
    operate(&damaged, &["follow", "--force", &whole.endpoint("tcp")]);
    wait_until("the damage is gone", || damaged.status()["store"]["damage"].is_null());
    await_mirrors(&whole, 1);
    assert_same_records(&whole, &damaged);
    assert_eq!(stale_reader(&damaged).get("marked").unwrap().unwrap(), b"the damage is here");
}

#[test]
fn an_index_is_built_again_when_a_salvage_has_lost_one_of_its_keys() {
    let mut daemon = Daemon::builder().start();
    let count = |daemon: &Daemon| daemon.client().query("all", "*", &["NOCONTENT", "TIMEOUT", "0"]).unwrap().total;
    daemon.client().index_command("FT.CREATE all ON JSON SCHEMA $.n AS n NUMERIC".split(' ')).unwrap();
    assert_eq!(count(&daemon), 0);
    daemon.client().set_sync("early", "v").unwrap();
    daemon.client().set_sync("lost", r#"{"n": 1, "text": "the damage is here"}"#).unwrap();
    fill(&mut daemon.client(), "key", KEYS, br#"{"n": 2}"#, Level::Sync);
    assert_eq!(count(&daemon), KEYS as u64 + 1);
    daemon.kill();
    spoil(&daemon.directory().join("journal"), b"the damage is here", |rest| rest[0] ^= 1);
    salvage(&daemon);
    daemon.restart();
    assert_eq!((daemon.client().get("lost").unwrap(), count(&daemon)), (None, KEYS as u64));
}
