//! Inline commands: a line of words, as typed into telnet, with redis-cli's quoting.

use super::OwnedArguments;

/// Splits a line into words. `None` means that its quotes don't balance.
pub fn split_inline(mut line: &[u8]) -> Option<OwnedArguments> {
    let mut arguments = OwnedArguments::default();
    let mut word = Vec::new();
    loop {
        line = line.trim_ascii_start();
        if line.is_empty() {
            return Some(arguments);
        }
        word.clear();
        while let Some(&byte) = line.split_off_first().filter(|byte| !byte.is_ascii_whitespace()) {
            match byte {
                b'"' | b'\'' => line = unquote(line, byte, &mut word)?,
                _ => word.push(byte),
            }
        }
        arguments.push(&word);
    }
}

/// Appends what precedes the closing `quote`, and returns what follows it.
fn unquote<'a>(mut text: &'a [u8], quote: u8, word: &mut Vec<u8>) -> Option<&'a [u8]> {
    let hex = |digit: u8| char::from(digit).to_digit(16).map(|value| value as u8);
    loop {
        let (byte, used) = match (quote, text) {
            (_, []) => return None,
            (_, [first, rest @ ..]) if *first == quote => return Some(rest),
            (b'\'', [b'\\', b'\'', ..]) => (b'\'', 2),
            (b'"', &[b'\\', b'x', high, low, ..]) if let (Some(high), Some(low)) = (hex(high), hex(low)) => {
                (high << 4 | low, 4)
            }
            (b'"', [b'\\', b'n', ..]) => (b'\n', 2),
            (b'"', [b'\\', b'r', ..]) => (b'\r', 2),
            (b'"', [b'\\', b't', ..]) => (b'\t', 2),
            (b'"', [b'\\', b'b', ..]) => (8, 2),
            (b'"', [b'\\', b'a', ..]) => (7, 2),
            (b'"', &[b'\\', other, ..]) => (other, 2),
            (_, &[other, ..]) => (other, 1),
        };
        word.push(byte);
        text = &text[used..];
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_group_words_and_escapes_become_bytes() {
        let arguments = split_inline(br#"  SET "a b\x00\n\"" 'it\'s\n' "" "#).unwrap();
        let expected: [&[u8]; 4] = [b"SET", b"a b\0\n\"", br"it's\n", b""];
        assert_eq!(arguments.iter().collect::<Vec<_>>(), expected);
        assert_eq!(split_inline(b"GET \"open"), None);
    }
}
