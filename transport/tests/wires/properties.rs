//! What holds for every wire format on any input. The seeded tests and the fuzz targets both check it.

use nmdb_transport::wire::memcached::{self, Outcome};
use nmdb_transport::wire::resp::split_inline;
use nmdb_transport::wire::{Decoded, Limits, Wire};
use nmdb_transport::{Item, Refusal, RefusalKind, Reply, Request};

/// Small, so that short inputs reach them.
const LIMITS: Limits = Limits { value_bytes: 300, request_bytes: 1000 };

/// What a connection made of its input.
#[derive(Debug, Default, PartialEq)]
pub struct Transcript {
    /// Where each request ended.
    pub ends: Vec<usize>,
    replies: Vec<u8>,
}

/// Checks that `input` reads the same whole as in pieces of `piece_bytes`.
pub fn check<W: Wire + Clone>(wire: &W, input: &[u8], piece_bytes: usize) -> Transcript {
    let whole = converse(wire.clone(), input, input.len());
    assert_eq!(whole, converse(wire.clone(), input, piece_bytes), "{}", input.escape_ascii());
    whole
}

fn converse<W: Wire + Clone>(mut wire: W, input: &[u8], piece_bytes: usize) -> Transcript {
    let mut transcript = Transcript::default();
    let (mut start, mut arrived) = (0, 0);
    while start < input.len() {
        let pending = input.get(start..arrived).unwrap_or_default();
        wire.peek(pending, |_| {}).inspect(|&used| assert!((1..=pending.len()).contains(&used)));
        let plain = wire.decode_plain(pending, &LIMITS);
        let decoded = wire.decode(pending, &LIMITS);
        if let Some((quick, quick_echo, quick_used)) = plain {
            let Decoded::Complete { call, echo, used } = &decoded else { panic!("only decode_plain finds a request") };
            assert_eq!((quick, quick_used), (*call, *used));
            let (mut quick_replies, mut replies) = (Vec::new(), Vec::new());
            answer(&mut wire.clone(), quick.request, &quick_echo, &mut quick_replies);
            answer(&mut wire.clone(), call.request, echo, &mut replies);
            assert_eq!(quick_replies, replies);
        }
        match decoded {
            Decoded::Complete { call, echo, used } => {
                if is_oversized_store(call.request) {
                    assert!(used > LIMITS.value_bytes, "a store of {used} bytes is taken to be over the limit");
                } else {
                    assert!((1..=pending.len().min(LIMITS.request_bytes)).contains(&used));
                }
                let again = wire.decode(pending, &LIMITS);
                assert!(matches!(again, Decoded::Complete { call: same, .. } if same == call), "a rerun differs");
                answer(&mut wire, call.request, &echo, &mut transcript.replies);
                start += used;
                transcript.ends.push(start);
            }
            Decoded::Incomplete { needed } => {
                assert!(needed > pending.len(), "the decoder waits for bytes that it has");
                assert!(needed <= LIMITS.request_bytes + 32, "the decoder asks to buffer {needed} bytes");
                if start + needed > input.len() {
                    break;
                }
                arrived = input.len().min((start + needed).next_multiple_of(piece_bytes));
            }
            Decoded::Invalid { tag, refusal, used } => {
                assert!(used > 0);
                wire.refuse(tag, &refusal, &mut transcript.replies);
                start += used;
            }
            Decoded::Fatal(answer) => {
                answer.inspect(|(tag, refusal)| wire.refuse(*tag, refusal, &mut transcript.replies));
                break;
            }
        }
    }
    transcript
}

fn is_oversized_store(request: Request<'_>) -> bool {
    let Request::Memcached(message) = request else { return false };
    matches!(message.command(), memcached::Command::OnKey(_, memcached::Operation::Oversized { .. }))
}

/// Reads the request as the daemon would, and encodes every general kind of reply to it.
fn answer<W: Wire>(wire: &mut W, request: Request<'_>, echo: &W::Echo<'_>, out: &mut Vec<u8>) {
    let item = Item { value: b"12", flags: 7, version: 9, ttl_ms: Some(1500), cached: true };
    match request {
        Request::Get { .. } => {
            let (mut around, mut whole) = (Vec::new(), Vec::new());
            wire.encode(echo, Reply::Item(item), &mut whole);
            match wire.encode_around(echo, &item, &mut around) {
                Some(tail) => assert_eq!([&around, item.value, tail].concat(), whole),
                None => assert_eq!(around, b""),
            }
        }
        Request::Redis(arguments) => assert_eq!(arguments.len(), arguments.count()),
        Request::RedisInline { line } => assert!(split_inline(line).is_some()),
        Request::Memcached(message) => {
            if let memcached::Command::OnKey(key, _) = message.command() {
                out.extend_from_slice(&key.bytes());
            }
            let outcome = Outcome { item, won: true, ..Outcome::default() };
            wire.encode(echo, Reply::Memcached(memcached::Part::Outcome(&outcome)), out);
        }
        _ => {}
    }
    for reply in [Reply::Item(item), Reply::NotFound, Reply::Conflict, Reply::Stored { version: 3 }, Reply::Done] {
        wire.encode(echo, reply, out);
    }
    wire.refuse(W::tag(echo), &Refusal::new(RefusalKind::Busy, "busy"), out);
}
