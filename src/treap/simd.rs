//! Vector search among a node's integer keys, and its portable twin.
//!
//! The vector form is chosen at run time, so it reaches programs built with default flags.

/// Whether searches on this processor use vector instructions.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn is_vectorised() -> bool {
    !cfg!(miri) && is_x86_feature_detected!("avx2") && is_x86_feature_detected!("popcnt")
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
    const ZERO: Self;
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
            const ZERO: Self = 0;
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

/// Compares all of a node's keys at once. Widths vary, so what counts is that no branch depends on the
/// width, and that few steps wait for one another.
#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2,popcnt")]
#[inline]
fn count_below_avx2<T: Lane>(keys: &[T], needle: T) -> usize {
    use std::arch::x86_64::*;
    const LANES: usize = 32;
    const SPAN: usize = LANES * size_of::<u64>();
    /// Read from `SPAN - n`, these are masks for the first `n` bytes.
    static MASKS: [[u8; SPAN]; 2] = [[u8::MAX; SPAN], [0; SPAN]];

    // Lanes that are masked off never fault on a processor, but do under QEMU. So they are kept to a
    // page that the keys are in.
    const PAGE: usize = 4096;
    let last_page = |bytes: usize| keys.as_ptr().addr().wrapping_add(bytes - 1) / PAGE;
    if !(1..=LANES).contains(&keys.len()) || last_page(size_of_val(keys)) != last_page(SPAN) {
        return count_below_portable(keys, needle);
    }
    let (flip, flipped) = (T::SIGN_FLIP, needle.bits() ^ T::SIGN_FLIP);
    // The keys from this byte on. Lanes past the last key are zero.
    // SAFETY: offsets stay 32 bytes below `SPAN`, and the keys fit in that, so the mask lies within
    // `MASKS`. A masked load touches only its wanted lanes, which lie within `keys`.
    let load = |offset: usize| unsafe {
        let mask = MASKS.as_ptr().byte_add(SPAN - size_of_val(keys) + offset);
        let lanes = keys.as_ptr().wrapping_byte_add(offset);
        _mm256_maskload_epi32(lanes.cast(), _mm256_loadu_si256(mask.cast()))
    };
    // Four bytes of ones for each of eight keys that is lower.
    let eight = |first: usize| {
        let offset = first * size_of::<T>();
        if size_of::<T>() == 8 {
            let (flip, needle) = (_mm256_set1_epi64x(flip), _mm256_set1_epi64x(flipped));
            let four = |offset| _mm256_cmpgt_epi64(needle, _mm256_xor_si256(load(offset), flip));
            _mm256_blend_epi32::<0b1010_1010>(four(offset), four(offset + 32))
        } else {
            let keys = _mm256_xor_si256(load(offset), _mm256_set1_epi32(flip as i32));
            _mm256_cmpgt_epi32(_mm256_set1_epi32(flipped as i32), keys)
        }
    };
    let lower = _mm256_movemask_epi8(_mm256_packs_epi16(
        _mm256_packs_epi32(eight(0), eight(8)),
        _mm256_packs_epi32(eight(16), eight(24)),
    ));
    let counted_zeros = usize::from(T::ZERO < needle) * (LANES - keys.len());
    lower.count_ones() as usize - counted_zeros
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
        let rounds = if cfg!(miri) { 12 } else { 600 };
        for len in (0..rounds).map(|round| round % 40) {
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
