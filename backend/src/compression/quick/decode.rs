//! Decoding the quick format. It copies whole blocks and lets the next step overwrite the excess, so
//! that lengths seldom decide a branch.

use std::hint::select_unpredictable;

use super::{COPY_BYTES_MIN, DIGITS, DISTANCE_BITS, LONG_COPY, LONG_LITERAL, PACKED, VALUE_BYTES_MAX, Window};

const LITERAL_BLOCK: usize = 16;
const COPY_BLOCK: usize = 48;

const DIGIT_PAIRS: [[u8; 2]; 256] = {
    let (mut pairs, mut byte) = ([[0; 2]; 256], 0);
    while byte < pairs.len() {
        pairs[byte] = [DIGITS[byte >> 4], DIGITS[byte & 15]];
        byte += 1;
    }
    pairs
};

/// Writes the value into the window from `start` on, and returns its end. `frame` is `length` bytes and a margin.
pub fn decode(window: &mut Window, start: usize, frame: &[u8], length: usize) -> Option<usize> {
    let (mut at, mut end) = (0, start);
    while at < length {
        let step: &[u8; 5 + PACKED] = frame.get(at..)?.first_chunk()?;
        let head = u32::from_le_bytes([step[0], step[1], step[2], step[3]]) as usize;
        let (distance, copy, literal) = (head % (1 << DISTANCE_BITS), head >> DISTANCE_BITS & 15, head >> 21 & 7);
        let (is_long_literal, is_long_copy) = (literal == LONG_LITERAL, copy == LONG_COPY);
        let literal = select_unpredictable(is_long_literal, head >> 24, literal);
        let more = usize::from(step[3 + usize::from(is_long_literal)]);
        let copy = COPY_BYTES_MIN + copy + select_unpredictable(is_long_copy, more, 0);
        let head_bytes = 3 + usize::from(is_long_literal) + usize::from(is_long_copy);

        let (bytes, room) = (&step[head_bytes..], window.get_mut(end..)?.first_chunk_mut::<PACKED>()?);
        if literal <= LITERAL_BLOCK {
            room[..LITERAL_BLOCK].copy_from_slice(&bytes[..LITERAL_BLOCK]);
            (at, end) = (at + head_bytes + literal, end + literal);
        } else if literal < PACKED {
            room.copy_from_slice(&bytes[..PACKED]);
            (at, end) = (at + head_bytes + literal, end + literal);
        } else {
            let (digits, packed) = (literal - PACKED, &bytes[..(literal - PACKED).div_ceil(2)]);
            room.as_chunks_mut().0.iter_mut().zip(packed).for_each(|(pair, &it)| *pair = DIGIT_PAIRS[usize::from(it)]);
            (at, end) = (at + head_bytes + packed.len(), end + digits);
        }

        if distance < copy {
            // Only a step with no copy may say so, since a copy never overlaps its source.
            (distance == 0).then_some(())?;
            continue;
        }
        let (from, mut done) = (end.checked_sub(distance)?, 0);
        while done < copy {
            let block: [u8; COPY_BLOCK] = *window.get(from + done..)?.first_chunk()?;
            *window.get_mut(end + done..)?.first_chunk_mut()? = block;
            done += COPY_BLOCK;
        }
        end += copy;
    }
    (at == length && end - start <= VALUE_BYTES_MAX).then_some(end)
}
