//! A standby site.

use nmdb_client::Level;
use nmdb_tests::mirrors::{await_mirrors, count_filled, fill, mirror_of, operate, refusal};
use nmdb_tests::{make_certificate, run, web};

use super::*;

const LIBRARY: &str = "#!lua name=greeter\nredis.register_function{function_name='greet', callback=function() return 'hello' end, flags={'no-writes'}}";

fn write_all_types(client: &mut Redis, prefix: &str) {
    let lines = [
        format!("SET {prefix}string value EX 5000"),
        format!("HSET {prefix}hash a 1 b 2"),
        format!("XADD {prefix}stream 1-1 field value"),
        format!("INCRBY {prefix}counter 7"),
        long_list(&format!("{prefix}list")),
        with_many(&format!("SADD {prefix}set"), 1000, |index| format!("member-{index}")),
        with_many(&format!("ZADD {prefix}sorted"), 1000, |index| format!("{index} member-{index}")),
        with_many(&format!("HSET {prefix}large"), 1000, |index| format!("field-{index} {index}")),
    ];
    lines.iter().map(|line| client.ask(line)).for_each(|reply| assert!(!reply.starts_with('-'), "{reply}"));
}

#[test]
fn a_standby_gets_all_that_its_source_had_and_writes_and_takes_over_when_promoted() {
    let mut source = Daemon::builder().redis().start();
    write_all_types(&mut redis(&source), "old-");
    assert_eq!(source.status()["site"], Value::Null);
    source.set_flag("--site", Some("east"));
    source.restart();
    let mut follower = standby("west", &source).metrics().start();
    await_links(&follower);
    let (mut east, mut west) = (redis(&source), redis(&follower));
    write_all_types(&mut east, "new-");
    assert_eq!(east.call(&["FUNCTION", "LOAD", LIBRARY]).to_string(), "greeter");
    east.ask_all(&[
        "LPOP old-list",
        "RENAME old-set renamed",
        "DEL old-large",
        "SELECT 3",
        "SET gone 1",
        "SET brief 1 PX 1",
    ]);
    east.ask_all(&["FLUSHDB", "SET kept 1"]);
    assert!(await_same(&source, &follower) > 30);
    assert_eq!(
        west.ask_all(&["LINDEX old-list 0", "SCARD renamed", "ZSCORE new-sorted member-999"]),
        ["element-1", "1000", "999"]
    );
    assert_eq!(west.ask_all(&["SELECT 3", "KEYS *", "SELECT 0", "FCALL_RO greet 0"]), ["OK", "[kept]", "OK", "hello"]);
    assert_eq!(west.ask("PEXPIRETIME old-string"), redis(&source).ask("PEXPIRETIME old-string"));
    for write in ["SET a 1", "DEL old-string", "RPUSH new-list x", "FLUSHALL", "FUNCTION FLUSH", "INCR new-counter"] {
        assert!(west.ask(write).contains("the site west is a standby"), "{write}");
    }

    let link = await_links(&follower)["links"][0].take();
    assert!(link["site"] == "east" && link["compression"].as_f64() > Some(2.0), "{link}");
    let metrics = web::get(&follower, "/metrics").1;
    assert!(
        metrics.contains("nmdb_site_link_up{link=\"in east") && metrics.contains("nmdb_site_tombstones "),
        "{metrics}"
    );
    let page = web::page_text(&follower);
    assert!(page.contains("in east") && page.contains("tombstones"), "{page}");
    let doctor = String::from_utf8(source.cli().arg("doctor").output().unwrap().stdout).unwrap();
    assert!(doctor.contains("the link to west is in sync"), "{doctor}");
    assert!(refusal(&source, &["site", "promote"]).contains("is no standby"));

    source.kill();
    assert_eq!(operate(&follower, &["site", "promote"])["site"]["mode"], "active");
    // The flags still say that it follows.
    follower.restart();
    assert_eq!(redis(&follower).ask_all(&["RPUSH new-list x", "INCR old-counter"]), ["2001", "8"]);
    follower.stop();
    run(tool("nmdb").arg("--check-data").arg("-d").arg(follower.directory()));
}

#[test]
fn a_standby_that_is_away_for_longer_than_the_journal_reaches_takes_a_copy() {
    let small = ["--memory", "16M", "--journal-size", "4M", "-b", "fjall"];
    let (source, mut link) = (site("east").args(small).arg("--compress").start(), Link::near());
    link.connect(&source);
    let follower = site("west").args(small).args(["-c", "1", "--follow-site", &link.address.to_string()]).start();
    fill(&mut source.client(), "key", 3000, b"old", Level::Async);
    await_same(&source, &follower);
    link.cut();
    assert_eq!(redis(&source).ask("DEL key0 key1"), "2");
    (0..12).for_each(|_| fill(&mut source.client(), "large", 100, &[7; 10_000], Level::Sync));
    let site = await_site(&source, "the tombstones are kept", |site| site["tombstones"] == 2);
    assert!(site["links"][0]["state"] == "down" && site["links"][0]["lag_bytes"].as_u64() > Some(12_000_000), "{site}");
    assert_eq!(run_json(source.cli().args(["verify", &follower.endpoint("tcp")])).0, 1);
    link.connect(&source);
    assert_eq!(await_same(&source, &follower), 3098);
    source.wait_for_log("a site gets a copy");
    [&source, &follower].into_iter().for_each(await_no_tombstones);
}

