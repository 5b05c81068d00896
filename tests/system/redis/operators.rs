//! The commands by which an operator looks at a server and steers it.

use nmdb_tests::mirrors::run_json;
use nmdb_tests::raw::{connect, read_until_closed};
use nmdb_tests::redis::Redis;
use nmdb_tests::{Daemon, wait_until};

use crate::memcached::ask_text;

#[test]
fn clients_are_listed_paused_muted_and_killed() {
    let daemon = Daemon::builder().redis().memcached().start();
    let [mut redis, mut other] = [daemon.redis(); 2].map(Redis::connect);
    other.ask_all(&["CLIENT SETNAME worker", "SELECT 3", "GET k"]);
    let line = redis.ask("CLIENT LIST NAME worker");
    let fields = [&format!(" laddr={} ", daemon.redis()), " db=3 ", " cmd=get ", " tot-cmds=3\n"];
    assert!(line.lines().count() == 1 && fields.iter().all(|field| line.contains(field)), "{line}");

    ["CLIENT REPLY SKIP", "SET k unheard", "CLIENT REPLY OFF", "LPUSH k wrong"]
        .iter()
        .for_each(|line| other.send_line(line));
    assert_eq!(other.ask_all(&["CLIENT REPLY ON", "GET k"]), ["OK", "unheard"]);

    assert_eq!(redis.ask("CLIENT PAUSE 600000 WRITE"), "OK");
    let mut writer = redis.block_another("SET k later");
    std::thread::scope(|scope| {
        let memcached =
            scope.spawn(|| ask_text(&mut std::io::BufReader::new(connect(daemon.memcached())), "set m 0 0 1~v"));
        std::thread::sleep(std::time::Duration::from_millis(100));
        assert_eq!(redis.ask_all(&["MGET k m", "CLIENT UNPAUSE"]), ["[nil nil]", "OK"]);
        assert_eq!([writer.hear(), memcached.join().unwrap()], ["OK", "STORED\r\nMN\r\n"]);
    });

    assert_eq!(redis.ask("CLIENT KILL NAME worker DB 3"), "1");
    assert_eq!(read_until_closed(&mut other.0), b"");
}

#[test]
fn monitor_and_the_slow_log_show_commands_without_their_passwords() {
    let daemon = Daemon::builder().redis().start();
    let [mut redis, mut monitor] = [daemon.redis(); 2].map(Redis::connect);
    assert_eq!([monitor.ask("MONITOR"), redis.ask("CONFIG SET slowlog-log-slower-than 0")], ["OK", "OK"]);
    redis.ask_all(&["SET k a\"\n\u{ff}", "AUTH default secret"]);
    redis.eval("redis.call('get', 'k')");
    let shown = [(); 4].map(|()| monitor.hear().split_once("] ").unwrap().1.to_owned());
    let expected = [
        r#""set" "k" "a\"\n\xff""#,
        r#""AUTH" "(redacted)" "(redacted)""#,
        r#""EVAL" "redis.call('get', 'k')" "0""#,
        r#""get" "k""#,
    ];
    assert_eq!(shown, expected);
    let log = redis.ask("SLOWLOG GET -1");
    assert!(log.contains("[AUTH (redacted) (redacted)]") && !log.contains("secret"), "{log}");
}

#[test]
fn info_counts_commands_and_errors_and_the_doctor_lists_unknown_ones() {
    let daemon = Daemon::builder().redis().start();
    let mut redis = Redis::connect(daemon.redis());
    redis.ask_all(&["SET k v", "GET k", "GET k", "GET", "LPUSH k a", "JSON.GET k", "json.get k"]);
    let info = redis.ask("INFO everything");
    let port = format!("tcp_port:{}\r", daemon.redis().port());
    for part in [
        "cmdstat_get:calls=2,",
        "cmdstat_set:calls=1,",
        "rejected_calls=0,failed_calls=1",
        "errorstat_ERR:count=3",
        "errorstat_WRONGTYPE:count=1",
        &port,
    ] {
        assert!(info.contains(part), "{part}: {info}");
    }
    let (_, report) = run_json(daemon.cli().arg("doctor"));
    assert!(report.to_string().contains("nmdb lacks: json.get (2)"), "{report}");
    (0..1000).for_each(|number| _ = redis.ask(&format!("NEW{number}<b>")));
    assert_eq!(daemon.status()["buckets"][0]["unknown_commands"].as_object().unwrap().len(), 129);
}

