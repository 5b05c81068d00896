//! Log mirrors over TCP: following, acknowledging, catching up and switching.

use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use nmdb_client::{Client, Level, Options, RefusalKind, Store};
use nmdb_tests::mirrors::{
    assert_same_records, await_mirrors, count_filled, fail_over_under_load, fill, mirror_of, operate, refusal, run_json,
};
use nmdb_tests::{Daemon, PATIENCE, raw, seeds, wait_for, wait_until};
use serde_json::json;

const ONE_MIRROR: [&str; 2] = ["--min-mirrors", "1"];

fn stale_reader(mirror: &Daemon) -> Client {
    let options = Options { stale_reads: true, timeout: PATIENCE, ..Options::default() };
    Client::connect_with(&mirror.endpoint("tcp"), options).unwrap()
}

fn pair(flags: &[&str]) -> (Daemon, Daemon) {
    let primary = Daemon::builder().args(flags).start();
    let mirror = mirror_of(&primary).args(flags).start();
    await_mirrors(&primary, 1);
    (primary, mirror)
}

fn text(client: &mut Client, key: &str) -> Option<String> {
    client.get(key).unwrap().map(|value| String::from_utf8(value).unwrap())
}

/// Runs `act` while a client overwrites keys as fast as it can.
fn under_load<T>(primary: &Daemon, act: impl FnOnce() -> T) -> T {
    let (mut client, is_done) = (primary.client(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let start = Instant::now();
            while !is_done.load(Ordering::Relaxed) && start.elapsed() < PATIENCE {
                fill(&mut client, "load", 200, &fastrand::u64(..).to_le_bytes(), Level::Async);
            }
        });
        let result = act();
        is_done.store(true, Ordering::Relaxed);
        result
    })
}

fn fail_over(rounds: usize) {
    for seed in seeds(rounds) {
        let primary = Daemon::builder().args(ONE_MIRROR).start();
        let mirrors = [(); 2].map(|()| mirror_of(&primary).args(ONE_MIRROR).start());
        fail_over_under_load(seed, primary, mirrors, |_| {});
    }
}

#[test]
fn a_promoted_mirror_has_every_write_that_was_acknowledged_or_seen() {
    fail_over(3);
}

#[test]
#[ignore = "a soak"]
fn a_hundred_failovers_lose_nothing() {
    fail_over(100);
}

#[test]
fn a_mirror_gets_stored_and_cache_only_writes_with_their_expiry_and_serves_only_stale_reads() {
    let primary = Daemon::start();
    let mut client = primary.client();
    client.set("early", "stored").unwrap();
    client.cache_set("early", "shadow").unwrap();
    let mirror = mirror_of(&primary).start();
    await_mirrors(&primary, 1);
    let _ = client
        .store("late", "v", Store { ttl: Some(Duration::from_secs(1000)), flags: 7, ..Store::default() })
        .unwrap();
    let _ = client.store("large", vec![2; 6 << 20], Store::default()).unwrap();
    client.set("gone", "v").unwrap();
    client.del("gone").unwrap();
    await_mirrors(&primary, 1);

    let mut reader = stale_reader(&mirror);
    assert_eq!((text(&mut reader, "early").as_deref(), text(&mut reader, "gone")), (Some("shadow"), None));
    let (ours, theirs) = (client.fetch("late").unwrap().unwrap(), reader.fetch("late").unwrap().unwrap());
    assert_eq!((theirs.version, theirs.flags, theirs.ttl_ms.is_some()), (ours.version, 7, true));
    assert_same_records(&primary, &mirror);
    for error in [mirror.client().set("k", "v").unwrap_err(), mirror.client().get("late").unwrap_err()] {
        assert_eq!(error.refusal_kind(), Some(RefusalKind::NotPrimary));
        assert!(error.to_string().contains(&primary.endpoint("tcp")), "{error}");
    }
    let status = mirror.status();
    assert_eq!(
        [&status["role"], &status["mirror_state"], &status["lag"]],
        [&json!("mirror"), &json!("in_sync"), &json!(0)]
    );
    assert_eq!(status["sequence"], primary.status()["sequence"]);
    let sequence = status["sequence"].as_u64().unwrap();
    assert_eq!(
        [&client.stats().unwrap()[0][23..], &reader.stats().unwrap()[0][23..]],
        [[0, 1, sequence, 1, 0], [1, 1, sequence, 1, 0]]
    );
}

