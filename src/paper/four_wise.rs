//! A 4-wise independent hash: a random cubic over the field of 2^61 - 1 elements.
//!
//! A key is first reduced to a field element by a keyed hash. Any four keys that stay distinct
//! there then get independent, uniform places, which is what the paper's depth bound needs.

use std::hash::Hash;

use rand::RngExt;

use crate::hash::{Generator, KeyHasher};

const BITS: u32 = 61;
const PRIME: u64 = (1 << BITS) - 1;

#[derive(Clone)]
pub(super) struct FourWiseHash {
    fingerprint: KeyHasher,
    /// Highest power first.
    coefficients: [u64; 4],
}

impl FourWiseHash {
    pub(super) fn new(generator: &mut Generator) -> Self {
        Self {
            fingerprint: KeyHasher::new(generator),
            coefficients: std::array::from_fn(|_| generator.random_range(0..PRIME)),
        }
    }

    #[inline]
    pub(super) fn place<Q: Hash + ?Sized>(&self, key: &Q) -> u64 {
        let x = self.fingerprint.hash(key) % PRIME;
        let [cubic, lower @ ..] = self.coefficients;
        (lower.into_iter()).fold(cubic, |sum, next| multiply_add(sum, x, next))
    }
}

/// `a * b + c` in the field. As 2^61 is 1 there, the high bits are added to the low.
#[inline]
fn multiply_add(a: u64, b: u64, c: u64) -> u64 {
    let wide = u128::from(a) * u128::from(b) + u128::from(c);
    let folded = (wide as u64 & PRIME) + (wide >> BITS) as u64;
    folded.checked_sub(PRIME).unwrap_or(folded)
}

#[cfg(test)]
mod tests {
    use super::{PRIME, multiply_add};

    #[test]
    fn folding_agrees_with_division() {
        let edges = [
            0,
            1,
            2,
            1 << 31,
            1 << 60,
            0x0123_4567_89ab_cdef,
            PRIME - 2,
            PRIME - 1,
        ];
        for (a, b) in edges.into_iter().flat_map(|a| edges.map(|b| (a, b))) {
            for c in edges {
                let expected = (u128::from(a) * u128::from(b) + u128::from(c)) % u128::from(PRIME);
                assert_eq!(u128::from(multiply_add(a, b, c)), expected);
            }
        }
    }
}
