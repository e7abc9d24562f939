//! The paper's theorems, measured on seeded treaps. The root has depth 1.

use hotroot::oracle::{Oracle, Ranks, TopK};
use hotroot::{LearnedTreap, ShuffledTreap};
use rand::RngExt;
use rand::seq::SliceRandom;

use crate::sample::{Mean, Random};
use crate::theory::{harmonic, learned_cost, random_cost, top_k_bound, zipf_shares};

/// The keys `0..n`, hottest first, in the random order that the analysis assumes.
fn ranking(n: usize, random: &mut Random) -> Vec<usize> {
    let mut keys: Vec<_> = (0..n).collect();
    keys.shuffle(random);
    keys
}

fn perfect(ranking: &[usize]) -> Ranks<usize> {
    ranking.iter().copied().collect()
}

/// The depth of each key of `ranking` in a treap that `oracle` shapes.
fn depths(ranking: &[usize], oracle: &impl Oracle<usize>, random: &mut Random) -> Vec<f64> {
    let mut treap = LearnedTreap::with_seed(random.random());
    treap.extend_with((0..ranking.len()).map(|key| (key, ())), oracle);
    ranking
        .iter()
        .map(|key| treap.depth(key).unwrap() as f64)
        .collect()
}

/// The mean cost of an access, under the oracle that `oracle_for` makes from the true ranking.
fn cost<O: Oracle<usize>>(
    shares: &[f64],
    trials: u64,
    oracle_for: impl Fn(&[usize], &mut Random) -> O,
) -> Mean {
    Mean::of_trials(trials, |random| {
        let ranking = ranking(shares.len(), random);
        let depths = depths(&ranking, &oracle_for(&ranking, random), random);
        depths
            .iter()
            .zip(shares)
            .map(|(depth, share)| depth * share)
            .sum()
    })
}

/// The depth of each rank, in each of many treaps with a perfect oracle.
fn perfect_depths(keys: usize, trials: u64) -> Vec<Vec<f64>> {
    let trial = |mut random| {
        let ranking = ranking(keys, &mut random);
        depths(&ranking, &perfect(&ranking), &mut random)
    };
    crate::sample::generators(trials).map(trial).collect()
}

#[test]
fn the_key_of_rank_i_has_mean_depth_2_h_i_minus_1() {
    let trials = perfect_depths(128, 2000);
    for rank in [1, 2, 3, 4, 8, 16, 50, 128] {
        let depth = Mean::of(trials.iter().map(|depths| depths[rank - 1]));
        depth.assert_near(2.0 * harmonic(rank) - 1.0, 0.35);
    }
}

#[test]
fn in_most_treaps_every_depth_is_logarithmic_in_rank() {
    // The paper's constant would allow 3 log_{8/7}(i), some 22 ln(i).
    let deep = |(depth, rank): (&f64, u32)| *depth > 1.0 + 4.0 * f64::from(rank).ln();
    let trials = perfect_depths(1000, 100);
    let unbalanced = trials
        .iter()
        .filter(|depths| depths.iter().zip(1..).any(deep));
    assert!(unbalanced.count() <= 39);
}

#[test]
fn at_zipf_1_the_cost_is_about_h_n_minus_1_and_half_a_random_treaps() {
    let n = 1000;
    let shares = zipf_shares(n, 1.0);
    let squares: f64 = (1..=n).map(|i| (i as f64).powi(-2)).sum();
    // The paper's lemma halves the second term by mistake.
    let exact = harmonic(n) + squares / harmonic(n) - 1.0;
    assert!((learned_cost(&shares) - exact).abs() < 1e-9);

    let learned = cost(&shares, 200, |ranking, _| perfect(ranking));
    let random = cost(&shares, 200, |_, _| |_: &usize| 0);
    learned.assert_near(exact, 0.2);
    random.assert_near(random_cost(n), 0.5);
    assert!((0.5..0.6).contains(&(learned.value / random.value)));
}

