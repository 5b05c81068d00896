//! The mistakes that a newcomer makes, and the cause and the remedy that each is answered with.

use std::fs;
use std::process::Command;

use nmdb_tests::peers::Peer;
use nmdb_tests::raw::free_address;
use nmdb_tests::{Daemon, repository, run, tool};

#[track_caller]
fn assert_complains(command: &mut Command, phrases: &[&str]) {
    let output = command.output().unwrap();
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(!output.status.success(), "{command:?} succeeded: {said}");
    assert!(phrases.iter().all(|phrase| said.contains(phrase)), "{command:?} lacks one of {phrases:?}: {said}");
}

fn line(words: &str) -> Command {
    let (program, arguments) = words.split_once(' ').unwrap();
    let mut command = tool(program);
    command.args(arguments.split(' '));
    command
}

#[test]
fn a_mistake_in_the_config_file_gets_its_line_and_a_remedy() {
    let mistakes = [
        ("max-connections = \"1000\"", "must be a whole number, 0 or more; remove the quotes"),
        ("max-connections = -1", "must be a whole number, 0 or more"),
        ("tcp-port = 70000", "must be a port from 0 to 65535"),
        ("compress = 'true'", "must be true or false; remove the quotes"),
        ("database = 7", "must be a path in quotes"),
        ("memroy = '1G'", "did you mean `memory`?"),
        ("MAX_CONNECTIONS = 5", "did you mean `max-connections`?"),
        ("maxmemory = '1G'", "did you mean `memory`?"),
        ("colour = 'green'", "`nmdb --help`"),
        ("memory = 1G", "write \"1G\""),
        ("redis = 127.0.0.1:6379 # for the shop", "write \"127.0.0.1:6379\""),
        ("memory = “1G”", "curly quotes"),
        ("memory\u{a0}= '1G'", "no-break space"),
        ("memory =", "the value is missing"),
        ("maxmemory 1gb", "key = value"),
        ("```toml", "Markdown"),
        ("; a remark", "a comment starts with #"),
        ("memory = '1G'\nmemory = '2G'", "set twice"),
        ("[bucket]", "[[bucket]], in two brackets"),
        ("[[buckets]]", "did you mean `bucket`?"),
        ("[[bucket]]\nname = 'a'\nmetrics = '127.0.0.1:9260'", "belong above the first [[bucket]]"),
        ("[[bucket]]\nname = 'a'\n[bucket.postgres]\ntabel = 't'", "did you mean `table`?"),
        ("[[bucket]]\nname = 'a'\n[bucket.postgres]", "needs the key `url`"),
    ];
    let file = tempfile::NamedTempFile::new().unwrap();
    for (text, remedy) in mistakes {
        fs::write(&file, format!("# A comment.\n{text}\n")).unwrap();
        let place = format!("line {} ", 1 + text.lines().count());
        assert_complains(line("nmdb --check --config").arg(file.path()), &[&place, remedy]);
    }
    fs::write(&file, "database = ''").unwrap();
    assert_complains(line("nmdb --check --config").arg(file.path()), &["`database` is empty; name a directory"]);
}

#[test]
fn a_config_file_reads_the_same_from_any_editor_or_is_refused_for_its_encoding() {
    let text = "# Caf\u{e9}\nmemory = '64M'\n[[bucket]]\nname = 'shop'\nredis = '127.0.0.1:6380'\n\
                [bucket.postgres]\nurl = 'postgresql://app@127.0.0.1/shop'\ntable = 'users'\nkey = 'id'\n";
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let saved: [Vec<u8>; 4] = [
        text.replace('\n', "\r").into(),
        windows.clone().into(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    let file = tempfile::NamedTempFile::new().unwrap();
    for program in ["nmdb --describe --config", "nmdb-cli postgres setup --print --config"] {
        let reading = |bytes: &[u8]| {
            fs::write(&file, bytes).unwrap();
            let mut command = line(program);
            command.arg(file.path());
            command
        };
        let clean = run(&mut reading(text.as_bytes()));
        assert!(clean.contains("shop"), "{clean}");
        saved.iter().for_each(|bytes| assert_eq!(run(&mut reading(bytes)), clean));
        for unreadable in [b"# Caf\xe9\n".as_slice(), b"#\0\n\0"] {
            assert_complains(&mut reading(unreadable), &["not UTF-8", "save it as that"]);
        }
    }
}

#[test]
fn a_mistake_on_the_command_line_gets_a_tip() {
    let mistakes = [
        ("nmdb-cli stauts", "did you mean 'status'?"),
        ("nmdb-cli gte colour", "did you mean 'get'?"),
        ("nmdb-cli GET colour", "did you mean 'get'?"),
        ("nmdb-cli info", "did you mean 'status'?"),
        ("nmdb-cli --json cluster rebalanse", "did you mean 'rebalance'?"),
        ("nmdb-cli -p 6379 get colour", "-s HOST:PORT"),
        ("nmdb-cli set colour green --ttl soon", "a time like 500ms"),
        ("nmdb-cli incr visits 1.5", "a whole number"),
        ("nmdb-bench rnu", "did you mean 'run'?"),
        ("nmdb --max-connections 10k", "a whole number"),
        ("nmdb --memroy 1G", "'--memory'"),
        ("nmdb shop.toml", "--config shop.toml"),
    ];
    for (words, tip) in mistakes {
        assert_complains(&mut line(words), &[tip]);
    }
}

#[test]
fn the_port_of_another_protocol_is_named_as_the_likely_cause() {
    let (daemon, valkey) = (Daemon::builder().redis().memcached().metrics().start(), Peer::valkey());
    for address in
        [daemon.redis(), daemon.address("memcached", "tcp"), daemon.address("metrics", "tcp"), valkey.address]
    {
        let mut get = line(&format!("nmdb-cli -s {address} --timeout 200ms get colour"));
        assert_complains(&mut get, &["no answer in the nmdb protocol", "for Redis", "`tcp-port`"]);
    }
}

#[test]
fn a_wrong_address_path_or_role_gets_a_remedy() {
    let (daemon, nobody) = (Daemon::builder().start(), free_address());
    let server = daemon.tcp();
    let mistakes = [
        (format!("nmdb-cli -s {nobody} get colour"), "start nmdb there"),
        (format!("nmdb-stats tcp 127.0.0.1 {}", nobody.port()), "start nmdb there"),
        (format!("nmdb-cli cluster status --cluster shop --etcd http://{nobody}"), "its client URL"),
        (format!("nmdb-cli -s {server} import {nobody}"), "write redis://127.0.0.1:"),
        (format!("nmdb-cli -s {server} backup {}", daemon.scratch("absent/file").display()), "there is no folder"),
        (format!("nmdb-cli -s {server} import redis://{server}"), "for another protocol"),
        (format!("nmdb-cli restore --check {}", repository("README.md").display()), "`nmdb-cli import` reads"),
        (format!("nmdb-cli -s {server} switchover"), "start one with --mirror-of"),
        (format!("nmdb-cli -s {server} site promote"), "start it with --site NAME"),
        (format!("nmdb-cli -s {server} admin status"), r#"{"command": "status"}"#),
        (format!("nmdb-bench run -s {nobody}"), "a server must be running"),
    ];
    for (words, remedy) in mistakes {
        assert_complains(&mut line(&words), &[remedy]);
    }
}
