//! Reads QDBM, Tokyo Cabinet and Berkeley DB files through the hexadecimal dumps of their own tools.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use nmdb_backend::Record;

use super::Sink;

const BERKELEY_HASH_MAGIC: u32 = 0x06_1561;

pub struct Tool {
    program: &'static str,
    arguments: &'static [&'static str],
    package: &'static str,
}

/// The tool that dumps a file which starts like this.
pub fn tool_for(start: &[u8]) -> Option<Tool> {
    let berkeley_magic = start.get(12..16).unwrap_or_default();
    if start.starts_with(b"[depot]\n\x0c") || start.starts_with(b"[DEPOT]\n\x0c") {
        Some(Tool { program: "dpmgr", arguments: &["list", "-ox"], package: "qdbm-util" })
    } else if start.starts_with(b"ToKyO CaBiNeT\n") {
        Some(Tool { program: "tchmgr", arguments: &["list", "-pv", "-px"], package: "tokyocabinet-bin" })
    } else if berkeley_magic == BERKELEY_HASH_MAGIC.to_le_bytes() || berkeley_magic == BERKELEY_HASH_MAGIC.to_be_bytes()
    {
        Some(Tool { program: "db_dump", arguments: &[], package: "db-util" })
    } else {
        None
    }
}

impl Tool {
    pub fn import(&self, path: &Path, sink: &mut Sink<'_>) -> Result<()> {
        let Self { program, arguments, package } = self;
        let child = Command::new(program).args(*arguments).arg(path.canonicalize()?).stdout(Stdio::piped()).spawn();
        let mut child = child.with_context(|| format!("this file needs {program}; install the package {package}"))?;
        let imported = import(BufReader::new(child.stdout.take().expect("it is piped")), sink);
        let status = child.wait()?;
        imported?;
        ensure!(status.success(), "{program} failed");
        Ok(())
    }
}

/// Reads `db_dump`'s output, or lines of a key, a tab and a value.
pub fn import(dump: impl BufRead, sink: &mut Sink<'_>) -> Result<()> {
    let mut lines = (1..).zip(dump.split(b'\n')).map(|(number, line)| anyhow::Ok((number, line?))).peekable();
    if lines.next_if(|line| line.as_ref().is_ok_and(|(_, line)| line.starts_with(b"VERSION="))).is_none() {
        return lines.try_for_each(|line| {
            let (number, line) = line?;
            let tab = line.iter().position(|&byte| byte == b'\t').with_context(|| unknown(number))?;
            sink.store(0, &unhex(number, &line[..tab])?, Record::new(&unhex(number, &line[tab..])?))
        });
    }
    let mut next = || lines.next().context("the dump is cut short")?;
    while let (_, line) = next()?
        && line.trim_ascii() != b"HEADER=END"
    {
        ensure!(line.trim_ascii() != b"format=print", "run db_dump without -p");
    }
    while let (number, key) = next()?
        && key.trim_ascii() != b"DATA=END"
    {
        sink.store(0, &unhex(number, &key)?, Record::new(&unhex(number + 1, &next()?.1)?))?;
    }
    Ok(())
}

fn unhex(line_number: u64, text: &[u8]) -> Result<Vec<u8>> {
    let digits = text.iter().filter(|byte| !byte.is_ascii_whitespace()).map(|&byte| char::from(byte).to_digit(16));
    let digits: Option<Vec<_>> = digits.collect();
    let digits = digits.filter(|digits| digits.len() % 2 == 0).with_context(|| unknown(line_number))?;
    Ok(digits.chunks(2).map(|pair| (pair[0] * 16 + pair[1]) as u8).collect())
}

fn unknown(line_number: u64) -> String {
    format!("this is no database of the original nmdb, and line {line_number} does not fit a hexadecimal dump of one")
}
