//! `stats` and `lru_crawler metadump`.

use std::collections::BTreeMap;
use std::io::{BufReader, Write};
use std::process::Command;

use nmdb_tests::mirrors::mirror_of;
use nmdb_tests::peers::Peer;
use nmdb_tests::raw::{connect, read_until_closed};
use nmdb_tests::redis::latin1;
use nmdb_tests::{Daemon, run};

use super::{Stream, ask_text, packet, read_packet};
use crate::buckets::uncached;

fn counters(stream: &mut Stream) -> BTreeMap<String, String> {
    const NAMES: &str = "cmd_set cmd_flush cmd_touch delete_hits delete_misses incr_hits incr_misses decr_hits \
        decr_misses cas_hits cas_misses cas_badval touch_hits touch_misses store_too_large total_items";
    let stats = ask_text(stream, "stats");
    let value = |name| stats.lines().find_map(|line| line.strip_prefix(&format!("STAT {name} "))).expect(name);
    NAMES.split(' ').map(|name| (name.into(), value(name).into())).collect()
}

#[test]
fn stats_count_commands_as_memcached_does_even_if_they_run_twice() {
    let daemon = Daemon::builder().config(uncached("memcached")).args(["--max-value", "1M"]).start();
    let memcached = Peer::memcached();
    let [ours, theirs] = [daemon.memcached(), memcached.address].map(|address| {
        let mut text = BufReader::new(connect(address));
        ask_text(&mut text, "set early 0 0 1~a~delete none~stats reset");
        ask_text(&mut text, "set n 0 0 1~1~add n 0 0 1~1~add k 0 0 1~a~append k 0 0 1~b~replace none 0 0 1~a");
        ask_text(&mut text, "incr n 1~incr n 1~incr none 1~decr n 1~decr none 1~decr none 1");
        ask_text(&mut text, "touch k 0~touch none 0~gat 0 k n none~delete early~delete early~delete early");
        let token = ask_text(&mut text, "gets k").split_whitespace().nth(4).unwrap().to_owned();
        ask_text(&mut text, &["k", "k", "k", "none"].map(|key| format!("cas {key} 0 0 1 {token}~c")).join("~"));
        ask_text(&mut text, &format!("set k 0 0 2000000~{}~flush_all", "v".repeat(2_000_000)));
        counters(&mut text)
    });
    assert_eq!(ours, theirs);
}

#[test]
fn memcached_tool_dumps_cached_and_stored_keys() {
    for builder in [Daemon::builder().memcached(), Daemon::builder().config(uncached("memcached"))] {
        let daemon = builder.start();
        let mut text = BufReader::new(connect(daemon.memcached()));
        let item = |index| format!("k%/{index} {index} {} 1", if index % 2 == 0 { 0 } else { 2_100_000_000 });
        let sets: Vec<_> = (0..1000).map(|index| format!("set {} noreply~v", item(index))).collect();
        ask_text(&mut text, &sets.join("~"));
        let mut tool = Command::new("/usr/share/memcached/scripts/memcached-tool");
        let dump = run(tool.args([&daemon.memcached().to_string(), "dump"]));
        let mut dumped: Vec<_> = dump.lines().filter_map(|line| line.strip_prefix("add ")).collect();
        dumped.sort_by_key(|line| line.split(' ').nth(1).unwrap().parse::<u32>().unwrap());
        assert_eq!(dumped, (0..1000).map(item).collect::<Vec<_>>());

        let twice = ask_text(&mut text, "lru_crawler metadump all~lru_crawler metadump 2~lru_crawler metadump 1");
        assert_eq!(twice.split("END\r\n").map(|part| part.lines().count()).collect::<Vec<_>>(), [1000, 0, 1000, 1]);
    }
}

#[test]
fn a_refused_listing_closes_the_connection() {
    let primary = Daemon::start();
    let mirror = mirror_of(&primary).memcached().start();
    let mut stream = connect(mirror.memcached());
    stream.write_all(b"lru_crawler metadump all\r\n").unwrap();
    assert_eq!(latin1(&read_until_closed(&mut stream)), "SERVER_ERROR this server is a mirror; ask the primary\r\n");
}

#[test]
fn stats_detail_counts_prefixes_as_memcached_does_and_keeps_a_bounded_number() {
    let daemons = [Daemon::builder().memcached(), Daemon::builder().config(uncached("memcached"))].map(|it| it.start());
    let memcached = Peer::memcached();
    let [cached, stored, theirs] = [daemons[0].memcached(), daemons[1].memcached(), memcached.address].map(|address| {
        let (mut text, mut binary) = (BufReader::new(connect(address)), connect(address));
        let mut replies = vec![ask_text(&mut text, "set a:0 0 0 1~v~stats detail~stats detail dump~stats detail on")];
        ask_text(&mut text, "set a:1 0 0 1~v~add a:1 0 0 1~v~append a:1 0 0 1~v~set plain 0 0 1~v~get a:1~get a:2");
        ask_text(&mut text, "gets a:0 a:1 a:2 plain~delete a:1~delete a:1~stats detail off~get a:0");
        replies.push(ask_text(&mut text, "stats detail dump"));
        binary.write_all(&packet(0x10, b"", b"detail dump", b"", 0)).unwrap();
        replies.extend([(); 2].map(|()| latin1(&read_packet(&mut binary))));
        replies.push(ask_text(&mut text, "stats reset~stats detail dump"));
        replies
    });
    assert_eq!(theirs[1], "PREFIX a get 5 hit 3 set 3 del 2\r\nEND\r\nMN\r\n");
    assert_eq!([&cached, &stored], [&theirs; 2]);

    let mut text = BufReader::new(connect(daemons[0].memcached()));
    let keys: String = (0..2000).map(|index| format!(" {index}:k")).collect();
    let dump = ask_text(&mut text, &format!("stats detail on~get{keys}~get late:k 0:k~stats detail dump"));
    assert_eq!(dump.matches("PREFIX").count(), 1024);
    assert!(dump.contains("PREFIX 0 get 2 hit 0 "), "{dump}");
}
