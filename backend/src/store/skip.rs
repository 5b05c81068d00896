//! Getting past a stretch of a store that cannot be read.

use std::ops::ControlFlow;

use super::Store;
use crate::StoredKey;

/// The end of the stretch is found to this many bytes of a key. Keys that differ only further on may be skipped with it.
const PRECISION_BYTES: usize = 128;

/// The lowest place above `failed` from which the store can be read again, if there is one.
pub fn skip_damage(store: &dyn Store, failed: &StoredKey) -> Option<StoredKey> {
    let is_readable = |place: &[u8]| {
        StoredKey::from_bytes(place).is_some_and(|key| store.scan(&key, &mut |_| ControlFlow::Break(())).is_ok())
    };
    let (_, found) = boundary(failed, is_readable)?;
    // The padding would put it behind a shorter key that is the same number.
    let length = found.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1).max(StoredKey::PREFIX_BYTES);
    StoredKey::from_bytes(if is_readable(&found[..length]) { &found[..length] } else { &found })
}

/// The two neighbouring places, above `start`, between which `holds` turns true.
///
/// Keys are taken as numbers. Steps double until one goes far enough, and then halve.
pub fn boundary(start: &StoredKey, holds: impl Fn(&[u8]) -> bool) -> Option<(Vec<u8>, Vec<u8>)> {
    let mut low = start.as_bytes().to_vec();
    low.resize(PRECISION_BYTES.max(low.len()), 0);
    let finest = 8 * (low.len() - PRECISION_BYTES);
    let step = (finest..8 * low.len()).find(|&bit| plus(&low, bit).is_some_and(|place| holds(&place)))?;
    for bit in (finest..step).rev() {
        low = plus(&low, bit).filter(|place| !holds(place)).unwrap_or(low);
    }
    plus(&low, finest).map(|high| (low, high))
}

/// A big-endian number plus two to the power of `bit`, unless that overflows.
fn plus(number: &[u8], bit: usize) -> Option<Vec<u8>> {
    let (mut sum, mut carry) = (number.to_vec(), 1 << (bit % 8));
    for byte in sum.iter_mut().rev().skip(bit / 8) {
        let has_overflowed;
        (*byte, has_overflowed) = byte.overflowing_add(carry);
        carry = u8::from(has_overflowed);
    }
    (carry == 0).then_some(sum)
}
