//! An index agrees with its keys, whatever happens to them and to the server.

use nmdb_tests::mirrors::{assert_same_records, await_mirrors, mirror_of, operate};
use nmdb_tests::postgres::counter;
use nmdb_tests::{run, seeds};

use super::model::{FIELDS, Model};
use super::*;

fn create(redis: &mut Redis) {
    assert_eq!(redis.ask(&format!("FT.CREATE items PREFIX 1 item: {FIELDS}")), "OK");
}

#[test]
fn random_queries_agree_with_a_model_after_changes_expiry_and_kills_with_a_cache_that_holds_little() {
    for (seed, flags) in seeds(2).zip([&["-c", "1", "-b", "fjall"][..], &["--compress"]]) {
        let (mut daemon, mut model) = (server().args(flags).start(), Model::new(seed, 1500));
        let mut redis = Redis::connect(daemon.redis());
        model.change(&mut redis, 2000);
        create(&mut redis);
        for _ in 0..2 {
            model.change(&mut redis, 400);
            model.check(&mut redis, 8);
            // The last write is still marked when the server dies.
            let (key, _) = model.items.pop_first().unwrap();
            assert_eq!(redis.ask(&format!("DEL {key}")), "1");
            daemon.kill();
            daemon.restart();
            redis = Redis::connect(daemon.redis());
            model.check(&mut redis, 4);
            assert!(!daemon.log().contains("built anew"));
        }
        await_info(&mut redis, "items", "num_docs", model.items.len());
    }
}

#[test]
fn a_promoted_mirror_and_a_restored_backup_have_the_index() {
    let (mut primary, mut model) = (server().start(), Model::new(seeds(1).next().unwrap(), 500));
    let mut redis = Redis::connect(primary.redis());
    create(&mut redis);
    model.change(&mut redis, 500);
    let mirror = mirror_of(&primary).redis().start();
    await_mirrors(&primary, 1);
    model.change(&mut redis, 500);
    assert_same_records(&primary, &mirror);
    let mut other = Redis::connect(mirror.redis());
    assert_error(&keys(&mut other, "items", "*"), "ask the primary");

    let (file, restored) = (primary.scratch("backup"), server().start());
    run(primary.cli().arg("backup").arg(&file));
    let said = run(restored.cli().args(["--json", "restore"]).arg(&file));
    assert_eq!(serde_json::from_str::<serde_json::Value>(&said).unwrap()["keys"].to_string(), redis.ask("DBSIZE"));
    model.check(&mut Redis::connect(restored.redis()), 5);

    let (key, _) = model.items.pop_first().unwrap();
    assert_eq!(redis.ask_all(&[&format!("DEL {key}"), "WAIT 1 0"]), ["1", "1"]);
    primary.kill();
    operate(&mirror, &["promote", "--force"]);
    model.check(&mut other, 5);
    assert!(!mirror.log().contains("built anew"));
    model.change(&mut other, 200);
    model.check(&mut other, 5);
}

#[test]
fn what_a_site_or_a_script_writes_is_found() {
    let east = server().args(["--site", "east"]).start();
    let west = server().args(["--site", "west", "--follow-site", &east.endpoint("tcp")]).start();
    let (mut writer, mut reader) = (Redis::connect(east.redis()), Redis::connect(west.redis()));
    let mut model = Model::new(seeds(1).next().unwrap(), 300);
    create(&mut reader);
    model.change(&mut writer, 400);
    assert_eq!(writer.eval("return redis.call('HSET', 'item:last', 'price', 99)"), "1");
    wait_until("the standby has all", || reader.ask("EXISTS item:last") == "1");
    assert_eq!(keys(&mut reader, "items", "@price>90"), "[1 item:last]");
    assert_eq!(writer.ask("DEL item:last"), "1");
    wait_until("the standby has all", || reader.ask("EXISTS item:last") == "0");
    model.check(&mut reader, 5);
}

#[test]
fn a_key_that_is_evicted_from_the_disk_is_no_longer_found() {
    let daemon = server()
        .config("[[bucket]]\nname = 'small'\nredis = '127.0.0.1:0'\ndisk = '2M'\nwhen-disk-full = 'evict'")
        .start();
    let mut redis = nmdb_tests::postgres::redis(&daemon, 1);
    create(&mut redis);
    run_all(&mut redis, (0..2000).map(|at| format!("HSET item:{at} price {at} rest {}", "x".repeat(3000))));
    wait_until("the keys are evicted", || {
        let replies = redis.ask_all(&["DBSIZE", "FT.SEARCH items * LIMIT 0 0 TIMEOUT 0", "DBSIZE"]);
        let [before, found, after] = [0, 1, 2].map(|at| replies[at].trim_matches(['[', ']']).parse::<u32>().unwrap());
        assert!(before >= found && found >= after, "{replies:?}");
        before < 1500
    });
}

#[test]
fn an_index_follows_a_swap_and_a_flush_and_leaves_nothing_behind() {
    let daemon = server().memcached().start();
    let mut redis = Redis::connect(daemon.redis());
    create(&mut redis);
    run_all(&mut redis, (0..2000).map(|at| format!("HSET item:{at} price {at}")));
    redis.ask_all(&["SELECT 1", "HSET item:other price 5", "SELECT 0"]);
    assert_eq!(keys(&mut redis, "items", "@price:[5]"), "[1 item:5]");
    assert_eq!((redis.ask("SWAPDB 0 1"), keys(&mut redis, "items", "*")), ("OK".into(), "[1 item:other]".into()));
    wait_until("the old tree is reclaimed", || counter(&daemon, "pages_reclaimed") > 50);
    let mut memcached = std::io::BufReader::new(nmdb_tests::raw::connect(daemon.memcached()));
    assert!(crate::memcached::ask_text(&mut memcached, "flush_all").starts_with("OK"));
    assert_eq!(
        (redis.ask("HSET item:new price 1"), keys(&mut redis, "items", "*")),
        ("1".into(), "[1 item:new]".into())
    );
    assert_eq!(redis.ask_all(&["FLUSHALL", "FT._LIST"]), ["OK", "[]"]);
    assert_error(&keys(&mut redis, "items", "*"), "Unknown index name");
}

#[test]
fn a_query_counts_each_key_once_while_others_change_them() {
    let daemon = server().start();
    let mut redis = Redis::connect(daemon.redis());
    create(&mut redis);
    run_all(&mut redis, (0..6000).map(|at| format!("HSET item:{at} price {at}")));
    std::thread::scope(|scope| {
        let changes =
            (0..20_000).map(|_| format!("HSET item:{} price {}", fastrand::u32(..6000), fastrand::u32(..6000)));
        let writer = scope.spawn(|| run_all(&mut Redis::connect(daemon.redis()), changes));
        while !writer.is_finished() {
            assert_eq!(ask(&mut redis, "FT.SEARCH items", "@price>=0", "LIMIT 0 0 TIMEOUT 0"), "[6000]");
        }
    });
}