#[test]
fn without_its_mirror_a_primary_fails_writes_and_hides_them_from_readers() {
    let (primary, mut mirror) = pair(&["--min-mirrors", "1", "--write-timeout", "1s"]);
    let mut client = primary.client();
    client.set("settled", "v").unwrap();
    mirror.process().freeze();
    assert_eq!(client.set("unsettled", "v").unwrap_err().refusal_kind(), Some(RefusalKind::Unknown));
    assert_eq!(client.get("unsettled").unwrap_err().refusal_kind(), Some(RefusalKind::Unknown));
    assert_eq!(text(&mut client, "settled").as_deref(), Some("v"));
    wait_until("the mirror is dropped", || primary.status()["mirrors_in_sync"] == 0);
    let error = client.set("refused", "v").unwrap_err();
    assert!(!error.is_unknown_outcome() && error.to_string().contains("--min-mirrors"), "{error}");

    mirror.signal(Signal::SIGCONT);
    await_mirrors(&primary, 1);
    assert_eq!((text(&mut client, "unsettled").as_deref(), text(&mut client, "refused")), (Some("v"), None));
}

#[test]
fn a_mirror_that_was_away_gets_only_what_it_missed_and_a_fresh_cache() {
    for is_killed in [true, false] {
        let (primary, mut mirror) = pair(&["--memory", "64M"]);
        let mut client = primary.client();
        fill(&mut client, "before", 1000, b"v", Level::Async);
        client.cache_set("dropped", "v").unwrap();
        wait_until("the mirror has it", || text(&mut stale_reader(&mirror), "dropped").is_some());
        if is_killed {
            mirror.kill()
        } else {
            mirror.process().freeze()
        }
        wait_until("the mirror is dropped", || primary.status()["mirrors_in_sync"] == 0);
        client.cache_del("dropped").unwrap();
        // More than the backlog in memory holds.
        fill(&mut client, "missed", 3000, &[b'v'; 2000], Level::Async);
        client.cache_set("added", "v").unwrap();
        if is_killed {
            mirror.restart()
        } else {
            mirror.signal(Signal::SIGCONT)
        }
        await_mirrors(&primary, 1);
        assert_same_records(&primary, &mirror);
        // The log of one that was not restarted still tells of its first copy.
        assert_eq!(mirror.log().matches("full copy").count(), usize::from(!is_killed), "{}", mirror.log());
        let mut reader = stale_reader(&mirror);
        assert_eq!((text(&mut reader, "dropped"), text(&mut reader, "added").as_deref()), (None, Some("v")));
    }
}

#[test]
fn a_new_mirror_gets_a_full_copy_under_load_and_verify_agrees_under_load() {
    let primary = Daemon::start();
    fill(&mut primary.client(), "key", 20_000, &[b'v'; 100], Level::Async);
    let mut mirror = under_load(&primary, || {
        let mirror = mirror_of(&primary).start();
        wait_until("the mirror is in sync", || mirror.status()["mirror_state"] == "in_sync");
        assert_eq!(operate(&mirror, &["verify", &primary.endpoint("tcp")])["compared"], 20_200);
        mirror
    });
    mirror.restart();
    await_mirrors(&primary, 1);
    assert_same_records(&primary, &mirror);
    assert_eq!(mirror.status()["keys"], 20_200);
}

