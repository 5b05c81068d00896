//! Backups of live servers, restores, and imports from other systems.

use std::io::Write;
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use nmdb_client::{Level, Store};
use nmdb_tests::mirrors::{assert_same_records, await_mirrors, fill, mirror_of, operate, refusal, run_json};
use nmdb_tests::{Daemon, PATIENCE, Process, raw, run, wait_until};
use serde_json::json;

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

#[test]
fn a_backup_of_a_mirror_restores_records_with_their_flags_expiry_and_shadows() {
    let primary = Daemon::start();
    let mirror = mirror_of(&primary).start();
    let mut client = primary.client();
    fill(&mut client, "key", 3000, &[b'v'; 300], Level::Async);
    let _ = client
        .store("large", vec![7; 3 << 20], Store { flags: 9, ttl: Some(Duration::from_secs(999)), ..Store::default() })
        .unwrap();
    client.cache_set("key5", "shadow").unwrap();
    await_mirrors(&primary, 1);
    let file = primary.scratch("backup");
    let taken = operate(&mirror, &["backup", text(&file)]);
    assert!(taken["keys"] == 3002 && taken["bytes"].as_u64() < Some(200_000), "{taken}");

    let mut target = Daemon::start();
    assert_eq!(operate(&target, &["restore", text(&file)])["keys"], 3002);
    assert_eq!(target.client().get("key5").unwrap().unwrap(), b"shadow");
    target.restart();
    assert_same_records(&primary, &target);
    assert!(refusal(&mirror, &["restore", text(&file)]).contains("the primary is"));
}

#[test]
fn a_backup_under_load_shows_one_moment() {
    const KEYS: usize = 500;
    let source = Daemon::start();
    let (mut client, file, is_done) = (source.client(), source.scratch("backup"), AtomicBool::new(false));
    fill(&mut client, "ballast", 20_000, &[0; 200], Level::Async);
    fill(&mut client, "key", KEYS, b"0", Level::Async);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let start = Instant::now();
            for round in (1..).take_while(|_| !is_done.load(Ordering::Relaxed) && start.elapsed() < PATIENCE) {
                fill(&mut client, "key", KEYS, u64::to_string(&round).as_bytes(), Level::Async);
            }
        });
        operate(&source, &["backup", text(&file)]);
        is_done.store(true, Ordering::Relaxed);
    });
    let target = Daemon::start();
    assert_eq!(operate(&target, &["restore", text(&file)])["keys"], 20_000 + KEYS);
    // The keys are written in order, so at any one moment the first ones are a round ahead of the rest.
    let mut client = target.client();
    let round =
        |index| String::from_utf8(client.get(format!("key{index}")).unwrap().unwrap()).unwrap().parse().unwrap();
    let rounds: Vec<u64> = (0..KEYS).map(round).collect();
    assert!(rounds[0] > 0 && rounds.is_sorted_by(|a, b| a >= b) && rounds[0] - rounds[KEYS - 1] <= 1, "{rounds:?}");
}

#[test]
fn a_damaged_backup_is_refused_before_anything_is_written() {
    let (source, target) = (Daemon::start(), Daemon::start());
    fill(&mut source.client(), "key", 5000, b"v", Level::Async);
    let file = source.scratch("backup");
    operate(&source, &["backup", text(&file)]);
    operate(&target, &["restore", "--check", text(&file)]);
    let mut bytes = std::fs::read(&file).unwrap();
    *bytes.last_mut().unwrap() ^= 1;
    std::fs::write(&file, bytes).unwrap();
    assert!(refusal(&target, &["restore", text(&file)]).contains("damaged"));
    assert_eq!(target.status()["keys"], 0);
}

/// Sends text commands that end the connection, and returns all the replies.
fn converse(address: SocketAddr, commands: &str) -> String {
    let mut stream = raw::connect(address);
    stream.write_all(commands.as_bytes()).unwrap();
    String::from_utf8_lossy(&raw::read_until_closed(&mut stream)).into_owned()
}

