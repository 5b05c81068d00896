//! Reads a tdb file: a table of chains of records, with `u32` fields in the writer's byte order.

use std::fs::File;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result, bail, ensure};
use nmdb_backend::Record;

use super::Sink;

pub const MAGIC: &[u8] = b"TDB file\n";
const VERSION: u32 = 0x2601_196d;
const VERSION_AT: u64 = 32;
const CHAINS_AT: u64 = 172;
const RECORD_HEADER_BYTES: u64 = 24;
const LIVE: u32 = 0x2601_1999;
const DELETED: u32 = 0xfee1_dead;

struct Tdb<'a> {
    file: &'a File,
    length: u64,
    number: fn([u8; 4]) -> u32,
}

impl Tdb<'_> {
    fn bytes(&self, at: u64, length: u64) -> Result<Vec<u8>> {
        ensure!(at + length <= self.length, "the tdb file is damaged or cut short at offset {at}");
        let mut bytes = vec![0; length as usize];
        self.file.read_exact_at(&mut bytes, at)?;
        Ok(bytes)
    }

    fn numbers<const N: usize>(&self, at: u64) -> Result<[u32; N]> {
        let bytes = self.bytes(at, 4 * N as u64)?;
        Ok(std::array::from_fn(|index| (self.number)(bytes.as_chunks().0[index])))
    }
}

pub fn import(file: &File, sink: &mut Sink<'_>) -> Result<()> {
    let length = file.metadata()?.len();
    let orders: [fn([u8; 4]) -> u32; 2] = [u32::from_le_bytes, u32::from_be_bytes];
    let has_version = |tdb: &Tdb<'_>| tdb.numbers(VERSION_AT).is_ok_and(|[version]| version == VERSION);
    let tdb = orders.into_iter().map(|number| Tdb { file, length, number }).find(has_version);
    let tdb = tdb.context("the tdb file has an unknown version")?;
    let [_, chains] = tdb.numbers(VERSION_AT)?;
    let mut records_left = length / RECORD_HEADER_BYTES;
    for chain in 0..u64::from(chains) {
        let [mut at] = tdb.numbers(CHAINS_AT + 4 * chain)?;
        while at != 0 {
            records_left = records_left.checked_sub(1).context("the tdb file is damaged: a chain loops")?;
            let [next, _, key_length, value_length, _, state] = tdb.numbers(at.into())?;
            match state {
                LIVE => {
                    let both = u64::from(key_length) + u64::from(value_length);
                    let both = tdb.bytes(u64::from(at) + RECORD_HEADER_BYTES, both)?;
                    let (key, value) = both.split_at(key_length as usize);
                    sink.store(0, key, Record::new(value))?;
                }
                DELETED => {}
                _ => bail!("the tdb file is damaged at offset {at}"),
            }
            at = next;
        }
    }
    Ok(())
}
