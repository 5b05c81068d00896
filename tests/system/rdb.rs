//! Moving in and out in Redis's own format, with Valkey at the other end.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use nix::sys::signal::Signal;
use nmdb_tests::mirrors::{operate, refusal};
use nmdb_tests::peers::Peer;
use nmdb_tests::redis::{Redis, Value};
use nmdb_tests::{Daemon, Process, run, wait_until};

/// Every type, small and large, with expiries and groups.
const FILL: &str = "
    for _, size in ipairs({3, 700}) do
        for n = 1, size do
            local word = n % 3 == 0 and n * 1000003 or string.rep('w', n % 90) .. n
            redis.call('rpush', 'list' .. size, word)
            redis.call('sadd', 'set' .. size, word)
            redis.call('sadd', 'integers' .. size, -n * n)
            redis.call('zadd', 'sorted' .. size, n / 7, word)
            redis.call('hset', 'hash' .. size, word, n)
            redis.call('hset', 'fading' .. size, n, word)
            redis.call('xadd', 'stream' .. size, n .. '-1', 'field' .. n % 2, word)
        end
        redis.call('hpexpireat', 'fading' .. size, 4100000000000, 'fields', 1, 2)
        redis.call('pexpireat', 'list' .. size, 4100000000001)
        redis.call('xgroup', 'create', 'stream' .. size, 'group', 0)
        redis.call('xgroup', 'createconsumer', 'stream' .. size, 'group', 'idle')
        redis.call('xreadgroup', 'group', 'group', 'ann', 'count', size - 1, 'streams', 'stream' .. size, '>')
        redis.call('xack', 'stream' .. size, 'group', '1-1')
        redis.call('xdel', 'stream' .. size, '2-1')
        redis.call('set', 'string' .. size, string.rep('\\0\\255', size * 9))
    end
    redis.call('select', 5)
    redis.call('set', 'number', -12345, 'pxat', 4100000000002)";

fn filled(address: SocketAddr) -> Redis {
    let mut redis = Redis::connect(address);
    assert_eq!(redis.eval(FILL), "nil");
    redis.call(&["FUNCTION", "LOAD", "#!lua name=lib\nredis.register_function('seven', function() return 7 end)"]);
    redis
}

fn sorted(list: &[Value], width: usize) -> String {
    format!("{:?}", list.chunks(width).collect::<std::collections::BTreeSet<_>>())
}

/// A line for each key of the databases 0 and 5.
fn contents(address: SocketAddr) -> Vec<String> {
    let (mut redis, mut lines) = (Redis::connect(address), Vec::new());
    for number in ["0", "5"] {
        redis.call(&["SELECT", number]);
        for key in redis.call(&["KEYS", "*"]).list().iter().map(Value::to_string) {
            let mut ask = |line: &str| redis.call(&line.replace('K', &key).split(' ').collect::<Vec<_>>());
            let value = match &*ask("type K").to_string() {
                "string" => ask("get K").to_string(),
                "list" => ask("lrange K 0 -1").to_string(),
                "zset" => ask("zrange K 0 -1 withscores").to_string(),
                "set" => sorted(ask("smembers K").list(), 1),
                "hash" => sorted(ask("hgetall K").list(), 2) + &ask("hpexpiretime K fields 2 1 2").to_string(),
                _ => ["xrange K - +", "xinfo groups K", "xpending K group"].map(|line| ask(line).to_string()).join(" "),
            };
            lines.push(format!("{number} {key} {} {value}", ask("pexpiretime K")));
        }
    }
    lines.sort();
    lines
}

#[track_caller]
fn assert_same(one: SocketAddr, other: SocketAddr) {
    let (one, other) = (contents(one), contents(other));
    one.iter().zip(&other).for_each(|(one, other)| assert!(one == other, "{one:.400}\n{other:.400}"));
    assert!(one.len() == other.len() && one.len() > 15, "{} and {} keys", one.len(), other.len());
}

fn fetch_file(server: SocketAddr, path: &Path) {
    run(Command::new("redis-cli").args(["-h", "127.0.0.1", "-p", &server.port().to_string(), "--rdb"]).arg(path));
}

fn valkey() -> Peer {
    Peer::valkey_with(&["--repl-diskless-sync-delay", "0", "--port"])
}

