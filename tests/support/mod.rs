//! Workloads that the map's and the route table's tests share.

use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use rand_distr::{Distribution, Zipf};

pub type Random = Xoshiro256PlusPlus;

pub fn seeded(seed: u64) -> Random {
    Random::seed_from_u64(seed)
}

/// Endless ranks below `n`, of which 0 is the most frequent.
pub fn zipf(n: usize, exponent: f64, seed: u64) -> impl Iterator<Item = usize> {
    let ranks = Zipf::new(n as f64, exponent).unwrap();
    ranks
        .sample_iter(seeded(seed))
        .map(|rank| rank as usize - 1)
}

/// The share of the reads in `work` that the front answered.
pub fn hit_ratio(stats: impl Fn() -> hotroot::Stats, work: impl FnOnce()) -> f64 {
    let before = stats();
    work();
    let after = stats();
    (after.front_hits - before.front_hits) as f64 / (after.reads - before.reads) as f64
}
