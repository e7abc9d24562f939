//! A sequence of accesses to the keys `0..n`.
//!
//! Comparison counts depend only on the order of the keys, so a trace's words and
//! addresses are replaced by their positions in sorted order.

use rand::RngExt;
use rand::distr::{Distribution, weighted::WeightedIndex};
use rand::seq::SliceRandom;

/// A generator whose output is the same in every release of `rand`.
pub type Random = rand::rngs::Xoshiro256PlusPlus;

/// The length of the paper's synthetic sequences.
pub const ACCESSES: usize = 100_000;

pub struct Workload {
    pub accesses: Vec<usize>,
    /// How often each key occurs in `accesses`.
    pub counts: Vec<u64>,
    /// Each key's true share of the accesses: what a perfect oracle knows.
    pub shares: Vec<f64>,
}

impl Workload {
    /// Deals `shares` to the keys at random, as the paper's analysis assumes.
    pub fn shuffled(shares: &[f64], random: &mut Random) -> Self {
        let mut shares = shares.to_vec();
        shares.shuffle(random);
        Self::sample(shares, random)
    }

    /// Draws independent accesses, in which key `i` has the share `shares[i]`.
    pub fn sample(shares: Vec<f64>, random: &mut Random) -> Self {
        let keys = WeightedIndex::new(&shares).expect("shares are positive");
        let accesses = keys.sample_iter(random).take(ACCESSES).collect();
        let observed = Self::observe(shares.len(), accesses);
        Self { shares, ..observed }
    }

    /// Takes the true shares to be those that `accesses` shows.
    pub fn observe(keys: usize, accesses: Vec<usize>) -> Self {
        let mut counts = vec![0; keys];
        accesses.iter().for_each(|&key| counts[key] += 1);
        let total = accesses.len() as f64;
        let shares = counts.iter().map(|&count| count as f64 / total).collect();
        Self {
            accesses,
            counts,
            shares,
        }
    }

    pub fn keys(&self) -> usize {
        self.counts.len()
    }

    /// The mean of `cost` over the accesses, for a structure that reading leaves unchanged.
    pub fn mean(&self, mut cost: impl FnMut(usize) -> usize) -> f64 {
        let accessed = self.counts.iter().enumerate().filter(|&(_, &n)| n > 0);
        let total: u64 = accessed.map(|(key, n)| cost(key) as u64 * n).sum();
        total as f64 / self.accesses.len() as f64
    }

    /// A perfect oracle's priority for each key.
    pub fn perfect(&self) -> Vec<u64> {
        self.shares.iter().copied().map(priority).collect()
    }

    /// The same, with each frequency off by a factor from `1 / error` to `error`, uniform
    /// in its logarithm.
    pub fn noisy(&self, error: f64, random: &mut Random) -> Vec<u64> {
        let distort = |share| priority(share * error.powf(random.random_range(-1.0..=1.0)));
        self.shares.iter().map(distort).collect()
    }
}

/// Positive floats sort as their bits do, so no two frequencies are rounded together.
pub fn priority(frequency: f64) -> u64 {
    frequency.to_bits()
}