#[test]
fn a_mirror_keeps_its_old_data_until_a_copy_is_whole() {
    let (mut primary, mut mirror) = (Daemon::start(), Daemon::start());
    fill(&mut primary.client(), "new", 40_000, &[b'v'; 500], Level::Async);
    mirror.client().set_sync("old", "v").unwrap();
    assert!(refusal(&mirror, &["follow", &primary.endpoint("tcp")]).contains("another history"));
    let mut client = mirror.client();
    client.admin(&json!({ "command": "follow", "primary": primary.endpoint("tcp"), "force": true })).unwrap();
    mirror.wait_for_log("taking a full copy");
    primary.kill();
    mirror.restart();
    let mut reader = stale_reader(&mirror);
    assert_eq!((text(&mut reader, "old").as_deref(), text(&mut reader, "new0")), (Some("v"), None));
}

#[test]
fn a_stopped_mirror_neither_holds_up_the_primary_nor_fills_its_memory_or_disk() {
    let mut primary = Daemon::builder().args(["--memory", "64M"]).config("journal-size = \"16M\"").start();
    let mirror = mirror_of(&primary).start();
    await_mirrors(&primary, 1);
    mirror.signal(Signal::SIGSTOP);
    let mut client = primary.client();
    (0..150).for_each(|round| fill(&mut client, "key", 100, &[round; 10_000], Level::Async));
    let journal = std::fs::read_dir(primary.directory().join("journal")).unwrap();
    let journal_bytes: u64 = journal.filter_map(|file| Some(file.ok()?.metadata().ok()?.len())).sum();
    assert!(journal_bytes < 40 << 20, "{journal_bytes}");
    assert!(primary.process().memory_bytes("VmHWM") < 120 << 20);
    mirror.signal(Signal::SIGCONT);
    await_mirrors(&primary, 1);
    assert_same_records(&primary, &mirror);
}

#[test]
fn sigusr2_promotes_for_good_and_the_old_primary_rejoins_without_its_tail() {
    let (mut old, mut new) = pair(&[]);
    old.client().set_sync("shared", "v").unwrap();
    await_mirrors(&old, 1);
    new.kill();
    old.client().set_sync("tail", "v").unwrap();
    old.kill();
    new.restart();
    new.signal(Signal::SIGUSR2);
    wait_until("the mirror is promoted", || new.status()["role"] == "primary");
    new.client().set_sync("later", "v").unwrap();
    new.restart();
    assert_eq!((&new.status()["role"], &new.status()["epoch"]), (&json!("primary"), &json!(3)));

    old.restart();
    assert_eq!(old.client().set("fenced", "v").unwrap_err().refusal_kind(), Some(RefusalKind::NotPrimary));
    await_mirrors(&new, 1);
    let mut reader = stale_reader(&old);
    assert_eq!(["shared", "tail", "later"].map(|key| text(&mut reader, key).is_some()), [true, false, true]);
    assert_same_records(&new, &old);
}

#[test]
fn an_unacknowledged_tail_is_cut_without_a_full_copy() {
    let (mut old, mut new) = pair(&ONE_MIRROR);
    old.client().set_sync("shared", "v").unwrap();
    new.process().freeze();
    let mut client = old.client();
    client.set_timeout(Duration::from_millis(200));
    assert!(client.set("tail", "v").unwrap_err().is_unknown_outcome());
    old.kill();
    new.restart();
    operate(&new, &["promote"]);
    assert_eq!(text(&mut new.client(), "shared").as_deref(), Some("v"));
    old.restart();
    await_mirrors(&new, 1);
    new.client().set_sync("later", "v").unwrap();
    assert!(old.log().contains("cutting the log") && !old.log().contains("full copy"), "{}", old.log());
    old.restart();
    await_mirrors(&new, 1);
    assert_eq!(text(&mut stale_reader(&old), "tail"), None);
    assert_same_records(&new, &old);
}

