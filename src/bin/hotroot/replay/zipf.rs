//! The workload that `replay` runs when it is given no trace.

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;

pub const NAME: &str = "built-in Zipf 1.1";

const KEYS: u64 = 1_000_000;
const ACCESSES: usize = 4_000_000;
const EXPONENT: f64 = 1.1;

/// The keys, and the accesses to them. Both are the same on every run.
pub fn workload() -> (Vec<u64>, Vec<u64>) {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(0);
    let mut keys: Vec<u64> = (0..KEYS).collect();
    // Left in order, the hot keys would be neighbours and share a few nodes of any tree.
    keys.shuffle(&mut rng);
    let ranks = Zipf::new(KEYS as f64, EXPONENT).expect("both constants are positive");
    let accesses = (0..ACCESSES).map(|_| keys[rng.sample(ranks) as usize - 1]);
    let accesses = accesses.collect();
    (keys, accesses)
}