#[test]
fn a_file_of_valkey_comes_in_and_valkey_loads_what_goes_out() {
    let (source, daemon) = (valkey(), Daemon::builder().redis().start());
    filled(source.address);
    let path = daemon.scratch("in.rdb");
    let mut redis = Redis::connect(source.address);
    let directory = redis.ask_all(&["SAVE", "CONFIG GET dir"])[1].trim_matches(['[', ']']).replace("dir ", "");
    std::fs::copy(Path::new(&directory).join("dump.rdb"), &path).unwrap();
    operate(&daemon, &["import", path.to_str().unwrap()]);
    assert_same(source.address, daemon.redis());

    operate(&daemon, &["export", daemon.scratch("exported.rdb").to_str().unwrap()]);
    fetch_file(daemon.redis(), &daemon.scratch("fetched.rdb"));
    for name in ["exported.rdb", "fetched.rdb"] {
        let loaded =
            Peer::valkey_with(&["--dir", path.parent().unwrap().to_str().unwrap(), "--dbfilename", name, "--port"]);
        wait_until("Valkey has loaded it", || Redis::connect(loaded.address).ask("FCALL seven 0") == "7");
        assert_same(source.address, loaded.address);
    }

    let whole = std::fs::read(&path).unwrap();
    let flipped = [&whole[..whole.len() - 1], &[!whole[whole.len() - 1]]].concat();
    let module =
        b"REDIS0011\xfe\x00\x07\x01k\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03\x05\x02{}\0\xff\0\0\0\0\0\0\0\0".to_vec();
    std::fs::write(&path, module).unwrap();
    let output = daemon.cli().arg("import").arg(&path).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("ReJSON-RL"), "{output:?}");
    for (bytes, cause) in [(whole[..whole.len() / 2].to_vec(), "cut short"), (flipped, "checksum")] {
        std::fs::write(&path, bytes).unwrap();
        let said = refusal(&daemon, &["import", path.to_str().unwrap()]);
        assert!(said.contains(cause), "{cause}: {said}");
    }
}

#[test]
fn keys_migrate_from_valkey_and_back() {
    let (expected, valkey, daemon) = (valkey(), valkey(), Daemon::builder().redis().start());
    _ = [expected.address, valkey.address].map(filled);
    for (from, to) in [(valkey.address, daemon.redis()), (daemon.redis(), valkey.address)] {
        let (mut redis, port) = (Redis::connect(from), to.port().to_string());
        for number in ["0", "5"] {
            redis.call(&["SELECT", number]);
            let mut words = ["MIGRATE", "127.0.0.1", &port, "", number, "30000", "KEYS"].map(String::from).to_vec();
            words.extend(redis.call(&["KEYS", "*"]).list().iter().map(Value::to_string));
            assert_eq!([redis.call(&words).to_string(), redis.ask("DBSIZE")], ["OK", "0"]);
        }
        // An expiry travels as the time that is left.
        let mut target = Redis::connect(to);
        assert!(target.ask("PEXPIRETIME list3").parse::<u64>().unwrap().abs_diff(4100000000001) < 30_000);
        target.ask_all(&[
            "PEXPIREAT list3 4100000000001",
            "PEXPIREAT list700 4100000000001",
            "SELECT 5",
            "PEXPIREAT number 4100000000002",
        ]);
        assert_same(expected.address, to);
    }
}

#[test]
fn a_follower_keeps_up_through_a_broken_link_and_stops_with_everything() {
    let (source, daemon) = (valkey(), Daemon::builder().redis().start());
    let mut redis = filled(source.address);
    let mut follower =
        Process::spawn(daemon.cli().args(["import", &format!("redis://{}", source.address), "--follow"]));
    follower.wait_for_output("in sync at offset");
    for round in 0..300 {
        let lines = [
            "INCR counter",
            "SPOP set700",
            "LMOVE list700 taken LEFT RIGHT",
            "ZINCRBY sorted3 0.1 m",
            "HINCRBYFLOAT hash3 f 0.1",
            "XADD stream700 MAXLEN ~ 650 * a b",
            "XREADGROUP GROUP group bob COUNT 1 STREAMS stream700 >",
            "SET brief v PX 1",
            "MULTI",
            "SELECT 5",
            "RPUSH elsewhere a",
            "SELECT 0",
            "EXEC",
        ];
        redis.ask_all(&lines);
        if round == 150 {
            assert_eq!(redis.ask("CLIENT KILL TYPE replica"), "1");
        }
    }
    redis.ask("DEL brief");
    wait_until("it has come back", || redis.info("connected_slaves") == "1");
    follower.signal(Signal::SIGTERM);
    assert!(follower.wait().success(), "{}", follower.output());
    assert_same(source.address, daemon.redis());
}