fn serve(command: &mut Command, address: SocketAddr) -> Process {
    let process = Process::spawn(command);
    wait_until("the server listens", || TcpStream::connect(address).is_ok());
    process
}

#[test]
fn import_copies_redis_with_its_databases_and_expiry() {
    let (daemon, address) = (Daemon::builder().redis().start(), raw::free_address());
    let valkey = std::env::home_dir().unwrap().join(".cache/nmdb/valkey/bin/valkey-server");
    let flags = ["--bind", "127.0.0.1", "--port", &address.port().to_string(), "--save", "", "--requirepass", "secret"];
    let _valkey = serve(Command::new(valkey).args(flags).args(["--databases", "256"]), address);
    let many: String = (0..1000).map(|index| format!("SET key{index} v\r\n")).collect();
    let rest = "SET brief v EX 1000\r\nLPUSH list a\r\nSELECT 2\r\nHSET hash a 1 b 2\r\nEXPIRE hash 1000\r\nQUIT\r\n";
    converse(address, &format!("AUTH secret\r\n{many}{rest}"));

    let (source, password) = (format!("redis://{address}"), daemon.scratch("redis-password"));
    assert!(refusal(&daemon, &["import", &source]).contains("NOAUTH"));
    std::fs::write(&password, "secret\n").unwrap();
    let imported = run_json(daemon.cli().args(["import", &source, "--source-password-file", text(&password)]));
    assert_eq!(imported, (0, json!({ "keys": 1003, "skipped": 0 })));
    assert!(daemon.client().fetch("brief").unwrap().unwrap().ttl_ms > Some(900_000));
    let replies = converse(daemon.redis(), "GET key999\r\nSELECT 2\r\nHGET hash b\r\nPERSIST hash\r\nQUIT\r\n");
    assert_eq!(replies, "$1\r\nv\r\n+OK\r\n$1\r\n2\r\n:1\r\n+OK\r\n");

    converse(address, "AUTH secret\r\nSELECT 255\r\nSET last v\r\nQUIT\r\n");
    let said = refusal(&daemon, &["import", &source, "--source-password-file", text(&password)]);
    assert!(said.contains("no database 255"), "{said}");
}

#[test]
fn import_copies_memcached_with_flags_and_expiry() {
    let (daemon, address) = (Daemon::start(), raw::free_address());
    let flags = ["-l", "127.0.0.1", "-p", &address.port().to_string(), "-u", "nobody"];
    let _memcached = serve(Command::new("memcached").args(flags), address);
    let many: String = (0..1000).map(|index| format!("set key{index} 0 0 1\r\nv\r\n")).collect();
    converse(address, &format!("{many}set 50%/é 42 1000 4\r\na\r\nb\r\nms YSBi 1 b\r\nx\r\nquit\r\n"));
    assert_eq!(operate(&daemon, &["import", &format!("memcached://{address}")]), json!({ "keys": 1002, "skipped": 0 }));
    let mut client = daemon.client();
    let odd = client.fetch("50%/é").unwrap().unwrap();
    assert_eq!((&odd.value[..], odd.flags, odd.ttl_ms > Some(900_000)), (&b"a\r\nb"[..], 42, true));
    assert_eq!(
        (client.fetch("key7").unwrap().unwrap().ttl_ms, client.get("a b").unwrap().unwrap()),
        (None, b"x".into())
    );
}

