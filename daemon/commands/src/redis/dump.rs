//! `DUMP` and `RESTORE`.

use nmdb_backend::page::Stop;
use nmdb_backend::{Kind, Record};
use nmdb_view::{Holding, Opened};

use super::collections::whole;
use super::context::{Context, Draft, Failure, Outcome, SYNTAX, Words, error, record};
use super::words::{Clock, Keyword, integer, operand};

/// Opens a `DUMP` payload, and names its version. A record's stored form and a CRC-32 follow.
const DUMP_MAGIC: &[u8] = b"nmdb\x01";
/// The same for a collection, whose own form follows.
const COLLECTION_MAGIC: &[u8] = b"nmdb\x02";
const BAD_PAYLOAD: Failure = error("ERR DUMP payload version or checksum are wrong");

pub fn dump(cx: &mut Context, words: Words) -> Outcome {
    let now_ms = cx.view.now_ms();
    let mut payload = Vec::new();
    match cx.view.open(words[1])? {
        Holding::Nothing => return cx.out.null(),
        Holding::Collection(mut collection) => {
            payload.extend(COLLECTION_MAGIC);
            whole::dump(cx.view, &mut collection, &mut payload)?;
        }
        Holding::Other(old) => {
            let Draft { value, kind, flags, .. } = Draft::with_expiry(old, 0, now_ms);
            payload.extend(DUMP_MAGIC);
            Record { kind, flags, ..Record::new(&value) }.encode(&mut payload);
        }
    }
    payload.extend(crc32fast::hash(&payload).to_le_bytes());
    cx.out.bulk(payload)
}

pub fn restore(cx: &mut Context, words: Words) -> Outcome {
    let (mut options, mut replace, mut clock) = (&words[4..], false, Clock::Px);
    let (mut idle_s, mut has_frequency) = (None, false);
    while let Some(option) = options.split_off_first() {
        match Keyword::new(option).get() {
            b"replace" => replace = true,
            b"absttl" => clock = Clock::PxAt,
            b"idletime" if !has_frequency => match integer(operand(&mut options)?)? {
                ..0 => return Err(error("ERR Invalid IDLETIME value, must be >= 0")),
                seconds => idle_s = Some(u32::try_from(seconds).unwrap_or(u32::MAX)),
            },
            b"freq" if idle_s.is_none() => match integer(operand(&mut options)?)? {
                0..=255 => has_frequency = true,
                _ => return Err(error("ERR Invalid FREQ value, must be >= 0 and <= 255")),
            },
            _ => return Err(SYNTAX),
        }
    }
    if !replace && record(cx.view, words[1])?.is_some() {
        return Err(error("BUSYKEY Target key name already exists."));
    }
    let now_ms = cx.view.now_ms();
    let expires_ms = match integer(words[2])? {
        ..0 => return Err(error("ERR Invalid TTL value, must be >= 0")),
        0 => 0,
        _ => clock.read(words[2], 1, now_ms, words[0])?,
    };
    let checked =
        words[3].split_last_chunk().filter(|(body, checksum)| crc32fast::hash(body).to_le_bytes() == **checksum);
    let (body, _) = checked.ok_or(BAD_PAYLOAD)?;
    if let Some(dumped) = body.strip_prefix(COLLECTION_MAGIC) {
        let mut collection = Opened::new(Kind::List, words[1]);
        collection
            .undump(cx.view, dumped)
            .map_err(|stop| if matches!(stop, Stop::Damaged) { BAD_PAYLOAD } else { stop.into() })?;
        collection.expires_ms = expires_ms;
        cx.view.save(words[1], &mut collection)?;
    } else {
        let dumped =
            body.strip_prefix(DUMP_MAGIC).and_then(Record::decode).filter(|record| record.kind.is_in_format_1());
        Draft::with_expiry(dumped.ok_or(BAD_PAYLOAD)?, expires_ms, now_ms).store(cx.view, words[1])?;
    }
    if let Some(idle_s) = idle_s {
        cx.view.set_idle(words[1], idle_s);
    }
    cx.out.ok()
}
