//! Patches: log entries that hold a change to a page in place of the page.
//!
//! ```text
//! patch  = base_version:u64 splice*
//! splice = varint(offset) varint(bytes removed) varint(bytes inserted) bytes
//! ```
//!
//! A patch is a record of its own kind, with the version that the page has afterwards. It applies only to the page of
//! its base version, and a newer page ignores it, so it is as safe to replay as a whole record.

use std::ops::Range;

use crate::bytes::{Reader, put_varint};
use crate::page::splice;
use crate::{Kind, Record};

pub fn begin(patch: &mut Vec<u8>, base_version: u64) {
    patch.clear();
    patch.extend_from_slice(&base_version.to_le_bytes());
}

#[inline]
pub fn push(patch: &mut Vec<u8>, at: Range<usize>, with: &[&[u8]]) {
    put_varint(patch, at.start as u32);
    put_varint(patch, at.len() as u32);
    put_varint(patch, with.iter().map(|part| part.len() as u32).sum());
    with.iter().for_each(|part| patch.extend_from_slice(part));
}

/// A page that is being brought up to date. Once a patch has not fitted, it is a record of `Kind::Patch`, which readers
/// take for damage.
pub struct Patched {
    about: Record<'static>,
    value: Vec<u8>,
}

impl Patched {
    pub fn new(page: Option<Record<'_>>) -> Self {
        let page = page.unwrap_or(Record { kind: Kind::Patch, ..Record::default() });
        Self { about: page.with_value(&[]), value: page.value.into() }
    }

    pub fn apply(&mut self, patch: &Record<'_>) {
        if patch.version > self.about.version {
            let kind = self.splice(&mut Reader(patch.value)).map_or(Kind::Patch, |()| Kind::Page);
            self.about = Record { kind, ..patch.with_value(&[]) };
        }
    }

    fn splice(&mut self, patch: &mut Reader<'_>) -> Option<()> {
        let Record { kind, codec, version, .. } = self.about;
        patch.u64().filter(|&base| base == version && kind == Kind::Page && codec == 0)?;
        while !patch.0.is_empty() {
            let (start, removed) = (patch.varint()? as usize, patch.varint()? as usize);
            self.value.get(start..start + removed)?;
            splice(&mut self.value, start..start + removed, &[patch.blob()?]);
        }
        Some(())
    }

    pub fn record(&self) -> Record<'_> {
        self.about.with_value(&self.value)
    }
}

/// Applies encoded patches, oldest first, to an encoded page.
pub fn apply_encoded<'a>(page: Option<&[u8]>, patches: impl IntoIterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut patched = Patched::new(page.and_then(Record::decode));
    patches.into_iter().filter_map(Record::decode).for_each(|patch| patched.apply(&patch));
    patched.record().to_vec()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn apply(page: &mut Patched, base: u64, at: Range<usize>, with: &[u8]) {
        let mut value = Vec::new();
        begin(&mut value, base);
        push(&mut value, at, &[with]);
        page.apply(&Record { kind: Kind::Patch, version: base + 1, ..Record::new(&value) });
    }

    #[test]
    fn a_patch_is_applied_once_and_a_gap_is_damage() {
        let mut page = Patched::new(Some(Record { kind: Kind::Page, version: 5, ..Record::new(b"abcd") }));
        (0..2).for_each(|_| apply(&mut page, 5, 1..3, b"xyz"));
        assert_eq!(page.record(), Record { kind: Kind::Page, version: 6, ..Record::new(b"axyzd") });
        apply(&mut page, 7, 0..0, b"!");
        apply(&mut page, 8, 0..0, b"!");
        assert_eq!(page.record().kind, Kind::Patch);
    }
}
