//! `DUMP` and `RESTORE`, with Redis's payload.

use nmdb_backend::Record;
use nmdb_backend::hash::SMALL_BYTES_MAX;
use nmdb_backend::tree::Size;
use nmdb_rdb::{Builder, Built, Error, Held, Limits, Payload};
use nmdb_transport::RefusalKind;
use nmdb_view::{Halt, Holding, Opened, View, Work};

use super::collections::whole;
use super::context::{Context, Draft, Failure, Outcome, SYNTAX, Words, complaint, error, record};
use super::words::{Clock, Keyword, integer, operand};

/// Opens a payload of release 1.0.0. A record's stored form and a CRC-32 follow. No type of Redis has its first byte.
const FIRST_MAGIC: &[u8] = b"nmdb\x01";
const BAD_PAYLOAD: Failure = error("ERR DUMP payload version or checksum are wrong");

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Pages(stop) => stop.into(),
            Error::TooLarge { .. } => Halt::refuse(RefusalKind::TooLarge, format!("{error}; raise --max-value")).into(),
            _ => complaint(format_args!("Bad data format; {error}")),
        }
    }
}

/// A key's payload, and its expiry or 0.
pub fn payload(view: &mut View, key: &[u8]) -> Outcome<Option<(Vec<u8>, u64)>> {
    let now_ms = view.now_ms();
    let (payload, expires_ms) = match view.open(key)? {
        Holding::Nothing => return Ok(None),
        Holding::Other(record) => (nmdb_rdb::dump(Held::Plain(record), now_ms)?, record.key_expires_ms()),
        Holding::Collection(mut collection) => {
            whole::load(view, &mut collection)?;
            (nmdb_rdb::dump(Held::Collection(&mut collection, view), now_ms)?, collection.expires_ms)
        }
    };
    Ok(payload.map(|payload| (payload, expires_ms)))
}

pub fn dump(cx: &mut Context, words: Words) -> Outcome {
    cx.out.bulk_or_null(payload(cx.view, words[1])?.as_ref().map(|(payload, _)| &payload[..]))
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
    if words[3].starts_with(FIRST_MAGIC) {
        Draft::with_expiry(first_record(words[3]).ok_or(BAD_PAYLOAD)?, expires_ms, now_ms).store(cx.view, words[1])?;
    } else {
        restore_value(cx.view, words[1], words[3], expires_ms)?;
    }
    if let Some(idle_s) = idle_s {
        cx.view.set_idle(words[1], idle_s);
    }
    cx.out.ok()
}

fn first_record(payload: &[u8]) -> Option<Record<'_>> {
    let (body, checksum) = payload.split_last_chunk()?;
    let record = Record::decode(body.strip_prefix(FIRST_MAGIC)?).filter(|record| record.kind.is_in_format_1());
    record.filter(|_| crc32fast::hash(body).to_le_bytes() == *checksum)
}

/// How far a value is built, and where it goes on in the payload.
type Progress = (Builder, usize);

/// A large collection is built in slices.
fn restore_value(view: &mut View, key: &[u8], bytes: &[u8], expires_ms: u64) -> Outcome {
    let payload = Payload::new(bytes).ok_or(BAD_PAYLOAD)?;
    view.admit_write_of(key)?;
    let size = Size { count: bytes.len() as u64 / 4, bytes: bytes.len() as u64 };
    // The checksum stands for the payload, which would otherwise be hashed for each slice.
    let name = [b"restore", key, &bytes[bytes.len() - 8..]];
    let size = if view.may_use_collections() { size } else { Size::default() };
    let work = Work { name: &name, sources: &[], reads_any_key: false, size };
    let step = |view: &mut View, state: &mut Result<Option<Progress>, Failure>, most| {
        let Ok(progress) = state else { return Ok(true) };
        *state = match advance(view, key, &payload, progress.clone(), most) {
            Err(Failure::Halt(halt)) => return Err(halt),
            outcome => outcome.map(Some),
        };
        Ok(!matches!(state, Ok(Some((builder, _))) if !builder.is_done()))
    };
    let (builder, offset) = match &*view.in_slices(&work, || Ok(None), step)?.borrow() {
        Ok(Some(progress)) => progress.clone(),
        Err(Failure::Error(text)) => return Err(Failure::Error(text.clone())),
        _ => return Err(BAD_PAYLOAD),
    };
    let flags = payload.flags(offset)?;
    match builder.finish(expires_ms)? {
        Built::Empty => Err(error("ERR Bad data format")),
        Built::Expired => Ok(view.delete(key)?),
        Built::Plain { kind, value, expires_ms } => Draft { value, kind, flags, expires_ms }.store(view, key),
        Built::Collection(collection) => {
            let home = *collection.home();
            Ok(view.save(key, &mut Opened::at(*collection, home))?)
        }
    }
}

fn advance(view: &mut View, key: &[u8], payload: &Payload, from: Option<Progress>, most: Size) -> Outcome<Progress> {
    let (value_bytes, string_bytes) = (view.budget().value_bytes_max, view.budget().message_bytes_max);
    let (mut builder, offset) = match from {
        Some(progress) => progress,
        None if payload.has_right_checksum() => {
            let small_hash_bytes = if view.may_use_collections() { SMALL_BYTES_MAX } else { value_bytes };
            let limits = Limits { value_bytes, small_hash_bytes: small_hash_bytes.min(value_bytes) };
            let input = &mut payload.input(0, string_bytes);
            (Builder::new(payload.open(input)?, key, limits, view.now_ms()), input.offset() as usize)
        }
        None => return Err(BAD_PAYLOAD),
    };
    let (input, most) = (|| payload.input(offset, string_bytes), [most.count, most.bytes]);
    if view.may_have_to_load(builder.collection()) {
        builder.clone().preload(&mut input(), view, most)?;
    }
    let mut input = input();
    builder.advance(&mut input, view, most)?;
    Ok((builder, offset + input.offset() as usize))
}
