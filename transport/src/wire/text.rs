//! What the line-based formats share: decimal numbers and one-line messages.

/// Reads a number that consists of digits alone.
#[inline]
pub(super) fn digits(text: &[u8]) -> Option<u64> {
    if text.is_empty() {
        return None;
    }
    text.iter().try_fold(0u64, |number, byte| {
        let digit = byte.is_ascii_digit().then(|| byte - b'0')?;
        number.checked_mul(10)?.checked_add(digit.into())
    })
}

#[inline]
pub(super) fn put_number(out: &mut Vec<u8>, number: impl itoa::Integer) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

/// Appends `text` and ends the line. Line breaks inside it become spaces, so that a message which
/// quotes a client's bytes can't pass for a second reply.
pub(super) fn put_line(out: &mut Vec<u8>, text: &[u8]) {
    out.extend(text.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }));
    out.extend_from_slice(b"\r\n");
}

/// Finds the end of a line that arrives in pieces, looking at each byte once.
#[derive(Clone, Debug, Default)]
pub(super) struct LineFinder {
    searched: usize,
}

impl LineFinder {
    /// The length of the first line with its line feed. Until it is found, `input` may only grow.
    #[inline]
    pub fn find(&mut self, input: &[u8]) -> Option<usize> {
        let from = std::mem::take(&mut self.searched).min(input.len());
        let found = memchr::memchr(b'\n', &input[from..]).map(|at| from + at + 1);
        if found.is_none() {
            self.searched = input.len();
        }
        found
    }
}

/// A line without its `\n` or `\r\n`.
#[inline]
pub(super) fn trim_line(line: &[u8]) -> &[u8] {
    let line = line.strip_suffix(b"\n").unwrap_or(line);
    line.strip_suffix(b"\r").unwrap_or(line)
}

/// Whether this is an HTTP request's first line, or one of its headers. Any web page can make a browser send those to
/// any port, with commands in the body.
pub(super) fn is_http(line: &[u8]) -> bool {
    const METHODS: [&[u8]; 9] =
        [b"GET", b"HEAD", b"POST", b"PUT", b"DELETE", b"CONNECT", b"OPTIONS", b"TRACE", b"PATCH"];
    let (first, rest) = line.split_at(memchr::memchr(b' ', line).unwrap_or(line.len()));
    let is_name = |name: &[u8]| !name.is_empty() && name.iter().all(|&byte| byte.is_ascii_alphabetic() || byte == b'-');
    first.eq_ignore_ascii_case(b"POST")
        || first.get(..5).is_some_and(|start| start.eq_ignore_ascii_case(b"Host:"))
        || first.strip_suffix(b":").is_some_and(is_name) && !rest.is_empty()
        // `GET HTTP/1.1` alone reads a key.
        || METHODS.contains(&first) && ends_with_http_version(rest.trim_ascii_start())
}

pub(super) fn ends_with_http_version(line: &[u8]) -> bool {
    memchr::memrchr(b' ', line).is_some_and(|space| line[space + 1..].starts_with(b"HTTP/"))
}
