//! The replication protocol's bytes, which later releases must keep.

use nmdb_backend::{Change, Entry, Epoch, Sequence, Watermarks};
use nmdb_mirror::replication::{
    Ack, BadMessage, Batch, Message, NodeId, Progress, Role, Roster, Standing, Start, Term,
};

fn frame(message: &Message<'_>) -> Vec<u8> {
    let mut frame = Vec::new();
    message.encode(&mut frame);
    frame
}

fn entry(sequence: u64) -> Vec<u8> {
    let mut run = Vec::new();
    Entry { sequence: Sequence(sequence), change: Change::Note { name: "n", value: None } }.encode(&mut run);
    run
}

fn log(after: u64, through: u64, run: &[u8]) -> Message<'_> {
    let progress = Progress { acknowledged: marks(), sync_through: Sequence(4) };
    Message::Log { epoch: 5, progress, batch: Batch { after: Sequence(after), through: Sequence(through), run } }
}

fn marks() -> Watermarks {
    Watermarks { cached: Sequence(3), written: Sequence(2), synced: Sequence(1) }
}

/// Each message with its kind, its numbers and the rest of its bytes.
fn samples(run: &[u8]) -> Vec<(Message<'_>, u8, Vec<u64>, &[u8])> {
    let term = Term { number: 2, by: 1 };
    let standing = Standing {
        id: NodeId { disk: 1, run: 9 },
        address: "a:1".into(),
        role: Role::Mirror { of: None },
        promised: term,
        intact: true,
        stores: true,
        term,
        epochs: vec![Epoch { number: 2, id: 8, first: Sequence(1) }],
        sequence: 7,
        cache_is_whole: false,
        format: None,
        journaled: None,
        restarts: Vec::new(),
    };
    let standing_json = concat!(
        r#"{"id":{"disk":1,"run":9},"address":"a:1","role":{"mirror":{"of":null}},"promised":{"number":2,"by":1},"#,
        r#""intact":true,"stores":true,"reign":{"number":2,"by":1},"epochs":[[2,8,1]],"sequence":7,"cache_is_whole":false}"#
    );
    let (progress, resume) = (Progress::default(), Start::Resume { after: 7, cache_is_whole: true });
    let ack = Ack { marks: marks(), consumed: 4, stamp: 5, in_sync: true, listens: false, hears: true };
    vec![
        (Message::Standing(standing), 1, vec![], standing_json.as_bytes()),
        (Message::Claim(term), 2, vec![], br#"{"number":2,"by":1}"#),
        (Message::Start(resume), 3, vec![], br#"{"resume":{"after":7,"cache_is_whole":true}}"#),
        (Message::Start(Start::Snapshot), 3, vec![], br#""snapshot""#),
        (Message::Roster(Roster::default()), 4, vec![], br#"{"nodes":[],"min_mirrors":0}"#),
        (Message::Refuse("no"), 5, vec![], b"no"),
        (log(6, 7, run), 6, vec![3, 2, 1, 4, 5, 6, 7], run),
        (Message::Beat { progress, sent: Sequence(1), end: Sequence(2), stamp: 3 }, 7, vec![0, 0, 0, 0, 1, 2, 3], b""),
        (Message::Ack(ack), 8, vec![3, 2, 1, 4, 5], &[5]),
        (Message::Repair(Sequence(6)), 9, vec![6], b""),
        (Message::Copy { at: Sequence(6), catalog: run }, 10, vec![6], run),
        (Message::Records(run), 11, vec![], run),
        (Message::Install { cache_only: 0 }, 12, vec![], b""),
        (Message::Install { cache_only: 3 }, 12, vec![3], b""),
        (Message::DropCache, 13, vec![], b""),
        (Message::Cache(run), 14, vec![], run),
        (Message::Whole, 15, vec![], b""),
    ]
}

#[test]
fn every_message_keeps_its_bytes_and_is_decoded_only_when_whole() {
    for (message, kind, numbers, rest) in samples(&entry(7)) {
        let numbers: Vec<u8> = numbers.into_iter().flat_map(u64::to_le_bytes).collect();
        let body = [&[kind][..], &numbers, rest].concat();
        let bytes = [&(body.len() as u32).to_le_bytes()[..], &body].concat();
        assert_eq!(frame(&message), bytes, "{message:?}");
        assert!((0..bytes.len()).all(|length| Message::decode(&bytes[..length]) == Ok(None)));
        assert_eq!(Message::decode(&bytes), Ok(Some((message, bytes.len()))));
    }
}

#[test]
fn a_batch_whose_entries_lie_outside_it_is_refused() {
    let (run, backwards) = (entry(7), [entry(8), entry(7)].concat());
    for message in [log(7, 8, &run), log(5, 6, &run), log(8, 7, &[]), log(6, 8, &backwards), log(6, 7, &run[1..])] {
        assert_eq!(Message::decode(&frame(&message)), Err(BadMessage::Garbled), "{message:?}");
    }
    assert!(matches!(Message::decode(&[0xff; 4]), Err(BadMessage::TooLarge(_))));
}
