//! Seeded property tests that hold the two halves of the nmdb codec against each other.

use fastrand::Rng;
use nmdb_transport::wire::nmdb::{Answer, Command, Fetched, ID_MASK, Nmdb, Response, command, flag};
use nmdb_transport::wire::{Decoded, Limits, Wire};
use nmdb_transport::{Condition, Expiry, Item, Refusal, RefusalKind, Reply, Request, Scope};

const LIMITS: Limits = Limits { value_bytes: 1 << 20, request_bytes: 4 << 20 };

fn for_each_seed(mut check: impl FnMut(&mut Rng)) {
    for seed in 0..3000 {
        println!("seed {seed}");
        check(&mut Rng::with_seed(seed));
    }
}

fn bytes(rng: &mut Rng) -> Vec<u8> {
    (0..rng.usize(..24)).map(|_| rng.u8(..)).collect()
}

/// A command, and the request that it must decode to.
fn command_and_request<'a>(rng: &mut Rng, [key, value, new]: &'a [Vec<u8>; 3]) -> (Command<'a>, Request<'a>) {
    let (ttl_ms, flags, cursor, delta) = (rng.u64(..3) * rng.u64(..1 << 40), rng.u32(..), rng.u64(..), rng.i64(..));
    let expiry = if ttl_ms == 0 { Expiry::Never } else { Expiry::InMillis(ttl_ms) };
    let condition = [Condition::Always, Condition::Absent, Condition::Present, Condition::Version(cursor)];
    let condition = condition[rng.usize(..4)];
    let plain_set = Request::Set { key, value, flags: 0, expiry: Expiry::Never, condition: Condition::Always };
    let pairs = [
        (Command::Get { key }, Request::Get { key }),
        (Command::Set { key, value }, plain_set),
        (Command::Del { key }, Request::Delete { key }),
        (Command::Cas { key, old: value, new }, Request::Swap { key, old: value, new }),
        (Command::Incr { key, delta }, Request::AddPadded { key, delta }),
        (Command::Stats, Request::Counters),
        (Command::FirstKey, Request::NextKey { after: None }),
        (Command::NextKey { key }, Request::NextKey { after: Some(key) }),
        (Command::Hello { password: key }, Request::Login { password: key }),
        (Command::Fetch { key }, Request::Get { key }),
        (
            Command::Store { key, value, flags, ttl_ms, condition },
            Request::Set { key, value, flags, expiry, condition },
        ),
        (Command::Touch { key, ttl_ms }, Request::Touch { key, expiry }),
        (Command::Scan { cursor, count: flags, pattern: key }, Request::Scan { cursor, count: flags, pattern: key }),
        (Command::Admin { json: key }, Request::Admin { json: key }),
        (Command::Link { protocol: key }, Request::Link { protocol: key }),
    ];
    pairs[rng.usize(..pairs.len())]
}

/// A successful reply to `command`, and the answer that it must decode to.
fn reply_and_answer<'a>(rng: &mut Rng, command: Command<'_>, blobs: &'a [Vec<u8>; 3]) -> (Reply<'a>, Answer) {
    let (value, version, flags, cached) = (&blobs[1], rng.u64(..), rng.u32(..), rng.bool());
    let ttl_ms = rng.bool().then(|| rng.u64(1..));
    let item = Reply::Item(Item { value, flags, version, ttl_ms, cached });
    match (rng.u8(..6), command) {
        (0, _) => (Reply::NotFound, Answer::NotFound),
        (1, _) => (Reply::Conflict, Answer::Conflict),
        (_, Command::Get { .. }) => (item, Answer::Bytes(value.clone())),
        (_, Command::Fetch { .. }) => {
            (item, Answer::Fetched(Fetched { value: value.clone(), version, ttl_ms, flags, cached }))
        }
        (_, Command::Set { .. }) => (Reply::Stored { version }, Answer::Done),
        (_, Command::Store { .. }) => (Reply::Stored { version }, Answer::Stored { version }),
        (_, Command::Incr { delta, .. }) => (Reply::Integer(delta), Answer::Integer(delta)),
        (_, Command::Stats) => (Reply::Counters(&[1, 0, u64::MAX]), Answer::Counters(vec![1, 0, u64::MAX])),
        (_, Command::Scan { cursor, .. }) => {
            (Reply::Keys { cursor, keys: blobs }, Answer::Keys { cursor, keys: blobs.to_vec() })
        }
        (_, Command::FirstKey | Command::NextKey { .. } | Command::Admin { .. }) => {
            (Reply::Bytes(value), Answer::Bytes(value.clone()))
        }
        _ => (Reply::Done, Answer::Done),
    }
}