#[test]
fn both_sides_fail_over_to_their_mirrors_and_nothing_is_lost_or_repeated() {
    let mut source = site("east").start();
    let source_mirror = mirror_of(&source).redis().start();
    let mut follower = standby("west", &source).args(["--follow-site", &source_mirror.endpoint("tcp")]).start();
    let follower_mirror = mirror_of(&follower).redis().start();
    [&source, &follower].iter().for_each(|primary| await_mirrors(primary, 1));
    let write =
        |daemon: &Daemon| redis(daemon).ask_all(&[["INCR count", "RPUSH list a-long-enough-element"]; 200].concat());
    write(&source);
    await_reply(&follower, "LLEN list", "200");
    source.kill();
    operate(&source_mirror, &["promote"]);
    write(&source_mirror);
    follower.kill();
    write(&source_mirror);
    operate(&follower_mirror, &["promote"]);
    assert!(redis(&follower_mirror).ask("SET a 1").contains("is a standby"));
    await_same(&source_mirror, &follower_mirror);
    assert_eq!(redis(&follower_mirror).ask_all(&["GET count", "LLEN list"]), ["600", "600"]);
}

#[test]
fn with_min_sites_a_write_is_acknowledged_only_once_the_standby_has_it() {
    let (mut source, mut link) =
        (site("east").args(["--min-sites", "1", "--write-timeout", "3s"]).start(), Link::far());
    let follower = site("west").args(["--follow-site", &link.address.to_string()]).start();
    let early = redis(&source).ask("SET early 1");
    assert!(
        early.contains("the other sites took more than") || early.contains("fewer sites than --min-sites"),
        "{early}"
    );
    wait_until("writes are refused at once", || {
        redis(&source).ask("SET late 1").contains("fewer sites than --min-sites")
    });
    assert!(refusal(&follower, &["site", "promote"]).contains("its copy has not ended"));
    link.connect(&source);
    await_links(&follower);
    // A loaded machine may take longer than the timeout.
    wait_until("a flush is acknowledged", || redis(&source).ask("FLUSHALL") == "OK");
    assert_eq!(redis(&follower).ask("DBSIZE"), "0");
    source.set_flag("--write-timeout", Some("1m"));
    source.restart();
    fill(&mut source.client(), "key", 2000, b"safe", Level::Async);
    source.kill();
    assert_eq!(count_filled(&mut follower.client(), "key", 2000, b"safe"), 2000);
}

#[test]
fn a_backup_of_a_standby_is_restored_like_any_other() {
    let source = site("east").start();
    write_all_types(&mut redis(&source), "");
    let (follower, plain) = (standby("west", &source).start(), site("north").start());
    let (records, file) = (await_same(&source, &follower), follower.scratch("backup"));
    run(follower.cli().arg("backup").arg(&file));
    run(plain.cli().arg("restore").arg(&file));
    assert_eq!(
        redis(&plain).ask_all(&["DBSIZE", "RPUSH list x", "RPOP list", "INCR counter"]),
        ["8", "2001", "x", "8"]
    );
    assert_eq!(await_same(&plain, &standby("south", &plain).start()), records);
}

#[test]
fn a_link_has_tls_and_a_login_and_carries_only_the_chosen_buckets() {
    let buckets = "[[bucket]]\nname = \"private\"\nmemory = \"20%\"\nredis = \"127.0.0.1:0\"";
    let builder = site("east").password("secret").config(buckets).args(["--site-buckets", "default"]);
    let [certificate, key] = ["certificate", "key"].map(|name| builder.scratch(name).display().to_string());
    make_certificate(&certificate, &key);
    let source = builder.args(["--tls", "127.0.0.1:0", "--tls-certificate", &certificate, "--tls-key", &key]).start();
    let private = |daemon: &Daemon| Redis::connect(daemon.endpoints("redis")[1].parse().unwrap());
    source.client().set("shared", "1").unwrap();
    assert_eq!(private(&source).ask_all(&["AUTH secret", "SET own 1"])[1], "OK");
    let address = format!("{}?ca={certificate}", source.endpoint("tls"));
    let mut follower =
        site("west").config(buckets).args(["--follow-site", &address, "--site-buckets", "default"]).start();
    await_problem(&follower, "password");
    follower.set_flag("--site-password-file", source.scratch("password").to_str());
    follower.restart();
    await_reply(&follower, "GET shared", "1");
    assert_eq!(private(&follower).ask_all(&["GET own", "SET other 1"]), ["nil", "OK"]);
}

#[test]
fn a_site_that_takes_only_some_buckets_acknowledges_nothing() {
    let buckets = "[[bucket]]\nname = 'other'\nmemory = '20%'\nredis = '127.0.0.1:0'\n";
    let source = site("east").config(buckets).args(["--min-sites", "1", "--write-timeout", "1s"]).start();
    let follower = standby("west", &source).start();
    await_links(&follower);
    let reply = Redis::connect(source.endpoints("redis").pop().unwrap().parse().unwrap()).ask("SET key 1");
    assert!(reply.starts_with('-'), "{reply}");
}
