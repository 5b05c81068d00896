//! Format 2 begins with the first write that needs it, and never reaches a release that cannot read it.

use std::io::{Read, Write};

use nmdb_mirror::replication::{Message, PROTOCOL, Standing, Start};
use nmdb_tests::collections::repeat;
use nmdb_tests::mirrors::{await_mirrors, mirror_of};
use nmdb_tests::redis::Redis;
use nmdb_tests::{Daemon, raw, wait_until};

const LINK: u16 = 0x207;

fn format(daemon: &Daemon) -> String {
    std::fs::read_to_string(daemon.directory().join("FORMAT")).unwrap().lines().next().unwrap().into()
}

#[test]
fn the_format_rises_with_the_first_collection_on_the_primary_and_its_mirror() {
    let primary = Daemon::builder().redis().start();
    let (mirror, mut redis) = (mirror_of(&primary).start(), Redis::connect(primary.redis()));
    ["SET text 1", "HSET hash a 1", "PFADD sketch a", "LPOP none", "SUNIONSTORE none nothing"]
        .into_iter()
        .for_each(|line| _ = redis.ask(line));
    await_mirrors(&primary, 1);
    assert_eq!([format(&primary), format(&mirror)], ["nmdb database format 1"; 2]);
    assert_eq!([redis.ask("RPUSH list a"), format(&primary)], ["1", "nmdb database format 2"]);
    wait_until("the mirror's has risen", || format(&mirror) == "nmdb database format 2");
}

/// Asks for a full copy as release 1.0.0 does, and returns the link and what came of it.
fn follow_as_first_release(primary: &Daemon) -> (std::net::TcpStream, Option<String>) {
    let mut link = raw::connect(primary.tcp());
    link.write_all(&raw::frame(&raw::request(1, LINK, 0, &raw::sized(&[PROTOCOL.as_bytes()])))).unwrap();
    raw::read_frame(&mut link);
    let standing = r#"{"id":{"disk":1,"run":1},"address":"127.0.0.1:1","role":{"mirror":{"of":null}},"promised":{"number":0,"by":0},
        "intact":false,"stores":true,"reign":{"number":0,"by":0},"epochs":[],"sequence":0,"cache_is_whole":false}"#;
    let answers = [Message::Standing(serde_json::from_str::<Standing>(standing).unwrap()), Message::Start(Start::Copy)]
        .map(|message| {
            let (mut frame, mut length) = (Vec::new(), [0; 4]);
            message.encode(&mut frame);
            link.write_all(&frame).and_then(|()| link.read_exact(&mut length)).unwrap();
            let answer = [&length[..], &raw::read_bytes(&mut link, u32::from_le_bytes(length) as usize)].concat();
            if let Ok(Some((Message::Refuse(reason), _))) = Message::decode(&answer) {
                Some(reason.to_owned())
            } else {
                None
            }
        });
    (link, answers.into_iter().flatten().next())
}

#[test]
fn an_older_mirror_holds_the_format_down_and_is_turned_away_once_it_has_risen() {
    let primary = Daemon::builder().redis().start();
    let mut redis = Redis::connect(primary.redis());
    let (mut link, refusal) = follow_as_first_release(&primary);
    assert_eq!(refusal, None);
    let is_over = std::sync::atomic::AtomicBool::new(false);
    let replies = std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut ack = Vec::new();
            Message::Ack(Default::default()).encode(&mut ack);
            while !is_over.load(std::sync::atomic::Ordering::Relaxed) && link.write_all(&ack).is_ok() {
                std::thread::sleep(std::time::Duration::from_millis(20));
            }
        });
        repeat(&mut redis, 100, "'HSET', 'hash', i, string.rep('x', 100)");
        let replies = ["SADD set a", "SWAPDB 0 1"].map(|line| redis.ask(line));
        is_over.store(true, std::sync::atomic::Ordering::Relaxed);
        replies
    });
    assert!(replies.iter().all(|reply| reply.contains("the mirror 127.0.0.1:1 runs an older release")), "{replies:?}");
    assert_eq!(format(&primary), "nmdb database format 1");
    drop(link);
    wait_until("a collection is taken", || redis.ask("SADD set a") == "1");
    assert_eq!(
        [redis.ask("HSET hash more x"), redis.ask("OBJECT ENCODING hash"), redis.ask("HLEN hash")],
        ["1", "hashtable", "101"]
    );
    assert!(follow_as_first_release(&primary).1.unwrap().contains("upgrade the mirror"));
}
