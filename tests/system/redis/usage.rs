//! What the server tells of the use of keys and memory: idle times and `INFO`.

use nmdb_tests::Daemon;
use nmdb_tests::peers::Peer;
use nmdb_tests::redis::Redis;
use nmdb_tests::wait_until;

#[test]
fn a_key_is_restored_with_its_idle_time_which_only_a_use_ends() {
    let (daemon, valkey) = (Daemon::builder().redis().start(), Peer::valkey());
    for mut redis in [daemon.redis(), valkey.address].map(Redis::connect) {
        assert_eq!(redis.ask("SET k v"), "OK");
        let dump = redis.ask("DUMP k");
        let restore = |redis: &mut Redis, options: &[&str]| {
            redis.call(&[&["RESTORE", "k", "0", &dump, "REPLACE"], options].concat()).to_string()
        };
        let questions = ["TTL", "PTTL", "EXPIRETIME", "PEXPIRETIME", "TYPE", "EXISTS", "OBJECT ENCODING", "WATCH"];
        let uses = ["GET", "TOUCH", "STRLEN"];
        for command in questions.iter().chain(&uses) {
            assert_eq!(restore(&mut redis, &["IDLETIME", "5000"]), "OK");
            redis.ask(&format!("{command} k"));
            let idle_s: u32 = redis.ask("OBJECT IDLETIME k").parse().unwrap();
            assert_eq!(idle_s / 1000, if uses.contains(command) { 0 } else { 5 }, "{command}: {idle_s}");
        }
        assert_eq!(restore(&mut redis, &["IDLETIME", "-1"]), "-ERR Invalid IDLETIME value, must be >= 0");
        assert_eq!(restore(&mut redis, &["FREQ", "256"]), "-ERR Invalid FREQ value, must be >= 0 and <= 255");
        assert_eq!(restore(&mut redis, &["FREQ", "1", "IDLETIME", "1"]), "-ERR syntax error");
    }
}

#[test]
fn info_counts_the_keys_that_expire_and_has_a_fixed_maxmemory() {
    let daemon = Daemon::builder().redis().args(["--memory", "64M"]).start();
    let mut redis = Redis::connect(daemon.redis());
    redis.eval("for n = 1, 1000 do redis.call('set', n, n, 'ex', n % 2 == 0 and 100000 or 300000) end");
    for line in ["PERSIST 1", "DEL 2", "SET 3 3", "EXPIRE 4 300000", "SET 6 v", "SELECT 1", "SET k v"] {
        assert!(!redis.ask(line).starts_with('-'));
    }
    let info = redis.ask("INFO memory keyspace");
    assert!(info.contains("\nmaxmemory:67108864\r") && info.contains("db1:keys=1,expires=0,avg_ttl=0"), "{info}");
    let mean_ms = info.lines().find_map(|line| line.strip_prefix("db0:keys=999,expires=996,avg_ttl=")).expect(&info);
    let mean_ms = mean_ms.strip_suffix(",keys_with_volatile_items=0").expect(&info);
    assert!((199_000_000..201_000_000).contains(&mean_ms.parse::<u64>().unwrap()), "{info}");
    assert_eq!(redis.ask("CONFIG GET maxmemory"), "[maxmemory 67108864]");
}

#[test]
fn fields_count_as_expired_when_a_write_removes_them() {
    let daemon = Daemon::builder().redis().start();
    let mut redis = Redis::connect(daemon.redis());
    redis.eval("for n = 1, 1000 do redis.call('hset', 'large', n, n) end");
    redis.ask("HSET small 1 1 2 2 3 3 4 4");
    for (key, expected) in [("small", 2), ("large", 4)] {
        assert_eq!(redis.ask(&format!("HGETDEL {key} FIELDS 2 1 1")), "[1 nil]");
        assert_eq!(redis.ask(&format!("HEXPIRE {key} 0 FIELDS 1 2")), "[2]");
        assert_eq!(redis.ask(&format!("HPEXPIRE {key} 1 FIELDS 1 3")), "[1]");
        wait_until("the field has expired", || redis.ask(&format!("HEXISTS {key} 3")) == "0");
        redis.ask(&format!("HSET {key} 4 four"));
        let info = redis.ask("INFO stats");
        assert!(info.contains(&format!("expired_fields:{expected}\r")), "{info}");
    }
}

#[test]
fn the_list_of_clients_shows_their_latest_state_and_takes_several_ids() {
    let daemon = Daemon::builder().redis().start();
    let [mut redis, mut watcher, mut reader] = [(); 3].map(|()| Redis::connect(daemon.redis()));
    let [one, other] = [&mut watcher, &mut reader].map(|client| client.ask("CLIENT ID"));
    assert_eq!(watcher.ask_all(&["WATCH a a b", "WATCH b c"]), ["OK", "OK"]);
    assert_eq!(reader.ask("READONLY"), "OK");
    let list = redis.ask(&format!("CLIENT LIST ID {one} ID {other}"));
    let [watching, reading] = list.lines().collect::<Vec<_>>()[..] else { panic!("{list}") };
    assert!(watching.contains(" watch=3 ") && reading.contains(" flags=r "), "{list}");
}

#[test]
fn a_read_only_script_does_not_publish() {
    let daemon = Daemon::builder().redis().start();
    let (mut redis, script) = (Redis::connect(daemon.redis()), "return redis.call('publish','c','m')");
    assert!(redis.call(&["EVAL_RO", script, "0"]).to_string().contains("not allowed from read-only scripts"));
    assert_eq!(redis.call(&["EVAL", script, "0"]).to_string(), "0");
}
