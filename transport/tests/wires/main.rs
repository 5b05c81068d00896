//! Seeded property tests of the Redis and memcached wire formats.

mod properties;

use fastrand::Rng;
use nmdb_transport::Request;
use nmdb_transport::wire::memcached::Memcached;
use nmdb_transport::wire::resp::Resp;
use nmdb_transport::wire::{Decoded, Limits, Wire};

const ROOMY: Limits = Limits { value_bytes: 16 << 20, request_bytes: 32 << 20 };

fn bytes(random: &mut Rng) -> Vec<u8> {
    (0..random.usize(..40)).map(|_| *random.choice(b"\r\n *$0a\0\x80").unwrap()).collect()
}

fn resp_array(words: &[Vec<u8>]) -> Vec<u8> {
    let bulks = words.iter().flat_map(|word| [format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
    format!("*{}\r\n", words.len()).bytes().chain(bulks).collect()
}

fn resp_request(random: &mut Rng) -> Vec<u8> {
    match random.u8(..4) {
        0 => resp_array(&[b"GET".into(), bytes(random)]),
        1 => resp_array(&[b"set".into(), bytes(random), bytes(random)]),
        2 => resp_array(&(0..random.usize(..12)).map(|_| bytes(random)).collect::<Vec<_>>()),
        _ => random.choice(["PING\r\n", "\n", "*-1\r\n", "set 'a b' \"\\x41\"\r\n"]).unwrap().into(),
    }
}

fn text_request(random: &mut Rng) -> Vec<u8> {
    let lines = ["get a", "gets a  b", "gat 5 a", "delete a 0", "incr a 1 noreply", "mg YQ== b k t v", "ma a N0", "mn"];
    let value = bytes(random);
    let line = match random.u8(..4) {
        0 => format!("set key 1 -1 {}\r\n", value.len()),
        1 => format!("ms key {} T9 c Oab\r\n", value.len()),
        _ => return format!("{}\r\n", random.choice(lines).unwrap()).into(),
    };
    [line.as_bytes(), &value, b"\r\n"].concat()
}

fn binary_request(random: &mut Rng) -> Vec<u8> {
    let (opcode, extras_bytes) = random.choice([(0, 0), (1, 8), (4, 0), (5, 20), (0x0e, 0), (0x1c, 4)]).unwrap();
    let value = if matches!(opcode, 1 | 0x0e) { bytes(random) } else { Vec::new() };
    let mut packet = vec![0x80, opcode, 0, 3, extras_bytes, 0, 0, 0, 0, 0, 0, extras_bytes + 3 + value.len() as u8];
    packet.extend((0..12 + extras_bytes + 3).map(|_| random.u8(..)));
    [packet, value].concat()
}

/// Well-formed requests are all found, however they are cut. Damaged ones break no property.
fn check_streams<W: Wire + Clone>(wire: &W, request: fn(&mut Rng) -> Vec<u8>) {
    for seed in 0..500 {
        let mut random = Rng::with_seed(seed);
        let (mut input, mut ends) = (Vec::new(), Vec::new());
        for _ in 0..random.usize(1..8) {
            input.extend(request(&mut random));
            ends.push(input.len());
        }
        assert_eq!(properties::check(wire, &input, random.usize(1..20)).ends, ends, "seed {seed}");
        for _ in 0..6 {
            let at = random.usize(..input.len());
            match random.bool() {
                true => input[at] = random.u8(..),
                false => input.insert(at, random.u8(b'0'..=b'9')),
            }
            properties::check(wire, &input, random.usize(1..20));
        }
    }
}

#[test]
fn resp_reads_the_same_in_any_pieces() {
    check_streams(&Resp::default(), resp_request);
}

#[test]
fn memcached_text_reads_the_same_in_any_pieces() {
    check_streams(&Memcached::new(false), text_request);
}

#[test]
fn memcached_binary_reads_the_same_in_any_pieces() {
    check_streams(&Memcached::new(false), binary_request);
}

#[test]
fn a_redis_command_keeps_its_words() {
    let mut random = Rng::with_seed(1);
    for count in 0..50 {
        let words: Vec<_> = (0..count).map(|_| bytes(&mut random)).collect();
        let input = resp_array(&words);
        let Decoded::Complete { call, .. } = Resp::default().decode(&input, &ROOMY) else { panic!("{count} words") };
        assert!(matches!(call.request, Request::Redis(arguments) if arguments.eq(&words)));
    }
}

#[test]
fn an_oversized_redis_command_is_skipped_to_its_end() {
    let oversized = resp_array(&[b"SET".into(), b"k".into(), vec![b'v'; 2000], b"EX".into(), b"9".into()]);
    let input = [&oversized[..], b"PING\r\n"].concat();
    assert_eq!(properties::check(&Resp::default(), &input, 7).ends, [input.len()]);
}

/// Spoils what has been read already: only a decoder that starts again from the front would notice.
#[test]
fn the_start_of_a_long_request_is_not_parsed_again_as_the_rest_arrives() {
    let mut input = resp_array(&vec![b"word".to_vec(); 1000]);
    let mut wire = Resp::default();
    assert!(matches!(wire.decode(&input[..5000], &ROOMY), Decoded::Incomplete { .. }));
    input[100..4000].fill(b'?');
    assert!(matches!(wire.decode(&input[..9000], &ROOMY), Decoded::Incomplete { .. }));

    let mut input = format!("get{}", " key".repeat(3000)).into_bytes();
    let mut wire = Memcached::new(false);
    assert!(matches!(wire.decode(&input[..5000], &ROOMY), Decoded::Incomplete { .. }));
    input[100] = b'\n';
    assert!(matches!(wire.decode(&input, &ROOMY), Decoded::Incomplete { .. }));
}