#[test]
fn info_counts_the_errors_of_plain_reads_and_writes() {
    let daemon = Daemon::builder().redis().args(["--eviction", "none", "--backend", "null"]).start();
    let mut redis = Redis::connect(daemon.redis());
    redis.ask_all(&["LPUSH list a", "GET list", "GET missing", "CONFIG SET maxmemory 1mb"]);
    let write = |number| redis.ask(&format!("SET k{number} {}", "v".repeat(10_000)));
    let stored = (0..1000).map(write).position(|reply| reply.contains("OOM")).unwrap();
    let info = redis.ask("INFO everything");
    let counts = |name: &str| {
        let line = info.lines().find_map(|line| line.strip_prefix(&format!("cmdstat_{name}:"))).unwrap();
        line.split(',').filter(|part| part.contains("calls=")).collect::<Vec<_>>().join(",")
    };
    assert_eq!(counts("get"), "calls=2,rejected_calls=0,failed_calls=1");
    assert_eq!(counts("set"), format!("calls={stored},rejected_calls=1,failed_calls=0"));
    for part in ["errorstat_OOM:count=1\r", "errorstat_WRONGTYPE:count=1\r", "total_error_replies:2\r"] {
        assert!(info.contains(part), "{part}: {info}");
    }
}

#[test]
fn config_set_changes_what_nmdb_has_and_names_the_flag_for_the_rest() {
    let daemon = Daemon::builder().redis().start();
    let mut redis = Redis::connect(daemon.redis());
    assert_eq!(redis.ask("CONFIG SET appendfsync always hz 99 maxmemory 2mb"), "OK");
    assert_eq!(redis.ask("CONFIG GET appendfsync hz maxmemory"), "[appendfsync always hz 99 maxmemory 2097152]");
    assert_eq!([redis.ask("SET k v"), redis.info("rdb_changes_since_last_save"), redis.ask("DEL k")], ["OK", "0", "1"]);
    for (pair, cause) in [
        ("maxclients 1", "--max-connections"),
        ("maxmemory 9gb", "--memory"),
        ("maxmemory-policy allkeys-lru", "never evicted"),
    ] {
        let reply = redis.ask(&format!("CONFIG SET hz 1 {pair}"));
        assert!(reply.starts_with("-ERR") && reply.contains(cause), "{reply}");
    }
    assert_eq!(redis.ask("CONFIG GET hz"), "[hz 99]");
    redis.eval("for n = 1, 5000 do redis.call('set', n, string.rep('v', 1000)) end");
    wait_until("the cache is within its limit", || redis.info("used_memory").parse::<u32>().unwrap() <= 2 << 20);
    assert_eq!(redis.ask("DBSIZE"), "5000");
}

#[test]
fn to_save_is_to_sync_and_a_cache_says_that_it_cannot() {
    let daemon = Daemon::builder().redis().start();
    let mut redis = Redis::connect(daemon.redis());
    assert_eq!(redis.ask_all(&["SET k v", "SAVE"]), ["OK", "OK"]);
    assert_eq!(redis.info("rdb_changes_since_last_save"), "0");
    let before = redis.ask("LASTSAVE");
    assert_eq!(redis.ask_all(&["SET k w", "BGSAVE", "WAITAOF 1 1 10"])[1..], ["Background saving started", "[1 0]"]);
    wait_until("the time of the last save moves on", || redis.ask("LASTSAVE") > before);
    let cache = Daemon::builder().redis().args(["-b", "null"]).start();
    assert!(Redis::connect(cache.redis()).ask("SAVE").contains("only a cache"));
}
