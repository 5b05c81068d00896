//! Random commands go to nmdb and to the real memcached, and must get the same replies.
//!
//! CAS tokens differ between servers, so each is asked for its own. Counters have keys of their own,
//! which are never read as text, because memcached may pad a number that shrinks with spaces.

use std::io::{BufReader, Write};

use fastrand::Rng;
use nmdb_tests::peers::Peer;
use nmdb_tests::raw::connect;
use nmdb_tests::template::expand;
use nmdb_tests::{Daemon, seeds};
use regex_lite::Regex;

use super::{Stream, ask_text, packet, read_packet};
use crate::buckets::{assert_mostly_from_disk, uncached};

/// `~` is a line break, and `TOKEN` is the current CAS token of `k1`.
const TEXT_COMMANDS: &[&str] = &[
    "{get|gets|gat <time>|gats <time>} <key> {<key>|} {<key>|}",
    "{set|set|add|replace|append|prepend} <key> <flags> <time> {3 <noreply>~abc|0~|4~a~b}",
    "cas k1 <flags> <time> 2 <token> <noreply>~xy",
    "delete {<key>|<counter>} {0||} <noreply>",
    "touch <key> <time> <noreply>",
    "set <counter> 5 0 {1~7|3~100|20~18446744073709551615|1~x}",
    "{incr|decr} <counter> {1|50|18446744073709551615|-1} <noreply>",
    "mg <key> {v|} {f|} {s|} {k|} {c|} {O7|} {q|} {T<future>||} {N<future>|||} {R{5|2000000}|||}",
    "ms <key> 2 {F<flags>|} {T<time>|} {M{S|E|R|A|P}|} {k|} {c|} {q|}~zz",
    "ms k1 2 C<token> {I|} {M{S|R|A}|} {O1|}~cc",
    "md {<key>|k1 C<token>} {I|I T<future>||} {k|} {q|}",
    "ma <counter> {v|} {MD|M+|} {D9|} {N0 J40|} {k|} {O3|}",
    "{nosuch|get|set k1|touch k1 x|incr k1|mg k1 v v|mg k1 Z|ms k1 2 MX~zz|delete k1 9|set k1 0 0 1~abc}",
];

fn fill(name: &str, _: &mut Rng) -> String {
    match name {
        "key" => "k{1|1|2|3|4}",
        "counter" => "n{1|2}",
        "flags" => "{0|17|4294967295}",
        "future" => "{1000|90000}",
        "time" => "{0|0|0|<future>|<future>|-1|2592001}",
        "noreply" => "{noreply|||}",
        "token" => "{TOKEN|TOKEN|0|1|18000000000000000123}",
        _ => panic!("no placeholder {name}"),
    }
    .into()
}

fn text_step(random: &mut Rng, tokens: &Regex) -> impl Fn(&mut Stream) -> (String, String) {
    let request = expand(TEXT_COMMANDS[random.usize(..TEXT_COMMANDS.len())], random, fill);
    move |stream| {
        let current = if request.contains("TOKEN") { ask_text(stream, "gets k1") } else { String::new() };
        let token = current.split_whitespace().nth(4).unwrap_or("1");
        let reply = ask_text(stream, &request.replace("TOKEN", token));
        (request.clone(), tokens.replace_all(&reply, "${1}#").into())
    }
}

/// The packets that a binary request is answered with.
fn ask_binary(stream: &mut Stream, request: &[u8]) -> Vec<Vec<u8>> {
    stream.get_mut().write_all(&[request, &packet(0x0a, b"", b"", b"", 0)].concat()).unwrap();
    std::iter::repeat_with(|| read_packet(stream)).take_while(|reply| reply[1] != 0x0a).collect()
}

fn binary_step(random: &mut Rng) -> impl Fn(&mut Stream) -> (String, String) + use<> {
    let mut pick = |choices: &[u32]| *random.choice(choices).unwrap();
    let time = pick(&[0, 0, 1000, 2_592_001]).to_be_bytes();
    let (opcodes, extras, value, family): (&[u32], Vec<u8>, &[u8], _) = match pick(&[0, 1, 1, 2, 3, 4, 5]) {
        0 => (&[0x00, 0x09, 0x0c, 0x0d], Vec::new(), b"", 'k'),
        1 => (&[0x01, 0x02, 0x03, 0x11, 0x12, 0x13], [pick(&[0, u32::MAX]).to_be_bytes(), time].concat(), b"ab", 'k'),
        2 => (&[0x0e, 0x0f, 0x19, 0x1a], Vec::new(), b"xyz", 'k'),
        3 => (&[0x04, 0x14], Vec::new(), b"", if pick(&[0, 1]) == 0 { 'k' } else { 'n' }),
        4 => (&[0x1c, 0x1d, 0x1e, 0x23, 0x24], time.into(), b"", 'k'),
        _ => {
            let fields = [0, pick(&[1, 500]), 0, 70, pick(&[0, 1000, u32::MAX])];
            (&[0x05, 0x06, 0x15, 0x16], fields.map(u32::to_be_bytes).concat(), b"", 'n')
        }
    };
    let (opcode, key, token) = (pick(opcodes) as u8, format!("{family}{}", pick(&[1, 2, 3])), pick(&[0, 0, 0, 1, 2]));
    move |stream| {
        let version = match token {
            0 => 0,
            1 => u64::MAX,
            _ => u64::from_be_bytes(
                *ask_binary(stream, &packet(0, b"", key.as_bytes(), b"", 0))[0][16..].first_chunk().unwrap(),
            ),
        };
        let mut replies = ask_binary(stream, &packet(opcode, &extras, key.as_bytes(), value, version));
        for reply in &mut replies {
            let has_version = reply[16..24] != [0; 8];
            reply[16..24].fill(has_version.into());
        }
        (format!("{opcode:#x} {key} {extras:?} token {token}"), replies.concat().escape_ascii().to_string())
    }
}

fn compare_with_memcached(daemon: &Daemon, steps: usize) {
    let tokens = Regex::new(r"(VALUE \S+ \d+ \d+ | c)[1-9]\d*").unwrap();
    for seed in seeds(2) {
        let (memcached, mut random, mut history) = (Peer::memcached(), Rng::with_seed(seed), Vec::new());
        let [mut text, mut binary] =
            [(); 2].map(|()| [daemon.memcached(), memcached.address].map(|address| BufReader::new(connect(address))));
        // This uses up memcached's first token, so that 1 is an outdated one on both servers.
        for stream in &mut text {
            assert_eq!(ask_text(stream, "ms k1 0 q~~md k1"), "HD\r\nMN\r\n");
        }
        assert_eq!(ask_text(&mut text[0], "flush_all"), "OK\r\nMN\r\n");
        for _ in 0..steps {
            let [(request, ours), (_, theirs)] = match random.u8(..3) {
                0 => binary.each_mut().map(binary_step(&mut random)),
                _ => text.each_mut().map(text_step(&mut random, &tokens)),
            };
            history.push(format!("{request} -> {theirs:?}"));
            assert_eq!(ours, theirs, "\n{}", history[history.len().saturating_sub(40)..].join("\n"));
        }
    }
}

#[test]
fn random_commands_get_the_same_replies_as_from_memcached() {
    compare_with_memcached(&Daemon::builder().memcached().start(), 5000);
}

#[test]
fn the_replies_are_the_same_when_keys_come_from_disk() {
    let daemon = Daemon::builder().config(uncached("memcached")).start();
    compare_with_memcached(&daemon, 2000);
    assert_mostly_from_disk(&daemon);
}
