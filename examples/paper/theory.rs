//! The paper's formulas as exact sums. The root has depth 1 in all of them.

/// The `n`-th harmonic number.
pub fn harmonic(n: usize) -> f64 {
    (1..=n).map(|i| 1.0 / i as f64).sum()
}

/// Each rank's share of the accesses under Zipf's law, hottest first.
pub fn zipf_shares(keys: usize, exponent: f64) -> Vec<f64> {
    let weights = (1..=keys).map(|rank| (rank as f64).powf(-exponent));
    let total: f64 = weights.clone().sum();
    weights.map(|weight| weight / total).collect()
}

/// The expected cost of an access when `shares` are listed in order of priority:
/// the sum of p(i) (2H(i) - 1).
pub fn learned_cost(shares: &[f64]) -> f64 {
    let mut harmonic = 0.0;
    let ranked = shares.iter().zip(1u32..);
    ranked
        .map(|(share, rank)| {
            harmonic += 1.0 / f64::from(rank);
            share * (2.0 * harmonic - 1.0)
        })
        .sum()
}

/// The mean depth of a key in a random treap.
pub fn random_cost(keys: usize) -> f64 {
    2.0 * (1.0 + 1.0 / keys as f64) * harmonic(keys) - 3.0
}

/// The paper's bound for an oracle that knows only which `k` keys are hottest.
pub fn top_k_bound(shares: &[f64], k: usize) -> f64 {
    let hot: f64 = shares[..k].iter().sum();
    2.0 * (hot * harmonic(k) + (1.0 - hot) * harmonic(shares.len())) - 1.0
}

/// A cost that no fixed search tree can beat: the entropy in base 3, since a comparison
/// has three outcomes, and never less than one comparison.
pub fn entropy_bound(shares: &[f64]) -> f64 {
    (entropy(shares) / 3f64.log2()).max(1.0)
}

/// Shannon entropy, in bits.
pub fn entropy(shares: &[f64]) -> f64 {
    let accessed = shares.iter().filter(|&&share| share > 0.0);
    accessed.map(|share| share * share.recip().log2()).sum()
}