/// Each script makes `$1` with the backend's own tools: `k\0\xff` holds `\n\0`, and `plain` holds `value`.
const ORIGINALS: [&str; 6] = [
    r#"printf '%s\n' 'store k\00\ff \0a\00' 'store gone x' 'store plain value' 'delete gone' | { echo "create $1"; cat; } | tdbtool"#,
    "dpmgr create $1 && dpmgr put -kx -vx $1 6b00ff 0a00 && dpmgr put $1 plain value",
    "tchmgr create $1 && tchmgr put -sx $1 6b00ff 0a00 && tchmgr put $1 plain value",
    r"printf '%s\n' 'k\00\ff' '\0a\00' plain value | db_load -T -t hash $1",
    r"printf '%s\n' 'k\00\ff' '\0a\00' plain value | db_load -T -t hash $1.db && db_dump $1.db >$1",
    r#"/usr/bin/python3 -c 'import plyvel, sys
db = plyvel.DB(sys.argv[1], create_if_missing=True)
db.put(b"k\0\xff", b"\n\0"); db.put(b"gone", b"x" * 999); db.compact_range(start=b"a", stop=b"z")
db.put(b"plain", b"value"); db.delete(b"gone"); db.close()' $1"#,
];

#[test]
fn import_reads_the_files_of_each_of_the_originals_backends() {
    for script in ORIGINALS {
        let daemon = Daemon::start();
        let path = daemon.scratch("original");
        assert!(
            Command::new("sh").args(["-c", script, "sh", text(&path)]).output().unwrap().status.success(),
            "{script}"
        );
        assert_eq!(operate(&daemon, &["import", text(&path)])["keys"], 2, "{script}");
        let mut client = daemon.client();
        assert_eq!(
            [client.get(b"k\0\xff").unwrap().unwrap(), client.get("plain").unwrap().unwrap()],
            [&b"\n\0"[..], b"value"]
        );
    }
}

#[test]
fn import_refuses_a_damaged_or_unknown_file() {
    let daemon = Daemon::start();
    let path = daemon.scratch("original");
    Command::new("sh").args(["-c", ORIGINALS[0], "sh", text(&path)]).output().unwrap();
    std::fs::write(&path, &std::fs::read(&path).unwrap()[..700]).unwrap();
    assert!(refusal(&daemon, &["import", text(&path)]).contains("damaged or cut short"));
    std::fs::write(&path, "some\ttext\n").unwrap();
    assert!(refusal(&daemon, &["import", text(&path)]).contains("line 1"));
}

#[test]
fn import_refuses_a_damaged_leveldb_and_takes_one_that_a_crash_has_left() {
    const MAKE: &str = "import plyvel, sys
db = plyvel.DB(sys.argv[1], create_if_missing=True)
for number in range(4000):
    db.put(b'%d' % number, b'%d,' % number * 20)
    if number == 1999: db.compact_range(start=b'0', stop=b'a')";
    let daemon = Daemon::start();
    let folder = daemon.scratch("original");
    run(Command::new("/usr/bin/python3").args(["-c", MAKE]).arg(&folder));
    let file = |part: &str| {
        let mut files = std::fs::read_dir(&folder).unwrap().map(|file| file.unwrap());
        files.find(|file| file.file_name().to_str().unwrap().contains(part)).unwrap().path()
    };
    let flip: fn(&mut Vec<u8>, usize) = |bytes, middle| bytes[middle] ^= 1;
    let faults = [(".ldb", flip), (".ldb", Vec::truncate), (".log", flip), ("MANIFEST", flip)];
    for (path, damage) in faults.map(|(part, damage)| (file(part), damage)) {
        let whole = std::fs::read(&path).unwrap();
        let mut damaged = whole.clone();
        damage(&mut damaged, whole.len() / 2);
        std::fs::write(&path, damaged).unwrap();
        let message = refusal(&daemon, &["import", text(&folder)]);
        assert!(message.contains(path.file_name().unwrap().to_str().unwrap()), "{message}");
        assert_eq!(daemon.client().get("0").unwrap(), None);
        std::fs::write(&path, whole).unwrap();
    }
    let log = std::fs::read(file(".log")).unwrap();
    std::fs::write(file(".log"), &log[..log.len() - 5]).unwrap();
    std::fs::write(folder.join("000099.ldb"), "the start of a table").unwrap();
    assert_eq!(operate(&daemon, &["import", text(&folder)])["keys"], 3999);
}