#[test]
fn above_zipf_1_the_cost_stays_bounded_as_keys_are_added() {
    // Exponents with the limits of their costs. At 2 it is 4 ζ(3) / ζ(2) - 1.
    for (exponent, limit) in [(1.25, 7.367), (1.5, 3.612), (2.0, 1.924)] {
        for (keys, trials) in [(100, 200), (1000, 50), (10_000, 20)] {
            let shares = zipf_shares(keys, exponent);
            let cost = cost(&shares, trials, |ranking, _| perfect(ranking));
            cost.assert_near(learned_cost(&shares), 0.7);
            cost.assert_at_most(limit);
        }
    }
}

#[test]
fn a_noisy_oracle_adds_at_most_a_constant() {
    let shares = zipf_shares(1000, 1.5);
    for (epsilon, delta) in [(1, 1), (2, 3), (4, 8)] {
        // Reversing each block of ranks errs as far as `epsilon * rank + delta` allows.
        let noisy = cost(&shares, 100, |ranking, _| {
            let mut predicted = ranking.to_vec();
            let mut first = 1;
            while first <= predicted.len() {
                let last = (epsilon * first + delta).min(predicted.len());
                predicted[first - 1..last].reverse();
                first = last + 1;
            }
            perfect(&predicted)
        });
        let slack = 2.0 * (1.0 + ((epsilon + delta) as f64).ln());
        assert!(noisy.value > learned_cost(&shares));
        noisy.assert_at_most(learned_cost(&shares) + slack);
    }
}

#[test]
fn an_inaccurate_oracle_costs_no_more_than_a_random_treap_and_a_constant() {
    let n = 500;
    let shares = zipf_shares(n, 1.0);
    let unrelated = cost(&shares, 200, |_, random| perfect(&ranking(n, random)));
    unrelated.assert_near(random_cost(n), 0.5);

    let backwards = cost(&shares, 200, |ranking, _| {
        Ranks::from_iter(ranking.iter().rev().copied())
    });
    assert!(backwards.value > random_cost(n));
    backwards.assert_at_most(2.0 * harmonic(n) - 1.0);
}

#[test]
fn top_k_oracles_stay_within_their_bound() {
    let shares = zipf_shares(500, 1.0);
    for k in [1, 10, 100] {
        let named = cost(&shares, 100, |ranking, _| {
            TopK::from_keys(ranking[..k].to_vec())
        });
        let counted = cost(&shares, 100, |ranking, _| {
            TopK::with_frequencies(k, perfect(ranking))
        });
        for (cost, top_is_ordered) in [(named, false), (counted, true)] {
            cost.assert_at_most(top_k_bound(&shares, k));
            // Among keys that tie, each place is as likely as any other.
            let mut places = shares.clone();
            let (top, rest) = places.split_at_mut(k);
            even_out(rest);
            if !top_is_ordered {
                even_out(top);
            }
            cost.assert_near(learned_cost(&places), 0.6);
        }
    }
}

fn even_out(shares: &mut [f64]) {
    shares.fill(shares.iter().sum::<f64>() / shares.len() as f64);
}

#[test]
fn when_heat_follows_key_order_only_the_shuffled_treap_stays_logarithmic() {
    let n = 256;
    let oracle: Ranks<usize> = (1..=n).collect();
    let entries = || (1..=n).map(|key| (key, ()));
    let plain = LearnedTreap::from_oracle(entries(), &oracle);
    assert!((1..=n).all(|rank| plain.depth(&rank) == Some(rank)));

    let shuffled: Vec<_> = (0..500)
        .map(|seed| {
            let mut treap = ShuffledTreap::with_seed(seed);
            treap.extend_with(entries(), &oracle);
            treap
        })
        .collect();
    for rank in [1, 2, 5, 30, n] {
        let depth = Mean::of(shuffled.iter().map(|t| t.depth(&rank).unwrap() as f64));
        depth.assert_near(2.0 * harmonic(rank) - 1.0, 0.7);
    }
}

#[test]
fn ties_are_broken_at_random() {
    let first_is_root = Mean::of_trials(2000, |random| {
        let depths = depths(&[0, 1, 2, 3], &|_: &usize| 7, random);
        f64::from(depths[0] == 1.0)
    });
    first_is_root.assert_near(0.25, 0.06);
}