#[test]
fn a_promotion_takes_the_longest_log_and_needs_force_without_enough_peers() {
    let (mut primary, mut behind) = pair(&ONE_MIRROR);
    let mut ahead = mirror_of(&primary).args(ONE_MIRROR).start();
    await_mirrors(&primary, 2);
    primary.client().set_sync("on both", "v").unwrap();
    await_mirrors(&primary, 2);
    behind.stop();
    fill(&mut primary.client(), "key", 500, b"v", Level::Async);
    primary.kill();
    ahead.kill();
    behind.restart();
    assert!(refusal(&behind, &["promote"]).contains("--force"));
    ahead.restart();
    operate(&behind, &["promote"]);
    assert_eq!(count_filled(&mut behind.client(), "key", 500, b"v"), 500);

    await_mirrors(&behind, 1);
    behind.kill();
    assert!(refusal(&ahead, &["promote"]).contains("--force"));
    assert_eq!(operate(&ahead, &["promote", "--force"])["role"], "primary");
}

#[test]
fn a_switchover_loses_nothing_even_without_acknowledgements() {
    let (first, second) = pair(&[]);
    let servers = format!("{},{}", first.endpoint("tcp"), second.endpoint("tcp"));
    let is_done = AtomicBool::new(false);
    let written = std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let (mut client, mut written, start) = (Client::connect(&servers).unwrap(), 0, Instant::now());
            while !is_done.load(Ordering::Relaxed) && start.elapsed() < PATIENCE {
                written += usize::from(client.set(format!("key{written}"), "v").is_ok());
            }
            written
        });
        for (from, to) in [(&first, &second), (&second, &first), (&first, &second)] {
            wait_until("the mirror is in sync", || from.status()["mirrors_in_sync"] == 1);
            operate(from, &["switchover"]);
            assert_eq!((&from.status()["role"], &to.status()["role"]), (&json!("mirror"), &json!("primary")));
        }
        is_done.store(true, Ordering::Relaxed);
        writer.join().unwrap()
    });
    assert!(written > 0);
    assert_eq!(count_filled(&mut second.client(), "key", written, b"v"), written);
}

#[test]
fn a_primary_that_restarts_empty_wipes_no_mirror_unless_an_operator_says_so() {
    for store in ["sled", "null"] {
        let (mut primary, mirror) = pair(&["-b", store]);
        primary.client().set("kept", "v").unwrap();
        await_mirrors(&primary, 1);
        primary.kill();
        std::fs::remove_dir_all(primary.directory()).ok();
        primary.restart();
        primary.client().set("new", "v").unwrap();
        wait_until("the mirror objects", || mirror.status()["mirror_problem"].to_string().contains("another history"));
        let mut reader = stale_reader(&mirror);
        assert_eq!(text(&mut reader, "kept").as_deref(), Some("v"));

        operate(&mirror, &["follow", "--force", &primary.endpoint("tcp")]);
        await_mirrors(&primary, 1);
        assert_eq!((text(&mut reader, "kept"), text(&mut reader, "new").as_deref()), (None, Some("v")));
    }
}

#[test]
fn sigusr2_makes_a_primary_with_mirrors_a_mirror_of_nobody() {
    let (mut primary, _mirror) = pair(&[]);
    primary.signal(Signal::SIGUSR2);
    wait_until("the primary steps down", || primary.status()["role"] == "mirror");
    primary.stop();
    primary.restart();
    assert_eq!((&primary.status()["role"], &primary.status()["primary"]), (&json!("mirror"), &json!(null)));
}

#[test]
fn a_mirror_logs_in_and_says_when_its_password_is_wrong() {
    let primary = Daemon::builder().password("right").start();
    let stranger = mirror_of(&primary).password("wrong").start();
    let _mirror = mirror_of(&primary).password("right").start();
    await_mirrors(&primary, 1);
    wait_until("the mirror objects", || stranger.status()["mirror_problem"].to_string().contains("password"));
}

