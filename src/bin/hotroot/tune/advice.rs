//! Picks the setting to recommend from those that were timed.

use super::sweep::NEARLY_BEST_RECALL;
use super::trial::{Score, Timed, Trial};

/// However noisy the machine, a setting may take only this many times the default's time.
const MOST_OVER_DEFAULT: f64 = 1.05;
/// A cache's hit ratio may be this far below the best.
pub const NEARLY_BEST_CACHE_HITS: f64 = 0.005;

/// The timed ones of `trials` that cannot be told from the best. There is at least one.
///
/// For a map the best is the fastest. For a cache it has the most hits, since a miss costs far
/// more than any lookup.
pub fn tied(trials: &[Trial], default: Timed, noise: f64) -> Vec<&Trial> {
    let timed = trials
        .iter()
        .filter_map(|trial| Some((trial, trial.timed?)));
    let mut tied: Vec<(&Trial, Timed)> = timed.collect();
    let is_cache = matches!(trials[0].score, Score::Cache { .. });
    if is_cache {
        let best = tied.iter().map(|(_, timed)| timed.hits).fold(0.0, f64::max);
        tied.retain(|(_, timed)| timed.hits >= best - NEARLY_BEST_CACHE_HITS);
    }
    let fastest = tied
        .iter()
        .map(|(_, timed)| timed.ns_per_lookup)
        .fold(f64::MAX, f64::min);
    let slowest = (fastest * (1.0 + noise)).min(default.ns_per_lookup * MOST_OVER_DEFAULT);
    tied.retain(|(_, timed)| timed.ns_per_lookup <= slowest.max(fastest));
    tied.into_iter().map(|(trial, _)| trial).collect()
}

/// The smallest of `tied` that still names the hot keys.
pub fn smallest<'a>(tied: &[&'a Trial]) -> &'a Trial {
    let best_recall = tied.iter().map(|trial| trial.recall).fold(0.0, f64::max);
    let naming = tied
        .iter()
        .filter(|trial| trial.recall >= best_recall - NEARLY_BEST_RECALL);
    let smallest = naming.min_by(|a, b| {
        let by_hits = b.hits().total_cmp(&a.hits());
        a.counted_bytes.cmp(&b.counted_bytes).then(by_hits)
    });
    smallest.expect("the best recall is nearly best")
}
