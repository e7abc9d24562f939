//! Seeds, and the keyed hash that everything else draws on.

use std::hash::{BuildHasher, Hash, Hasher};

use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, SeedableRng};

/// The crate's generator. Unlike `SmallRng`, it stays the same between releases of `rand`.
pub(crate) type Generator = Xoshiro256PlusPlus;

/// A generator that repeats for a given seed, and is unpredictable without one.
pub(crate) fn generator(seed: Option<u64>) -> Generator {
    Generator::seed_from_u64(seed.unwrap_or_else(crate::sync::random_seed))
}

/// The bits that are zero in every [`KeyHasher::hash`], for whoever stores one to use as flags.
pub(crate) const SPARE_BITS: u64 = 0b111;

/// Hashes keys under a secret, so that outsiders cannot choose keys that collide.
#[derive(Clone)]
pub(crate) struct KeyHasher(ahash::RandomState);

impl KeyHasher {
    pub(crate) fn new(generator: &mut Generator) -> Self {
        let [a, b, c, d] = std::array::from_fn(|_| generator.next_u64());
        Self(ahash::RandomState::with_seeds(a, b, c, d))
    }

    #[inline(always)]
    #[expect(
        clippy::manual_hash_one,
        reason = "on nightly ahash specialises `hash_one` by type, and a key must hash as its borrowed forms do"
    )]
    pub(crate) fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> u64 {
        let mut hasher = self.0.build_hasher();
        key.hash(&mut hasher);
        hasher.finish() & !SPARE_BITS
    }
}

/// Maps a hash evenly onto `0..len`, by its upper half. `len` is at most 2^32.
///
/// Order is kept: with `k` times the length, slot `i` becomes slots `k * i..k * (i + 1)`.
#[inline(always)]
pub(crate) fn slot_of(hash: u64, len: usize) -> usize {
    (((hash >> 32) * len as u64) >> 32) as usize
}