#[test]
fn verify_names_the_keys_that_differ() {
    let (one, other) = (Daemon::start(), Daemon::start());
    for daemon in [&one, &other] {
        fill(&mut daemon.client(), "key", 5000, b"v", Level::Async);
    }
    one.client().set("key17", "changed").unwrap();
    one.client().del("key4000").unwrap();
    one.client().set("extra", "v").unwrap();
    let (status, report) = run_json(one.cli().args(["verify", &other.endpoint("tcp")]));
    let mut named: Vec<_> =
        report["keys"].as_array().unwrap().iter().map(|key| json!([key["key"], key["only_on"]])).collect();
    named.sort_by_key(ToString::to_string);
    assert_eq!((status, &report["compared"]), (1, &json!(5001)));
    assert_eq!(
        json!(named),
        json!([["extra", one.endpoint("tcp")], ["key17", null], ["key4000", other.endpoint("tcp")]])
    );
}

#[test]
fn a_manager_can_halt_promote_and_set_the_rule_and_a_cut_off_primary_stops_reading() {
    let [one, two] = [(); 2].map(|()| Daemon::builder().arg("--managed").start());
    let admin = |daemon: &Daemon, request| daemon.client().admin(&request);
    let every = |members: &[&serde_json::Value]| json!({ "every": { "members": members, "minimum": 0 } });
    // A managed server serves only the slots of its layout, so it is promoted by one that gives it all.
    let lead = |daemon: &Daemon, epoch: u64| {
        let mut manage = json!({ "command": "manage", "address": daemon.endpoint("tcp") });
        let node = admin(daemon, manage.clone()).unwrap()["registration"]["node"].take();
        let alone =
            json!({ "id": 0, "epoch": epoch, "primary": node, "mirrors": [], "minimum": 0, "slots": [[0, 16383]] });
        manage["layout"] = json!({ "cluster": 1, "revision": epoch, "tipc_instance": 10, "partitions": [alone] });
        admin(daemon, manage).unwrap();
        wait_until("it leads", || daemon.status()["role"] == "primary" && daemon.status()["epoch"] == epoch);
    };
    assert_eq!(one.client().get("key").unwrap_err().refusal_kind(), Some(RefusalKind::Unavailable));
    lead(&one, 5);
    admin(&two, json!({ "command": "follow", "primary": one.endpoint("tcp") })).unwrap();
    let id = &two.status()["node"];
    wait_until("the newcomer holds everything", || {
        admin(&one, json!({ "command": "rule", "rule": every(&[id]) })).unwrap()["holds"] == true
    });
    let mut client = one.client();
    client.set("key", "v").unwrap();

    let position = admin(&two, json!({ "command": "halt", "fence": 6 })).unwrap();
    assert_eq!(position["sequence"], one.status()["sequence"]);
    assert!(admin(&two, json!({ "command": "lead", "epoch": 5, "rule": every(&[]) })).is_err());
    lead(&two, 6);
    two.client().set("key", "newer").unwrap();
    assert!(client.get("key").is_err() && client.set("key", "older").is_err());
}

#[test]
fn garbage_on_a_link_closes_only_that_link() {
    let (primary, _mirror) = pair(&ONE_MIRROR);
    for protocol in ["replication/1", "load/1"] {
        for kind in 0..20 {
            let (mut link, mut input) = primary.client().into_link(protocol).unwrap();
            let body: Vec<u8> =
                [kind].into_iter().chain(std::iter::repeat_with(|| fastrand::u8(..)).take(70)).collect();
            link.send(&[&71_u32.to_le_bytes()[..], &body, &[0xff; 4]].concat()).unwrap();
            wait_for("the link closes", || {
                link.receive(&mut input, PATIENCE).err().filter(|error| error.kind() != std::io::ErrorKind::TimedOut)
            });
        }
    }
    primary.client().set("still", "mirrored").unwrap();
}

