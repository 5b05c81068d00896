//! LZF, with which Redis compresses strings: runs of literal bytes, and references to earlier output.

/// `None` unless the output has exactly this length.
pub fn decompress(mut input: &[u8], length: usize) -> Option<Vec<u8>> {
    let mut out = Vec::new();
    while let Some(&control) = input.split_off_first() {
        let (high, low) = (usize::from(control >> 5), usize::from(control & 31));
        if high == 0 {
            out.extend_from_slice(input.split_off(..=low)?);
        } else {
            let mut left = 2 + high + if high == 7 { usize::from(*input.split_off_first()?) } else { 0 };
            let from = out.len().checked_sub((low << 8 | usize::from(*input.split_off_first()?)) + 1)?;
            // A reference may reach into what it writes, and so repeats itself.
            while left > 0 {
                let count = left.min(out.len() - from);
                out.extend_from_within(from..from + count);
                left -= count;
            }
        }
        if out.len() > length {
            return None;
        }
    }
    (out.len() == length).then_some(out)
}
