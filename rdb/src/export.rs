//! Writing a file.

use std::collections::BTreeMap;
use std::io::Write;

use nmdb_backend::page::PAGES_NUMBER;

use crate::error::Result;
use crate::format::{CRC, FLAGS_NAME, FieldExpiry, PLAIN_VERSION, REDIS_7_0, VALKEY_9, opcode};
use crate::snapshot::Snapshot;
use crate::write::{put_number, put_string, put_time};

/// Output is gathered up to this size.
const BUFFER_BYTES: usize = 64 << 10;

pub struct Exported {
    pub keys: u64,
    pub bytes: u64,
    /// The oldest version of the format that holds all that the file has.
    pub version: u16,
}

/// Writes the libraries of functions and the keys of snapshots that have none in common. The same arguments give the
/// same bytes.
pub fn export(
    snapshots: &mut [Snapshot],
    (now_ms, field_expiry): (u64, FieldExpiry),
    file: &mut dyn Write,
) -> Result<Exported> {
    let libraries: BTreeMap<_, _> = snapshots.iter().flat_map(Snapshot::libraries).collect();
    let (mut keys, mut bytes, mut digest) = (0, 0, CRC.digest());
    let (mut version, mut sizes) = (if libraries.is_empty() { PLAIN_VERSION } else { REDIS_7_0 }, Vec::new());
    for number in 0..PAGES_NUMBER {
        let mut size = [0; 2];
        for snapshot in &mut *snapshots {
            snapshot.visit(number, now_ms, &mut |_, expires_ms, mut held| {
                if let Some(shape) = held.shape(now_ms, field_expiry)? {
                    (version, size) = (version.max(shape.version), [size[0] + 1, size[1] + u64::from(expires_ms != 0)]);
                }
                Ok(())
            })?;
        }
        sizes.extend((size[0] > 0).then_some((number, size)));
    }

    let mut drain = |out: &mut Vec<u8>, least: usize| {
        if out.len() >= least {
            digest.update(out);
            bytes += out.len() as u64;
            file.write_all(out)?;
            out.clear();
        }
        Ok(())
    };
    let out = &mut format!("{}{version:03}", if version < VALKEY_9 { "REDIS0" } else { "VALKEY" }).into_bytes();
    for code in libraries.values() {
        out.push(opcode::LIBRARY);
        put_string(out, code);
    }
    for (number, size) in sizes {
        out.extend([opcode::SELECT, number, opcode::SIZES]);
        size.into_iter().for_each(|count| put_number(out, count));
        keys += size[0];
        for snapshot in &mut *snapshots {
            snapshot.visit(number, now_ms, &mut |key, expires_ms, mut held| {
                let Some(shape) = held.shape(now_ms, field_expiry)? else { return Ok(()) };
                if held.flags() != 0 {
                    out.push(opcode::AUX);
                    put_string(out, FLAGS_NAME);
                    put_string(out, held.flags().to_string().as_bytes());
                }
                if expires_ms != 0 {
                    out.push(opcode::EXPIRY_MS);
                    put_time(out, Some(expires_ms));
                }
                out.push(shape.form);
                put_string(out, key);
                held.write(&shape, now_ms, out, &mut |out| drain(out, BUFFER_BYTES))
            })?;
        }
    }
    out.push(opcode::END);
    drain(out, 0)?;
    file.write_all(&digest.finalize().to_le_bytes())?;
    Ok(Exported { keys, bytes: bytes + 8, version })
}