#[test]
fn redis_clients_see_roles_and_can_wait_for_mirrors() {
    let primary = Daemon::builder().redis().start();
    let mirror = mirror_of(&primary).redis().start();
    await_mirrors(&primary, 1);
    let ask = |daemon: &Daemon, commands: &str| {
        let mut stream = raw::connect(daemon.redis());
        write!(stream, "{commands}\r\nQUIT\r\n").unwrap();
        String::from_utf8(raw::read_until_closed(&mut stream)).unwrap()
    };
    assert_eq!(ask(&primary, "SET k v\r\nWAIT 1 0\r\nWAIT 2 50"), "+OK\r\n:1\r\n:1\r\n+OK\r\n");
    assert!(ask(&primary, "ROLE").starts_with("*3\r\n$6\r\nmaster\r\n"));
    assert!(ask(&primary, "INFO replication").contains("role:master\r\nconnected_slaves:1\r\n"));
    assert!(
        ask(&mirror, "ROLE")
            .contains(&format!("slave\r\n$9\r\n127.0.0.1\r\n:{}\r\n$9\r\nconnected", primary.tcp().port()))
    );
    assert!(ask(&mirror, "INFO replication").contains("master_link_status:up"));
    assert!(ask(&mirror, "SET k w").starts_with("-READONLY"));
    assert!(ask(&mirror, "GET k").starts_with('-'));
    assert_eq!(ask(&mirror, "READONLY\r\nGET k"), "+OK\r\n$1\r\nv\r\n+OK\r\n");

    assert_eq!(ask(&primary, "FLUSHALL\r\nSELECT 3\r\nSET other v\r\nWAIT 1 0"), "+OK\r\n+OK\r\n+OK\r\n:1\r\n+OK\r\n");
    assert_eq!(ask(&mirror, "READONLY\r\nGET k\r\nSELECT 3\r\nGET other"), "+OK\r\n$-1\r\n+OK\r\n$1\r\nv\r\n+OK\r\n");
}

#[test]
fn servers_that_listen_on_all_addresses_give_each_other_one_that_works() {
    let everywhere = || Daemon::builder().args(["-T", "0.0.0.0", "--allow", "127.0.0.1"]);
    let (primary, local) = (everywhere().start(), |daemon: &Daemon| format!("127.0.0.1:{}", daemon.tcp().port()));
    let mirror = everywhere().args(["--mirror-of", &local(&primary)]).start();
    await_mirrors(&primary, 1);
    assert_eq!(
        [&primary.status()["peers"], &mirror.status()["peers"]],
        [&json!([local(&mirror)]), &json!([local(&primary)])]
    );
}

#[test]
fn a_mirror_that_is_gone_can_be_forgotten() {
    let (primary, mirror) = pair(&[]);
    drop(mirror);
    operate(&primary, &["forget", primary.status()["peers"][0].as_str().unwrap()]);
    assert_eq!(primary.status()["peers"], json!([]));
}

#[test]
fn every_bucket_is_mirrored_and_only_the_default_ones_clients_may_switch_or_copy() {
    const CONFIG: &str = "[[bucket]]\nname = \"tenant\"\nnmdb = \"127.0.0.1:0\"";
    let tenant = |daemon: &Daemon| Client::connect(daemon.endpoints("nmdb").last().unwrap()).unwrap();
    let primary = Daemon::builder().config(CONFIG).start();
    tenant(&primary).set("stored", "v").unwrap();
    tenant(&primary).cache_set("cached", "v").unwrap();
    let mirror = mirror_of(&primary).config(CONFIG).start();
    await_mirrors(&primary, 1);
    let refusals = [
        tenant(&mirror).admin(&json!({ "command": "promote" })).err(),
        tenant(&primary).into_link("replication/1").err(),
    ];
    assert!(refusals.iter().all(|error| error.as_ref().unwrap().refusal_kind() == Some(RefusalKind::Unauthenticated)));
    operate(&mirror, &["promote"]);
    assert_eq!(["stored", "cached"].map(|key| text(&mut tenant(&mirror), key).is_some()), [true, true]);
    assert_eq!(text(&mut mirror.client(), "stored"), None);
}
