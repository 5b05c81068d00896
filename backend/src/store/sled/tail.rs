//! Keeps one damaged message at the end of sled's log from costing all that follow it.
//!
//! sled 0.34 takes a bad checksum in its newest segment for a torn write. It zeroes the rest of the
//! segment, and only then sees that its snapshot counted on that, and refuses to open. What lies before
//! the snapshot's position was synced, so damage there is turned into a cancelled message beforehand.
//! sled then opens, and only the page that the message belonged to cannot be read.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::bytes::Reader;

const SEGMENT_BYTES: u64 = 512 << 10;
const SEGMENT_HEADER_BYTES: usize = 20;
const CANCELLED: u8 = 1;
/// Of a cancelled message as this module writes it.
const HEADER_BYTES: usize = 16;
/// Starts a number of four little-endian bytes.
const FOUR_BYTES: u8 = 251;

pub fn cancel_damaged_messages(store: &Path) -> io::Result<()> {
    let Some(stable) = snapshot_position(store) else { return Ok(()) };
    let file = File::options().read(true).write(true).open(store.join("db"))?;
    let offsets = (0..file.metadata()?.len()).step_by(SEGMENT_BYTES as usize);
    let newest = offsets.filter_map(|offset| Some((segment_position(&file, offset)?, offset))).max();
    let Some((position, offset)) = newest.filter(|(position, _)| position / SEGMENT_BYTES == stable / SEGMENT_BYTES)
    else {
        return Ok(());
    };
    let (mut bytes, number) = (vec![0; (stable % SEGMENT_BYTES) as usize], position / SEGMENT_BYTES);
    file.read_exact_at(&mut bytes, offset)?;
    let mut start = SEGMENT_HEADER_BYTES;
    while start < bytes.len() {
        if let Some(length) = message_length(&bytes[start..], number) {
            start += length;
            continue;
        }
        let is_whole = |next: &usize| message_length(&bytes[*next..], number).is_some();
        let end = (start + HEADER_BYTES..bytes.len()).find(is_whole).unwrap_or(bytes.len());
        let Some(body) = bytes.get(start + HEADER_BYTES..end) else { break };
        log::warn!("{} is damaged at offset {}", store.join("db").display(), offset + start as u64);
        file.write_all_at(&cancelled_header(body, number), offset + start as u64)?;
        file.sync_data()?;
        start = end;
    }
    Ok(())
}

/// How far in its log the newest snapshot reaches. Its name says so.
fn snapshot_position(store: &Path) -> Option<u64> {
    let names = fs::read_dir(store).ok()?.flatten().map(|file| file.file_name());
    names.filter_map(|name| u64::from_str_radix(name.to_str()?.strip_prefix("snap.")?, 16).ok()).max()
}

/// Where in the log the segment at this offset starts, if its header is whole.
fn segment_position(file: &File, offset: u64) -> Option<u64> {
    let mut header = [0; SEGMENT_HEADER_BYTES];
    file.read_exact_at(&mut header, offset).ok()?;
    let mut reader = Reader(&header);
    (!reader.u32()? == crc32fast::hash(reader.0)).then_some(reader.u64()? ^ u64::MAX >> 1)
}

/// The length of the message that `bytes` start with, if it is whole and belongs in this segment.
fn message_length(bytes: &[u8], segment: u64) -> Option<usize> {
    let mut reader = Reader(bytes);
    let (stated, _kind) = (reader.u32()?, reader.u8()?);
    let (length, found, _page) = (number(&mut reader)?, number(&mut reader)?, number(&mut reader)?);
    let header = &bytes[..bytes.len() - reader.0.len()];
    let body = reader.take(length.try_into().ok()?).filter(|_| found == segment)?;
    (stated == checksum(&header[4..], body)).then_some(header.len() + body.len())
}

fn cancelled_header(body: &[u8], segment: u64) -> Vec<u8> {
    let (length, segment) = ((body.len() as u32).to_le_bytes(), (segment as u32).to_le_bytes());
    let fields = [&[CANCELLED, FOUR_BYTES][..], &length, &[FOUR_BYTES], &segment, &[0]].concat();
    [&checksum(&fields, body).to_le_bytes()[..], &fields].concat()
}

fn checksum(fields: &[u8], body: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(body);
    hasher.update(fields);
    !hasher.finalize()
}

/// One of sled's numbers, whose first byte says how long it is.
fn number(reader: &mut Reader<'_>) -> Option<u64> {
    Some(match u64::from(reader.u8()?) {
        small @ 0..=240 => small,
        first @ 241..=248 => 240 + 256 * (first - 241) + u64::from(reader.u8()?),
        249 => 2288 + u64::from(u16::from_be_bytes(reader.array()?)),
        first => reader.take(first as usize - 247)?.iter().rev().fold(0, |sum, byte| sum << 8 | u64::from(*byte)),
    })
}
