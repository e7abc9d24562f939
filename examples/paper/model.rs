//! A trained oracle: ridge regression from a key's characters to its log frequency.
//!
//! It stands in for the paper's recurrent network. It holds weights and no keys, so it
//! answers for keys that it never saw by their likeness to those that it did.

use std::hash::{DefaultHasher, Hash, Hasher};

use hotroot::oracle::{Frequencies, Oracle};
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;

const WEIGHTS: usize = 1 << 16;
const LONGEST_GRAM: usize = 3;
const LONGEST_PREFIX: usize = 64;
const EPOCHS: usize = 30;
/// Estimates are in thousandths of an access, so that rounding leaves few ties.
const RESOLUTION: f64 = 1000.0;

pub struct CharacterModel {
    mean: f64,
    weights: Vec<f64>,
}

struct Example {
    features: Vec<usize>,
    target: f64,
    /// How far the target may be missed: the log of a count of n varies by about 1/n.
    variance: f64,
    dual: f64,
}

impl CharacterModel {
    /// Fits by coordinate ascent on the dual problem, which needs no learning rate.
    pub fn train(counts: &Frequencies<String>) -> Self {
        let example = |(key, count): (&String, u64)| Example {
            features: features(key),
            target: (count as f64).ln(),
            variance: 1.0 / count as f64,
            dual: 0.0,
        };
        let mut examples: Vec<_> = counts.iter().map(example).collect();
        let mut model = Self {
            mean: examples.iter().map(|e| e.target).sum::<f64>() / examples.len() as f64,
            weights: vec![0.0; WEIGHTS],
        };
        let mut random = Xoshiro256PlusPlus::seed_from_u64(0);
        for _ in 0..EPOCHS {
            examples.shuffle(&mut random);
            for example in &mut examples {
                let miss = example.target - model.log_frequency(&example.features);
                // A feature vector has length 1, which makes this the exact step.
                let step = (miss - example.variance * example.dual) / (1.0 + example.variance);
                example.dual += step;
                let share = step / (example.features.len() as f64).sqrt();
                for &feature in &example.features {
                    model.weights[feature] += share;
                }
            }
        }
        model
    }

    fn log_frequency(&self, features: &[usize]) -> f64 {
        let sum: f64 = features.iter().map(|&feature| self.weights[feature]).sum();
        self.mean + sum / (features.len() as f64).sqrt()
    }
}

impl Oracle<String> for CharacterModel {
    fn estimate(&self, key: &String) -> u64 {
        (self.log_frequency(&features(key)).exp() * RESOLUTION) as u64
    }
}

/// The weights that a key selects: its length, its prefixes and its short runs of bytes.
fn features(key: &str) -> Vec<usize> {
    let text = format!("^{key}$").into_bytes();
    let grams = (1..=LONGEST_GRAM).flat_map(|length| text.windows(length));
    let prefixes = (2..=text.len().min(LONGEST_PREFIX)).map(|end| &text[..end]);
    let mut features = vec![slot(("length", key.len())), slot(("key", key))];
    features.extend(grams.map(|gram| slot(("gram", gram))));
    features.extend(prefixes.map(|prefix| slot(("prefix", prefix))));
    features.sort_unstable();
    features.dedup();
    features
}

fn slot(feature: impl Hash) -> usize {
    let mut hasher = DefaultHasher::new();
    feature.hash(&mut hasher);
    hasher.finish() as usize % WEIGHTS
}

/// Spearman's correlation of (predicted, true) pairs: 1 for the right order, about 0 for
/// a guess, and NaN if either side is constant.
pub fn rank_correlation(pairs: &[(u64, u64)]) -> f64 {
    let (predicted, actual): (Vec<_>, Vec<_>) = pairs.iter().copied().unzip();
    let (x, y) = (centred_ranks(&predicted), centred_ranks(&actual));
    let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
    dot(&x, &y) / (dot(&x, &x) * dot(&y, &y)).sqrt()
}

/// Twice each value's rank less the mean rank. Equal values share a rank.
fn centred_ranks(values: &[u64]) -> Vec<f64> {
    let mut sorted = values.to_vec();
    sorted.sort_unstable();
    let rank = |value| {
        let below = sorted.partition_point(|other| other < value);
        let above = sorted.len() - sorted.partition_point(|other| other <= value);
        below as f64 - above as f64
    };
    values.iter().map(rank).collect()
}
