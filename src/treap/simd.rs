//! Vector search among a node's integer keys, and its portable twin.
//!
//! The vector form is chosen at run time, so it reaches programs built with default flags.

/// Whether searches on this processor use vector instructions.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn is_vectorised() -> bool {
    is_x86_feature_detected!("avx2") && is_x86_feature_detected!("popcnt")
}

/// A primitive integer of four or eight bytes.
///
/// # Safety
///
/// Implemented for nothing else: the vector search reads slices of it as lanes.
#[cfg_attr(
    not(target_arch = "x86_64"),
    allow(dead_code, reason = "only the vector search uses the items")
)]
pub(super) unsafe trait Lane: Copy + Ord {
    /// What to XOR a value with, for it to sort rightly as a signed integer.
    const SIGN_FLIP: i64;
    fn bits(self) -> i64;
}

macro_rules! lanes {
    ($($int:ty),+) => {$(
        // SAFETY: a primitive integer, of a size checked here.
        unsafe impl Lane for $int {
            const SIGN_FLIP: i64 = {
                assert!(<$int>::BITS == 32 || <$int>::BITS == 64);
                if <$int>::MIN == 0 { 1 << (<$int>::BITS - 1) } else { 0 }
            };
            #[inline(always)]
            fn bits(self) -> i64 {
                self as i64
            }
        }
    )+};
}
lanes!(u64, i64, u32, i32);
#[cfg(any(target_pointer_width = "32", target_pointer_width = "64"))]
lanes!(usize, isize);

/// How many of the sorted `keys` are below `needle`.
#[inline(always)]
pub(super) fn count_below<T: Lane>(keys: &[T], needle: T) -> usize {
    #[cfg(target_arch = "x86_64")]
    if is_vectorised() {
        // SAFETY: the processor has both features.
        return unsafe { count_below_avx2(keys, needle) };
    }
    count_below_portable(keys, needle)
}

#[inline(never)]
fn count_below_portable<T: Lane>(keys: &[T], needle: T) -> usize {
    keys.partition_point(|key| *key < needle)
}

/// Picks a quarter of the range, then compares all of that at once. Node widths vary widely, so what
/// counts is that no branch depends on the width, for all but the widest few, and that few steps
/// wait for one another.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2,popcnt")]
#[inline]
fn count_below_avx2<T: Lane>(keys: &[T], needle: T) -> usize {
    use std::arch::x86_64::*;
    use std::hint::select_unpredictable;
    /// Read from `SPAN - n`, these are masks for the first `n` bytes.
    static MASKS: [[u8; SPAN]; 2] = [[u8::MAX; SPAN], [0; SPAN]];
    /// The bytes of four vectors.
    const SPAN: usize = 128;

    if keys.is_empty() {
        return 0;
    }
    let (mut start, mut len) = (0, keys.len());
    loop {
        let (first, quarter) = (start, len / 4);
        for fence in [first + quarter, first + 2 * quarter, first + 3 * quarter] {
            // SAFETY: `len` is at least 1, and `first + len` never passes the end.
            start =
                select_unpredictable(unsafe { *keys.get_unchecked(fence) } < needle, fence, start);
        }
        len -= 3 * quarter;
        if len * size_of::<T>() <= SPAN {
            break;
        }
    }

    let lower = |offset: usize| {
        // SAFETY: the mask lies within `MASKS`, as `len` keys fit in `SPAN`. A masked load touches
        // only its wanted lanes, which lie before `start + len`.
        let (wanted, keys) = unsafe {
            let wanted = _mm256_loadu_si256(
                MASKS
                    .as_ptr()
                    .byte_add(SPAN - len * size_of::<T>() + offset)
                    .cast(),
            );
            (
                wanted,
                _mm256_maskload_epi32(
                    keys.as_ptr().add(start).wrapping_byte_add(offset).cast(),
                    wanted,
                ),
            )
        };
        let lower = if size_of::<T>() == 8 {
            let flip = _mm256_set1_epi64x(T::SIGN_FLIP);
            _mm256_cmpgt_epi64(
                _mm256_set1_epi64x(needle.bits() ^ T::SIGN_FLIP),
                _mm256_xor_si256(keys, flip),
            )
        } else {
            let flip = _mm256_set1_epi32(T::SIGN_FLIP as i32);
            _mm256_cmpgt_epi32(
                _mm256_set1_epi32((needle.bits() ^ T::SIGN_FLIP) as i32),
                _mm256_xor_si256(keys, flip),
            )
        };
        _mm256_and_si256(lower, wanted)
    };
    // One bit for every four bytes of the keys that are lower.
    let packed = _mm256_packs_epi16(
        _mm256_packs_epi32(lower(0), lower(32)),
        _mm256_packs_epi32(lower(64), lower(96)),
    );
    start + _mm256_movemask_epi8(packed).count_ones() as usize / (size_of::<T>() / 4)
}

#[cfg(test)]
mod tests {
    use rand::Rng;

    use super::*;

    fn both_searches_count_rightly<T: Lane + std::fmt::Debug>(
        cast: fn(u64) -> T,
        extremes: [T; 2],
    ) {
        let mut generator = crate::hash::generator(Some(1));
        for len in 0..600 {
            let mut keys: Vec<T> = (0..len).map(|_| cast(generator.next_u64())).collect();
            if len % 2 == 1 {
                keys.extend(extremes);
                keys.extend_from_within(..len / 2);
            }
            keys.sort();
            let absent = (0..8).map(|_| cast(generator.next_u64()));
            for needle in keys.iter().copied().chain(absent).chain(extremes) {
                let expected = keys.iter().filter(|key| **key < needle).count();
                assert_eq!(
                    count_below(&keys, needle),
                    expected,
                    "{needle:?} among {len}"
                );
                assert_eq!(count_below_portable(&keys, needle), expected);
            }
        }
    }

    #[test]
    fn vector_and_portable_searches_agree_with_a_scan() {
        both_searches_count_rightly(|bits| bits, [0, u64::MAX]);
        both_searches_count_rightly(|bits| bits as i64, [i64::MIN, i64::MAX]);
        both_searches_count_rightly(|bits| bits as u32, [0, u32::MAX]);
        both_searches_count_rightly(|bits| bits as i32, [i32::MIN, i32::MAX]);
    }
}
