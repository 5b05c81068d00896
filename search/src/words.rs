//! Reading a command's words one by one.

use crate::{Error, Result, fail, shown};

pub(crate) const NAME_BYTES_MAX: usize = 512;

pub struct Words<'a>(pub &'a [&'a [u8]]);

impl<'a> Words<'a> {
    /// Takes the next word as the name of an option, in upper case.
    pub fn option(&mut self) -> Option<String> {
        self.0.split_off_first().map(|word| shown(word).to_ascii_uppercase())
    }

    /// Takes the next word if it is this one.
    pub fn skip(&mut self, name: &str) -> bool {
        let is_next = self.0.first().is_some_and(|word| word.eq_ignore_ascii_case(name.as_bytes()));
        self.0 = &self.0[usize::from(is_next)..];
        is_next
    }

    pub fn operand(&mut self, option: &str) -> Result<&'a [u8]> {
        self.0.split_off_first().copied().ok_or_else(|| Error(format!("{option} needs another argument")))
    }

    /// What follows `AS`. Each row of a result has a copy of it.
    pub fn alias(&mut self) -> Result<&'a [u8]> {
        let name = self.operand("AS")?;
        if name.len() > NAME_BYTES_MAX {
            return fail(format!("a name after AS has more than {NAME_BYTES_MAX} bytes"));
        }
        Ok(name)
    }

    pub fn text(&mut self, option: &str) -> Result<&'a str> {
        let word = self.operand(option)?;
        str::from_utf8(word).or_else(|_| fail(format!("{option} needs UTF-8 text, not '{}'", shown(word))))
    }

    pub fn count(&mut self, option: &str) -> Result<usize> {
        let word = self.text(option)?;
        let count = word.parse::<u64>().map(|count| count.min(u32::MAX.into()) as usize);
        count.or_else(|_| fail(format!("{option} needs a whole number from 0 up, not '{}'", shown(word.as_bytes()))))
    }

    /// Takes a count, which is `most` at most, and then that many words.
    pub fn list(&mut self, option: &str, most: usize) -> Result<Self> {
        let count = self.count(option)?;
        if count > most {
            return fail(format!("{option} takes at most {most} arguments"));
        }
        self.0.split_off(..count).map(Self).ok_or_else(|| Error(format!("{option} has fewer than {count} arguments")))
    }
}

/// For an option that is not known, or is among those that are `left_out`.
pub fn refuse<T>(option: &str, left_out: &str) -> Result<T> {
    if left_out.split(' ').any(|name| name == option) {
        fail(format!("{option} is not supported"))
    } else {
        fail(format!("Unknown argument '{option}'"))
    }
}
