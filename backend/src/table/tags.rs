//! Comparing a tag with the eight ways of two sets at once. It takes no branch, since which way
//! matches can't be predicted.
//!
//! Soundness: SSE2 is part of x86-64, and only whole sets are loaded.
#![allow(unsafe_code)]

use super::{HANDLE_BITS, Set};

/// A bit for each way that has the tag, the first set's lowest.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub fn matches(sets: [&Set; 2], tag: u64) -> u32 {
    use std::arch::x86_64::*;

    let of = |set: &Set| {
        // SAFETY: see the module's head; these loads need no alignment.
        unsafe {
            let (front, back) = (_mm_loadu_ps(set.as_ptr().cast()), _mm_loadu_ps(set[2..].as_ptr().cast()));
            let upper_halves = _mm_castps_si128(_mm_shuffle_ps::<0b11_01_11_01>(front, back));
            let tags = _mm_srli_epi32::<{ HANDLE_BITS as i32 - 32 }>(upper_halves);
            _mm_movemask_ps(_mm_castsi128_ps(_mm_cmpeq_epi32(tags, _mm_set1_epi32(tag as i32)))) as u32
        }
    };
    of(sets[0]) | of(sets[1]) << 4
}

#[cfg(not(target_arch = "x86_64"))]
pub use one_by_one as matches;

#[cfg(any(test, not(target_arch = "x86_64")))]
#[inline(always)]
pub fn one_by_one(sets: [&Set; 2], tag: u64) -> u32 {
    sets[0].iter().chain(sets[1]).rev().fold(0, |bits, way| bits << 1 | u32::from(way >> HANDLE_BITS == tag))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_ways_at_once_match_as_they_do_one_by_one() {
        let mut rng = fastrand::Rng::with_seed(1);
        let tags = [0, 1, 0x80_0000, 0xff_ffff];
        for _ in 0..1000 {
            let sets = [[0; 4]; 2].map(|set| set.map(|_| tags[rng.usize(..4)] << HANDLE_BITS | rng.u64(..1 << 40)));
            for tag in tags {
                assert_eq!(matches(sets.each_ref(), tag), one_by_one(sets.each_ref(), tag));
            }
        }
    }
}
