//! The backup file: a line that names the format, then checksummed zstd frames of parts.
//!
//! A part is a kind, a little-endian `u32` length and a run of log entries. `docs/backup.md` says
//! what the kinds mean. A cluster's backup has a *section* for each partition, which starts with its catalog.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result, bail, ensure};
use nmdb_backend::directory::FORMAT_VERSION;
use nmdb_backend::entry;

const PREFIX: &str = "nmdb backup format ";
/// Higher levels gain little on records, and a slow reader holds the server's writers back.
const ZSTD_LEVEL: i32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    Catalog = 1,
    Records = 2,
    Log = 3,
    DropCache = 4,
    Cache = 5,
    End = 6,
}

pub struct Writer<W: Write>(zstd::Encoder<'static, W>);

impl<W: Write> Writer<W> {
    pub fn new(mut file: W) -> io::Result<Self> {
        writeln!(file, "{PREFIX}1")?;
        Self::section(file)
    }

    /// For one partition's share of a cluster's backup, which is to be [joined](join) with the others.
    pub fn section(file: W) -> io::Result<Self> {
        let mut encoder = zstd::Encoder::new(file, ZSTD_LEVEL)?;
        encoder.include_checksum(true)?;
        Ok(Self(encoder))
    }

    pub fn write(&mut self, part: Part, run: &[u8]) -> io::Result<()> {
        self.0.write_all(&[part as u8])?;
        self.0.write_all(&(run.len() as u32).to_le_bytes())?;
        self.0.write_all(run)
    }

    pub fn finish(mut self) -> io::Result<W> {
        self.write(Part::End, &[])?;
        self.finish_section()
    }

    pub fn finish_section(self) -> io::Result<W> {
        self.0.finish()
    }
}

pub fn join(mut file: impl Write, sections: impl IntoIterator<Item = io::Result<File>>) -> io::Result<()> {
    writeln!(file, "{PREFIX}{FORMAT_VERSION}")?;
    sections.into_iter().try_for_each(|section| io::copy(&mut section?, &mut file).map(drop))?;
    Writer::section(file)?.finish().map(drop)
}

/// Visits the parts of a section by itself.
pub fn read_section(section: impl Read, visit: impl FnMut(Part, &[u8]) -> Result<()>) -> Result<()> {
    let (line, end) = (format!("{PREFIX}{FORMAT_VERSION}\n"), Writer::section(Vec::new())?.finish()?);
    read(line.as_bytes().chain(section).chain(&end[..]), visit)
}

/// Changes the format that a finished file states from the first to the newest.
pub fn raise_format(file: &File) -> io::Result<()> {
    file.write_all_at(FORMAT_VERSION.to_string().as_bytes(), PREFIX.len() as u64)
}

/// Visits every part before the end. Only an `Ok` shows that what was visited is undamaged.
pub fn read(file: impl Read, mut visit: impl FnMut(Part, &[u8]) -> Result<()>) -> Result<()> {
    const FOREIGN: &str =
        "this is not an nmdb backup; `nmdb-cli import` reads the files of Redis and the original nmdb";
    const DAMAGED: &str = "the backup is damaged or cut short";
    let (mut file, mut line) = (BufReader::new(file), Vec::new());
    file.by_ref().take(64).read_until(b'\n', &mut line)?;
    let version = line.strip_prefix(PREFIX.as_bytes()).context(FOREIGN)?.trim_ascii();
    let shown = version.escape_ascii();
    let is_known = (1..=FORMAT_VERSION).any(|known| version == known.to_string().as_bytes());
    ensure!(is_known, "the backup has format {shown}, and this release reads up to {FORMAT_VERSION}");
    let (mut decoder, mut run) = (zstd::Decoder::with_buffer(file)?, Vec::new());
    loop {
        let mut head = [0; 5];
        decoder.read_exact(&mut head).context(DAMAGED)?;
        let [kind, length @ ..] = head;
        let length = u32::from_le_bytes(length);
        run.clear();
        decoder.by_ref().take(length.into()).read_to_end(&mut run).context(DAMAGED)?;
        ensure!(run.len() == length as usize && entry::check(&run).is_ok(), DAMAGED);
        let parts = [Part::Catalog, Part::Records, Part::Log, Part::DropCache, Part::Cache, Part::End];
        match parts.into_iter().find(|part| *part as u8 == kind) {
            // Reading past the end is what checks the checksum.
            Some(Part::End) if decoder.read(&mut [0]).context(DAMAGED)? == 0 => return Ok(()),
            None | Some(Part::End) => bail!(DAMAGED),
            Some(part) => visit(part, &run)?,
        }
    }
}

#[cfg(test)]
mod tests {
    use nmdb_backend::{Change, Entry, Sequence};

    use super::*;

    fn parts(file: &[u8]) -> Result<Vec<(Part, Vec<u8>)>> {
        let mut parts = Vec::new();
        read(file, |part, run| {
            parts.push((part, run.to_vec()));
            Ok(())
        })?;
        Ok(parts)
    }

    #[test]
    fn no_cut_or_flipped_bit_changes_what_is_read_unnoticed() {
        let mut run = Vec::new();
        Entry { sequence: Sequence(7), change: Change::Note { name: "name", value: Some(b"value") } }.encode(&mut run);
        let mut writer = Writer::new(Vec::new()).unwrap();
        writer.write(Part::Log, &run).unwrap();
        let (file, written) = (writer.finish().unwrap(), vec![(Part::Log, run)]);
        assert_eq!(parts(&file).unwrap(), written);
        for at in 0..file.len() {
            assert!(parts(&file[..at]).is_err(), "cut at {at}");
            for bit in 0..8 {
                let mut damaged = file.clone();
                damaged[at] ^= 1 << bit;
                assert!(parts(&damaged).ok().is_none_or(|read| read == written), "bit {bit} of byte {at}");
            }
        }
    }

    #[test]
    fn another_format_is_named() {
        assert!(parts(b"nmdb backup format 3\n").unwrap_err().to_string().contains("format 3"));
        assert!(parts(b"REDIS0011").unwrap_err().to_string().contains("not an nmdb backup"));
    }
}
