//! Encoding the quick format: finding long copies, and writing the steps.

use std::ops::Range;

use super::{COPY_BYTES_MIN, DISTANCE_BITS, LONG_COPY, LONG_LITERAL, PACKED, Window};

const COPY_BYTES_MAX: usize = COPY_BYTES_MIN + LONG_COPY + u8::MAX as usize;
const LITERAL_BYTES_MAX: usize = PACKED - 1;
/// A run of this many digits that starts with no copy is taken for random, and not searched further.
const RANDOM_DIGITS_MIN: usize = 16;
/// A copy of this length is taken without a look at the next position.
const GOOD_COPY_BYTES: usize = 24;
const INDEX_BITS: u32 = 14;
const OWN_INDEX_BITS: u32 = 10;
/// The dictionary is indexed by its strings of each of these lengths.
const INDEXED_BYTES: [usize; 2] = [COPY_BYTES_MIN, 8];

/// For each hash, the last few places in the dictionary that have it. zstd's training puts the best parts last.
pub struct Index([Vec<[u32; 4]>; 2]);

#[derive(Clone, Copy, Default)]
struct Copy {
    from: usize,
    bytes: usize,
}

#[inline(always)]
fn word(window: &Window, at: usize) -> u64 {
    u64::from_le_bytes(*window[at..].first_chunk().expect("the window has a margin"))
}

#[inline(always)]
fn hash(word: u64, bytes: usize, bits: u32) -> usize {
    ((word << (64 - 8 * bytes)).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - bits)) as usize
}

#[inline]
fn digit(byte: u8) -> Option<u8> {
    match byte {
        b'0'..=b'9' => Some(byte - b'0'),
        b'a'..=b'f' => Some(byte - b'a' + 10),
        _ => None,
    }
}

fn leading_digits(bytes: &[u8]) -> usize {
    bytes.iter().take_while(|&&byte| digit(byte).is_some()).count()
}

impl Index {
    pub const BYTES: usize = (INDEXED_BYTES.len() * size_of::<[u32; 4]>()) << INDEX_BITS;

    pub fn new(window: &Window, dictionary_bytes: usize) -> Self {
        Self(INDEXED_BYTES.map(|bytes| {
            let mut table = vec![[0; 4]; 1 << INDEX_BITS];
            for at in 0..dictionary_bytes.saturating_sub(bytes) {
                let places = &mut table[hash(word(window, at), bytes, INDEX_BITS)];
                *places = [at as u32, places[0], places[1], places[2]];
            }
            table
        }))
    }
}

struct Search<'a> {
    window: &'a Window,
    index: &'a Index,
    /// For each hash, the last place in the value that has it, among those before `indexed`.
    own: [u32; 1 << OWN_INDEX_BITS],
    indexed: usize,
    end: usize,
}

impl Search<'_> {
    /// The longest copy that could start at `at`. Calls come in the order of their places.
    #[inline(always)]
    fn longest(&mut self, at: usize) -> Copy {
        let own_hash = |word| hash(word, 4, OWN_INDEX_BITS);
        for place in std::mem::replace(&mut self.indexed, at)..at {
            self.own[own_hash(word(self.window, place))] = place as u32;
        }
        let first = word(self.window, at);
        let [short, long] = [0, 1].map(|table| self.index.0[table][hash(first, INDEXED_BYTES[table], INDEX_BITS)]);
        let mut best = Copy::default();
        for from in short.into_iter().chain(long).chain([self.own[own_hash(first)]]).map(|from| from as usize) {
            let (distance, mut bytes) = (at - from, same_bytes(first, word(self.window, from)));
            let most = if distance >> DISTANCE_BITS == 0 { distance.min(self.end - at).min(COPY_BYTES_MAX) } else { 0 };
            let mut compared = 8;
            while bytes == compared && bytes < most {
                bytes += same_bytes(word(self.window, at + compared), word(self.window, from + compared));
                compared += 8;
            }
            let copy = Copy { from, bytes: bytes.min(most) };
            best = std::hint::select_unpredictable(copy.bytes > best.bytes, copy, best);
        }
        best
    }
}

#[inline(always)]
fn same_bytes(one: u64, other: u64) -> usize {
    (one ^ other).trailing_zeros() as usize / 8
}

pub fn encode(window: &Window, index: &Index, Range { start, end }: Range<usize>, out: &mut Vec<u8>) {
    let mut search = Search { window, index, own: [0; _], indexed: start, end };
    let (mut written, mut at) = (start, start);
    while at < end {
        let mut copy = search.longest(at);
        if copy.bytes < COPY_BYTES_MIN {
            let digits = leading_digits(&window[at..end]);
            at += if digits >= RANDOM_DIGITS_MIN { digits } else { 1 };
            continue;
        }
        while copy.bytes < GOOD_COPY_BYTES
            && let later = search.longest(at + 1)
            && later.bytes > copy.bytes
        {
            (copy, at) = (later, at + 1);
        }
        let most = COPY_BYTES_MAX.min(at - copy.from);
        while at > written && copy.from > 0 && copy.bytes < most && window[at - 1] == window[copy.from - 1] {
            (copy, at) = (Copy { from: copy.from - 1, bytes: copy.bytes + 1 }, at - 1);
        }
        put_steps(&window[written..at], at - copy.from, copy.bytes, out);
        at += copy.bytes;
        written = at;
    }
    if written < end {
        put_steps(&window[written..end], 0, COPY_BYTES_MIN, out);
    }
}

/// Writes a literal and the copy behind it. A distance of 0 means no copy.
fn put_steps(mut literal: &[u8], distance: usize, copy_bytes: usize, out: &mut Vec<u8>) {
    loop {
        let part = literal.split_off(..first_part_bytes(literal)).unwrap_or_default();
        if literal.is_empty() {
            return put_step(part, distance, copy_bytes, out);
        }
        put_step(part, 0, COPY_BYTES_MIN, out);
    }
}

/// A step's literal is packed whole or not at all, so a long run of digits gets a step of its own.
fn first_part_bytes(literal: &[u8]) -> usize {
    let (literal, mut at) = (&literal[..literal.len().min(LITERAL_BYTES_MAX)], 0);
    while at + RANDOM_DIGITS_MIN <= literal.len() {
        let digits = leading_digits(&literal[at..]);
        if digits >= RANDOM_DIGITS_MIN {
            return if at == 0 { digits } else { at };
        }
        at += digits + 1;
    }
    literal.len()
}

fn put_step(literal: &[u8], distance: usize, copy_bytes: usize, out: &mut Vec<u8>) {
    let is_packed = literal.len() >= 4 && leading_digits(literal) == literal.len();
    let literal_code = if is_packed { LONG_LITERAL } else { literal.len().min(LONG_LITERAL) };
    let copy_code = (copy_bytes - COPY_BYTES_MIN).min(LONG_COPY);
    out.extend_from_slice(&(distance | copy_code << DISTANCE_BITS | literal_code << 21).to_le_bytes()[..3]);
    if literal_code == LONG_LITERAL {
        out.push((literal.len() | if is_packed { PACKED } else { 0 }) as u8);
    }
    if copy_code == LONG_COPY {
        out.push((copy_bytes - COPY_BYTES_MIN - LONG_COPY) as u8);
    }
    if is_packed {
        let half = |byte: Option<&u8>| byte.copied().and_then(digit).unwrap_or(0);
        out.extend(literal.chunks(2).map(|pair| half(pair.first()) << 4 | half(pair.get(1))));
    } else {
        out.extend_from_slice(literal);
    }
}
