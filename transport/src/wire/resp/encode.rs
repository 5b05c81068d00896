//! The parts that Redis replies are built from, in RESP2 and RESP3.

use crate::wire::text::{put_line, put_number};

/// A piece of a reply that only the Redis protocol has. A container's elements follow it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Part<'a> {
    Array(usize),
    /// This many pairs of key and value.
    Map(usize),
    Set(usize),
    /// What a client has not asked for. In RESP2 it is an array.
    Push(usize),
    /// An array of this many pairs, each opened by `Pair`. RESP2 flattens it.
    Pairs(usize),
    Pair,
    /// A map of this many entries, each opened by `Key`. In RESP2 it is an array of pairs.
    Keyed(usize),
    Key,
    /// What an aborted transaction answers.
    NullArray,
    Status(&'a [u8]),
    /// Starts with the error's code, such as `ERR`.
    Error(&'a [u8]),
    /// Text for people to read.
    Text(&'a [u8]),
    /// Text in a format such as `mkd`.
    Verbatim(&'a [u8; 3], &'a [u8]),
    BigNumber(&'a [u8]),
    Double(f64),
    /// A double that is written out already.
    Decimal(&'a [u8]),
    Boolean(bool),
    /// Sends nothing, but chooses RESP3 or RESP2 for what follows.
    UseResp3(bool),
    /// Sends nothing, but says whether a transaction is open.
    Queueing(bool),
}

#[inline(always)]
pub(super) fn put_header(out: &mut Vec<u8>, marker: u8, number: usize) {
    let digit = |place: usize| b'0' + (number / place % 10) as u8;
    match number {
        0..10 => out.extend_from_slice(&[marker, digit(1), b'\r', b'\n']),
        10..100 => out.extend_from_slice(&[marker, digit(10), digit(1), b'\r', b'\n']),
        100..1000 => out.extend_from_slice(&[marker, digit(100), digit(10), digit(1), b'\r', b'\n']),
        _ => {
            out.push(marker);
            put_number(out, number);
            out.extend_from_slice(b"\r\n");
        }
    }
}

#[inline]
pub(super) fn put_bulk(out: &mut Vec<u8>, bytes: &[u8]) {
    // Room for the framing too, or the final line break would double a large buffer.
    out.reserve(bytes.len() + 16);
    put_header(out, b'$', bytes.len());
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}

pub(super) fn put_integer(out: &mut Vec<u8>, number: i64) {
    out.push(b':');
    put_number(out, number);
    out.extend_from_slice(b"\r\n");
}

pub(super) fn put_part(out: &mut Vec<u8>, part: Part<'_>, resp3: bool) {
    let mut line = |marker: u8, text: &[u8]| {
        out.push(marker);
        put_line(out, text);
    };
    match (part, resp3) {
        (Part::Array(count), _)
        | (Part::Set(count) | Part::Keyed(count) | Part::Push(count), false)
        | (Part::Pairs(count), true) => {
            put_header(out, b'*', count);
        }
        (Part::Map(count) | Part::Pairs(count), false) => put_header(out, b'*', 2 * count),
        (Part::Map(count) | Part::Keyed(count), true) => put_header(out, b'%', count),
        (Part::Set(count), true) => put_header(out, b'~', count),
        (Part::Push(count), true) => put_header(out, b'>', count),
        (Part::Pair, true) | (Part::Key, false) => put_header(out, b'*', 2),
        (Part::NullArray, false) => line(b'*', b"-1"),
        (Part::NullArray, true) => line(b'_', b""),
        (Part::Status(text), _) => line(b'+', text),
        (Part::Error(text), _) => line(b'-', text),
        (Part::Text(text), _) => put_part(out, Part::Verbatim(b"txt", text), resp3),
        (Part::Verbatim(_, text), false) => put_bulk(out, text),
        (Part::Verbatim(format, text), true) => {
            put_header(out, b'=', 4 + text.len());
            [&format[..], b":", text, b"\r\n"].iter().for_each(|bytes| out.extend_from_slice(bytes));
        }
        (Part::BigNumber(digits), false) => {
            put_header(out, b'$', digits.len());
            put_line(out, digits);
        }
        (Part::BigNumber(digits), true) => line(b'(', digits),
        (Part::Double(number), _) => put_part(out, Part::Decimal(format_double(number).as_bytes()), resp3),
        (Part::Decimal(text), false) => put_bulk(out, text),
        (Part::Decimal(text), true) => line(b',', text),
        (Part::Boolean(value), false) => put_integer(out, value.into()),
        (Part::Boolean(value), true) => line(b'#', if value { b"t" } else { b"f" }),
        (Part::Pair, false) | (Part::Key, true) | (Part::UseResp3(_) | Part::Queueing(_), _) => {}
    }
}

/// A number as Valkey prints it: the fewest digits that read back the same, with an exponent if that saves many zeros.
pub fn format_double(number: f64) -> String {
    const PLAIN_INTEGER_MAX: f64 = (1u64 << 62) as f64;
    if number.fract() == 0.0 && number.abs() <= PLAIN_INTEGER_MAX {
        return if number == 0.0 { number.to_string() } else { (number as i64).to_string() };
    }
    let scientific = format!("{number:e}");
    let Some((mantissa, Ok(exponent))) = scientific.split_once('e').map(|(head, tail)| (head, tail.parse::<i32>()))
    else {
        return scientific.to_lowercase();
    };
    // The power of ten that the last digit stands for.
    let last_place = exponent + 1 - mantissa.bytes().filter(u8::is_ascii_digit).count() as i32;
    if (-6..=7).contains(&last_place) || exponent.abs() < 4 {
        number.to_string()
    } else {
        format!("{mantissa}e{exponent:+}")
    }
}
