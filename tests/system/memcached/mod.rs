//! The memcached protocols, beyond what the recorded cases and `memccapable` show.

mod differential;

use std::io::Read;

use nmdb_tests::raw::read_bytes;

/// A binary request.
pub fn packet(opcode: u8, extras: &[u8], key: &[u8], value: &[u8], version: u64) -> Vec<u8> {
    let body_bytes = (extras.len() + key.len() + value.len()) as u32;
    let head = [0x80, opcode, 0, key.len() as u8, extras.len() as u8, 0, 0, 0];
    [&head[..], &body_bytes.to_be_bytes(), b"oooo", &version.to_be_bytes(), extras, key, value].concat()
}

pub fn read_packet(stream: &mut impl Read) -> Vec<u8> {
    let header = read_bytes(stream, 24);
    let body = read_bytes(stream, u32::from_be_bytes(header[8..12].try_into().unwrap()) as usize);
    [header, body].concat()
}