#[test]
fn every_command_and_its_reply_survive_a_stream_cut_anywhere() {
    for_each_seed(|rng| {
        let blobs = [bytes(rng), bytes(rng), bytes(rng)];
        let (command, request) = command_and_request(rng, &blobs);
        let scopes = [(0, Scope::Async), (flag::SYNC, Scope::Sync), (flag::CACHE_ONLY | flag::SYNC, Scope::CacheOnly)];
        let (id, (flags, scope)) = (rng.u32(..=ID_MASK), scopes[rng.usize(..3)]);
        let (mut wire, mut sent, mut received) = (Nmdb::stream(), Vec::new(), Vec::new());
        command.encode_frame(id, flags, &mut sent);
        let length = sent.len();
        for cut in 0..length {
            let decoded = wire.decode(&sent[..cut], &LIMITS);
            assert!(matches!(decoded, Decoded::Incomplete { needed } if cut < needed && needed <= length));
        }
        sent.extend(bytes(rng));
        let Decoded::Complete { call, echo, used } = wire.decode(&sent, &LIMITS) else { panic!("{command:?}") };
        assert_eq!((call.request, call.scope, used), (request, scope, length));
        let mut peeked = None;
        wire.peek(&sent, |key| peeked = Some(key));
        assert_eq!(peeked, command.key());

        let (reply, answer) = reply_and_answer(rng, command, &blobs);
        wire.encode(&echo, reply, &mut received);
        assert!((0..received.len()).all(|cut| Response::decode_frame(&received[..cut]) == Ok(None)));
        let (response, used) = Response::decode_frame(&received).unwrap().unwrap();
        assert_eq!((response.id, used, response.answer(command.number())), (id, received.len(), Ok(answer)));
    });
}

#[test]
fn a_datagram_decodes_whole_and_never_when_cut_short() {
    for_each_seed(|rng| {
        let blobs = [bytes(rng), bytes(rng), bytes(rng)];
        let (command, request) = command_and_request(rng, &blobs);
        let (mut wire, mut sent) = (Nmdb::datagram(65507), Vec::new());
        command.encode(7, 0, &mut sent);
        assert!(matches!(wire.decode(&sent, &LIMITS), Decoded::Complete { call, .. } if call.request == request));
        for cut in 0..sent.len() {
            assert!(matches!(wire.decode(&sent[..cut], &LIMITS), Decoded::Invalid { .. } | Decoded::Fatal(None)));
        }
    });
}

#[test]
fn only_extended_commands_get_new_errors_and_messages() {
    let refusal = Refusal::new(RefusalKind::NotPrimary, "ask another");
    let refused = |command: Command<'_>| {
        let (mut wire, mut sent, mut received) = (Nmdb::datagram(65507), Vec::new(), Vec::new());
        command.encode(7, 0, &mut sent);
        let Decoded::Complete { echo, .. } = wire.decode(&sent, &LIMITS) else { panic!("{command:?}") };
        wire.refuse(Nmdb::tag(&echo), &refusal, &mut received);
        (received.len(), Response::decode(&received).unwrap().answer(command.number()).unwrap())
    };
    assert_eq!(refused(Command::Fetch { key: b"k" }).1, Answer::Refused(refusal.clone()));
    let classic = refused(Command::Get { key: b"k" });
    assert!(matches!(classic, (12, Answer::Refused(Refusal { kind: RefusalKind::ReadOnly, .. }))));
}

#[test]
fn garbage_never_stalls_or_overruns_either_half() {
    for_each_seed(|rng| {
        let blobs = [bytes(rng), bytes(rng), bytes(rng)];
        let mut input = Vec::new();
        command_and_request(rng, &blobs).0.encode_frame(1, 0, &mut input);
        for _ in 0..rng.usize(1..4) {
            let at = rng.usize(..input.len());
            input[at] = [0, 0xff, rng.u8(..)][rng.usize(..3)];
        }
        let mut wire = Nmdb::stream();
        match wire.decode(&input, &LIMITS) {
            Decoded::Complete { used, .. } | Decoded::Invalid { used, .. } => assert!(0 < used && used <= input.len()),
            Decoded::Incomplete { needed } => assert!(input.len() < needed && needed <= 65536),
            Decoded::Fatal(_) => {}
        }
        assert!(wire.peek(&input, |_| {}).is_none_or(|used| 0 < used && used <= input.len()));

        let response = Response { id: 1, code: rng.u32(0x800..0x807), payload: &input[12..] };
        for number in (command::GET..=command::NEXTKEY).chain(command::HELLO..=command::LINK) {
            if let Ok(Answer::Bytes(bytes)) = response.answer(number) {
                assert!(bytes.len() + 4 <= response.payload.len());
            }
        }
    });
}
